"""Measures the conflicts within a Milky Way sample, and turns them into a systematic error.

The result is the `consistency` entry of a summary, which docs/formats.md describes.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from likelihood.density.obstacles import obstacles
from likelihood.laplace import Laplace
from simulator.catalogue import Catalogue
from simulator.model.description import Model
from simulator.model.file import as_dotted_keys
from simulator.pieces.reddening import with_reddening
from validation.of_fits.consistency.alternatives import Alternatives, JointFit
from validation.of_fits.consistency.metallicity_parts import metallicity_parts
from validation.outcome import Json

# A shift counts if it is this many times what chance gives. A term stands for a known fault, so it needs less evidence.
# Both were chosen on mocks, to cover flaws of 2σ while most sound samples keep their statistical errors.
OF_A_HALF = 2.4
OF_A_TERM = 1.5
RULE = (
    "Each coefficient was fitted again in each half of the stars, and with each term that the model lacks. A shift "
    f"counted if it was z times what chance gives, with z over {OF_A_HALF:g} for a half and {OF_A_TERM:g} for a term. "
    "It counted for its size plus its own error, up to z statistical errors. The largest is the systematic error."
)
CONDITIONAL = "Conditional likelihood"
LEAST_CHANCE = 0.25  # in σ; it covers the difference between a posterior's mean and its mode


def as_conditional(model: Model, catalogue: Catalogue) -> Model:
    """Return the model with the conditional likelihood, since a forward one does not describe half of its sample."""
    conditional = model.replace({"likelihood": "conditional"})
    in_field = np.isin(catalogue["population"], list(model.campaigns))
    if np.isnan(catalogue["l"][in_field]).any() and not (model.galaxy.arms or model.likelihood == "conditional"):
        return conditional.replace({"galaxy": {"use_positions": False}})
    return conditional


def can_be_split(model: Model, catalogue: Catalogue) -> bool:
    """Return whether the model has Milky Way stars, and an exact likelihood for any part of them."""
    return bool(model.campaigns) and not obstacles(as_conditional(model, catalogue))


def shift_from(reference: Json, mean: float, sd: float, chance: float | None = None) -> Json:
    """Describe an estimate's shift from the `reference`, in units of the reference's standard deviation.

    Without a `chance`, one of the two fits is taken to have all the other's information, so that their difference has
    the difference of their variances.
    """
    if chance is None:
        chance = max(abs(sd**2 - reference["sd"] ** 2) ** 0.5, LEAST_CHANCE * reference["sd"])
    shift = (mean - reference["mean"]) / reference["sd"]
    chance = max(chance / reference["sd"], 1e-12)
    return {"mean": mean, "sd": sd, "shift": shift, "chance": chance, "significance": shift / chance}


def _described(joint: JointFit, reference: Mapping[str, Json]) -> Json:
    moves = zip(reference.items(), joint.shift, joint.added_variance, joint.chance, strict=True)
    parameters = {
        name: shift_from(own, own["mean"] + shift, (own["sd"] ** 2 + variance) ** 0.5, chance)
        for (name, own), shift, variance, chance in moves
    }
    test = {"chi_squared": joint.chi_squared, "degrees_of_freedom": joint.degrees_of_freedom, "p_value": joint.p_value}
    return test | {"parameters": parameters}


def _counted(fits: Mapping[str, Json], name: str, sd: float, least: float) -> Iterator[tuple[float, str]]:
    """Yield what each fit's shift of one coefficient counts for, in units of `sd`, with that fit's label."""
    for label, fit in fits.items():
        row = fit["parameters"][name]
        if (significance := abs(row["significance"])) > least:
            own_error = max((row["sd"] / sd) ** 2 - 1, 0) ** 0.5
            yield min(abs(row["shift"]) + own_error, significance), label


def _errors(statistical: float, counted: Iterable[tuple[float, str]]) -> Json:
    size, source = max(counted, default=(0.0, ""))
    total = statistical * (1 + size**2) ** 0.5
    return {"statistical": statistical, "systematic": size * statistical, "total": total, "source": source}


def _ranked_terms(alternatives: Alternatives, terms: dict[str, Json], conflict: str) -> dict[str, Json]:
    """Order the missing terms by the share of the `conflict`'s χ² that each removes, or else by their own p-values."""
    whole = alternatives.fit(conflict).chi_squared if conflict else 0.0
    for label, term in terms.items() if whole else ():
        left = 0.0 if label == conflict else alternatives.fit(conflict, given=label).chi_squared
        term["removes"] = max(1 - left / whole, 0.0)
    return dict(sorted(terms.items(), key=lambda item: (-item[1].get("removes", 0.0), item[1]["p_value"])))


def measure_consistency(
    model: Model, catalogue: Catalogue, parameters: Mapping[str, Json], relation: Json, device: str
) -> Json:
    """Fit the halves and the missing terms, and return their shifts and the systematic errors that follow.

    `parameters` and `relation` are those of the result's summary. The answer is empty if the search for the
    posterior's mode fails.
    """
    conditional = as_conditional(model, catalogue)
    catalogue = catalogue if model.likelihood == "conditional" else with_reddening(catalogue, conditional)
    fit = Laplace(conditional, catalogue, device, {name: own["mean"] for name, own in parameters.items()})
    if not fit.converged:
        return {}
    alternatives = Alternatives(fit, catalogue)
    fitted = {name: parameters.get(name) or relation.get(name, own) for name, own in alternatives.estimates.items()}
    reference = fitted if model.likelihood == "conditional" else alternatives.estimates
    halves: dict[str, Json] = {
        half.label: {"split": split.quantity, "stars": int(half.member.sum())}
        | _described(alternatives.fit(half.label), reference)
        for split in alternatives.splits
        for half in split.halves
    }
    terms: dict[str, Json] = {
        term.label: {"lines": as_dotted_keys(term.changes)} | _described(alternatives.fit(term.label), reference)
        for term in alternatives.missing
    }
    likelihoods = {}
    if model.likelihood != "conditional":
        shifts = {name: shift_from(fitted[name], own["mean"], own["sd"]) for name, own in reference.items()}
        likelihoods[CONDITIONAL] = {"parameters": shifts}
    of_faults = {term.label: terms[term.label] for term in alternatives.missing if not term.changes_the_slope}
    errors = {}
    for name, own in fitted.items():
        counted = [
            *_counted(halves, name, reference[name]["sd"], OF_A_HALF),
            *_counted(of_faults, name, reference[name]["sd"], OF_A_TERM),
            *_counted(likelihoods, name, own["sd"], OF_A_HALF),
        ]
        errors[name] = _errors(own["sd"], counted)
    sources = {own["source"] for own in errors.values()}
    p_values = {label: own["p_value"] for label, own in (halves | terms).items() if label in sources}
    conflict = min(p_values, key=p_values.__getitem__, default="")
    return {
        "halves": halves,
        "terms": _ranked_terms(alternatives, terms, conflict),
        "likelihoods": likelihoods,
        "conflict": conflict,
        "errors": errors,
        "rule": RULE,
        "Z_W_parts": metallicity_parts(fit, catalogue),
    }
