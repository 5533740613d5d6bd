"""Results and checks, in memory and as folders."""

import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table

from cepheid_sbi.report import page, tables
from cepheid_sbi.storage import folders, posterior_file
from cepheid_sbi.storage.catalogue_file import as_ecsv, read_own_catalogue, read_own_table, write_catalogue
from simulator.catalogue import Catalogue, fingerprint
from simulator.model.description import Model
from simulator.model.file import load_model, to_toml
from simulator.support.errors import InputError
from validation.outcome import Outcome

ENGINE_NAMES = {"nuts": "NUTS", "npe": "NPE (raw)", "npe-reweighted": "NPE (reweighted)"}


@dataclass(frozen=True, eq=False)
class Result:
    """A posterior, with the model and the catalogue behind it. `summary` is the content of summary.json."""

    summary: dict[str, Any]
    posterior: xr.Dataset
    model: Model
    catalogue: Catalogue
    distances: Table | None = None
    _sample_stats: xr.Dataset | None = None

    @property
    def passed(self) -> bool:
        """False if the result should not be trusted; `summary["problems"]` says why."""
        return bool(self.summary["passed"])

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Equally weighted draws of each parameter, with the chains joined."""
        # Unlike to_numpy(), .values does not import Dask.
        return {str(name): values.values.ravel() for name, values in self.posterior.items()}

    @property
    def _table(self) -> tables.Table:
        return tables.posteriors({ENGINE_NAMES[self.summary["engine"]]: self.summary})

    def __repr__(self) -> str:
        return tables.as_text(self._table, self.summary)

    def to_arviz(self) -> Any:
        """The draws as the installed ArviZ's own container."""
        with warnings.catch_warnings(action="ignore", category=FutureWarning), tempfile.TemporaryDirectory() as folder:
            import arviz

            posterior_file.write(path := Path(folder, "posterior.nc"), self.posterior, self._sample_stats)
            data = arviz.from_netcdf(path)
            for group in ("posterior", "sample_stats")[: 1 + (self._sample_stats is not None)]:
                data[group].load().close()
            return data

    def save(self, out: str | Path, *, overwrite: bool = False) -> None:
        """Write the result folder, with its tables, figures and report.html."""
        from cepheid_sbi.report import result_sections

        with folders.staged(out, overwrite) as folder:
            posterior_file.write_getdist(folder / "chains", self.draws, self.model.units)
            page.write(folder, "Cepheid calibration", self.summary, self._table, result_sections.of_result(self))
            self._write_data(folder)

    def _write_data(self, folder: Path) -> None:
        """All that `load_result` reads."""
        posterior_file.write(folder / "posterior.nc", self.posterior, self._sample_stats)
        (folder / "model.toml").write_text(to_toml(self.model), "utf-8")
        write_catalogue(self.catalogue, folder / "catalogue.ecsv")
        files = ["posterior.nc", "model.toml", "catalogue.ecsv"]
        if (distances := self.distances) is not None:
            units = {key: str(distances[key].unit or "") for key in distances.colnames}
            (folder / "distances.ecsv").write_bytes(as_ecsv({key: distances[key].value for key in units}, units, {}))
            files.append("distances.ecsv")
        folders.write_manifest(folder / folders.SUMMARY, self.summary, files)


@dataclass(frozen=True, eq=False)
class Check:
    """The outcome of a check, or of a whole run. `summary` is the content of summary.json."""

    summary: dict[str, Any]
    _title: str
    _table: tables.Table
    _sections: Callable[[], Iterable[page.Section]] = tuple
    _parts: Mapping[str, Any] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return bool(self.summary["passed"])

    def __getitem__(self, name: str) -> Any:
        """A result or network that is part of this one, by the name of its folder."""
        return self._parts[name]

    def __repr__(self) -> str:
        return tables.as_text(self._table, self.summary)

    def save(self, out: str | Path, *, overwrite: bool = False) -> None:
        with folders.staged(out, overwrite) as folder:
            for name, part in self._parts.items():
                part.save(folder / name)
            page.write(folder, self._title, self.summary, self._table, self._sections())
            folders.write_manifest(folder / folders.SUMMARY, self.summary, [])


def summary_of(outcome: Outcome, **context: Any) -> dict[str, Any]:
    verdict = {
        "passed": not outcome.problems,
        "problems": outcome.problems,
        "notes": list(dict.fromkeys(outcome.notes)),
    }
    findings = {"parameters": outcome.parameters, "diagnostics": outcome.diagnostics}
    return folders.plain({"format": folders.FORMAT, **context, **findings, **verdict, "versions": folders.versions()})


def provenance(model: Model, catalogue: Catalogue) -> dict[str, Any]:
    inputs = {**catalogue.hashes, "catalogue": fingerprint(catalogue)}
    return {
        "stars": catalogue.counts,
        "likelihood": model.likelihood,
        "as_published": model.as_published,
        "inputs": inputs,
    }


def marginals(
    draws: Mapping[str, np.ndarray], model: Model, catalogue: Catalogue, weights: np.ndarray | None = None
) -> dict[str, dict[str, Any]]:
    described, units = {}, model.units
    for name, values in draws.items():
        mean = np.average(values, weights=weights)
        quantiles = np.quantile(values, [0.16, 0.5, 0.84], weights=weights, method="inverted_cdf")
        described[name] = {"mean": mean, "sd": np.average((values - mean) ** 2, weights=weights) ** 0.5}
        described[name] |= dict(zip(("q16", "median", "q84"), quantiles, strict=True)) | {"unit": units[name]}
        if name in catalogue.truth:
            described[name]["truth"] = catalogue.truth[name]
    return described


def with_functions(model: Model, rules: Iterable[Callable[..., Any]]) -> Model:
    return model.model_copy(update={"functions": {rule.__name__: rule for rule in rules}})


def load_result(folder: str | Path | Result, *, rules: Iterable[Callable[..., Any]] = ()) -> Result:
    """Open a result folder. `rules` are the model's selection functions, needed only to simulate from it."""
    if isinstance(folder, Result):
        return folder
    folder = Path(folder)
    summary = folders.read_manifest(folder / folders.SUMMARY, "result")
    if "engine" not in summary or "check" in summary:
        inner = [str(path.parent) for path in sorted(folder.glob("*/posterior.nc"))]
        raise InputError(f"{folder} holds no posterior." + (f" Use one of: {', '.join(inner[:5])}" if inner else ""))
    model = with_functions(load_model(folder / "model.toml"), rules)
    catalogue = read_own_catalogue(folder / "catalogue.ecsv")
    distances = read_own_table(folder / "distances.ecsv") if (folder / "distances.ecsv").exists() else None
    posterior, sample_stats = posterior_file.read(folder / "posterior.nc")
    return Result(summary, posterior, model, catalogue, distances, sample_stats)
