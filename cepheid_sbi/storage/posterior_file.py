"""Draws on disk, as netCDF in the layout that every ArviZ opens."""

from pathlib import Path

import numpy as np
import xarray as xr

from cepheid_sbi.records import Fitted


def _group(data: xr.Dataset) -> xr.Dataset:
    # netCDF forbids a slash in a name, so each variable keeps its own as an attribute.
    renamed = {str(name).replace("/", "∕"): values.assign_attrs(parameter=name) for name, values in data.items()}
    return xr.Dataset(renamed, {dimension: np.arange(size) for dimension, size in data.sizes.items()})


def write(path: Path, fitted: Fitted) -> list[str]:
    """Returns the names of the groups."""
    columns = fitted.catalogue.columns
    observed = xr.Dataset({key: ("star", column) for key, column in columns.items() if column.dtype.kind == "f"})
    groups = {"posterior": fitted.posterior, "sample_stats": fitted._sample_stats, "observed_data": observed}
    if fitted._log_likelihood is not None:
        groups["log_likelihood"] = xr.Dataset({"stars": (("chain", "draw", "star"), fitted._log_likelihood)})
    written = {name: _group(data) for name, data in groups.items() if data is not None}
    for name in written.keys() & {"observed_data", "log_likelihood"}:
        written[name] = written[name].assign_coords(star=columns["name"])
    path.write_bytes(xr.DataTree.from_dict(written).to_netcdf(engine="h5netcdf"))
    return list(written)


def read(path: Path) -> tuple[xr.Dataset, xr.Dataset | None, np.ndarray | None]:
    """The posterior, the sampler's statistics and the stars' log-likelihoods."""
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    groups = {name: xr.Dataset({v.attrs["parameter"]: v for v in data.values()}) for name, data in groups.items()}
    pointwise = groups["log_likelihood"]["stars"].values if "log_likelihood" in groups else None
    return groups["posterior"], groups.get("sample_stats"), pointwise
