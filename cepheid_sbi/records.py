"""A posterior as plain data, which the report draws and the storage writes."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from astropy.table import Table

from simulator.catalogue import Catalogue
from simulator.model.description import Model
from validation.outcome import Json

ENGINE_NAMES = {"nuts": "NUTS", "npe": "NPE (raw)", "npe-reweighted": "NPE (reweighted)"}


@dataclass(frozen=True, eq=False)
class Fitted:
    summary: Json
    posterior: xr.Dataset
    model: Model
    catalogue: Catalogue
    distances: Table | None = None
    _sample_stats: xr.Dataset | None = None
    _log_likelihood: np.ndarray | None = None  # (chains, draws, stars)

    @property
    def passed(self) -> bool:
        """False if the result should not be trusted; `summary["problems"]` says why."""
        return bool(self.summary["passed"])

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Equally weighted draws of each parameter, with the chains joined."""
        # Unlike to_numpy(), .values does not import Dask.
        return {str(name): values.values.ravel() for name, values in self.posterior.items()}
