"""The posterior density of the named parameters, marginalised over the latent ones."""

from collections.abc import Mapping

import jax
import numpy as np

from likelihood.density.exact import LATENTS, Data, Likelihood
from likelihood.numerics.compilation import float64_settings


def marginal_log_posterior(
    likelihood: Likelihood, data: Data, draws: Mapping[str, np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the log of an unbiased estimate of prior × likelihood at each draw, and the draws with their latents.

    The latents are importance-sampled from their Laplace approximation, conditional on the other parameters.
    """
    if not (latents := len(likelihood.latents)):
        return likelihood.log_posterior(draws, data), dict(draws)
    vectors = likelihood.vectors(draws)
    named = len(likelihood.priors)
    centre = np.median(vectors, axis=0)
    with float64_settings(), jax.default_device(likelihood.device):
        for _ in range(3):
            gradient = np.asarray(likelihood.value_and_gradient(centre, data)[1])
            steps = 1e-4 * np.append(vectors[:, :named].std(axis=0) + 1e-9, np.ones(latents))
            stepped_gradients = [likelihood.value_and_gradient(centre + step, data)[1] for step in np.diag(steps)]
            curvature = (gradient - np.array(stepped_gradients)).T[named:] / steps
            eigenvalues, axes = np.linalg.eigh((curvature[:, named:] + curvature[:, named:].T) / 2)
            root = axes / np.sqrt(1 + np.maximum(eigenvalues, 0))
            centre[named:] += root @ root.T @ (gradient[named:] - centre[named:])
    noise = rng.standard_normal((len(vectors), latents))
    mean = centre[named:] - (vectors[:, :named] - centre[:named]) @ (root @ root.T @ curvature[:, :named]).T
    full_draws = {**draws, LATENTS: mean + noise @ root.T}
    prior_over_proposal = np.sum(noise**2 - full_draws[LATENTS] ** 2, axis=1) / 2 + np.linalg.slogdet(root)[1]
    return likelihood.log_posterior(full_draws, data) + prior_over_proposal, full_draws
