"""Posterior draws as netCDF, in the layout that every version of ArviZ opens.

The file is written with h5netcdf, since xarray would first spend a second importing pandas and Dask.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cepheid_sbi.records import ByChain, Fitted, Pointwise

_BY_DRAW = ("chain", "draw")


def write(path: Path, fitted: Fitted, caveat: str = "") -> list[str]:
    """Write the file and return the names of its groups. Any `caveat` is the posterior's attribute "verdict"."""
    import h5netcdf
    import h5py

    columns = fitted.catalogue.columns
    pointwise = fitted._log_likelihood
    groups: dict[str, tuple[tuple[str, ...], Mapping[str, np.ndarray] | None]] = {
        "posterior": (_BY_DRAW, fitted._by_chain),
        "sample_stats": (_BY_DRAW, fitted._sample_stats),
        "observed_data": (("star",), {key: column for key, column in columns.items() if column.dtype.kind == "f"}),
        "log_likelihood": ((*_BY_DRAW, "star"), None if pointwise is None else {pointwise.name: pointwise.values}),
    }
    with path.open("w+b") as opened, h5netcdf.File(opened, "w") as file:  # given a path, HDF5 would lock the file
        for title, (dimensions, arrays) in groups.items():
            if not arrays:
                continue
            group = file.create_group(title)
            group.dimensions = sizes = dict(zip(dimensions, next(iter(arrays.values())).shape, strict=True))
            for name, size in sizes.items():
                labels = columns["name"].astype(object) if name == "star" else np.arange(size)
                group.create_variable(name, (name,), h5py.string_dtype() if name == "star" else int, labels)
            for name, array in arrays.items():
                is_flag = array.dtype == bool
                # netCDF forbids a slash in a name, so each variable keeps its true name as an attribute.
                stored = group.create_variable(
                    name.replace("/", "∕"), dimensions, data=array.view("i1") if is_flag else array
                )
                stored.attrs.update({"parameter": name} | ({"dtype": "bool"} if is_flag else {}))
        if caveat:
            file["posterior"].attrs["verdict"] = caveat
        return list(file.groups)


def read(path: Path) -> tuple[ByChain, ByChain | None, Pointwise | None]:
    """Return the posterior draws, the sampler's statistics and the pointwise log-likelihoods."""
    import h5netcdf

    with path.open("rb") as opened, h5netcdf.File(opened, "r") as file:
        groups = {
            title: {
                stored.attrs["parameter"]: stored[...].astype(stored.attrs.get("dtype", stored.dtype))
                for stored in group.variables.values()
                if "parameter" in stored.attrs
            }
            for title, group in file.groups.items()
        }
    pointwise = [Pointwise(*stored) for stored in groups.get("log_likelihood", {}).items()]
    return groups["posterior"], groups.get("sample_stats"), pointwise[0] if pointwise else None
