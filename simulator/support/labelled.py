"""Posterior draws with their names, as both engines hand them on."""

from collections.abc import Mapping

import numpy as np
import xarray as xr


def by_chain_and_draw(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    # Without `fastpath`, xarray spends half a second importing Dask to see whether these are its arrays.
    return xr.Dataset({name: xr.Variable(("chain", "draw"), array, fastpath=True) for name, array in arrays.items()})
