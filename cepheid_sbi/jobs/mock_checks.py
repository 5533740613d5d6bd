"""The checks that fit many mocks: coverage, bias, and the network against NUTS."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cepheid_sbi.execution.progress import display
from cepheid_sbi.execution.runner import Runner, job_key
from cepheid_sbi.jobs.simulate import design_like
from cepheid_sbi.report import check_sections, tables
from cepheid_sbi.results import Check, summary_of
from simulator.design import Design, StarCounts, with_counts
from simulator.generation.mocks import expand_truth
from simulator.model.description import Model
from simulator.model.file import load_model
from simulator.support.errors import InputError, suggest
from validation.on_mocks.bias import check_bias, with_likelihood
from validation.on_mocks.engines import Engine, ExactEngine, NeuralEngine
from validation.on_mocks.mock_sets import MockSet
from validation.outcome import Outcome

if TYPE_CHECKING:
    from cepheid_sbi.networks import Network


def _survey(
    model: Any, network: Any, like: Any, stars: StarCounts | None, device: str
) -> tuple[Model, Design, "Network | None"]:
    """The model and design to make mocks with. A network brings its own, which `model` and `like` override."""
    if network is None:
        model = load_model(model or "baseline")
        return model, design_like(model, like, stars), None
    from cepheid_sbi.networks import load_network

    network = load_network(network, device=device)
    model = load_model(model or network.model)
    if list(model.populations) != list(network.model.populations):
        raise InputError(
            f"The network is for another design: its populations are {', '.join(network.model.populations)}."
        )
    design = with_counts(model, network._posterior.design, stars) if like is None else design_like(model, like, stars)
    network._posterior.check_counts({name: sample.stars for name, sample in design.items()})
    return model, design, network


def _neural_engine(network: "Network | None") -> NeuralEngine:
    if network is None:
        raise InputError("The npe engine needs --network DIR. Make one with `cepheid-sbi train`.")
    return NeuralEngine(network._posterior)


def _key(what: str, mocks: MockSet, network: "Network | None", *others: Any) -> str:
    weights = [value.cpu().numpy() for value in network._posterior.estimator.state_dict().values()] if network else []
    return job_key(what, mocks.model, mocks.design, mocks.count, mocks.seed, mocks.truth, weights, others)


def _summary(outcome: Outcome, mocks: MockSet, **context: Any) -> dict[str, Any]:
    model = mocks.model
    outcome.notes.extend([f"The mocks' dust is '{model.dust.map}'."] if model.dust else [])
    stars = {
        name: sample.stars[0] if len(set(sample.stars)) == 1 else sample.stars for name, sample in mocks.design.items()
    }
    truth = (
        {}
        if mocks.truth is None
        else {"truth": {name: p.fiducial for name, p in model.parameters.items()} | dict(mocks.truth)}
    )
    return summary_of(outcome, **context, seed=mocks.seed, stars=stars, **truth)


def validate_coverage(
    model: Any = None,
    *,
    engine: str | None = None,
    network: "str | Path | Network | None" = None,
    mocks: int = 200,
    fit_model: Any = None,
    like: Any = None,
    stars: StarCounts | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """SBC, TARP and interval coverage of `engine`, "nuts" or "npe", on mocks drawn from the training prior.

    `fit_model` makes NUTS assume another model than the one behind the mocks.
    """
    from validation.on_mocks.coverage import check_coverage

    engine = engine or ("nuts" if network is None else "npe")
    if engine not in ("nuts", "npe"):
        raise InputError(f"There is no engine '{engine}'. {suggest(engine, ['nuts', 'npe'])}")
    model, design, loaded = _survey(model, network, like, stars, device)
    fitted, mock_set = load_model(fit_model or model).for_training(), MockSet(model.for_training(), design, mocks, seed)
    fitter: Engine = _neural_engine(loaded) if engine == "npe" else ExactEngine(fitted, design, device, thin=3)
    runner = Runner(_key("coverage", mock_set, loaded, engine, fitted), jobs, scheduler, checkpoint, display(progress))
    outcome = check_coverage(mock_set, fitter, runner, device)
    outcome.notes.extend(
        f"The mocks' prior narrows {n} to {list(p.training)}." for n, p in model.parameters.items() if p.training
    )
    summary = _summary(outcome, mock_set, check="coverage", engine=engine)
    return Check(
        summary,
        f"Coverage of {engine.upper()}",
        tables.statistics(summary),
        lambda: check_sections.coverage(outcome, model),
    )


def validate_bias(
    model: Any = None,
    *,
    method: str | None = None,
    network: "str | Path | Network | None" = None,
    mocks: int = 200,
    truth: Mapping[str, float] | None = None,
    fit_model: Any = None,
    like: Any = None,
    stars: StarCounts | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """Pulls at one truth, for the `method` "forward", "chi2", "linearised" or "npe"."""
    model, design, loaded = _survey(model, network, like, stars, device)
    fitted, mock_set = (
        load_model(fit_model or model),
        MockSet(model, design, mocks, seed, expand_truth(model, truth or {})),
    )
    method = method or (fitted.likelihood if network is None else "npe")
    fitted = loaded.model if loaded and method == "npe" else fitted
    fitter: Engine
    if method == "npe":
        fitter = _neural_engine(loaded)
    else:
        fitted = with_likelihood(fitted, method, model.values(mock_set.truth or {}))
        fitter = ExactEngine(fitted, design, device, shortcut=True)
    runner = Runner(_key("bias", mock_set, loaded, method, fitted), jobs, scheduler, checkpoint, display(progress))
    outcome = check_bias(mock_set, fitter, fitted, runner)
    sampler = "network" if method == "npe" else "importance" if getattr(fitter, "by_importance", False) else "nuts"
    summary = _summary(outcome, mock_set, check="bias", method=method, sampler=sampler)
    return Check(
        summary,
        f"Mock bias of the {method} method",
        tables.statistics(summary),
        lambda: check_sections.bias(outcome, model),
    )


def compare_on_mocks(
    network: "str | Path | Network",
    *,
    mocks: int = 50,
    truth: Mapping[str, float] | None = None,
    stars: StarCounts | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """The raw network against NUTS, as medians over mocks from the training prior or at `truth` (`{}`: fiducial)."""
    from validation.on_mocks import comparison

    model, design, loaded = _survey(None, network, None, stars, device)
    mock_set = MockSet(model.for_training(), design, mocks, seed, None if truth is None else expand_truth(model, truth))
    runner = Runner(_key("compare", mock_set, loaded), jobs, scheduler, checkpoint, display(progress))
    outcome = comparison.compare_on_mocks(mock_set, _neural_engine(loaded).posterior, runner, device)
    summary = _summary(outcome, mock_set, check="compare")
    return Check(summary, "The network against NUTS, as medians over mocks", tables.statistics(summary))
