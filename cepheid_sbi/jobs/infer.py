"""The neural posterior of one catalogue, raw or reweighted by the exact density."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.distances import distance_table, residual_summary
from cepheid_sbi.jobs.common.exact import Exact
from cepheid_sbi.jobs.common.summary import marginals
from cepheid_sbi.jobs.common.verdict import judged_summary, model_check
from cepheid_sbi.networks import Network, NetworkLike, load_network
from cepheid_sbi.reading import DataLike, for_model
from cepheid_sbi.results import Result
from likelihood.density.support import obstacles
from sbi_pipeline import reweighting
from sbi_pipeline.alarm import FALSE_ALARM_RATE
from simulator.catalogue import Catalogue, as_batch
from simulator.design import make_design
from simulator.model.description import Model
from simulator.support.errors import MAX_DRAWS, check_count
from simulator.support.labelled import by_chain_and_draw
from validation.of_fits.model_check import not_checked
from validation.outcome import Outcome

DRAWS = 20_000
_FEWEST_EFFECTIVE = 200


def infer(
    data: DataLike,
    network: NetworkLike,
    *,
    reweight: bool = True,
    draws: int = DRAWS,
    check: bool = True,
    log_likelihood: bool | None = None,
    seed: int = 0,
    device: str = "cpu",
) -> Result:
    """Draw a catalogue's posterior from a trained network.

    Parameters
    ----------
    data : Catalogue, str, path, Table or DataFrame
        The stars, or "sh0es" for the real sample.
    network : Network, str or path
        From `train`. It brings its model.
    reweight : bool, default True
        Correct the draws by the exact posterior density, if the model has one.
    draws : int, default 20,000
        From the network.
    check : bool, default True
        Also test whether the model describes the catalogue. A gross misfit fails the result.
    log_likelihood : bool, optional
        Keep each star's log-likelihood at each draw, for ArviZ's `loo`. By default it is kept if it takes under 20 MB.
    seed : int, default 0
        The same seed gives the same answer.
    device : str, default "cpu"
        Or a GPU, such as "cuda:0".

    Returns
    -------
    Result
        It fails if the catalogue is unlike the training simulations, or the weights are unreliable.

    Raises
    ------
    InputError
        If the network was trained for other populations, star counts or anchors.

    Examples
    --------
    >>> cs.infer(cs.simulate(model), network, reweight=False).summary["engine"]
    'npe'
    """
    check_count("The number of draws", draws, 100, MAX_DRAWS)
    network, job = load_network(network, device=device), Job(seed, device=device, progress=False)
    drawn = Drawn(for_model(data, network.model, strict=False), network, draws, job)
    if reweight and not drawn.why_not_reweighted:
        return drawn.reweighted(Exact(drawn.model, drawn.catalogue, device), check, log_likelihood)
    return drawn.raw(check, [f"Not reweighted: {drawn.why_not_reweighted}."] if reweight else [])


def _dataset(draws: Mapping[str, np.ndarray]) -> xr.Dataset:
    return by_chain_and_draw({name: values[None] for name, values in draws.items()})


class Drawn:
    """A network's draws for one catalogue, and what its misfit alarm says of that catalogue."""

    def __init__(self, catalogue: Catalogue, network: Network, count: int, job: Job) -> None:
        self.catalogue, self.network, self.job, posterior = catalogue, network, job, network._posterior
        self.model: Model = network.model.replace({"likelihood": "forward"})  # as it was simulated
        posterior.check_design(catalogue)
        with np.errstate(all="ignore"):  # a catalogue far from the simulations is the alarm's to report
            design = make_design(self.model, catalogue) if self.model.anchors else None
            summaries = posterior.summarise(as_batch(catalogue), design)
            drawn = posterior.sample(summaries, count, job.stream("infer"))
            self.log_density = posterior.log_density(summaries, drawn)[:, 0]
            self.draws = {name: values[:, 0] for name, values in drawn.items()}
            self.parameters = marginals(self.draws, self.model, catalogue)
        self.misfit_p, self.odd = posterior.misfit(summaries)

    @property
    def why_not_reweighted(self) -> str:
        if self.odd:
            return "the alarm fired"
        if self.model.sky_errors:
            return "the errors shared on the sky leave no density in the network's parameters alone"
        return "the model has no exact likelihood" if obstacles(self.model) else ""

    def _outcome(self) -> Outcome:
        diagnostics = {"misfit_p": self.misfit_p, "misfit_features": self.odd, "false_alarm_rate": FALSE_ALARM_RATE}
        alarm = (
            f"Misfit alarm (p = {self.misfit_p:.1g}): the catalogue is unlike the training simulations, so do not "
            f"trust this posterior. Check its units, populations and cuts. {'; '.join(self.odd[:8])}."
        )
        return Outcome(self.parameters, diagnostics, [alarm] if self.odd else [], self.network.summary["notes"])

    def raw(self, check: bool, notes: list[str]) -> Result:
        model, catalogue, outcome = self.model, self.catalogue, self._outcome().joined(Outcome({}, notes=notes))
        trained = self.network._posterior.design
        if any(
            "OH_err" in own.errors.keys() - trained[name].errors.keys()
            for name, own in make_design(model, catalogue).items()
        ):
            outcome.warnings.append(
                "The network was trained with one error for all metallicities, and ignores the stars' own."
            )
        outcome.parameters.update({name: row | {"ess": len(self.log_density)} for name, row in self.parameters.items()})
        if self.odd:
            checked = not_checked("the network's draws cannot be trusted")
        else:
            checked = model_check(model, catalogue, self.draws, self.job, check)
        summary = judged_summary(outcome, checked, model, catalogue, engine="npe", seed=self.job.seed)
        return Result(
            summary, _dataset(self.draws), self.network.model, catalogue, None, _dataset({"lp": self.log_density})
        )

    def reweighted(self, exact: Exact, check: bool, log_likelihood: bool | None = None) -> Result:
        model, catalogue, rng = self.model, self.catalogue, self.job.stream("reweight")
        log_posterior = partial(exact.likelihood.log_posterior, data=exact.data)
        weighted = reweighting.reweight(self.draws, self.log_density, log_posterior)
        effective, rows = weighted.efficiency * len(self.log_density), weighted.resample(rng)
        parameters = marginals(self.draws, model, catalogue, weighted.weights)
        for name, raw in self.parameters.items():
            parameters[name] |= {"ess": effective, "raw_mean": raw["mean"], "raw_sd": raw["sd"]}
        outcome = self._outcome().joined(
            Outcome(parameters, {k: v for k, v in weighted._asdict().items() if k != "weights"})
        )
        if weighted.pareto_k > reweighting.MAX_PARETO_K or effective < _FEWEST_EFFECTIVE:
            outcome.problems.append(
                f"The importance weights are unreliable (Pareto k {weighted.pareto_k:.2f}, {effective:.0f} effective "
                "draws). Train on more simulations, or use `fit`."
            )
        draws = {name: values[rows] for name, values in self.draws.items()}
        distances, checked = distance_table(exact, draws, rng), model_check(model, catalogue, draws, self.job, check)
        context = {"engine": "npe-reweighted", "seed": self.job.seed, **residual_summary(distances)}
        return Result(
            judged_summary(outcome, checked, model, catalogue, **context),
            _dataset(draws),
            model,
            catalogue,
            distances,
            _dataset({"lp": log_posterior(draws)}),
            exact.pointwise(draws, 1) if exact.keeps_pointwise(len(rows), log_likelihood) else None,
        )
