"""Importance reweighting of a network's draws by the exact posterior, and the checks of the weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from likelihood.density.exact import Data, Likelihood
from likelihood.marginal import marginal_log_posterior
from sbi_pipeline.reweighting import MAX_PARETO_K, Reweighting, reweight
from simulator.support.errors import MAX_DRAWS
from validation.findings import finding
from validation.outcome import Outcome

_MIN_EFFECTIVE = 200

Draws = dict[str, np.ndarray]
Proposal = tuple[Draws, np.ndarray]  # a network's draws, and its log density at each


class WeightedDraws(NamedTuple):
    draws: Draws  # includes the amplitudes of any spatially correlated parallax errors
    log_posterior: np.ndarray
    reweighting: Reweighting

    @property
    def effective(self) -> float:
        """The effective sample size."""
        return self.reweighting.efficiency * len(self.log_posterior)


def reweight_until(
    wanted: int,
    first: Proposal,
    draw: Callable[[int], Proposal],
    likelihood: Likelihood,
    data: Data,
    rng: np.random.Generator,
) -> WeightedDraws:
    """Reweight the `first` draws, and `draw` more until the effective sample size is `wanted` or cannot reach it."""
    draws, log_proposal = first
    log_posterior, draws = marginal_log_posterior(likelihood, data, draws, rng)
    while True:
        reweighting = reweight(log_proposal, log_posterior)
        count = len(log_proposal)
        needed = wanted / reweighting.efficiency
        if needed <= count or count >= MAX_DRAWS or needed > 2 * MAX_DRAWS:
            return WeightedDraws(draws, log_posterior, reweighting)
        more, more_log_proposal = draw(min(int(1.1 * needed), MAX_DRAWS) - count)
        more_log_posterior, more = marginal_log_posterior(likelihood, data, more, rng)
        draws = {name: np.concatenate([values, more[name]]) for name, values in draws.items()}
        log_posterior = np.append(log_posterior, more_log_posterior)
        log_proposal = np.append(log_proposal, more_log_proposal)


def check_weights(weighted: WeightedDraws, wanted: int) -> Outcome:
    """Fail importance weights that have a heavy tail, or an effective sample size below the minimum or `wanted`."""
    reweighting = weighted.reweighting
    effective = weighted.effective
    k = reweighting.pareto_k
    required = max(wanted, _MIN_EFFECTIVE)
    outcome = Outcome({}, {key: value for key, value in reweighting._asdict().items() if key != "weights"})
    outcome.findings.append(finding("weights", not k > MAX_PARETO_K, f"Pareto k {k:.2f}", f"≤ {MAX_PARETO_K}"))
    outcome.findings.append(finding("effective", not effective < required, f"{effective:,.0f}", f"≥ {required:,}"))
    if k > MAX_PARETO_K or effective < _MIN_EFFECTIVE:
        outcome.problems.append(
            f"The importance weights are unreliable (Pareto k {k:.2f}, {effective:.0f} effective "
            "draws). Train on more simulations, or use `fit`."
        )
    if effective < wanted:
        outcome.problems.append(
            f"Only {effective:,.0f} of the {wanted:,} effective samples were reached: at an efficiency of "
            f"{reweighting.efficiency:.1%}, importance sampling would need over {MAX_DRAWS:,} draws. "
            "Train on more simulations."
        )
    return outcome
