"""A batch of mock catalogues held as arrays, and its .npz file format."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from cepheid_sbi.storage import catalogue_file
from cepheid_sbi.storage.folders import write_file
from simulator.catalogue import Catalogue, Stars
from simulator.design import Sample
from simulator.generation.mocks import Mocks
from simulator.model.bands import Bands
from simulator.model.candles import CEPHEID, Candle
from simulator.model.ladder import HOSTS
from simulator.support.errors import InputError, check_format
from simulator.systems.indicators import supernova_measurements

# A batch is written in the oldest format that can hold it: 2 adds candles other than Cepheids, and 3 adds ladders,
# bands and the columns of effects.
FORMAT = 3


def _broadcast_columns(columns: Mapping[str, np.ndarray], count: int) -> Stars:
    """Return the numeric columns that all `count` catalogues share, broadcast to shape (catalogues, rows)."""
    return {
        key: np.broadcast_to(column, (count, len(column)))
        for key, column in columns.items()
        if column.dtype.kind == "f"
    }


class MockBatch:
    """The mock catalogues from `simulate_many`. `len(batch)` is their number, and `batch[i]` is a Catalogue.

    Attributes
    ----------
    parameters : dict of arrays
        The true value of each parameter, with shape (catalogues,).
    columns : dict of arrays
        Each numeric column, with shape (catalogues, stars). Smaller catalogues are padded with NaN.
    population : array of str
        The population of each star along the second axis of `columns`.
    supernovae : dict of arrays
        The numeric columns of a ladder's light curves, with shape (catalogues, light curves). Empty without a ladder.
    indicators : dict
        The same for each further distance indicator, by name.
    unfilled : dict of arrays
        The parameter draws at which too few stars passed the cuts to fill a catalogue.
    notes : tuple of str
        Notes on the number of unfilled catalogues, and on any approximation.

    Examples
    --------
    >>> batch = cs.simulate_many("mw", 50, parameters={"M_W": -6.0}, progress=False)
    >>> len(batch), batch.columns["parallax"].shape, batch[0].truth["M_W"]
    (50, (50, 64), -6.0)
    """

    def __init__(self, mocks: Mocks, unfilled: dict[str, np.ndarray], notes: tuple[str, ...]) -> None:
        self._mocks = mocks
        self.parameters = mocks.values
        self.unfilled = unfilled
        self.notes = notes
        self.supernovae: dict[str, np.ndarray] = {}
        self.indicators: dict[str, dict[str, np.ndarray]] = {}
        self._stars: list[Stars] = []
        populations = []
        for name, stars in mocks.stars.items():
            if ladder := mocks.design[name].ladder:
                if ladder.supernovae:
                    self.supernovae = _broadcast_columns(ladder.supernovae.columns, len(mocks))
                    self.supernovae |= {key: stars[key] for key in supernova_measurements(ladder)}
                for key, table in ladder.indicators.items():
                    self.indicators[key] = _broadcast_columns(table.columns, len(mocks)) | {"magnitude": stars[key]}
                stars = _broadcast_columns(ladder.columns, len(mocks)) | {
                    key: stars[key] for key in stars if key in (*ladder.columns, "valid")
                }
            self._stars.append(stars)
            populations.append(ladder["population"] if ladder else np.full(stars["valid"].shape[1], name))
        self.population = np.concatenate(populations)

    def __len__(self) -> int:
        return len(self._mocks)

    def __getitem__(self, row: int) -> Catalogue:
        return replace(self._mocks.catalogue(range(len(self))[row]), notes=self.notes)

    def __iter__(self) -> Iterator[Catalogue]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        parts = ["a ladder" if self._mocks.design[name].ladder else name for name in self._mocks.stars]
        return "\n".join([f"{len(self):,} mock catalogues of {', '.join(parts)}.", *self.notes])

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        populations = self._stars
        keys = dict.fromkeys(key for stars in populations for key in stars if key != "valid")
        return {key: np.hstack([np.where(s["valid"], s.get(key, np.nan), np.nan) for s in populations]) for key in keys}

    def save(self, out: str | Path, *, overwrite: bool = False) -> None:
        """Write the batch as one .npz file, which `load_batch` and numpy open.

        Parameters
        ----------
        out : str or path
            The file to write.
        overwrite : bool, default False
            Replace an existing file.

        Raises
        ------
        InputError
            If the file exists and may not be replaced.

        Examples
        --------
        >>> cs.simulate_many(model, 10, progress=False).save("mocks.npz")
        """
        mocks = self._mocks
        file = io.BytesIO()
        header = {
            "format": 1,
            "populations": list(mocks.stars),
            "parameters": list(mocks.values),
            "notes": self.notes,
        }
        if mocks.candle != CEPHEID:
            header |= {"format": 2, "candle": mocks.candle.model_dump()}
        if HOSTS in mocks.design and mocks.design[HOSTS].ladder:
            header["format"] = 3
        if mocks.added_columns:
            header |= {"format": 3, "added_columns": mocks.added_columns}
        if mocks.bands:
            header |= {"format": 3, "bands": mocks.bands.model_dump(exclude_none=True)}
        arrays = {"header": np.array(json.dumps(header)), "count": np.array(len(self))}
        arrays |= {
            f"{group}/{name}": values
            for group in ("parameters", "unfilled")
            for name, values in getattr(self, group).items()
        }
        for i, (name, stars) in enumerate(mocks.stars.items()):
            arrays |= {f"stars {i}/{key}": column for key, column in stars.items()}
            arrays[f"correlation/{i}"] = np.asarray(mocks.design[name].correlation)
            if ladder := mocks.design[name].ladder:
                arrays[f"ladder/{i}"] = catalogue_file.as_array(ladder)
        np.savez(file, allow_pickle=False, **arrays)
        write_file(out, file.getvalue(), overwrite)


def load_batch(path: str | Path) -> MockBatch:
    """Load a saved batch of mock catalogues.

    Parameters
    ----------
    path : str or path
        The batch's .npz file.

    Returns
    -------
    MockBatch

    Raises
    ------
    InputError
        If the file is damaged, or of a newer format.

    Examples
    --------
    >>> cs.simulate_many(model, 10, progress=False).save("kept.npz")
    >>> len(cs.load_batch("kept.npz"))
    10
    """
    try:
        with Path(path).open("rb") as opened, np.load(opened) as file:
            arrays = dict(file)
        header = json.loads(arrays["header"].item())
        check_format(str(path), header["format"], FORMAT)
        stars = {}
        design = {}
        for i, name in enumerate(header["populations"]):
            stars[name] = {key.partition("/")[2]: a for key, a in arrays.items() if key.startswith(f"stars {i}/")}
            correlation = arrays[f"correlation/{i}"]
            stored = arrays.get(f"ladder/{i}")
            ladder = None if stored is None else catalogue_file.from_array(stored, str(path))
            design[name] = Sample(
                (0, 0), {}, correlation=correlation if correlation.ndim else correlation.item(), ladder=ladder
            )
        values, unfilled = (
            {n: arrays[f"{group}/{n}"] for n in header["parameters"]} for group in ("parameters", "unfilled")
        )
        candle = Candle.model_validate(header.get("candle", CEPHEID))
        bands = Bands.model_validate(header["bands"]) if "bands" in header else None
        mocks = Mocks(
            stars, values, np.ones(arrays["count"], bool), design, candle, bands, tuple(header.get("added_columns", ()))
        )
        return MockBatch(mocks, unfilled, tuple(header["notes"]))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a whole batch of mocks ({error}). Simulate it again.") from None
