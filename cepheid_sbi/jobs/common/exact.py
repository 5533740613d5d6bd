"""One catalogue's exact likelihood, built and compiled once and shared between the engines."""

from collections.abc import Mapping

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.records import Pointwise
from likelihood.density.exact import Likelihood
from likelihood.density.subsample import Subsample
from likelihood.density.tractability import why_no_pointwise
from likelihood.emulation.emulator import Emulator, campaigns_to_emulate
from likelihood.posterior import ExactPosterior
from simulator.catalogue import Catalogue
from simulator.design import make_design
from simulator.model.description import Model
from simulator.model.usage import is_parallax_space
from simulator.support.errors import InputError
from simulator.support.spelling import option
from simulator.support.threads import one_blas_thread
from validation.of_fits.consistency.conflicts import ConsistencyTest
from validation.of_fits.geometry import check_geometry
from validation.outcome import Outcome

_MAX_POINTWISE_VALUES = 5_000_000  # draws × stars, at 4 bytes each, that are kept by default


class ExactAnalysis:
    """A model's exact likelihood for one catalogue, with its prepared data, posterior and consistency test."""

    def __init__(self, model: Model, catalogue: Catalogue, job: Job) -> None:
        self.model = model
        self.catalogue = catalogue
        self.likelihood = Likelihood(model, make_design(model, catalogue), job.device)
        self.posterior = ExactPosterior(self.likelihood)
        self.emulator = None
        if campaigns := campaigns_to_emulate(self.posterior):
            with one_blas_thread():
                self.emulator = Emulator(
                    self.posterior, campaigns, catalogue, job.stream("emulator"), progress=job.show
                )
        self.data = self.emulator.data if self.emulator else self.likelihood.prepare(catalogue)
        self.consistency = ConsistencyTest(model, catalogue, job.device)
        self.subsamples: dict[str, Subsample] = {}  # the subsample of each large campaign, if NUTS has used one
        self._geometry: Outcome | None = None

    def check_geometry(self, rng: np.random.Generator) -> Outcome:
        """Check each geometric distance against the other data. The check uses no engine's draws, so it is cached."""
        if self._geometry is None:
            self._geometry = check_geometry(
                self.model, lambda anchor: self.posterior.without_geometry_of(anchor, self.catalogue, self.data, rng)
            )
        return self._geometry

    def keeps_pointwise(self, draws: int, wanted: bool | None) -> bool:
        """Return whether to keep the pointwise log-likelihood.

        With `wanted` None, keep it only if it is small and is a normalised density of the data.
        """
        reason = why_no_pointwise(self.model)
        if reason and wanted:
            raise InputError(f"{reason[0].upper()}{reason[1:]}. Leave out {option('log-likelihood')}")
        if wanted is not None or reason:
            return bool(wanted)
        is_a_density = not (is_parallax_space(self.model) and self.model.campaigns)
        return is_a_density and draws * len(self.catalogue) <= _MAX_POINTWISE_VALUES

    def pointwise(self, draws: Mapping[str, np.ndarray], chains: int) -> Pointwise:
        """Return each star's log-likelihood at each draw, with the shape (chains, draws, stars)."""
        by_draw = self.likelihood.pointwise(draws, self.data, self.catalogue)
        return Pointwise(self.likelihood.pointwise_name, by_draw.reshape(chains, -1, len(self.catalogue)))
