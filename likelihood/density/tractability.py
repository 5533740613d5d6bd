"""Which models have an exact likelihood."""

from collections.abc import Iterator

from simulator.model.description import Model
from simulator.model.terms.term import PERIOD
from simulator.model.usage import fitted_parameters, is_simple
from simulator.support.errors import InputError
from simulator.support.spelling import either


def _terms_that_defeat_a_cut(model: Model, name: str) -> Iterator[str]:
    """The detection probability integrates a magnitude's terms over period and metallicity, and nothing else."""
    integrated = PERIOD | {noisy.column for noisy in model.noisy_columns(name)}
    for term in model.terms_of(name):
        cut_on = {"magnitude": "mW", "parallax_offset": "parallax"}.get(term.target)
        allowed = {*model.copied_columns(name), *(integrated if term.target == "magnitude" else ())}
        if cut_on and (others := set(term.reads) - allowed):
            yield from (
                f"{gate.at} with {term.key}, which depends on {min(others)}" for gate in model.cuts_of(name, cut_on)
            )


def _forward_obstacles(model: Model, name: str) -> Iterator[str]:
    campaign = model.campaigns[name]
    for gate in model.cuts_of(name):
        if not gate.on.in_forward_likelihood:
            yield gate.at
        elif gate.on.kind == "distance" and (model.is_free(gate.at) or model.is_free(gate.width)):
            yield f"{gate.at} with an inferred threshold or width"
        elif gate.on.kind == "distance" and not model.galaxy.use_positions:
            yield f"{gate.at} without sky positions"
        elif gate.on.kind == "parallax" and campaign.parallax_err.slope:
            yield f"{gate.at} with errors that depend on brightness"
        elif gate.on.kind == "parallax" and model.sky_errors:
            yield f"{gate.at} with errors that are shared on the sky"
        elif gate.quantity == "mW" and model.galaxy.arms and campaign.OH_gradient is not None:
            yield f"{gate.at} with both spiral arms and a metallicity gradient"
        elif gate.quantity == "mW" and campaign.OH_period_slope is not None:
            yield f"{gate.at} with metallicities that depend on period"
        elif gate.quantity == "mW" and campaign.OH_gradient_break:
            yield f"{gate.at} with a break in the metallicity gradient"
    yield from _terms_that_defeat_a_cut(model, name)
    if campaign.footprint:
        yield f"{name}.footprint"


def _conditional_obstacles(model: Model, name: str) -> Iterator[str]:
    for gate in model.cuts_of(name, "fractional_parallax_error"):
        if gate.sign > 0 or model.is_free(gate.at) or model.range_of(gate.width)[1] > 0:
            yield f"{gate.at}, which would have to be a sharp upper limit at a fixed value"
    if len(gates := [gate.at for gate in model.cuts_of(name) if gate.on.kind == "parallax"]) > 2:
        yield f"{gates[0]} beside two others on the parallax"


def intractable_terms(model: Model) -> list[str]:
    """The user's effects, and the cuts that leave a model without a closed-form detection probability."""
    cuts: list[str] = []
    for name, campaign in {} if is_simple(model) else model.campaigns.items():
        cuts += (_forward_obstacles if model.likelihood == "forward" else _conditional_obstacles)(model, name)
        cuts += [f"{name}.rules.{rule}" for rule in campaign.rules]
    if model.ladder:
        cuts += [f"ladder.hosts.rules.{rule}" for rule in model.ladder.hosts.rules]
    effects = [f"the effect '{key}' on {name}" for name, own in model.function_owners.items() for key in own.effects]
    return [*effects, *(f"the cut {cut}" for cut in cuts)]


def require_likelihood(model: Model) -> None:
    if found := intractable_terms(model):
        mend = either("`cepheid-sbi train` and `infer` (or `run`)", "train and infer (or run)")
        raise InputError(
            f"The model has no exact likelihood, because of {', '.join(found)}. "
            f"Use {mend}, which need only the simulator."
        )
    if is_simple(model):
        _require_simple(model)
    for name in model.campaigns if model.likelihood == "forward" else ():
        term = model.metallicity_of(name)
        unmeasured = term.measured == "exact" and model.range_of(term.sigma)[1] == 0 and model.is_free(term.mu)
        if unmeasured and model.cuts_of(name, "mW"):
            raise InputError(
                f"With exact metallicities and no spread, {term.mu} is the stars' own value. Fix it to that."
            )
    if not fitted_parameters(model):
        raise InputError("The model has no free parameter. Give at least one a prior.")


def _require_simple(model: Model) -> None:
    for table in (table for table in ("outliers", "sky_errors") if getattr(model, table)):
        raise InputError(f'The {model.likelihood} likelihood has no [{table}]. Remove it, or use "conditional".')
    if model.likelihood == "chi2":
        for name in filter(model.is_free, ("f_parallax", *(f"{name}.sigma_int" for name in model.campaigns))):
            raise InputError(f"The χ² has no log-variance term, so it cannot infer {name}. Fix it to a number.")
        return
    for name, campaign in model.campaigns.items():
        if "parallax_min" in campaign.cuts and model.is_free(f"{name}.parallax_min"):
            raise InputError(
                f"The linearised likelihood needs the threshold {name}.parallax_min and cannot infer it. Fix it to "
                f"a number, as in campaigns.{name}.cuts.parallax_min.at = 0.35"
            )
