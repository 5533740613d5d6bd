"""Draws the neural posterior of one catalogue, raw or importance-reweighted by the exact posterior density."""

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
from sbi_pipeline.rounds import parameters_at_edge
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
_MIN_CONTRACTION = 0.2  # that of a posterior 0.9 times as wide as its prior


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
        A network from `train`, which supplies the model.
    reweight : bool, default True
        Importance-reweight the draws by the exact posterior density, if the model has a tractable likelihood.
    draws : int, default 20,000
        The number of draws from the network.
    effective : int, optional
        Go on drawing until there are this many effective samples. If 1,000,000 draws cannot give them, the result
        says so and fails.
    check : bool, default True
        Also test the goodness of fit, and whether the halves of the catalogue agree. A conflict between halves
        becomes a systematic error. A gross misfit or conflict fails the result.
    log_likelihood : bool, optional
        Keep the pointwise log-likelihood for ArviZ's `loo`: the log density of each star's parallax, or of an anchor
        star's magnitude, at each draw. By default it is kept if it takes under 20 MB.
    seed : int, default 0
        The same seed gives the same answer.
    device : str, default "cpu"
        The device to compute on: "cpu", or a GPU such as "cuda:0".

    Returns
    -------
    Result
        The result fails if the catalogue is unlike the training simulations, or the importance weights are unreliable.

    Raises
    ------
    InputError
        If the network was trained for other populations, star counts or anchors, or on another region of the prior.

    Examples
    --------
    >>> cs.infer(cs.simulate(model), network, reweight=False).summary["engine"]
    'npe'
    """
    check_count("The number of draws", draws, 100, MAX_DRAWS)
    network = load_network(network, device=device)
    job = Job(seed, device=device, progress=False)
    check_count("The number of effective samples", effective or 1, 1, MAX_DRAWS)
    network_draws = NetworkDraws(for_model(data, network.model, strict=False), network, max(draws, effective or 0), job)
    if network_draws.why_outside_region:
        raise InputError(network_draws.why_outside_region)
    if reweight and not network_draws.why_not_reweighted:
        return network_draws.reweighted(
            ExactAnalysis(network_draws.model, network_draws.catalogue, job), check, log_likelihood, effective or 0
        )
    return network_draws.raw(check, [f"Not reweighted: {network_draws.why_not_reweighted}."] if reweight else [])


class NetworkDraws:
    """A network's posterior draws for one catalogue, with the outcome of its misspecification test."""

    def __init__(self, catalogue: Catalogue, network: Network, count: int, job: Job) -> None:
        self.catalogue = catalogue
        self.network = network
        self.job = job
        posterior = network._posterior
        self.model = as_simulated(network.model)
        self.rng = job.stream("infer")
        check_design(self.model, posterior.design, catalogue)
        self.design = make_design(self.model, catalogue)
        with np.errstate(all="ignore"):  # the misspecification test reports a catalogue far from the simulations
            self.summaries = posterior.summarise(batch_of(catalogue, self.design), self.design)
            self.draws, self.log_density = self._draw(count)
            self.parameters = marginals_with_contraction(self.draws, self.model, catalogue)
        self.misfit_p, self.misfit_features = posterior.misfit(self.summaries)
        self.context: Json = {"seed": job.seed} | ({"region": network._region} if network._region else {})
        if user_defined := users_parameters(self.model):
            self.context["users_parameters"] = user_defined

    def _check_contraction(self) -> Outcome:
        """Check the posterior contraction of the user-defined parameters, and warn of those that are unconstrained."""
        contractions = {
            name: self.parameters[name]["contraction"] for name in users_parameters(self.model) if name in self.draws
        }
        if not contractions or self.misfit_features:
            return Outcome({})
        unconstrained = [name for name, contraction in contractions.items() if not contraction >= _MIN_CONTRACTION]
        contraction_finding = finding(
            "learnt", True, f"{min(contractions.values()):.2f}", f"≥ {_MIN_CONTRACTION}", doubtful=unconstrained
        )
        warning = (
            f"The posterior of {', '.join(unconstrained)} has hardly shrunk from the prior. Either these stars cannot "
            "measure it, or the network has not learnt to. Do not quote it as a measurement."
        )
        return Outcome({}, warnings=[warning] if unconstrained else [], findings=[contraction_finding])

    def _draw(self, count: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return `count` draws by parameter name, and the network's log density at each draw."""
        posterior = self.network._posterior
        drawn = posterior.sample(self.summaries, count, self.rng)
        log_density = posterior.log_density(self.summaries, drawn)
        return {name: values[:, 0] for name, values in drawn.items()}, log_density[:, 0]

    @cached_property
    def why_outside_region(self) -> str:
        """The error message for a catalogue outside a two-round network's truncated prior, or else an empty string."""
        names = parameters_at_edge(self.model, self.network._region, self.draws)
        if not (names or (self.misfit_features and self.network._region)):
            return ""
        return (
            f"The network was trained on a prior truncated for one catalogue, and this catalogue lies outside it "
            f"({', '.join(names) or '; '.join(self.misfit_features[:3])}). Train a network on this catalogue, or with "
            f"{option('rounds', '1')}."
        )

    @property
    def why_not_reweighted(self) -> str:
        """The reason that the draws cannot be importance-reweighted, or an empty string if they can."""
        if self.misfit_features:
            return "the misspecification test failed"
        return "the model has no exact likelihood" if intractable_terms(self.model) else ""

    def _outcome(self) -> Outcome:
        diagnostics = {
            "misfit_p": self.misfit_p,
            "misfit_features": self.misfit_features,
            "false_alarm_rate": FALSE_ALARM_RATE,
        }
        message = (
            f"The misspecification test failed (p = {self.misfit_p:.1g}): the catalogue is unlike the training "
            "simulations, so do not trust this posterior. Check its units, populations and cuts. "
            f"{'; '.join(self.misfit_features[:8])}."
        )
        findings = [finding("alarm", not self.misfit_features, f"p = {self.misfit_p:.1g}", f"> {FALSE_ALARM_RATE}")]
        findings += [finding("region", not self.why_outside_region, "", "")] if self.network._region else []
        problems = [message] if self.misfit_features else list(filter(None, [self.why_outside_region]))
        outcome = Outcome(self.parameters, diagnostics, problems, self.network.summary["notes"], findings=findings)
        return outcome.joined(self._check_contraction())

    def raw(self, check: bool, notes: list[str]) -> Result:
        """Return the checked result of the network's draws, without reweighting."""
        model = self.model
        catalogue = self.catalogue
        outcome = self._outcome().joined(Outcome({}, notes=notes))
        training_design = self.network._posterior.design
        if any(
            "OH_err" in sample.errors.keys() - training_design[name].errors.keys()
            for name, sample in self.design.items()
        ):
            outcome.warnings.append(
                "The network was trained with one error for all metallicities, and ignores the stars' own errors."
            )
        outcome.parameters.update({name: row | {"ess": len(self.log_density)} for name, row in self.parameters.items()})
        outcome.findings.append(Finding("weights", "not run"))
        if "losses" in self.network.summary["training"]:  # reweighting corrects for the training, and checks itself
            outcome.warnings.extend(of_training := self.network.summary["warnings"])
            outcome.findings.append(finding("training", True, "", "", doubtful=of_training))
        context = {"engine": "npe", "relation": relation_summary(self.draws, model, catalogue), **self.context}
        sampled = Sampled(
            self.draws, outcome, context, {"lp": self.log_density[None]}, is_trusted=not self.misfit_features
        )
        result = conclude(sampled, model, catalogue, self.design, self.job, self.rng, check=check)
        return replace(result, model=self.network.model)

    def reweighted(
        self, exact: ExactAnalysis, check: bool, log_likelihood: bool | None = None, wanted: int = 0
    ) -> Result:
        """Return the checked result of importance reweighting, drawing until `wanted` samples are effective."""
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
