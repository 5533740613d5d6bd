"""A user's own posterior as an engine: one of the sbi package, or a function that draws for a catalogue."""

import threading
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from sbi.inference.posteriors.base_posterior import NeuralPosterior as SbiPosterior

from cepheid_sbi.jobs.interfaces.sbi_problem import SbiProblem
from sbi_pipeline import bridge
from sbi_pipeline.external import sample_sbi_posterior
from simulator.catalogue import Catalogue
from simulator.generation.mocks import Mocks
from simulator.support.errors import InputError, suggest
from simulator.support.tasks import stream
from validation.engines import Fits

UsersPosterior: TypeAlias = SbiPosterior | Callable[[Catalogue, int], Any]
_ONE_AT_A_TIME = threading.Lock()  # a user's function need not be safe on threads
_TRIAL_DRAWS = 200


def _as_array(draws: Any) -> np.ndarray:
    return np.asarray(draws.detach().cpu() if hasattr(draws, "detach") else draws, float)


def draws_by_name(returned: Any, names: list[str], count: int | None = None) -> dict[str, np.ndarray]:
    """Return a user's draws, a dict by parameter or an array with a column for each of `names`, as a dict of arrays."""
    try:
        if isinstance(returned, Mapping):
            draws = {str(name): _as_array(values) for name, values in returned.items()}
        else:
            draws = dict(zip(names, _as_array(returned).T, strict=True))
    except (TypeError, ValueError):
        draws = {}
    shapes = {values.shape for values in draws.values()}
    if len(shapes) != 1 or len(shape := min(shapes)) != 1 or shape[0] != (count or shape[0]):
        if isinstance(returned, Mapping) and draws:
            given = f"the shapes {', '.join(map(str, sorted(shapes)))}"
        else:
            given = getattr(returned, "shape", None) or type(returned).__name__
        raise InputError(
            f"The posterior must give {count or 'its'} draws as a dict of arrays by parameter, or as an array with a "
            f"column for each of {', '.join(names)}. It gave {given}."
        )
    for name in (name for name, values in draws.items() if len(values) > 1 and np.ptp(values) == 0):
        raise InputError(
            f"The posterior's draws of {name} are all equal. Leave out a parameter that it does not infer."
        )
    return draws


def draw(
    posterior: UsersPosterior, problem: SbiProblem, catalogue: Catalogue, count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return `count` draws from a user's posterior for one catalogue."""
    if isinstance(posterior, SbiPosterior):
        return draws_by_name(
            sample_sbi_posterior(posterior, problem.observation(catalogue), count, rng)[0], problem.names
        )
    if not callable(posterior):
        raise InputError(
            f"A posterior is one of sbi's or a function(catalogue, count), not a {type(posterior).__name__}."
        )
    with _ONE_AT_A_TIME:
        return draws_by_name(posterior(catalogue, count), problem.names, count)


class UsersEngine:
    """Draws from a user's posterior for each mock of a `problem`. A function is first tried on one mock."""

    def __init__(self, posterior: UsersPosterior, problem: SbiProblem) -> None:
        self.posterior = posterior
        self.problem = problem
        self.names = problem.names
        if not isinstance(posterior, SbiPosterior):
            rng = stream(0, "trial mock")
            mock = problem._summariser.mocks(problem._design, 8, rng).catalogue(0)
            self.names = list(draw(posterior, problem, mock, _TRIAL_DRAWS, rng))
        known = problem._model.settings
        for name in (name for name in self.names if name not in known):
            raise InputError(f"The posterior gave draws of '{name}', which the model lacks. {suggest(name, known)}")

    def fit(self, mocks: Mocks, count: int, rng: np.random.Generator) -> Fits:
        if isinstance(self.posterior, SbiPosterior):
            x = bridge.as_tensor(self.problem._summaries(mocks.stars, mocks.design))
            by_mock = [draws_by_name(one, self.names) for one in sample_sbi_posterior(self.posterior, x, count, rng)]
        else:
            by_mock = [
                draw(self.posterior, self.problem, mocks.catalogue(row), count, rng) for row in range(len(mocks))
            ]
        if any(draws.keys() != set(self.names) for draws in by_mock):
            raise InputError(f"The posterior must give the same parameters for every mock: {', '.join(self.names)}.")
        draws = np.array([np.column_stack([one[name] for name in self.names]) for one in by_mock])
        return Fits(draws, ~np.isfinite(draws).all(axis=(1, 2)))
