"""One interface to the methods that fit many mock catalogues. An engine can be pickled and sent to a worker."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from likelihood import importance
from likelihood.density.exact import Data, Likelihood
from likelihood.density.tractability import require_likelihood
from likelihood.emulation.emulator import Emulator, campaigns_to_emulate
from likelihood.emulation.simulated import EmulatedCampaign, EmulationError
from likelihood.posterior import ExactPosterior
from likelihood.sampling.nuts import Plan
from simulator.catalogue import Catalogue
from simulator.design import Design
from simulator.generation.mocks import Mocks
from simulator.model.description import Model
from simulator.model.usage import fitted_parameters
from simulator.support.errors import InputError

if TYPE_CHECKING:
    from sbi_pipeline.neural_posterior import NeuralPosterior

_MIN_EFFICIENCY = 0.2  # a mock with a lower importance-sampling efficiency is refitted by NUTS
_CACHED = ("likelihood", "_posterior", "_importance_sampler", "_campaigns_to_emulate")
_SIMULATED_PER_STAR = 200  # for an emulator, whose noise then widens the pulls by 0.25%


class Fits(NamedTuple):
    """The posterior draws for a batch of mocks, and whether each mock's fit failed."""

    draws: np.ndarray  # (mocks, draws, parameters); NaN where there was no fit at all
    failed: np.ndarray


class Engine(Protocol):
    """A method that draws the parameters `names` from the posterior of each mock."""

    names: list[str]

    def fit(self, mocks: Mocks, count: int, rng: np.random.Generator) -> Fits: ...


class ExactEngine:
    """Fits each mock by a short NUTS run. `shortcut` allows batched importance sampling where it applies."""

    def __init__(
        self, model: Model, design: Design, device: str = "cpu", *, thin: int = 1, shortcut: bool = False
    ) -> None:
        require_likelihood(model)
        self.model = model
        self.design = design
        self.device = device
        self.thin = thin
        self.by_importance = shortcut and importance.applies_to(model)
        self.names = list(fitted_parameters(model))

    def __getstate__(self) -> dict[str, object]:
        """Leave out the objects that hold compiled code, which cannot be sent to a worker."""
        return {key: value for key, value in vars(self).items() if key not in _CACHED}

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.model, self.design, self.device)

    @cached_property
    def _posterior(self) -> ExactPosterior:
        return ExactPosterior(self.likelihood)

    @cached_property
    def _importance_sampler(self) -> importance.ImportanceSampler:
        return importance.ImportanceSampler(self.likelihood)

    @cached_property
    def _campaigns_to_emulate(self) -> list[EmulatedCampaign]:
        return campaigns_to_emulate(self._posterior)

    def prepare(self, catalogue: Catalogue, rng: np.random.Generator) -> Data:
        """Return a catalogue's prepared data, with an emulator of its own if the model has rules."""
        if not self._campaigns_to_emulate:
            return self.likelihood.prepare(catalogue)
        return Emulator(self._posterior, self._campaigns_to_emulate, catalogue, rng, _SIMULATED_PER_STAR).data

    def fit(self, mocks: Mocks, count: int, rng: np.random.Generator) -> Fits:
        fits = Fits(np.full((len(mocks), count, len(self.names)), np.nan), np.ones(len(mocks), bool))
        if self.by_importance:
            draws, efficiency = self._importance_sampler.sample(mocks.stars, count, rng)
            fits = Fits(draws, efficiency < _MIN_EFFICIENCY)
        for row, mock_rng in zip(np.flatnonzero(fits.failed).tolist(), rng.spawn(len(mocks)), strict=False):
            catalogue = mocks.catalogue(row)
            try:
                data = self.prepare(catalogue, mock_rng)
            except EmulationError:  # counted as a failed fit
                continue
            fits.draws[row], fits.failed[row] = self.fit_one(catalogue, data, count, mock_rng)
        return fits

    def fit_one(
        self, catalogue: Catalogue, data: Data, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, bool]:
        """Return draws of shape (count, parameters), and whether even a second, more careful NUTS run failed."""
        quick = Plan(1, count * self.thin, (50, 150, 40) if count < 1000 else (50, 150, 250, 50), (0.85,))
        draws = np.full((count, len(self.names)), np.nan)
        for plan in (quick, Plan(2, count * self.thin, acceptance=(0.97,))):
            try:
                chains = self._posterior.sample(catalogue, data, plan, rng)
            except InputError:  # the catalogue is impossible under this model
                break
            draws = chains.draws.reshape(-1, len(self.names))[:: self.thin * plan.chains]
            if chains.r_hat.max() < 1.1 and chains.rows.diverging.mean() < 0.02:
                return draws, False
        return draws, True


class NeuralEngine:
    """Draws from the neural posterior of each mock, without importance reweighting."""

    def __init__(self, posterior: "NeuralPosterior") -> None:
        self.posterior = posterior
        self.names = list(posterior.priors)

    def fit(self, mocks: Mocks, count: int, rng: np.random.Generator) -> Fits:
        values = self.posterior.sample(self.posterior.summarise(mocks.stars, mocks.design), count, rng)
        draws = np.stack([values[name].T for name in self.names], axis=-1)
        return Fits(draws, ~np.isfinite(draws).all(axis=(1, 2)))
