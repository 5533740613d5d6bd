"""The exact posterior of one catalogue."""

from typing import Any

from cepheid_sbi.execution.progress import display
from cepheid_sbi.jobs.distances import distance_table, residual_summary
from cepheid_sbi.reading import for_model
from cepheid_sbi.results import Result, marginals, provenance, summary_of
from likelihood.density.exact import Likelihood
from likelihood.density.support import require_likelihood
from likelihood.sampling.nuts import Plan, Sampler
from simulator.design import make_design
from simulator.model.description import Model
from simulator.model.file import load_model
from simulator.support.errors import MAX_DRAWS, check_count
from simulator.support.labelled import by_chain_and_draw
from simulator.support.tasks import stream
from validation.outcome import Outcome


def model_notes(model: Model) -> list[str]:
    """The approximations that a model asks for."""
    notes = []
    if model.likelihood == "forward" and (model.as_published or model.detection_errors == "median"):
        notes.append("The detection probability uses each campaign's median errors, as the paper does.")
    if model.as_published and any(anchor.reference_slope is not None for anchor in model.anchors.values()):
        notes.append("As published: the anchors' magnitudes carry the paper's pivot offset.")
    return notes


def fit(
    data: Any,
    model: Any = "baseline",
    *,
    chains: int = 4,
    draws: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: bool = True,
) -> Result:
    """Sample the model's posterior with NUTS. Without `draws` (a chain), it runs until it has converged."""
    model = load_model(model)
    require_likelihood(model)
    check_count("The number of chains", chains, 1, 256)
    check_count("The number of draws", 1000 if draws is None else draws, 10, MAX_DRAWS)
    catalogue = for_model(data, model)
    likelihood, rng = Likelihood(model, make_design(model, catalogue), device), stream(seed, "fit")
    arrays = likelihood.prepare(catalogue)

    def compile_distances() -> None:
        if likelihood.detections:
            likelihood.draw_distances(model.values({}), arrays, stream(seed, "unused"))

    run = Sampler(likelihood).sample(catalogue, arrays, Plan(chains, draws), rng, display(progress), compile_distances)
    flat = {name: run.draws[..., i].ravel() for i, name in enumerate(run.names)}
    parameters = marginals(flat, model, catalogue)
    for name, r_hat, ess in zip(run.names, run.r_hat, run.ess, strict=True):
        parameters[name] |= {"ess": ess, "r_hat": r_hat}
    distances = distance_table(likelihood, arrays, catalogue, flat, rng)
    diagnostics = {"divergences": run.diverging.sum(), "chains": chains, "draws": run.steps.shape[1]}
    diagnostics |= {"leapfrog_steps": run.steps.mean(), "target_acceptance": run.acceptance}
    outcome = Outcome(parameters, diagnostics, run.problems(), [*catalogue.notes, *model_notes(model)])
    summary = summary_of(
        outcome, engine="nuts", seed=seed, **provenance(model, catalogue), **residual_summary(distances)
    )
    statistics = by_chain_and_draw({"diverging": run.diverging, "n_steps": run.steps})
    return Result(summary, run.posterior, model, catalogue, distances, statistics)
