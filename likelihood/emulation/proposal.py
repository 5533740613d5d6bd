"""The parameters at which a campaign's stars are simulated: those that best fit it alone, by Fisher scoring."""

import numpy as np

from likelihood.density.exact import Data
from likelihood.emulation.simulated import EmulatedCampaign, EmulationError
from simulator.catalogue import Stars

_STEPS = (1.0,) * 8 + (0.7, 0.5, 0.3)  # the fraction of each step that is taken; the last ones average the noise
_STARS = 2048  # simulated at each step
_DIFFERENCE_STEP = 1e-3  # in the priors' normal scores
_MAX_STAR_SHIFT = 1.0  # the longest step, in units of what one star can measure
_PERIOD_SPREADS = 1.5  # the proposal's mean period is kept within about this many of the sample's sds from its mean
_WIDENING = 3.0  # of a spread, in units of 1 / √stars, which is about its relative error


class Proposal:
    """A normal approximation to one campaign's posterior, in the priors' `normal_scores`, starting from `start`."""

    def __init__(
        self, campaign: EmulatedCampaign, stars: Stars, start: np.ndarray, data: Data, rng: np.random.Generator
    ) -> None:
        self.campaign = campaign
        self.priors = list(campaign.likelihood.priors.values())
        self.normal_scores = np.clip(
            [prior.to_normal(value) for prior, value in zip(self.priors, start, strict=True)], -4, 4
        )
        self._start_rules(stars, rng)
        prior_mean, prior_precision = self._prior_with_period_penalty(stars)
        self.count = count = len(stars["mW"])
        for fraction in _STEPS:
            vectors = self._vectors(self.normal_scores + _DIFFERENCE_STEP * np.eye(len(start) + 1, len(start), -1))
            simulated = campaign.simulate(self.centre, vectors, _STARS, data, rng)
            observed, expected = (
                self._log_likelihood_gradients(vectors, one, data) for one in (stars, simulated.stars)
            )
            information = np.atleast_2d(np.cov(expected))
            gradient = count * (observed.mean(axis=1) - expected.mean(axis=1))
            self.covariance = np.linalg.inv(count * information + np.diag(prior_precision))
            step = self.covariance @ (gradient - prior_precision * (self.normal_scores - prior_mean))
            length = max(np.sqrt(step @ information @ step) / _MAX_STAR_SHIFT, np.abs(step).max(), 1)
            self.normal_scores = np.clip(self.normal_scores + fraction * step / length, -5, 5)

    @property
    def centre(self) -> np.ndarray:
        return self._vectors(self.normal_scores[None])[0]

    def with_wider_tails(self) -> np.ndarray:
        """Return the best-fitting parameters with larger scatters, which keeps the importance weights bounded."""
        campaign, vector = self.campaign, self.centre
        keys = [
            "sigma_int",
            "sigma_logP",
            *(f"sigma_{term.column}" for term in campaign.model.noisy_columns(campaign.name)),
        ]
        for name in campaign.model.free_among(f"{campaign.name}.{key}" for key in keys):
            vector[campaign.names.index(name)] *= 1 + _WIDENING / self.count**0.5
        return vector

    def _vectors(self, scores: np.ndarray) -> np.ndarray:
        return np.column_stack([prior.from_normal(column) for prior, column in zip(self.priors, scores.T, strict=True)])

    def draws(self, count: int, inflation: float, rng: np.random.Generator) -> np.ndarray:
        """Draw parameter vectors from the normal approximation to the posterior, widened by the factor `inflation`."""
        scores = rng.multivariate_normal(self.normal_scores, inflation**2 * self.covariance, count)
        return self._vectors(np.clip(scores, -5, 5))

    def _start_rules(self, stars: Stars, rng: np.random.Generator) -> None:
        """Move the rules' parameters from their priors' medians, if the stars would be nearly impossible there."""
        campaign = self.campaign
        free = np.isin(campaign.names, campaign.free)
        trials = self.normal_scores + free * np.linspace(0, 2, 64)[:, None] * rng.standard_normal((64, len(free)))
        probabilities = campaign.probabilities(self._vectors(trials), stars)
        least = probabilities.min(axis=1)
        if not least.max() > 0:
            row = probabilities.max(axis=0).argmin()
            described = ", ".join(f"{key} = {stars[key][row]:.4g}" for key in ("logP", "mW", "parallax", "l", "b"))
            raise EmulationError(
                f"The rules of {campaign.name} could never select its star number {row + 1} ({described}). Change the "
                "rules, or leave out the stars that they exclude."
            )
        self.normal_scores = trials[np.argmax(least >= 1e-3 * least.max())]

    def _prior_with_period_penalty(self, stars: Stars) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and precision of the scores' prior, with a further pull on the mean period.

        A few stars allow a mean period so far beyond a cut that almost no simulated star would pass it.
        """
        mean, precision = np.zeros(len(self.priors)), np.ones(len(self.priors))
        model = self.campaign.model
        if model.is_free(key := f"{self.campaign.name}.mu_logP"):
            index = self.campaign.names.index(model.source_of(key))
            prior = self.priors[index]
            mean[index] = np.clip(prior.to_normal(stars["logP"].mean()), -4, 4)
            precision[index] += (prior.slope(mean[index]) / (_PERIOD_SPREADS * stars["logP"].std() + 0.01)) ** 2
        return mean, precision

    def _log_likelihood_gradients(self, vectors: np.ndarray, stars: Stars, data: Data) -> np.ndarray:
        """Return each star's gradient of ln[p R] as (parameters, stars). The first of `vectors` is the centre."""
        campaign = self.campaign
        log_terms = campaign.log_densities(vectors, stars, data) + campaign.log_probabilities(vectors, stars)
        return (log_terms[1:] - log_terms[0]) / _DIFFERENCE_STEP
