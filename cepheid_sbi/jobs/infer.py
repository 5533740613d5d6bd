"""The neural posterior of one catalogue, raw or reweighted by the exact density."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cepheid_sbi.jobs.distances import distance_table, residual_summary
from cepheid_sbi.networks import Network, load_network
from cepheid_sbi.reading import for_model
from cepheid_sbi.results import Result, marginals, provenance, summary_of
from likelihood.density.support import obstacles
from sbi_pipeline import reweighting
from sbi_pipeline.alarm import FALSE_ALARM_RATE
from simulator.catalogue import Catalogue, as_batch
from simulator.design import make_design
from simulator.support.errors import MAX_DRAWS, check_count
from simulator.support.labelled import by_chain_and_draw
from simulator.support.tasks import stream
from validation.outcome import Outcome

_FEWEST_EFFECTIVE = 200


def _dataset(draws: Mapping[str, np.ndarray]) -> xr.Dataset:
    return by_chain_and_draw({name: values[None] for name, values in draws.items()})


def infer(
    data: Any,
    network: str | Path | Network,
    *,
    reweight: bool = True,
    draws: int = 20_000,
    seed: int = 0,
    device: str = "cpu",
) -> Result:
    """The network's posterior, reweighted if the model has an exact likelihood. It fails if the misfit alarm fires."""
    check_count("The number of draws", draws, 100, MAX_DRAWS)
    network = load_network(network, device=device)
    model, posterior, rng = network.model, network._posterior, stream(seed, "infer")
    catalogue = for_model(data, model, strict=False)
    posterior.check_design(catalogue)
    with np.errstate(all="ignore"):  # a catalogue far from the simulations is the alarm's to report
        summaries = posterior.summarise(as_batch(catalogue), make_design(model, catalogue) if model.anchors else None)
        drawn = posterior.sample(summaries, draws, rng)
    flat, (misfit_p, odd) = {name: values[:, 0] for name, values in drawn.items()}, posterior.misfit(summaries)
    diagnostics = {"misfit_p": misfit_p, "misfit_features": odd, "false_alarm_rate": FALSE_ALARM_RATE}
    alarm = (
        f"Misfit alarm (p = {misfit_p:.1g}): the catalogue is unlike the training simulations, so do not trust this "
        f"posterior. Check its units, populations and cuts. {'; '.join(odd[:8])}."
    )
    outcome = Outcome(
        marginals(flat, model, catalogue),
        diagnostics,
        ([alarm] if odd else []),
        [*catalogue.notes, *network.summary["notes"]],
    )
    context = {"seed": seed, **provenance(model, catalogue), "likelihood": "forward"}
    if reweight and (odd or obstacles(model.replace({"likelihood": "forward"}))):
        outcome.notes.append(f"Not reweighted: {'the alarm fired' if odd else 'the model has no exact likelihood'}.")
    elif reweight:
        return _reweighted(
            network, catalogue, flat, posterior.log_density(summaries, drawn)[:, 0], outcome, context, device
        )
    for described in outcome.parameters.values():
        described["ess"] = draws
    return Result(summary_of(outcome, engine="npe", **context), _dataset(flat), model, catalogue)


def _reweighted(
    network: Network,
    catalogue: Catalogue,
    draws: dict[str, np.ndarray],
    log_proposal: np.ndarray,
    raw: Outcome,
    context: dict[str, Any],
    device: str,
) -> Result:
    from likelihood.density.exact import Likelihood

    model, rng = network.model.replace({"likelihood": "forward"}), stream(context["seed"], "reweight")
    likelihood = Likelihood(model, make_design(model, catalogue), device)
    arrays = likelihood.prepare(catalogue)
    weighted = reweighting.reweight(draws, log_proposal, partial(likelihood.log_posterior, data=arrays))
    effective, rows = weighted.efficiency * len(log_proposal), weighted.resample(rng)
    parameters = marginals(draws, model, catalogue, weighted.weights)
    for name, described in parameters.items():
        described |= {"ess": effective, "raw_mean": raw.parameters[name]["mean"], "raw_sd": raw.parameters[name]["sd"]}
    problems = []
    if weighted.pareto_k > reweighting.MAX_PARETO_K or effective < _FEWEST_EFFECTIVE:
        problems.append(
            f"The importance weights are unreliable (Pareto k {weighted.pareto_k:.2f}, "
            f"{effective:.0f} effective draws). "
            "Train on more simulations, or use `fit`."
        )
    diagnostics = {key: value for key, value in weighted._asdict().items() if key != "weights"} | raw.diagnostics
    resampled = {name: values[rows] for name, values in draws.items()}
    distances = distance_table(likelihood, arrays, catalogue, resampled, rng)
    outcome = Outcome(parameters, diagnostics, problems, raw.notes)
    summary = summary_of(outcome, engine="npe-reweighted", **context, **residual_summary(distances))
    return Result(summary, _dataset(resampled), model, catalogue, distances)
