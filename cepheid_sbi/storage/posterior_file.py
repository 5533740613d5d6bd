"""Draws on disk: netCDF in the layout that every ArviZ opens, and text chains for GetDist."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from cepheid_sbi.report.labels import latex_label


def write(path: Path, posterior: xr.Dataset, sample_stats: xr.Dataset | None) -> None:
    groups = {"posterior": posterior} | ({} if sample_stats is None else {"sample_stats": sample_stats})
    for group, data in groups.items():
        # netCDF forbids a slash in a name, so each variable keeps its own as an attribute.
        renamed = {str(name).replace("/", "∕"): values.assign_attrs(parameter=name) for name, values in data.items()}
        coordinates = {dimension: np.arange(size) for dimension, size in data.sizes.items()}
        groups[group] = xr.Dataset(renamed, coordinates)
    path.write_bytes(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))


def read(path: Path) -> tuple[xr.Dataset, xr.Dataset | None]:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    groups = {name: xr.Dataset({v.attrs["parameter"]: v for v in data.values()}) for name, data in groups.items()}
    return groups["posterior"], groups.get("sample_stats")


def write_getdist(folder: Path, draws: Mapping[str, np.ndarray], units: Mapping[str, str]) -> None:
    """`getdist.loadMCSamples("chains/posterior")` reads these."""
    folder.mkdir()
    values = np.column_stack(list(draws.values()))
    np.savetxt(folder / "posterior.txt", np.column_stack([np.ones(len(values)), np.zeros(len(values)), values]), "%.9g")
    lines: dict[str, str] = {}
    for name in draws:
        key = re.sub(r"[^A-Za-z0-9_.]", "_", name)
        lines[key if key not in lines else f"{key}_{len(lines)}"] = latex_label(name, units[name])
    (folder / "posterior.paramnames").write_text("".join(f"{key}\t{label}\n" for key, label in lines.items()), "utf-8")
