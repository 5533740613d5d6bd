"""Builds the emulator of each campaign's detection probability for one catalogue, and measures its error.

1. Fisher scoring finds the parameters at which to simulate.
2. A rough emulator serves a short run of NUTS, with the campaign's likelihood tempered to reach beyond the posterior.
3. Many stars are simulated, and compressed into nodes that are exact at that run's draws.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from likelihood.density.exact import Data
from likelihood.density.rules import log_selection, nodes_key
from likelihood.emulation.nodes import NODES, choose_nodes, prepare_nodes, reweighted_to_match
from likelihood.emulation.proposal import Proposal
from likelihood.emulation.simulated import EmulatedCampaign, WeightedStars
from likelihood.numerics.compilation import Compiled, in_float64
from likelihood.posterior import ExactPosterior
from likelihood.sampling.nuts import Plan
from simulator.catalogue import Catalogue, stars_of
from simulator.physics import Array, Values
from simulator.pilot.estimates import pilot_estimates
from simulator.support.tasks import Progress, no_progress, working_threads

SIMULATED_PER_STAR = 1000  # the noise then moves an estimate by 0.03σ
_MAX_SIMULATED = 2_000_000
_BLOCK = 32_768  # stars; the nodes are chosen from one block
_ROUGH_BLOCK = 4096
_MATCHED_VECTORS = 24  # at which that block is reweighted to give the ln Z of all the blocks
_TEMPERING = 0.5  # the power of the likelihood in the short run
_SHORT_RUN = Plan(chains=2, draws=NODES, warmup=(50, 100, 30), acceptance=(0.85,))
_CHECKED_DRAWS = 256


class EmulatorError(NamedTuple):
    """How far a campaign's emulator can move any parameter's posterior mean, in units of its standard deviation."""

    noise: float  # from the finite number of simulated stars
    shift: float  # the largest, when the draws are reweighted to the likelihood from stars that were held out
    simulated: int

    @property
    def total(self) -> float:
        return float(np.hypot(self.noise, self.shift))


class _Reference(NamedTuple):
    """A block of stars that the nodes were not chosen from, and the number of stars that were simulated in all."""

    held_out: WeightedStars
    simulated: int


class Emulator:
    """A catalogue's prepared `data`, with the nodes of each campaign that has rules.

    `campaigns` comes from `campaigns_to_emulate`, and holds compiled code that many catalogues can share.
    """

    def __init__(
        self,
        posterior: ExactPosterior,
        campaigns: list[EmulatedCampaign],
        catalogue: Catalogue,
        rng: np.random.Generator,
        per_star: int = SIMULATED_PER_STAR,
        progress: Progress = no_progress,
    ) -> None:
        self.likelihood = likelihood = posterior.likelihood
        self.device = likelihood.device
        self.campaigns = campaigns
        self.observed = {one.name: stars_of(catalogue, one.name) for one in campaigns}
        self._references: dict[str, _Reference] = {}
        self._without_nodes = data = self.data = likelihood.prepare(catalogue)
        label, steps = "Emulating the selection", 2 * len(campaigns) + 1
        progress(label, 0, steps)
        known = pilot_estimates(likelihood.model, catalogue)
        guess = posterior.coordinates.guess(catalogue, known)
        start = np.array([guess[name] for name in likelihood.priors])
        proposals = []
        for number, campaign in enumerate(campaigns, 1):
            proposals.append(proposal := Proposal(campaign, self.observed[campaign.name], start, data, rng))
            vectors = proposal.draws(NODES, _TEMPERING**-0.5, rng)
            self._set_nodes(
                campaign,
                campaign.simulate(proposal.with_wider_tails(), vectors, _ROUGH_BLOCK, data, rng),
                vectors,
                _TEMPERING,
            )
            progress(label, number, steps)
        chains = posterior.sample(catalogue, self.data, _SHORT_RUN, rng)
        vectors = rng.permutation(chains.draws.reshape(-1, len(start)))[:NODES]
        for number, (campaign, proposal) in enumerate(zip(campaigns, proposals, strict=True), len(campaigns) + 1):
            progress(label, number, steps)
            count = min(per_star * len(self.observed[campaign.name]["mW"]), _MAX_SIMULATED)
            self._set_nodes(
                campaign, self._precise_block(campaign, proposal.with_wider_tails(), vectors, count, rng), vectors, 1.0
            )
        progress(label, steps, steps)

    @in_float64
    def _set_nodes(self, campaign: EmulatedCampaign, stars: WeightedStars, vectors: np.ndarray, power: float) -> None:
        """Add a campaign's quadrature nodes to `data`, and temper the campaign's likelihood by the exponent `power`."""
        name, plain = campaign.name, self._without_nodes
        nodes = prepare_nodes(
            campaign, choose_nodes(campaign, stars, vectors, plain), self.observed[name], vectors, power
        )
        # "valid" weights each star's term, and its sum is the N that multiplies ln Z.
        tempered = plain[name] | {"valid": power * np.asarray(plain[name]["valid"])}
        self.data = self.data | jax.device_put({name: tempered, nodes_key(name): nodes}, self.device)

    def _precise_block(
        self, campaign: EmulatedCampaign, centre: np.ndarray, vectors: np.ndarray, count: int, rng: np.random.Generator
    ) -> WeightedStars:
        """Simulate `count` stars, and return a subset that is reweighted to give the same detection probability."""
        data, few = self._without_nodes, vectors[:_MATCHED_VECTORS]
        blocks = max(round(count / _BLOCK), 2)

        def block(number: int, block_rng: np.random.Generator) -> tuple[WeightedStars | None, int, np.ndarray]:
            stars = campaign.simulate(centre, vectors, min(_BLOCK, count // 2), data, block_rng)
            return stars if number < 2 else None, len(stars), campaign.shares_and_log_Z(few, stars, data)[1]

        with ThreadPoolExecutor(working_threads()) as pool:
            kept, sizes, log_Z = zip(*pool.map(block, range(blocks), rng.spawn(blocks)), strict=True)
        mean = logsumexp(log_Z, axis=0) - np.log(blocks)
        used, held_out = (reweighted_to_match(campaign, stars, few, mean, data) for stars in kept[:2])
        self._references[campaign.name] = _Reference(held_out, sum(sizes))
        return used

    @in_float64
    def _emulated(self, campaign: EmulatedCampaign, vectors: np.ndarray) -> np.ndarray:
        """Return the log-likelihood's emulated selection term at each of the parameter `vectors`."""
        likelihood, count = self.likelihood, len(self.observed[campaign.name]["mW"])

        def over_vectors(vectors: Array, data: Data) -> Array:
            def one(vector: Array) -> Array:
                values, nodes = likelihood.values(vector, data), data[nodes_key(campaign.name)]
                return log_selection(likelihood.campaigns[campaign.name], campaign.free, values, count, nodes)

            return jax.lax.map(one, vectors)

        return np.asarray(Compiled(over_vectors, self.device)(vectors, self.data))

    def errors(self, draws: Values) -> dict[str, EmulatorError]:
        """Return, for each campaign, how far the emulated detection probability can shift the posterior means.

        The shift is measured by reweighting some posterior `draws` with the user's rules and held-out simulated stars.
        """
        vectors = np.column_stack([draws[name] for name in self.likelihood.priors])
        vectors = vectors[np.linspace(0, len(vectors) - 1, _CHECKED_DRAWS).astype(int)]
        errors = {}
        for campaign in self.campaigns:
            held_out, simulated = self._references[campaign.name]
            observed = self.observed[campaign.name]
            count = len(observed["mW"])
            shares, log_Z = campaign.shares_and_log_Z(vectors, held_out, self._without_nodes)
            log_rules = campaign.log_probabilities(vectors, observed).sum(axis=1)
            weights = softmax(log_rules - count * log_Z - self._emulated(campaign, vectors))
            shift = np.abs(weights @ (vectors - vectors.mean(axis=0)) / (vectors.std(axis=0) + 1e-300)).max()
            effective = np.median(1 / np.sum(shares**2, axis=1)) * simulated / len(held_out)
            errors[campaign.name] = EmulatorError(float(count / effective) ** 0.5, float(shift), simulated)
        return errors


def campaigns_to_emulate(posterior: ExactPosterior) -> list[EmulatedCampaign]:
    """Return the campaigns whose detection probability must be emulated."""
    return [EmulatedCampaign(posterior.likelihood, name) for name in posterior.likelihood.rule_parameters]
