"""The survey that a check on mocks simulates, from a model, a network or a user's own posterior."""

from typing import TYPE_CHECKING, NamedTuple, cast

from cepheid_sbi.execution.runner import Job, Runner
from cepheid_sbi.jobs.simulate import design_like
from cepheid_sbi.reading import DataLike
from sbi_pipeline.compatibility import check_counts
from simulator.design import Design, StarCounts, with_counts
from simulator.model.description import Model
from simulator.model.file import ModelLike, load_model
from simulator.support.errors import InputError
from simulator.support.spelling import either
from validation.engines import Engine, NeuralEngine
from validation.on_mocks.mock_sets import MockSet

if TYPE_CHECKING:  # networks load torch, which a check of NUTS does without
    from cepheid_sbi.jobs.interfaces.posteriors import UsersPosterior
    from cepheid_sbi.jobs.interfaces.sbi_problem import SbiProblem
    from cepheid_sbi.networks import Network, NetworkLike

    MockSource = ModelLike | Network | SbiProblem


class Survey(NamedTuple):
    """The model and design that generate the mocks, and optionally a network or a user's posterior to test."""

    model: Model
    design: Design
    network: "Network | None"
    users_engine: Engine | None = None

    @property
    def neural_engine(self) -> NeuralEngine:
        if self.network is None:
            remedy = either("--network DIR. Make one with `cepheid-sbi train`", "network=. Make one with train")
            raise InputError(f"The npe engine needs {remedy}.")
        return NeuralEngine(self.network._posterior)

    def runner(self, job: Job, what: str, mocks: MockSet, *others: object) -> Runner:
        """Return a runner whose checkpoint key covers the mocks, the network's weights and `others`."""
        weights = self.network._posterior.estimator.state_dict().values() if self.network else ()
        arrays = [value.cpu().numpy() for value in weights]
        return job.runner(what, mocks.model, mocks.design, mocks.count, mocks.seed, mocks.truth, arrays, others)


def _survey_for_posterior(
    source: "MockSource | None",
    posterior: "UsersPosterior | None",
    like: DataLike | None,
    stars: StarCounts | None,
    job: Job,
) -> Survey:
    """Build the survey of an SbiProblem, or of the problem that `sbi_problem` makes of the `source`."""
    from cepheid_sbi.jobs.interfaces.posteriors import UsersEngine
    from cepheid_sbi.jobs.interfaces.sbi_problem import SbiProblem, sbi_problem

    if source is None or posterior is None:
        raise InputError("Give the model or the SbiProblem first, and your own posterior as posterior=.")
    if job.checkpoint:
        raise InputError("A checkpoint cannot tell your posterior from another. Leave out checkpoint=.")
    if isinstance(source, SbiProblem) and (like is not None or stars):
        raise InputError("An SbiProblem brings its own design. Leave out like= and stars=.")
    problem = source if isinstance(source, SbiProblem) else sbi_problem(source, like=like, stars=stars)
    return Survey(problem._model, problem._design, None, UsersEngine(posterior, problem))


def survey_of(
    model: "MockSource | None",
    network: "NetworkLike | None",
    like: DataLike | None,
    stars: StarCounts | None,
    job: Job,
    posterior: "UsersPosterior | None" = None,
) -> Survey:
    """Build the survey from the arguments. `model` and `like` override a network's model and design."""
    if posterior is not None and network is not None:
        raise InputError("Give either network= or posterior=, not both.")
    if posterior is None and network is None and hasattr(model, "to_sbi"):  # a Network, whose class needs torch
        model, network = None, cast("Network", model)
    if posterior is not None or hasattr(model, "observation"):
        return _survey_for_posterior(model, posterior, like, stars, job)
    model = cast(ModelLike | None, model)
    if network is None:
        model = load_model(model or "baseline")
        return Survey(model, design_like(model, like, stars), None)
    from cepheid_sbi.networks import load_network

    network = load_network(network, device=job.device)
    model = load_model(model or network.model)
    model = model.narrowed_to(network._region) if model == network.model else model
    if list(model.populations) != list(network.model.populations):
        raise InputError(
            f"The network is for another design: its populations are {', '.join(network.model.populations)}."
        )
    design = with_counts(model, network._posterior.design, stars) if like is None else design_like(model, like, stars)
    check_counts(network._posterior.design, {name: sample.stars for name, sample in design.items()})
    return Survey(model, design, network)
