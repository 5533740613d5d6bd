"""Measurement of the conflicts within a Milky Way sample, and of the systematic error that they imply.

The result is the `consistency` entry of a summary, which docs/formats.md describes.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from likelihood.density.tractability import intractable_terms
from likelihood.laplace import Laplace, ShiftedPotential
from simulator.catalogue import Catalogue
from simulator.components.reddening import with_reddening
from simulator.model.description import Model
from simulator.model.file import as_dotted_keys
from simulator.model.usage import is_parallax_space
from simulator.support.tasks import Progress, no_progress
from validation.of_fits.consistency.alternatives import Alternatives, JointFit
from validation.of_fits.consistency.metallicity_parts import metallicity_parts
from validation.outcome import AT_SOLAR_IRON, Json

# The z-scores above which a shift counts. A term is a known systematic, so it needs less evidence than a half.
# Both were chosen on mocks, to cover biases of 2σ while most unbiased samples keep their statistical errors.
HALF_Z_THRESHOLD = 2.4
TERM_Z_THRESHOLD = 1.5
RULE = (
    "Each coefficient was refitted in each half of the stars, and with each term that the model lacks. A shift Δ "
    f"counted if its z-score under the model exceeded {HALF_Z_THRESHOLD:g} for a half, or {TERM_Z_THRESHOLD:g} for a "
    "term. The systematic error is the largest value of min(|Δ| + σ_Δ, |z| σ) among those, where σ_Δ is the error of "
    "the shift and σ is the statistical error."
)
MATERIAL_SHIFT = 1.5  # in σ; a smaller shift between two different likelihoods or models gives no warning
_NOTICEABLE_RATIO = 0.3  # systematic error / statistical error; at this ratio the total error grows by 4%
_CLEAR_P_VALUE = 0.001  # below this p-value, two halves clearly differ
CONDITIONAL = "Conditional likelihood"
MIN_NULL_SD = 0.25  # in σ; this floor on a shift's null sd allows for a posterior's mean differing from its mode


def as_conditional(model: Model, catalogue: Catalogue) -> Model:
    """Return the model with the conditional likelihood, since a forward one does not describe half of its sample."""
    conditional = model.replace({"likelihood": "conditional"})
    in_field = np.isin(catalogue["population"], list(model.campaigns))
    if np.isnan(catalogue["l"][in_field]).any() and not (model.galaxy.arms or model.likelihood == "conditional"):
        return conditional.replace({"galaxy": {"use_positions": False}})
    return conditional


def shift_from(reference: Json, mean: float, sd: float, chance: float | None = None) -> Json:
    """Describe an estimate's shift from the `reference`, in units of the reference's standard deviation.

    `chance` is the standard deviation of the shift if the model is right. By default, one fit is assumed to contain
    all the other's information, so that the shift's variance is the difference of their variances (Hausman 1978).
    """
    if chance is None:
        chance = max(abs(sd**2 - reference["sd"] ** 2) ** 0.5, MIN_NULL_SD * reference["sd"])
    shift = (mean - reference["mean"]) / reference["sd"]
    chance = max(chance / reference["sd"], 1e-12)
    return {"mean": mean, "sd": sd, "shift": shift, "chance": chance, "significance": shift / chance}


def _joint_fit_summary(joint: JointFit, reference: Mapping[str, Json]) -> Json:
    """Return a joint fit's test statistic, and each coefficient's shift from the `reference`."""
    moves = zip(reference.items(), joint.shift, joint.added_variance, joint.chance, strict=True)
    parameters = {
        name: shift_from(before, before["mean"] + shift, (before["sd"] ** 2 + variance) ** 0.5, chance)
        for (name, before), shift, variance, chance in moves
    }
    test = {"chi_squared": joint.chi_squared, "degrees_of_freedom": joint.degrees_of_freedom, "p_value": joint.p_value}
    return test | {"parameters": parameters}


def _likelihood_shifts(forward: Mapping[str, Json], conditional: Mapping[str, Json]) -> Json:
    """Return the shifts from a forward fit to the conditional one, and the p-value of the largest material one."""
    shifts = {name: shift_from(forward[name], row["mean"], row["sd"]) for name, row in conditional.items()}
    z = max((abs(row["significance"]) for row in shifts.values() if abs(row["shift"]) > MATERIAL_SHIFT), default=0.0)
    return {"p_value": min(2 * len(shifts) * float(ndtr(-z)), 1.0), "parameters": shifts}


def _counted_shifts(
    fits: Mapping[str, Json], name: str, reference_sd: float, sd: float, threshold: float
) -> Iterator[tuple[float, str]]:
    """Yield min(|Δ| + σ_Δ, |z| sd) and the label of each fit whose shift of one coefficient has |z| > `threshold`.

    `reference_sd` is the error in the fit that the shifts are measured from, and `sd` is the result's.
    """
    for label, fit in fits.items():
        row = fit["parameters"][name]
        if (z := abs(row["significance"])) > threshold:
            shift_error = max(row["sd"] ** 2 - reference_sd**2, 0) ** 0.5
            yield min(abs(row["shift"]) * reference_sd + shift_error, z * sd), label


def _error_summary(statistical: float, counted: Iterable[tuple[float, str]]) -> Json:
    """Return the statistical, systematic and total errors. The systematic error is the largest `counted` shift."""
    systematic, source = max(counted, default=(0.0, ""))
    total = float(np.hypot(statistical, systematic))
    return {"statistical": statistical, "systematic": systematic, "total": total, "source": source}


def _largest_inflation(model: Model, errors: Mapping[str, Json]) -> Json:
    """Return the coefficient with the largest ratio of total to statistical error. Nuisance terms are skipped."""
    nuisance = {AT_SOLAR_IRON, *(name for term in model.further_terms for name in term.coefficients())}
    ratios = {name: row["total"] / row["statistical"] for name, row in errors.items()}
    name = max([name for name in ratios if name not in nuisance] or ratios, key=ratios.__getitem__)
    return {"coefficient": name, "factor": ratios[name]}


def _leading_conflict(halves: Mapping[str, Json], others: Mapping[str, Json], errors: Mapping[str, Json]) -> str:
    """Return the most significant of the fits that set a noticeable error, and of the halves that clearly differ."""
    labels = [row["source"] for row in errors.values() if row["systematic"] > _NOTICEABLE_RATIO * row["statistical"]]
    labels += [label for label, half in halves.items() if half["p_value"] < _CLEAR_P_VALUE]
    return min(labels, key=lambda label: {**halves, **others}[label]["p_value"], default="")


def _ranked_terms(alternatives: Alternatives, terms: dict[str, Json], conflict: str) -> dict[str, Json]:
    """Order the missing terms by the fraction of the `conflict`'s χ² that each removes, or else by their p-values."""
    chi_squared = alternatives.fit(conflict).chi_squared if conflict not in ("", CONDITIONAL) else 0.0
    for label, term in terms.items() if chi_squared else ():
        remaining = 0.0 if label == conflict else alternatives.fit(conflict, given=label).chi_squared
        term["removes"] = max(1 - remaining / chi_squared, 0.0)
    return dict(sorted(terms.items(), key=lambda item: (-item[1].get("removes", 0.0), item[1]["p_value"])))


class ConsistencyTest:
    """The internal consistency test of one sample. Its fits are made once, and reused for every engine's result."""

    def __init__(self, model: Model, catalogue: Catalogue, device: str = "cpu") -> None:
        self.model = model
        self.catalogue = catalogue
        self.device = device
        self._alternatives: Alternatives | None = None
        self._metallicity_parts: Json = {}

    @cached_property
    def conditional(self) -> Model:
        return as_conditional(self.model, self.catalogue)

    @property
    def applies(self) -> bool:
        """Whether the model has Milky Way stars, and an exact likelihood for any subsample of them."""
        has_a_density = bool(self.model.campaigns) and not is_parallax_space(self.model)
        return has_a_density and not intractable_terms(self.conditional)

    @cached_property
    def _fitted_catalogue(self) -> Catalogue:
        is_conditional = self.model.likelihood == "conditional"
        return self.catalogue if is_conditional else with_reddening(self.catalogue, self.conditional)

    @cached_property
    def potential(self) -> ShiftedPotential:
        return ShiftedPotential(self.conditional, self._fitted_catalogue, self.device)

    def _fit(self, parameters: Mapping[str, Json]) -> None:
        fit = Laplace(self.potential, {name: row["mean"] for name, row in parameters.items()})
        if fit.converged:
            self._alternatives = Alternatives(fit, self._fitted_catalogue)
            self._metallicity_parts = metallicity_parts(fit, self._fitted_catalogue)

    def measure(self, parameters: Mapping[str, Json], relation: Json, progress: Progress = no_progress) -> Json:
        """Return the shifts of the halves and the missing terms, and the systematic errors that follow.

        `parameters` and `relation` are those of the result's summary. The dictionary is empty if the search for the
        posterior's mode fails.
        """
        progress("Comparing halves of the sample", 0, 1)
        if self._alternatives is None:
            self._fit(parameters)
        measured = {}
        if self._alternatives:
            measured = _conflicts(self.model, self._alternatives, parameters, relation) | {
                "Z_W_parts": self._metallicity_parts
            }
        progress("Comparing halves of the sample", 1, 1)
        return measured


def _conflicts(model: Model, alternatives: Alternatives, parameters: Mapping[str, Json], relation: Json) -> Json:
    """Return the `consistency` entry of a summary, without the two parts of Z_W."""
    is_conditional = model.likelihood == "conditional"
    fitted = {name: parameters.get(name) or relation.get(name, row) for name, row in alternatives.estimates.items()}
    reference = fitted if is_conditional else alternatives.estimates
    halves: dict[str, Json] = {
        half.label: {"split": split.quantity, "stars": int(half.member.sum())}
        | _joint_fit_summary(alternatives.fit(half.label), reference)
        for split in alternatives.splits
        for half in split.halves
    }
    terms: dict[str, Json] = {
        term.label: {"lines": as_dotted_keys(term.changes), "sets_a_scale": "labels" in term.changes}
        | {"labels": list(term.changes.get("labels", ()))}
        | _joint_fit_summary(alternatives.fit(term.label), reference)
        for term in alternatives.missing
    }
    likelihoods = {} if is_conditional else {CONDITIONAL: _likelihood_shifts(fitted, reference)}
    errors = {}
    for name, row in fitted.items():
        bias_terms = {term.label: terms[term.label] for term in alternatives.missing if name not in term.redefined}
        counted = [
            *_counted_shifts(halves, name, reference[name]["sd"], row["sd"], HALF_Z_THRESHOLD),
            *_counted_shifts(bias_terms, name, reference[name]["sd"], row["sd"], TERM_Z_THRESHOLD),
            *_counted_shifts(likelihoods, name, row["sd"], row["sd"], HALF_Z_THRESHOLD),
        ]
        errors[name] = _error_summary(row["sd"], counted)
    conflict = _leading_conflict(halves, terms | likelihoods, errors)
    return {
        "halves": halves,
        "terms": _ranked_terms(alternatives, terms, conflict),
        "likelihoods": likelihoods,
        "conflict": conflict,
        "errors": errors,
        "inflation": _largest_inflation(model, errors),
        "rule": RULE,
    }
