"""The public Result, Check, Distances and Forecast classes, with their display, saving and loading."""

import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from astropy.table import Table

from cepheid_sbi.records import ENGINE_NAMES, Fitted
from cepheid_sbi.report import host_moduli, page, systematics, tables, verdict
from cepheid_sbi.report.equation import equation_of
from cepheid_sbi.report.labels import latex_label
from cepheid_sbi.storage import getdist_files, manifests, posterior_file, result_folder
from cepheid_sbi.storage.folders import staged
from simulator.model.schema import Rule
from simulator.support.errors import InputError
from validation.outcome import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Output(Protocol):
    """Any object that a command saves as a folder."""

    def save(self, out: str | Path, *, overwrite: bool = False) -> None: ...


def _figure(sections: Iterable[page.Section], name: str) -> "Figure":
    by_figure = {key: section for section in sections for key in section.figures}
    if name not in by_figure:
        raise InputError(f"There is no figure '{name}'. Choose from: {', '.join(by_figure) or 'none'}.")
    return page.draw(by_figure[name], name)


class Result(Fitted):
    """A posterior, with the model and the catalogue that were fitted. Printing a Result shows its verdict and table.

    Attributes
    ----------
    summary : dict
        The content of summary.json, as docs/formats.md describes it.
    passed : bool
        False if the result should not be trusted; `summary["problems"]` says why.
    draws : dict of arrays
        Equally weighted draws of each parameter, with the chains joined.
    posterior : xarray.Dataset
        The draws of each parameter, with dimensions (chain, draw).
    distances : astropy.table.Table or None
        Each Milky Way star's distance in kpc and modulus in mag. The raw network and the χ² give none.
        With several bands, it also has each star's E(B−V) and its chance of being an outlier in colour.
    model : Model
        The model that was fitted.
    catalogue : Catalogue
        The stars that the model was fitted to.

    Examples
    --------
    >>> result.passed, result.summary["parameters"]["M_W"]["unit"], len(result.distances)
    (True, 'mag', 22)
    """

    @property
    def _table(self) -> tables.Table:
        equation = equation_of(self.summary, self.model)
        return tables.posteriors({ENGINE_NAMES[self.summary["engine"]]: self.summary}, equation)

    def __repr__(self) -> str:
        return verdict.as_text(self._table, self.summary, tables.bands(self.summary))

    def _sections(self) -> Iterable[page.Section]:
        from cepheid_sbi.report.sections import result_sections  # loads matplotlib, which a fit need not wait for

        return result_sections.sections_for(self)

    def _repr_html_(self) -> str:
        return page.fragment(self.summary, self._table)

    def figure(self, name: str) -> "Figure":
        """Draw one of the report's figures, to show, change or save.

        Parameters
        ----------
        name : str
            "corner", "relation", "map", "residuals", "longitude" or, for several bands, "extinction". A ladder has
            "H0", "ladder", "hosts", "moduli" and, with published moduli, "methods".

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If there is no such figure. The message lists those that there are.

        Examples
        --------
        >>> result.figure("residuals").savefig("residuals.pdf")
        """
        return _figure(self._sections(), name)

    def to_arviz(self) -> Any:
        """Return the draws in ArviZ's format.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree from ArviZ 1
            The groups `posterior`, `sample_stats` (with `lp` and `energy`), `observed_data` and, if the fit
            kept it, `log_likelihood`.

        Examples
        --------
        >>> result.to_arviz().posterior["M_W"].dims
        ('chain', 'draw')
        """
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # about ArviZ's next major version
            import arviz

        with tempfile.TemporaryDirectory() as folder:
            groups = posterior_file.write(path := Path(folder, "posterior.nc"), self, verdict.caveat(self.summary))
            data = arviz.from_netcdf(path)
            for group in groups:
                data[group].load().close()
            return data

    def save(self, out: str | Path, *, overwrite: bool = False) -> None:
        """Write the result folder, with its draws, tables, figures and report.html.

        Parameters
        ----------
        out : str or path
            The folder to write. It appears whole or not at all.
        overwrite : bool, default False
            Replace an earlier output there. Files that you added to it are kept.

        Raises
        ------
        InputError
            If the folder exists and may not be replaced, or cannot be written.

        Examples
        --------
        >>> result.save("mine")
        """
        self._save(out, overwrite, page.in_turn)

    def _save(self, out: str | Path, overwrite: bool, run: page.TaskRunner) -> None:
        with staged(out, overwrite) as folder:
            self._write_data_files(folder)
            page.write(folder, tables.title_of(self.summary), self.summary, self._table, self._sections(), run)

    def _write_data_files(self, folder: Path) -> None:
        """Write the result's data files, but not the report page, its tables or its figures."""
        parameters = self.summary["parameters"]
        notation = tables.notation_of(self.summary)
        labels = {name: latex_label(name, parameters[name]["unit"], notation) for name in self.draws}
        caveat = verdict.caveat(self.summary)
        getdist_files.write(folder / "chains", self, labels, caveat)
        host_moduli.write(folder, self)
        result_folder.write(folder, self, caveat)


@dataclass(frozen=True, eq=False)
class Check:
    """The outcome of a check, or of a whole run. Printing a Check shows its verdict and table.

    The parts of a run are indexed by the names of their folders, as in `check["nuts"]` and `check["network"]`.

    Attributes
    ----------
    summary : dict
        The content of summary.json, as docs/formats.md describes it.
    passed : bool
        False if the check failed; `summary["problems"]` says why. A check on too few mocks can pass and
        still be `summary["inconclusive"]`.

    Examples
    --------
    >>> check = cs.validate_predictive(result, progress=False)
    >>> check.passed, check.summary["check"]
    (True, 'predictive')
    """

    summary: Json
    _title: str
    _table: tables.Table
    _sections: Callable[[], Iterable[page.Section]] = tuple
    _parts: Mapping[str, Output] = field(default_factory=dict)
    _further_tables: Sequence[tables.Table] = ()  # for the terminal

    @property
    def passed(self) -> bool:
        """False if the check failed; `summary["problems"]` says why."""
        return bool(self.summary["passed"])

    @property
    def _is_robustness_check(self) -> bool:
        return self.summary.get("check") == "robustness"

    def __getitem__(self, name: str) -> Any:
        return self._parts[name]

    def __repr__(self) -> str:
        budget = [tables.budget(self.summary)] if self._is_robustness_check else []
        return verdict.as_text(self._table, self.summary, [*budget, *self._further_tables])

    def _repr_html_(self) -> str:
        return page.fragment(self.summary, self._table)

    def figure(self, name: str) -> "Figure":
        """Draw one of the report's figures, to show, change or save.

        Parameters
        ----------
        name : str
            The name of the figure's file in figures/, such as "coverage", "pulls" or "robustness".

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If there is no such figure. The message lists those that there are.

        Examples
        --------
        >>> cs.validate_predictive(result, progress=False).figure("predictive").savefig("predictive.pdf")
        """
        return _figure(self._sections(), name)

    def save(self, out: str | Path, *, overwrite: bool = False) -> None:
        """Write the check's folder, with its tables, figures and report.html.

        Parameters
        ----------
        out : str or path
            The folder to write. It appears whole or not at all.
        overwrite : bool, default False
            Replace an earlier output there. Files that you added to it are kept.

        Raises
        ------
        InputError
            If the folder exists and may not be replaced, or cannot be written.

        Examples
        --------
        >>> cs.validate_predictive(result, progress=False).save("predictive")
        """
        with staged(out, overwrite) as folder:
            for name, part in self._parts.items():
                part.save(folder / name)
            page.write(folder, self._title, self.summary, self._table, self._sections())
            manifests.write(folder / manifests.SUMMARY, self.summary, self._write_tables(folder))
        if self._is_robustness_check:
            _add_robustness_to_saved_result(self.summary, Path(out).resolve().parent)

    def _write_tables(self, folder: Path) -> list[str]:
        """Write a subclass's additional files, and return their names."""
        return []


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Distances(Check):
    """The distances that `distances` estimated. They print, draw and save like any Check.

    Attributes
    ----------
    stars : astropy.table.Table
        Each star's distance in kpc and modulus in mag and, in a galaxy, its residual and outlier probability.
    draws : dict of arrays
        Posterior draws of each galaxy's modulus. Draws with the same index share one draw of the calibration.

    Examples
    --------
    >>> found = cs.distances(result, cs.simulate(model), progress=False)
    >>> len(found.stars), str(found.stars["distance"].unit)
    (22, 'kpc')
    """

    stars: Table
    draws: dict[str, np.ndarray]

    def _write_tables(self, folder: Path) -> list[str]:
        return [result_folder.write_stars(folder / "distances.ecsv", self.stars, verdict.caveat(self.summary))]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Check):
    """The errors that `forecast` predicts. They print, draw and save like any Check.

    Attributes
    ----------
    candidates : astropy.table.Table or None
        The candidates from the best to the worst. `error` is the chosen parameter's, with a star and those above it.
        `distance` and `parallax_err` are those that were assumed, before any scaling.

    Examples
    --------
    >>> cs.forecast(result, parallax_scale=0.5).candidates is None
    True
    """

    candidates: Table | None

    def _write_tables(self, folder: Path) -> list[str]:
        if self.candidates is None:
            return []
        return [result_folder.write_stars(folder / "candidates.ecsv", self.candidates, verdict.caveat(self.summary))]


def _add_robustness_to_saved_result(check: Json, folder: Path) -> None:
    """Add a robustness check's verdict to the result in `folder`, if that is the result checked. No draw changes."""
    try:
        result = load_result(folder)
    except InputError:
        return
    if not systematics.is_check_of(check, result.summary):
        return
    amended = replace(result, summary=systematics.with_robustness(result.summary, check))
    page.rewrite(folder, tables.title_of(amended.summary), amended.summary, amended._table, amended._sections())
    if verdict.caveat(amended.summary) == verdict.caveat(result.summary):
        result_folder.write_summary(folder, amended)
        return
    with tempfile.TemporaryDirectory() as scratch:
        amended._write_data_files(Path(scratch))
        result_folder.replace_outputs(folder, amended, Path(scratch))


ResultLike = str | Path | Result


def load_result(folder: ResultLike, *, rules: Iterable[Rule] = ()) -> Result:
    """Load a saved result.

    Parameters
    ----------
    folder : str, path or Result
        The result's folder. A Result is returned unchanged.
    rules : iterable of functions, default none
        The model's user-defined rules and effects, needed only to simulate from the result.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the folder holds no posterior, was altered, or is of a newer format.

    Examples
    --------
    >>> result.save("kept")
    >>> cs.load_result("kept").summary == result.summary
    True
    """
    return folder if isinstance(folder, Result) else Result(**vars(result_folder.read(Path(folder), rules)))
