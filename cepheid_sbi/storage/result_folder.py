"""Writing and reading the files from which a result is loaded again."""

from collections.abc import Iterable
from pathlib import Path

from astropy.table import Table

from cepheid_sbi.records import Fitted
from cepheid_sbi.storage import manifests, posterior_file
from cepheid_sbi.storage.catalogue_file import as_ecsv, read_saved_catalogue, read_saved_table, write_catalogue
from cepheid_sbi.storage.folders import recover
from simulator.model.description import with_functions
from simulator.model.file import load_model, to_toml
from simulator.model.schema import Rule
from simulator.support.errors import InputError
from simulator.support.storage import write_atomically

_INPUTS = ("model.toml", "catalogue.ecsv")


def write(folder: Path, fitted: Fitted, caveat: str = "") -> None:
    """Write a result's posterior, model, catalogue, distances and summary, with any `caveat` beside the numbers."""
    posterior_file.write(folder / "posterior.nc", fitted, caveat)
    (folder / "model.toml").write_text(to_toml(fitted.model), "utf-8")
    write_catalogue(fitted.catalogue, folder / "catalogue.ecsv")
    if fitted.distances is not None:
        write_stars(folder / "distances.ecsv", fitted.distances, caveat)
    write_summary(folder, fitted)


def write_stars(path: Path, stars: Table, caveat: str = "") -> str:
    """Write a table of stars, with any `caveat` as "verdict" in the header, and return the file's name."""
    units = {key: str(stars[key].unit or "") for key in stars.colnames}
    header = {"verdict": caveat} if caveat else {}
    path.write_bytes(as_ecsv({key: stars[key].value for key in units}, units, header))
    return path.name


def write_summary(folder: Path, fitted: Fitted) -> None:
    files = ["posterior.nc", *_INPUTS, *([] if fitted.distances is None else ["distances.ecsv"])]
    manifests.write(folder / manifests.SUMMARY, fitted.summary, files)


def replace_outputs(folder: Path, fitted: Fitted, fresh: Path) -> None:
    """Replace a result's draws, distances and summary by those in `fresh`, keeping the result loadable throughout."""
    manifests.write(folder / manifests.SUMMARY, fitted.summary, list(_INPUTS))  # omit the changing files' checksums
    for path in fresh.rglob("*"):
        if path.is_file() and path.name not in (manifests.SUMMARY, *_INPUTS):
            write_atomically(folder / path.relative_to(fresh), path.read_bytes())
    write_summary(folder, fitted)


def read(folder: Path, rules: Iterable[Rule]) -> Fitted:
    recover(folder)
    summary = manifests.read(folder / manifests.SUMMARY, "result")
    if "engine" not in summary or "check" in summary:
        inner = [str(path.parent) for path in sorted(folder.glob("*/posterior.nc"))]
        raise InputError(f"{folder} holds no posterior." + (f" Use one of: {', '.join(inner[:5])}" if inner else ""))
    model = with_functions(load_model(folder / "model.toml"), rules)
    catalogue = read_saved_catalogue(folder / "catalogue.ecsv")
    distances = read_saved_table(folder / "distances.ecsv") if (folder / "distances.ecsv").exists() else None
    posterior, sample_stats, log_likelihood = posterior_file.read(folder / "posterior.nc")
    return Fitted(summary, posterior, model, catalogue, distances, sample_stats, log_likelihood)
