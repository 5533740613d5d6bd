"""The reader's options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import ArrayLike

Matrix = str | Path | ArrayLike


@dataclass(frozen=True)
class Options:
    """The arguments of `read_catalogue`, which describes them."""

    columns: Mapping[str, str | float] | None = None
    units: Mapping[str, str] | None = None
    wesenheit: str | None = None
    where: Sequence[str] = ()
    exclude: Sequence[str] = ()
    include: Sequence[str] = ()
    population: str | None = None
    anchors: str | None = None
    covariances: Mapping[str, Matrix] | None = None
    covariates: Sequence[str] = ()
    encoding: str | None = None
    null: Sequence[str] = ()
    table: str | int | None = None
    readme: str | Path | None = None
    names: Sequence[str] = ()
    gaia_zero_point: bool = False
    magnitude: str | None = None
    band: str | None = None
    keep: Sequence[str] = ()
