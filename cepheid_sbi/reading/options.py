"""The reader's options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from astropy.table import Table
from numpy.typing import ArrayLike

from simulator.model.candles import Candle
from simulator.support.errors import InputError, suggest

Matrix = str | Path | ArrayLike


@dataclass(frozen=True)
class Options:
    """The arguments of `read_catalogue`, which are documented there."""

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
    supernovae: str | Path | Table | None = None
    candle: str | Path | Candle | None = None
    supernova_columns: Mapping[str, str | float] | None = None
    indicators: Mapping[str, str | Path | Table] | None = None
    moduli: Sequence[str | Path | Table] = ()
    moduli_columns: Mapping[str, str | float] | None = None
    groups: str | Path | Table | None = None
    bands: Sequence[str] = ()
    computed: Sequence[str] = ()
    supernova_where: Sequence[str] = ()
    photometry_alone: bool = False  # internal: ignore parallaxes, and keep the stars that lack one

    @property
    def names_ladder_tables(self) -> bool:
        return bool(self.moduli or self.indicators) or self.supernovae is not None or self.groups is not None

    @classmethod
    def given(cls, **arguments: Any) -> "Options":
        """Build the options from a user's arguments, in which a single string may stand for a list."""
        known = [field.name for field in fields(cls) if field.name != "photometry_alone"]
        for key in (key for key in arguments if key not in known):
            raise InputError(f"The reader has no option '{key}'. {suggest(key, known)}")
        for key in arguments.keys() & {
            "where",
            "exclude",
            "include",
            "covariates",
            "keep",
            "computed",
            "supernova_where",
        }:
            arguments[key] = [arguments[key]] if isinstance(arguments[key], str) else arguments[key]
        if not isinstance(moduli := arguments.get("moduli", ()), list | tuple):
            arguments["moduli"] = [] if moduli is None else [moduli]
        null = arguments.get("null", ())
        arguments["null"] = [str(value) for value in ([null] if isinstance(null, str | float | int) else null)]
        if isinstance(bands := arguments.get("bands"), Mapping):
            arguments["bands"] = [f"{name}={column}" for name, column in bands.items()]
        for key in ("names", "bands"):
            items = arguments.get(key) or ()
            arguments[key] = [item.strip() for item in (items.split(",") if isinstance(items, str) else items)]
        return cls(**arguments)
