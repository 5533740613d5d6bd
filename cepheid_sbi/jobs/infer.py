"""The neural posterior of one catalogue, raw or reweighted by the exact density."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.jobs.common.verdict import Sampled, conclude
from cepheid_sbi.networks import Network, NetworkLike, load_network
from cepheid_sbi.reading import DataLike, for_model
from cepheid_sbi.results import Result
from likelihood.density.tractability import intractable_terms
from sbi_pipeline.compatibility import check_design
from sbi_pipeline.misspecification import FALSE_ALARM_RATE
from sbi_pipeline.rounds import outside
from simulator.catalogue import Catalogue
from simulator.design import batch_of, make_design
from simulator.model.usage import as_simulated, users_parameters
from simulator.support.errors import MAX_DRAWS, InputError, check_count
from simulator.support.spelling import option
from validation.estimates import marginals_with_contraction, relation_summary
from validation.findings import Finding, finding
from validation.outcome import Json, Outcome
from validation.reweighting import check_weights, reweight_until

DRAWS = 20_000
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
    drawn = NetworkDraws(for_model(data, network.model, strict=False), network, max(draws, effective or 0), job)
    if drawn.outside:
        raise InputError(drawn.outside)
    if reweight and not drawn.why_not_reweighted:
        return drawn.reweighted(
            ExactAnalysis(drawn.model, drawn.catalogue, device), check, log_likelihood, effective or 0
        )
    return drawn.raw(check, [f"Not reweighted: {drawn.why_not_reweighted}."] if reweight else [])


class NetworkDraws:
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
            self.parameters = marginals_with_contraction(self.draws, self.model, catalogue)
        self.misfit_p, self.odd = posterior.misfit(self.summaries)
        self.context: Json = {"seed": job.seed} | ({"region": network._region} if network._region else {})
        if own := users_parameters(self.model):
            self.context["users_parameters"] = own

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
        return "the model has no exact likelihood" if intractable_terms(self.model) else ""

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
        outcome.findings.append(Finding("weights", "not run"))
        context = {"engine": "npe", "relation": relation_summary(self.draws, model, catalogue), **self.context}
        sampled = Sampled(self.draws, outcome, context, {"lp": self.log_density[None]}, is_trusted=not self.odd)
        result = conclude(sampled, model, catalogue, self.design, self.job, self.rng, check=check)
        return replace(result, model=self.network.model)

    def reweighted(
        self, exact: ExactAnalysis, check: bool, log_likelihood: bool | None = None, wanted: int = 0
    ) -> Result:
        model = self.model
        catalogue = self.catalogue
        rng = self.job.stream("reweight")
        weighted = reweight_until(wanted, (self.draws, self.log_density), self._draw, exact.likelihood, exact.data, rng)
        named = {name: weighted.draws[name] for name in self.draws}
        weights = weighted.reweighting.weights
        parameters = marginals_with_contraction(named, model, catalogue, weights)
        for name, raw in self.parameters.items():
            parameters[name] |= {"ess": weighted.effective, "raw_mean": raw["mean"], "raw_sd": raw["sd"]}
        outcome = self._outcome().joined(Outcome(parameters)).joined(check_weights(weighted, wanted))
        relation = relation_summary(named, model, catalogue, weights)
        context = {"engine": "npe-reweighted", "relation": relation, **self.context}
        rows = weighted.reweighting.resample(rng)
        resampled = {name: values[rows] for name, values in weighted.draws.items()}
        sampled = Sampled(resampled, outcome, context, {"lp": weighted.log_posterior[None, rows]}, exact)
        pointwise = exact.keeps_pointwise(len(rows), log_likelihood)
        return conclude(sampled, model, catalogue, self.design, self.job, rng, check=check, pointwise=pointwise)
