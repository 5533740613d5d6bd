"""Which of a model's parameters its likelihood reads."""

from collections.abc import Iterator

from simulator.model.description import Model
from simulator.model.priors import Prior


def is_simple(model: Model) -> bool:
    """Whether its likelihood is one of the two that compare parallaxes and integrate over no distance."""
    return model.likelihood in ("chi2", "linearised")


def _used_by_campaign(model: Model, name: str) -> Iterator[str]:
    """The campaign's own values that the conditional or a simpler likelihood reads."""
    yield from (f"{name}.{key}" for key in ("sigma_int", "parallax_offset"))
    yield from (key for term in model.terms_of(name) for key in term.coefficients())
    yield from (f"{name}.{key}" for parameters in model.campaigns[name].effects.values() for key in parameters)
    for term in model.noisy_columns(name):
        if not is_simple(model):
            yield from term.parameters
        elif term.measured == "absent":
            yield from (term.mu, *term.trends)
    for gate in () if is_simple(model) else model.cuts_of(name, "parallax"):
        yield from (gate.at, gate.width)


def fitted_parameters(model: Model) -> dict[str, Prior]:
    """The free parameters, less those that the model's likelihood never reads."""
    if model.likelihood == "forward":
        return model.parameters
    ignored = {"f_arm", "sigma_arm"}
    for name in model.campaigns:
        ignored |= {key for key in model.settings if key.startswith(f"{name}.")}
    ignored -= {key for name in model.campaigns for key in _used_by_campaign(model, name)}
    used = {model.source_of(key) for key in model.settings if key not in ignored and key not in model.shared}
    return {key: prior for key, prior in model.parameters.items() if key in used}


def simulated_parameters(model: Model) -> dict[str, Prior]:
    """The free parameters that a mock depends on, and so those that a network can learn."""
    return fitted_parameters(model) if model.likelihood == "conditional" else model.parameters


def as_simulated(model: Model) -> Model:
    """With the likelihood that matches its mocks. The two simpler ones have the forward model's."""
    return model.replace({"likelihood": "forward"}) if is_simple(model) else model


def needed_functions(model: Model) -> list[str]:
    """The names of the user's rules and effects."""
    return sorted({name for population in model.function_owners.values() for name in population.functions})


def users_parameters(model: Model) -> list[str]:
    """The free parameters of those functions."""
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
            model = model.replace({model.table_of(name): {name: {"effects": False}}})
    return model
