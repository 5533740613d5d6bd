"""The neural posterior of one catalogue, raw or reweighted by the exact density."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.distances import distance_table, residual_summary
from cepheid_sbi.jobs.common.exact import Exact
from cepheid_sbi.jobs.common.summary import marginals, relation_summary
from cepheid_sbi.jobs.common.verdict import consistency, judged_summary, model_check, reliability
from cepheid_sbi.networks import Network, NetworkLike, load_network
from cepheid_sbi.reading import DataLike, for_model
from cepheid_sbi.results import Result
from likelihood.density.groups.ladder import draw_moduli
from likelihood.density.obstacles import obstacles
from likelihood.marginal import over_the_sky
from sbi_pipeline import reweighting
from sbi_pipeline.alarm import FALSE_ALARM_RATE
from sbi_pipeline.reweighting import Reweighting
from sbi_pipeline.rounds import outside
from sbi_pipeline.suitability import check_design
from simulator.catalogue import Catalogue
from simulator.design import batch_of, make_design
from simulator.model.usage import as_simulated, users_parameters
from simulator.support.errors import MAX_DRAWS, InputError, check_count
from simulator.support.spelling import option
from validation.findings import Finding, finding
from validation.of_fits.ladder.account import ladder_summary
from validation.of_fits.model_check import not_checked
from validation.outcome import Json, Outcome

DRAWS = 20_000
_FEWEST_EFFECTIVE = 200
_LEAST_CONTRACTION = 0.2  # a posterior nine tenths as wide as its prior


def infer(
    data: DataLike,
    network: NetworkLike,
    *,
    reweight: bool = True,
    draws: int = DRAWS,
    effective: int | None = None,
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
    effective : int, optional
        Go on drawing until there are this many effective samples. If 1,000,000 draws cannot give them, the result
        says so and fails.
    check : bool, default True
        Also test whether the model describes the catalogue, and whether its halves agree. A conflict between them
        becomes a systematic error. A gross misfit or conflict fails the result.
    log_likelihood : bool, optional
        Keep the log density of each star's parallax, or in an anchor its magnitude, at each draw, for ArviZ's `loo`.
        By default it is kept if it takes under 20 MB.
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
        If the network was trained for other populations, star counts or anchors, or for another part of the prior.

    Examples
    --------
    >>> cs.infer(cs.simulate(model), network, reweight=False).summary["engine"]
    'npe'
    """
    check_count("The number of draws", draws, 100, MAX_DRAWS)
    network = load_network(network, device=device)
    job = Job(seed, device=device, progress=False)
    check_count("The number of effective samples", effective or 1, 1, MAX_DRAWS)
    drawn = Drawn(for_model(data, network.model, strict=False), network, max(draws, effective or 0), job)
    if drawn.outside:
        raise InputError(drawn.outside)
    if reweight and not drawn.why_not_reweighted:
        return drawn.reweighted(Exact(drawn.model, drawn.catalogue, device), check, log_likelihood, effective or 0)
    return drawn.raw(check, [f"Not reweighted: {drawn.why_not_reweighted}."] if reweight else [])


def _one_chain(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: values[None] for name, values in draws.items()}


class Drawn:
    """A network's draws for one catalogue, and what its misfit alarm says of that catalogue."""

    def __init__(self, catalogue: Catalogue, network: Network, count: int, job: Job) -> None:
        self.catalogue = catalogue
        self.network = network
        self.job = job
        posterior = network._posterior
        self.model = as_simulated(network.model)
        self.rng = job.stream("infer")
        check_design(self.model, posterior.design, catalogue)
        self.design = make_design(self.model, catalogue)
        with np.errstate(all="ignore"):  # a catalogue far from the simulations is the alarm's to report
            self.summaries = posterior.summarise(batch_of(catalogue, self.design), self.design)
            self.draws, self.log_density = self._draw(count)
            self.parameters = self._described(self.draws)
        self.misfit_p, self.odd = posterior.misfit(self.summaries)
        self.context: Json = {"seed": job.seed} | ({"region": network._region} if network._region else {})
        if own := users_parameters(self.model):
            self.context["users_parameters"] = own

    def _described(self, draws: Mapping[str, np.ndarray], weights: np.ndarray | None = None) -> dict[str, Json]:
        """With each parameter's contraction: 0 if its posterior is its prior, and 1 if it is known exactly."""
        described = marginals(draws, self.model, self.catalogue, weights)
        for name, prior in self.model.for_training().parameters.items():
            if name in draws:
                scores = np.nan_to_num(prior.to_normal(draws[name]))
                described[name]["contraction"] = 1 - float(np.cov(scores, aweights=weights, ddof=0))
        return described

    def _learnt(self) -> Outcome:
        """Whether the catalogue has told the network anything of the user's own parameters."""
        own = {
            name: self.parameters[name]["contraction"] for name in users_parameters(self.model) if name in self.draws
        }
        if not own or self.odd:
            return Outcome({})
        unlearnt = [name for name, contraction in own.items() if not contraction >= _LEAST_CONTRACTION]
        found = finding("learnt", True, f"{min(own.values()):.2f}", f"≥ {_LEAST_CONTRACTION}", doubtful=unlearnt)
        warning = (
            f"The posterior of {', '.join(unlearnt)} has hardly shrunk from the prior. Either these stars cannot "
            "measure it, or the network has not learnt to. Do not quote it as a measurement."
        )
        return Outcome({}, warnings=[warning] if unlearnt else [], findings=[found])

    def _draw(self, count: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        posterior = self.network._posterior
        drawn = posterior.sample(self.summaries, count, self.rng)
        log_density = posterior.log_density(self.summaries, drawn)
        return {name: values[:, 0] for name, values in drawn.items()}, log_density[:, 0]

    @cached_property
    def outside(self) -> str:
        """Why a network that had a second round cannot take this catalogue, if it cannot."""
        names = outside(self.model, self.network._region, self.draws)
        if not (names or (self.odd and self.network._region)):
            return ""
        return (
            f"The network was trained for one catalogue's part of the prior, and this catalogue lies outside it "
            f"({', '.join(names) or '; '.join(self.odd[:3])}). Train one on this catalogue, or with "
            f"{option('rounds', '1')}."
        )

    @property
    def why_not_reweighted(self) -> str:
        if self.odd:
            return "the alarm fired"
        return "the model has no exact likelihood" if obstacles(self.model) else ""

    def _outcome(self) -> Outcome:
        diagnostics = {"misfit_p": self.misfit_p, "misfit_features": self.odd, "false_alarm_rate": FALSE_ALARM_RATE}
        alarm = (
            f"Misfit alarm (p = {self.misfit_p:.1g}): the catalogue is unlike the training simulations, so do not "
            f"trust this posterior. Check its units, populations and cuts. {'; '.join(self.odd[:8])}."
        )
        found = [finding("alarm", not self.odd, f"p = {self.misfit_p:.1g}", f"> {FALSE_ALARM_RATE}")]
        found += [finding("region", not self.outside, "", "")] if self.network._region else []
        problems = [alarm] if self.odd else list(filter(None, [self.outside]))
        outcome = Outcome(self.parameters, diagnostics, problems, self.network.summary["notes"], findings=found)
        return outcome.joined(self._learnt())

    def raw(self, check: bool, notes: list[str]) -> Result:
        model = self.model
        catalogue = self.catalogue
        outcome = self._outcome().joined(Outcome({}, notes=notes))
        trained = self.network._posterior.design
        if any("OH_err" in own.errors.keys() - trained[name].errors.keys() for name, own in self.design.items()):
            outcome.warnings.append(
                "The network was trained with one error for all metallicities, and ignores the stars' own."
            )
        outcome.parameters.update({name: row | {"ess": len(self.log_density)} for name, row in self.parameters.items()})
        if self.odd:
            checked = not_checked("the network's draws cannot be trusted")
        else:
            checked = model_check(model, catalogue, self.draws, self.job, check, self.design)
            outcome = outcome.joined(reliability(model, catalogue, self.draws, None))
        outcome.findings.append(Finding("weights", "not run"))
        relation = relation_summary(self.draws, model, catalogue)
        context = self.context | ladder_summary(model, catalogue, self.draws)
        summary = judged_summary(outcome, checked, model, catalogue, engine="npe", relation=relation, **context)
        return Result(
            summary, _one_chain(self.draws), self.network.model, catalogue, None, _one_chain({"lp": self.log_density})
        )

    def _weighed(
        self, exact: Exact, wanted: int, rng: np.random.Generator
    ) -> tuple[Reweighting, dict[str, np.ndarray], np.ndarray]:
        """The weights, the draws and their log posterior, with more draws until `wanted` are effective or cannot be."""
        log_posterior, draws = over_the_sky(exact.likelihood, exact.data, self.draws, rng)
        log_density = self.log_density
        while True:
            weighted = reweighting.reweight(log_density, log_posterior)
            count = len(log_density)
            needed = wanted / weighted.efficiency
            if needed <= count or count >= MAX_DRAWS or needed > 2 * MAX_DRAWS:
                return weighted, draws, log_posterior
            more, density = self._draw(min(int(1.1 * needed), MAX_DRAWS) - count)
            posterior, more = over_the_sky(exact.likelihood, exact.data, more, rng)
            draws = {name: np.concatenate([values, more[name]]) for name, values in draws.items()}
            log_posterior = np.append(log_posterior, posterior)
            log_density = np.append(log_density, density)

    def reweighted(self, exact: Exact, check: bool, log_likelihood: bool | None = None, wanted: int = 0) -> Result:
        model = self.model
        catalogue = self.catalogue
        rng = self.job.stream("reweight")
        weighted, every, log_posterior = self._weighed(exact, wanted, rng)
        effective = weighted.efficiency * len(log_posterior)
        rows = weighted.resample(rng)
        parameters = self._described({name: every[name] for name in self.draws}, weighted.weights)
        for name, raw in self.parameters.items():
            parameters[name] |= {"ess": effective, "raw_mean": raw["mean"], "raw_sd": raw["sd"]}
        outcome = self._outcome().joined(
            Outcome(parameters, {k: v for k, v in weighted._asdict().items() if k != "weights"})
        )
        k = weighted.pareto_k
        most = reweighting.MAX_PARETO_K
        fewest = max(wanted, _FEWEST_EFFECTIVE)
        outcome.findings.append(finding("weights", not k > most, f"Pareto k {k:.2f}", f"≤ {most}"))
        outcome.findings.append(finding("effective", not effective < fewest, f"{effective:,.0f}", f"≥ {fewest:,}"))
        relation = relation_summary({name: every[name] for name in self.draws}, model, catalogue, weighted.weights)
        if weighted.pareto_k > reweighting.MAX_PARETO_K or effective < _FEWEST_EFFECTIVE:
            outcome.problems.append(
                f"The importance weights are unreliable (Pareto k {weighted.pareto_k:.2f}, {effective:.0f} effective "
                "draws). Train on more simulations, or use `fit`."
            )
        if effective < wanted:
            outcome.problems.append(
                f"Only {effective:,.0f} of the {wanted:,} effective samples were reached: at an efficiency of "
                f"{weighted.efficiency:.1%}, they would take over {MAX_DRAWS:,} draws. Train on more simulations."
            )
        every = {name: values[rows] for name, values in every.items()}
        draws = {name: every[name] for name in self.draws}
        distances = distance_table(exact, every, rng)
        outcome = outcome.joined(reliability(model, catalogue, every, exact))
        checked = model_check(model, catalogue, draws, self.job, check, self.design)
        of_conflicts, conflicts = consistency(model, catalogue, parameters, relation, self.job, check)
        outcome = outcome.joined(of_conflicts)
        context = {"engine": "npe-reweighted", "relation": relation, **self.context, **conflicts}
        context |= residual_summary(distances)
        moduli = draw_moduli(model, catalogue, draws, rng)
        outcome = outcome.joined(Outcome(marginals(moduli, model, catalogue)))
        return Result(
            judged_summary(outcome, checked, model, catalogue, **context, **ladder_summary(model, catalogue, draws)),
            _one_chain(draws | moduli),
            model,
            catalogue,
            distances,
            _one_chain({"lp": log_posterior[rows]}),
            exact.pointwise(every, 1) if exact.keeps_pointwise(len(rows), log_likelihood) else None,
        )
