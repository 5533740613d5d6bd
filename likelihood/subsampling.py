"""NUTS for very large catalogues, on a subsample of the stars with a quadratic control variate.

The log-likelihood of all the stars is replaced by that of a weighted subsample, plus a quadratic fitted to the
difference of the two. With many stars that difference is nearly quadratic, even where the posterior is far from
Gaussian. The draws are then checked against the likelihood of all the stars.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space
from scipy.special import softmax

from likelihood.density.exact import Data, Likelihood
from likelihood.density.structure import padded_length, star_axes
from likelihood.density.subsample import CORRECTION, Quadratic, Subsample, regression_weights
from likelihood.numerics.blocks import MAX_UNBLOCKED, map_in_blocks
from likelihood.numerics.compilation import Compiled
from likelihood.posterior import ExactPosterior
from likelihood.sampling.nuts import MIN_MODE_MASS, Chains, Plan
from likelihood.sampling.other_modes import Mode
from simulator.catalogue import Catalogue, Stars
from simulator.physics import Array
from simulator.support.tasks import Progress, no_progress

SUBSAMPLE_STARS = 4096  # stars, shared among the campaigns
MIN_SAVING = 4  # the factor by which a subsample must be smaller than the catalogue
# The limits on what the likelihood of all the stars may change.
MAX_SHIFT = 0.1  # of any mean, in σ
MAX_WIDTH_CHANGE = 0.05  # of any standard deviation, as a fraction
MAX_LOG_WEIGHT_SD = 0.5  # beyond it, the checked draws are too few to measure the other two
_CHECKED_DRAWS = 200
_INFLUENCE_DRAWS = 30  # over which each star's influence is measured
_SPARE_POINTS = 30  # fitted points, beyond two for each parameter
_ATTEMPTS = 2
_LAPLACE_SCALE = 0.5  # shrinks the first points towards the mode, since full Laplace draws miss a curved posterior
_PILOT = Plan(chains=2, draws=200, warmup=(50, 100, 50), acceptance=(0.85,))  # finds the posterior's tails


class SubsampleError(Exception):
    """Raised if no subsample of the stars reproduces the full posterior. The message gives the reason, for a note."""


class Discrepancy(NamedTuple):
    """How draws change when they are importance-weighted to the likelihood of all the stars."""

    shift: float  # the largest of any parameter's mean, in σ
    width_change: float  # the largest of any parameter's standard deviation, as a fraction
    log_weight_sd: float

    @classmethod
    def of(cls, draws: np.ndarray, log_weights: np.ndarray) -> "Discrepancy":
        """Compare the weighted and the unweighted moments of `draws`, which has the shape (draws, parameters)."""
        standardised = (draws - draws.mean(axis=0)) / draws.std(axis=0)
        weights = softmax(log_weights)
        means = weights @ standardised
        widths = np.sqrt(weights @ (standardised - means) ** 2)
        return cls(float(np.abs(means).max()), float(np.abs(widths - 1).max()), float(log_weights.std()))

    @property
    def is_negligible(self) -> bool:
        return (
            self.shift <= MAX_SHIFT
            and self.width_change <= MAX_WIDTH_CHANGE
            and self.log_weight_sd <= MAX_LOG_WEIGHT_SD
        )


class CheckedChains(NamedTuple):
    """NUTS chains from a subsample, the subsample by campaign, and the chains' error against the full likelihood."""

    chains: Chains
    subsamples: dict[str, Subsample]
    discrepancy: Discrepancy


def subsample_sizes(likelihood: Likelihood, catalogue: Catalogue) -> dict[str, int]:
    """Return the subsample's size for each large campaign, or nothing if the catalogue is too small to gain.

    Galaxies, clusters and campaigns with rules are kept whole, since their likelihood is no plain sum over stars.
    """
    counts = {
        name: catalogue.counts[name]
        for name in likelihood.campaigns
        if not (likelihood.model.has_clusters(name) or name in likelihood.rule_parameters)
    }
    shares = {name: SUBSAMPLE_STARS * count // sum(counts.values()) for name, count in counts.items()}
    sizes = {name: padded_length(max(share, MAX_UNBLOCKED // 2)) for name, share in shares.items()}
    sizes = {name: size for name, size in sizes.items() if 2 * size <= counts[name]}
    kept = len(catalogue) - sum(counts[name] - size for name, size in sizes.items())
    return sizes if MIN_SAVING * kept <= len(catalogue) else {}


def with_subsamples(data: Data, subsamples: dict[str, Subsample]) -> Data:
    """Return a likelihood's prepared data with only the selected stars of each large campaign."""
    return data | {name: subsample.of(data[name]) for name, subsample in subsamples.items()}


def _as_pilot(progress: Progress) -> Progress:
    return lambda label, done, total: progress(f"Pilot run: {label.lower()}", done, total)


class SubsampledPosterior:
    """Samples a large catalogue's posterior from a subsample, with `sizes[name]` stars of each Milky Way campaign."""

    def __init__(self, posterior: ExactPosterior, catalogue: Catalogue, data: Data, sizes: dict[str, int]) -> None:
        self.likelihood = posterior.likelihood
        self.posterior = posterior
        self.catalogue = catalogue
        self.data = data
        self.sizes = sizes
        self.problem = posterior.problem(catalogue, data)
        self._log_stars = Compiled(self._log_stars_by_campaign, self.likelihood.device)
        self._slopes = Compiled(self._slopes_along, self.likelihood.device)

    def sample(self, plan: Plan, rng: np.random.Generator, progress: Progress = no_progress) -> CheckedChains:
        """Run NUTS on a subsample, and return chains that agree with the full likelihood, or raise SubsampleError."""
        progress("Finding the mode of all the stars", 0, 1)
        mode, *others = self._modes(plan.searches, rng)
        progress("Finding the mode of all the stars", 1, 1)
        if any(
            other.log_mass > mode.log_mass + np.log(MIN_MODE_MASS) and not mode.contains(other.x) for other in others
        ):
            raise SubsampleError("the posterior has several modes")
        count = 2 * len(mode.x) + _SPARE_POINTS  # the points at which a subsample is fitted to all the stars
        steps = _LAPLACE_SCALE * rng.standard_normal((count, len(mode.x))) @ np.linalg.cholesky(mode.covariance).T
        vectors = self.posterior.sampler.at_coordinates(self.problem, mode.x + steps)
        for stage in (_PILOT, *[plan._replace(searches=0)] * _ATTEMPTS):
            subsamples = self._draw_subsamples(vectors[:_INFLUENCE_DRAWS], rng)
            data = self._fitted_to_all_stars(subsamples, vectors[:count], progress)
            shown = _as_pilot(progress) if stage is _PILOT else progress
            problem = self.problem._replace(start=mode.x, data=data)
            chains = self.posterior.sampler.sample(problem, self.posterior.adapted(stage), rng, shown)
            drawn = chains.rows.vectors.reshape(-1, len(mode.x))
            rows = np.resize(rng.permutation(len(drawn)), max(_CHECKED_DRAWS, count))
            if len(drawn) >= count:  # a very short run cannot improve on the last points
                vectors = drawn[rows]
            if stage is not _PILOT:
                log_likelihood, _ = self._evaluate(drawn[rows], self.data, progress)
                log_weights = log_likelihood - chains.rows.log_likelihood.ravel()[rows]
                discrepancy = Discrepancy.of(drawn[rows, : len(chains.names)], log_weights)
                if discrepancy.is_negligible:
                    return CheckedChains(chains, subsamples, discrepancy)
        raise SubsampleError("the draws from a subsample did not agree with the likelihood of all the stars")

    def _modes(self, searches: int, rng: np.random.Generator) -> list[Mode]:
        """Return the modes by decreasing mass. They are sought in a random subsample, and refined on all the stars."""
        sampler = self.posterior.sampler
        random = {
            name: Subsample(rng.choice(self.catalogue.counts[name], size, replace=False), np.ones(size))
            for name, size in self.sizes.items()
        }
        data = with_subsamples(self.data, random) | {CORRECTION: Quadratic.zero(len(self.problem.start))}
        candidates = sampler.modes(self.problem._replace(data=data), searches, rng)
        modes = [sampler.modes(self.problem._replace(start=candidate.x), 0, rng)[0] for candidate in candidates]
        return sorted(modes, key=lambda mode: -mode.log_mass)

    def _log_stars_by_campaign(self, vector: Array, data: Data) -> Stars:
        """Return each star's term in the log-likelihood, for the campaigns that are subsampled."""
        values = self.likelihood.values(vector, data)
        terms = {}
        for name in self.sizes:
            campaign = self.likelihood.campaigns[name]
            by_star = map_in_blocks(partial(campaign.log_stars, values), data[name], star_axes(data[name]))
            terms[name] = by_star - campaign.log_detection_probability(values, data[name])
        return terms

    def _slopes_along(self, vector: Array, direction: Array, data: Data) -> Array:
        """Return the derivative of each star's term along a direction in the parameters."""
        slopes = jax.jvp(lambda moved: self._log_stars_by_campaign(moved, data), (vector,), (direction,))[1]
        return jnp.concatenate([slopes[name] for name in self.sizes])

    def _draw_subsamples(self, vectors: np.ndarray, rng: np.random.Generator) -> dict[str, Subsample]:
        """Draw stars in proportion to their influence: the standard deviation of their term over `vectors`."""
        terms = self.likelihood.map_on_threads(self._log_stars, ((vector, self.data) for vector in vectors))
        subsamples = {}
        for name, size in self.sizes.items():
            influence = np.std([term[name] for term in terms], axis=0)[: self.catalogue.counts[name]]
            subsamples[name] = Subsample.in_proportion_to(influence, size, rng)
        return subsamples

    def _evaluate(
        self, vectors: np.ndarray, data: Data, progress: Progress = no_progress
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood of `data` and its gradient, for each parameter vector in the rows of `vectors`."""
        rows = []
        for part in np.array_split(vectors, 10):
            rows += self.likelihood.map_on_threads(self.likelihood.value_and_gradient, ((row, data) for row in part))
            progress("Evaluating all the stars", len(rows), len(vectors))
        values, gradients = zip(*rows, strict=True)
        return np.array(values), np.array(gradients)

    def _reweighted(
        self, subsamples: dict[str, Subsample], vectors: np.ndarray, gradients: np.ndarray
    ) -> dict[str, Subsample]:
        """Adjust the weights to match the part of all the stars' `gradients` that is not linear in the parameters.

        No quadratic can supply that part. It is large for a parameter that few stars measure, such as a small
        fraction of outliers.
        """
        subsample = with_subsamples(self.data, subsamples)
        directions = np.diag(vectors.std(axis=0))[: len(self.posterior.names)]
        calls = ((vector, direction, subsample) for vector in vectors for direction in directions)
        slopes = np.reshape(self.likelihood.map_on_threads(self._slopes, calls), (len(vectors), -1))
        shortfall = (gradients - self._evaluate(vectors, subsample)[1]) @ directions.T
        linear = np.column_stack([np.ones(len(vectors)), vectors - vectors.mean(axis=0)])
        not_linear = null_space((linear / np.linalg.norm(linear, axis=0)).T).T
        weights = np.concatenate([subsample.weights for subsample in subsamples.values()])
        weights = regression_weights(
            weights, (not_linear @ slopes).reshape(-1, len(weights)), (not_linear @ shortfall).ravel()
        )
        by_campaign = np.split(weights, np.cumsum(list(self.sizes.values()))[:-1])
        return {
            name: Subsample(subsamples[name].rows, part) for name, part in zip(self.sizes, by_campaign, strict=True)
        }

    def _fitted_to_all_stars(self, subsamples: dict[str, Subsample], vectors: np.ndarray, progress: Progress) -> Data:
        """Return the data of a weighted subsample and its quadratic, fitted to all the stars at `vectors`."""
        values, gradients = self._evaluate(vectors, self.data, progress)
        subsample = with_subsamples(self.data, self._reweighted(subsamples, vectors, gradients))
        subsample_values, subsample_gradients = self._evaluate(vectors, subsample)
        correction = Quadratic.through(vectors, values - subsample_values, gradients - subsample_gradients)
        return subsample | {CORRECTION: correction}
