"""Checks of whether a model has an exact likelihood."""

from collections.abc import Iterator

from simulator.design import catalogued_columns, model_sample
from simulator.generation.trials import RuleTrial
from simulator.model.cuts import LATENT_VARIABLES, PARALLAX_VARIABLES, SELECTION_VARIABLES
from simulator.model.description import Model
from simulator.model.terms.term import PERIOD
from simulator.model.usage import emulated_campaigns, fitted_parameters, is_parallax_space, rule_parameters
from simulator.support.errors import InputError
from simulator.support.spelling import either

MAX_RULE_PARAMETERS = 2  # a rule is tabulated on a grid of its parameters
_OBSERVABLE = SELECTION_VARIABLES.keys() - LATENT_VARIABLES


def _cuts_with_intractable_terms(model: Model, name: str) -> Iterator[str]:
    """Yield each cut whose quantity has a term in a column that the detection probability cannot integrate over.

    The detection probability integrates a magnitude's terms over period and metallicity only.
    """
    integrated = PERIOD | {noisy.column for noisy in model.noisy_columns(name)}
    for term in model.terms_of(name):
        by_target = {"magnitude": model.magnitude_cuts(name), "parallax_offset": model.cuts_of(name, "parallax")}
        allowed = {*model.copied_columns(name), *(integrated if term.target == "magnitude" else ())}
        if others := set(term.reads) - allowed:
            yield from (
                f"{cut.at} with {term.key}, which depends on {min(others)}" for cut in by_target.get(term.target, ())
            )


def _intractable_in_forward(model: Model, name: str) -> Iterator[str]:
    campaign = model.campaigns[name]
    magnitude_cuts = model.magnitude_cuts(name)
    for cut in model.cuts_of(name):
        if not cut.on.in_forward_likelihood:
            yield cut.at
        elif cut in magnitude_cuts and cut.quantity != magnitude_cuts[0].quantity:
            yield f"{cut.at} with a cut on another band"
        elif cut.on.kind == "distance" and (model.is_free(cut.at) or model.is_free(cut.width)):
            yield f"{cut.at} with an inferred threshold or width"
        elif cut.on.kind == "distance" and not model.galaxy.use_positions:
            yield f"{cut.at} without sky positions"
        elif cut.on.kind == "parallax" and campaign.parallax_err.slope:
            yield f"{cut.at} with errors that depend on brightness"
        elif cut.on.kind == "parallax" and model.sky_errors:
            yield f"{cut.at} with errors that are shared on the sky"
        elif cut in magnitude_cuts and model.galaxy.arms and campaign.OH_gradient is not None:
            yield f"{cut.at} with both spiral arms and a metallicity gradient"
        elif cut in magnitude_cuts and campaign.OH_period_slope is not None:
            yield f"{cut.at} with metallicities that depend on period"
        elif cut in magnitude_cuts and campaign.OH_gradient_break:
            yield f"{cut.at} with a break in the metallicity gradient"
    yield from _cuts_with_intractable_terms(model, name)
    if campaign.footprint:
        yield f"{name}.footprint"


def _intractable_in_conditional(model: Model, name: str) -> Iterator[str]:
    for cut in model.cuts_of(name, "fractional_parallax_error"):
        if cut.sign > 0 or model.is_free(cut.at) or model.range_of(cut.width)[1] > 0:
            yield f"{cut.at}, which would have to be a sharp upper limit at a fixed value"
    if len(cuts := [cut.at for cut in model.cuts_of(name) if cut.on.kind == "parallax"]) > 2:
        yield f"{cuts[0]} combined with two other cuts on the parallax"


def _why_intractable_in_forward(model: Model, name: str, trial: RuleTrial) -> str:
    catalogued = {*catalogued_columns(model, name, model_sample(model, name)), "OH_err", *_OBSERVABLE}
    free = rule_parameters(model)[name]
    sharp_cuts = [cut.at for cut in model.cuts_of(name) if model.is_free(cut.at) and model.range_of(cut.width)[1] == 0]
    if hidden := [key for key in trial.reads if key not in catalogued]:
        return f", which reads the uncatalogued {hidden[0]}"
    if not trial.is_function_of_each_star():
        return ", which is random or depends on the other stars, and must return each star's own probability"
    if copied := [term.key for term in model.terms_of(name) if term.copied]:
        return f" with {copied[0]}, whose column has no distribution before selection"
    if {"l", "b"} & set(trial.reads) and not model.galaxy.use_positions:
        return " without sky positions"
    if PARALLAX_VARIABLES & set(trial.reads) and model.sky_errors:
        return ", which reads the parallax, with errors that are shared on the sky"
    if model.has_clusters(name):
        return " on clusters"
    if sharp_cuts:
        return f" with the sharp inferred cut {sharp_cuts[0]}, which needs a width"
    if len(free) > MAX_RULE_PARAMETERS:
        return f", since the rules of a campaign may have only {MAX_RULE_PARAMETERS} free parameters"
    if steps := list(filter(trial.jumps_with, free)):
        return f", which is a step function of {steps[0]} and needs a soft edge"
    return ""


def _why_intractable(model: Model, name: str, rule: str) -> str:
    """Return the words that follow a rule's name to say why it has no likelihood, or an empty string if it has one."""
    if rule not in model.functions:
        return f", whose Python function is not loaded (pass rules=[{rule}] to load_result or load_network)"
    trial = RuleTrial(model, name, rule)
    if trial.error:
        return f", which raised an error on trial stars ({trial.error})"
    if model.likelihood == "forward":
        return _why_intractable_in_forward(model, name, trial)
    # The conditional likelihood takes every column but the parallax as given, so any other selection cancels.
    if uncancelled := [key for key in trial.reads if key in PARALLAX_VARIABLES | LATENT_VARIABLES]:
        return f", which reads {uncancelled[0]} under the conditional likelihood"
    free = rule_parameters(model)[name]
    return f", since the conditional likelihood cannot infer {free[0]}" if free else ""


def intractable_terms(model: Model) -> list[str]:
    """List the user-defined effects and the cuts that leave a model without an exact likelihood."""
    cuts: list[str] = []
    rules: list[str] = []
    for name, campaign in {} if is_parallax_space(model) else model.campaigns.items():
        cuts += (_intractable_in_forward if model.likelihood == "forward" else _intractable_in_conditional)(model, name)
        rules += [f"'{rule}' on {name}{why}" for rule in campaign.rules if (why := _why_intractable(model, name, rule))]
    if model.ladder:
        cuts += [f"ladder.hosts.rules.{rule}" for rule in model.ladder.hosts.rules]
    if model.ladder and model.ladder.light_curves:
        cuts += [f"ladder.supernovae.rules.{rule}" for rule in model.ladder.light_curves.rules]
    effects = [
        f"the effect '{key}' on {name}" for name, owner in model.function_owners.items() for key in owner.effects
    ]
    return [*effects, *(f"the cut {cut}" for cut in cuts), *(f"the rule {rule}" for rule in rules)]


def why_no_pointwise(model: Model) -> str:
    """Return the reason that a model gives no density of each star's parallax, or an empty string if it gives one."""
    if model.ladder:
        return "a ladder has no log-likelihood by star"
    for name, campaign in model.campaigns.items() if emulated_campaigns(model) else ():
        for rule in campaign.rules:
            if rule not in model.functions or PARALLAX_VARIABLES & set(RuleTrial(model, name, rule).reads):
                return "a rule that may read the parallax leaves no log-likelihood by star"
    return ""


def require_likelihood(model: Model) -> None:
    """Raise InputError unless the model has an exact likelihood with parameters that can be inferred."""
    if intractable := intractable_terms(model):
        commands = either("`cepheid-sbi train` and `infer` (or `run`)", "train and infer (or run)")
        raise InputError(
            f"The model has no exact likelihood, because of {', '.join(intractable)}. "
            f"Use {commands}, which need only the simulator."
        )
    if is_parallax_space(model):
        _check_parallax_space_model(model)
    for name in model.campaigns if model.likelihood == "forward" else ():
        term = model.metallicity_of(name)
        unmeasured = term.measured == "exact" and model.range_of(term.sigma)[1] == 0 and model.is_free(term.mu)
        if unmeasured and model.magnitude_cuts(name):
            raise InputError(
                f"With exact metallicities and no spread, {term.mu} cannot be inferred. Fix it to the stars' [O/H]."
            )
    if not fitted_parameters(model):
        raise InputError("The model has no free parameter. Give at least one a prior.")


def _check_parallax_space_model(model: Model) -> None:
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
