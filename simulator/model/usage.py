"""Which of a model's parameters the likelihood, the simulator and the user's functions depend on."""

from collections.abc import Iterator

from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.physics import Values


def is_parallax_space(model: Model) -> bool:
    """Return whether the likelihood is "chi2" or "linearised", which compare parallaxes with no distance integral."""
    return model.likelihood in ("chi2", "linearised")


def _used_by_campaign(model: Model, name: str) -> Iterator[str]:
    """Yield the campaign's parameters that the conditional, "chi2" or "linearised" likelihood depends on."""
    yield from (f"{name}.{key}" for key in ("sigma_int", "parallax_offset"))
    yield from (key for term in model.terms_of(name) for key in term.coefficients())
    yield from (f"{name}.{key}" for parameters in model.campaigns[name].effects.values() for key in parameters)
    for term in model.noisy_columns(name):
        if not is_parallax_space(model):
            yield from term.parameters
        elif term.measured == "absent":
            yield from (term.mu, *term.trends)
    for cut in () if is_parallax_space(model) else model.cuts_of(name, "parallax"):
        yield from (cut.at, cut.width)


def fitted_parameters(model: Model) -> dict[str, Prior]:
    """Return the free parameters that the model's likelihood depends on."""
    if model.likelihood == "forward":
        return model.parameters
    ignored = {"f_arm", "sigma_arm"}
    for name in model.campaigns:
        ignored |= {key for key in model.settings if key.startswith(f"{name}.")}
    ignored -= {key for name in model.campaigns for key in _used_by_campaign(model, name)}
    used = {model.source_of(key) for key in model.settings if key not in ignored and key not in model.shared}
    used.update(model.colour_parameters)
    return {key: prior for key, prior in model.parameters.items() if key in used}


def simulated_parameters(model: Model) -> dict[str, Prior]:
    """Return the free parameters that a mock depends on, which are those that a network can learn."""
    return fitted_parameters(model) if model.likelihood == "conditional" else model.parameters


def fiducial_values(model: Model) -> Values:
    """Return parameter values that stay fixed during a fit: [fiducial_relation], or else the priors' medians."""
    if (fixed := model.fiducial_relation) is None:
        return model.without_truths().values({})
    given = {"M_W": fixed.M_W, "b_W": fixed.b_W, "Z_W": fixed.Z_W, **fixed.terms}
    return (model.without_truths() if model.further_terms or model.bands else model).values(given)


def as_simulated(model: Model) -> Model:
    """Return the model with the likelihood that matches its mocks: "forward" in place of "chi2" or "linearised"."""
    return model.replace({"likelihood": "forward"}) if is_parallax_space(model) else model


def needed_functions(model: Model) -> list[str]:
    """Return the names of the user's selection rules and effects."""
    return sorted({name for population in model.function_owners.values() for name in population.functions})


def users_parameters(model: Model) -> list[str]:
    """Return the free parameters of the user's selection rules and effects."""
    return model.free_among(
        f"{name}.{key}"
        for name, population in model.function_owners.items()
        for parameters in population.functions.values()
        for key in parameters
    )


def has_effects(model: Model) -> bool:
    return any(population.effects for population in model.function_owners.values())


def without_effects(model: Model) -> Model:
    for name, owner in model.function_owners.items():
        if owner.effects:
            no_columns = {"added_columns": False} if name in model.populations else {}
            model = model.replace({model.section_of(name): {name: {"effects": False} | no_columns}})
    return model


def without_rules(model: Model) -> Model:
    """Return the model without its campaigns' selection rules."""
    ruled = {name: {"rules": False} for name, campaign in model.campaigns.items() if campaign.rules}
    return model.replace({"campaigns": ruled}) if ruled else model


def rule_parameters(model: Model) -> dict[str, list[str]]:
    """Return the free parameters of the rules of each campaign that has any rule."""
    return {
        name: model.free_among(f"{name}.{key}" for parameters in campaign.rules.values() for key in parameters)
        for name, campaign in model.campaigns.items()
        if campaign.rules
    }


def emulated_campaigns(model: Model) -> list[str]:
    """Return the campaigns whose detection probability the exact likelihood must estimate from simulations."""
    return list(rule_parameters(model)) if model.likelihood == "forward" else []
