"""A fitted posterior as plain data, shared by the report and storage packages."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy.table import Table

from simulator.catalogue import Catalogue
from simulator.model.description import Model
from validation.outcome import Json

if TYPE_CHECKING:
    import xarray

ByChain = dict[str, np.ndarray]  # each array has shape (chains, draws)
ENGINE_NAMES = {"nuts": "NUTS", "npe": "NPE (raw)", "npe-reweighted": "NPE (reweighted)"}


class Pointwise(NamedTuple):
    """The pointwise log-likelihood, one term per star. `name` says which observed data it refers to."""

    name: str
    values: np.ndarray  # (chains, draws, stars)


@dataclass(frozen=True, eq=False)
class Fitted:
    """Posterior draws and their summary, with the model and the catalogue that were fitted."""

    summary: Json
    _by_chain: ByChain
    model: Model
    catalogue: Catalogue
    distances: Table | None = None
    _sample_stats: ByChain | None = None
    _log_likelihood: Pointwise | None = None

    @property
    def passed(self) -> bool:
        """False if the result should not be trusted; `summary["problems"]` says why."""
        return bool(self.summary["passed"])

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Equally weighted draws of each parameter, with the chains joined."""
        return {name: values.ravel() for name, values in self._by_chain.items()}

    @cached_property
    def posterior(self) -> "xarray.Dataset":
        """The draws of each parameter, with dimensions (chain, draw)."""
        import xarray  # takes half a second, which a fit need not wait for

        return xarray.Dataset({name: (("chain", "draw"), values) for name, values in self._by_chain.items()})
