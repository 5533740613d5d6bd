"""Drawing from a posterior of the sbi package that a user has trained."""

import inspect

import numpy as np
import torch
from sbi.inference.posteriors.base_posterior import NeuralPosterior as SbiPosterior

from sbi_pipeline.network.standardised import seeded_torch
from simulator.support.errors import InputError

_MAX_SECONDS = 60.0  # sbi rejects draws outside the prior, which can otherwise go on for ever


def _options(method: object) -> dict[str, object]:
    accepted = inspect.signature(method).parameters  # type: ignore[arg-type]
    wanted = {"show_progress_bars": False, "max_sampling_time": _MAX_SECONDS}
    return {key: value for key, value in wanted.items() if key in accepted}


def _sample(posterior: SbiPosterior, x: torch.Tensor, count: int) -> torch.Tensor:
    try:
        return posterior.sample_batched((count,), x=x, **_options(posterior.sample_batched)).swapaxes(0, 1)
    except NotImplementedError:
        return torch.stack([posterior.sample((count,), x=row[None], **_options(posterior.sample)) for row in x])


def sample_sbi_posterior(posterior: SbiPosterior, x: torch.Tensor, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return draws as (observations, count, parameters), for summaries `x` of shape (observations, summaries)."""
    with seeded_torch(int(rng.integers(2**62))):
        numpy_state = np.random.get_state()  # sbi's slice sampler uses numpy's global generator
        np.random.seed(int(rng.integers(2**32)))
        try:
            draws = _sample(posterior, x, count)
        except (AssertionError, RuntimeError, ValueError) as error:
            raise InputError(
                f"sbi could not sample the posterior given {x.shape[1]} summaries: {error} Pass the SbiProblem that it "
                "was trained on, and check that its draws lie inside the prior."
            ) from error
        finally:
            np.random.set_state(numpy_state)
    return draws.detach().cpu().double().numpy()
