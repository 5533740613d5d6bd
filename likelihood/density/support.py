"""Which models have an exact likelihood, and which of their parameters a likelihood constrains."""

from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.support.errors import InputError


def obstacles(model: Model) -> list[str]:
    """The cuts that leave a model without a closed-form detection probability."""
    found = []
    for name, campaign in model.campaigns.items() if model.likelihood == "forward" else ():
        for gate in model.gates(name):
            inferred = any(model.source_of(key) in model.parameters for key in (gate.at, gate.width))
            if gate.quantity not in ("mW", "parallax", "logP", "extinction"):
                found.append(gate.at)
            elif gate.quantity == "extinction" and inferred:
                found.append(f"{gate.at} with an inferred threshold or width")
            elif gate.quantity == "extinction" and not model.galaxy.use_positions:
                found.append(f"{gate.at} without sky positions")
            elif gate.quantity == "parallax" and campaign.parallax_err.slope:
                found.append(f"{gate.at} with errors that depend on brightness")
        found += [f"{name}.footprint"] if campaign.footprint else []
        found += [f"{name}.rules.{rule}" for rule in campaign.rules]
    return found


def require_likelihood(model: Model) -> None:
    if found := obstacles(model):
        raise InputError(
            f"The model has no exact likelihood, because of the cut {', '.join(found)}. "
            "Use `cepheid-sbi train` and `infer` (or `run`), which need only the simulator."
        )
    if model.likelihood == "chi2":
        for name in ("f_parallax", *(f"{campaign}.sigma_int" for campaign in model.campaigns)):
            if model.source_of(name) in model.parameters:
                raise InputError(f"The χ² has no log-variance term, so it cannot infer {name}. Fix it to a number.")
    if not fitted_parameters(model):
        raise InputError("The model has no free parameter. Give at least one a prior.")


def fitted_parameters(model: Model) -> dict[str, Prior]:
    """The free parameters, less those of the campaigns that the simpler likelihoods ignore."""
    if model.likelihood == "forward":
        return model.parameters
    ignored = {"f_arm", "sigma_arm"}
    for name in model.campaigns:
        ignored |= {key for key in model.settings if key.startswith(f"{name}.")} - {f"{name}.sigma_int"}
    used = {model.source_of(key) for key in model.settings if key not in ignored and key not in model.shared}
    return {key: prior for key, prior in model.parameters.items() if key in used}
