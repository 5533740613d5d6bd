"""The fitted period–luminosity relation as an equation, with its numbers and the definitions of its symbols."""

import re
from collections.abc import Iterator

from cepheid_sbi.report.labels import with_minus_signs
from cepheid_sbi.report.tables import Equation, Error, Estimate, cell_text, magnitude_of, pivots_of
from simulator.model.description import Model
from simulator.model.terms.term import Target, Term
from simulator.support.formulas import factor
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from validation.outcome import Json

_WHICH_TO_QUOTE = (
    "Quote the zero-point at [Fe/H] = 0, as most published relations do. "
    "Quote the zero-point at [O/H] = 0 only to compare with SH0ES."
)


def number(summary: Json, model: Model, name: str) -> str:
    """Return a parameter as text: its posterior mean ± sd, or the value at which the model fixes it."""
    if fitted := summary["parameters"].get(model.source_of(name)):
        return with_minus_signs(str(Estimate(fitted["mean"], fitted["sd"])))
    return with_minus_signs(f"{model.range_of(name)[0]:g}")


def with_systematic(summary: Json, name: str) -> str:
    """Return the text " (statistical) ± x (systematic)" for a parameter, or "" if it has no systematic error."""
    systematic = summary.get("systematics", {}).get("total", {}).get(name)
    return f" (statistical) ± {cell_text(Error(systematic))} (systematic)" if systematic else ""


def _period_factor(model: Model) -> str:
    return factor("log P", model.candle.pivot)


def _metallicity_factor(model: Model) -> str:
    return factor(model.candle.metallicity.scale, model.candle.metallicity.pivot)


def written_columns(model: Model, term: Term) -> dict[str, str]:
    """Return the column that each of a term's coefficients multiplies, in the equation's symbols."""
    symbols = {"from_pivot": _period_factor(model), "OH": _metallicity_factor(model), "logP": "log P", "mW": "m"}
    pattern = rf"\b({'|'.join(symbols)})\b"
    return {
        name: re.sub(pattern, lambda match: symbols[match[0]], column) for name, column in term.equation_text().items()
    }


def _term_columns(model: Model, target: Target) -> dict[str, str]:
    """Return the written columns of the model's additional terms that add to `target`, by coefficient."""
    terms = (term for _, term in model.term_tables if term.target == target)
    return {name: column for term in terms for name, column in written_columns(model, term).items()}


def _summands(summary: Json, model: Model, columns: dict[str, str]) -> list[str]:
    """Return the text "(coefficient) column" for each term, leaving out those whose coefficient is fixed at 0."""
    numbers = {name: number(summary, model, name) for name in columns}
    return [f"({numbers[name]}) {column}".strip() for name, column in columns.items() if numbers[name] != "0"] or ["0"]


def _describe_overtones(summary: Json, model: Model) -> Iterator[str]:
    if not (
        model.overtones and (mode := model.candle.first_overtone) and any(map(model.is_overtone, summary["stars"]))
    ):
        return
    if model.overtones.relation == "own":
        summands = _summands(
            summary, model, {f"M_W{OVERTONE_SUFFIX}": "", f"b_W{OVERTONE_SUFFIX}": _period_factor(model)}
        )
        yield f"For a first overtone, the first two terms are {' + '.join(summands)}."
    else:
        stretch = "" if mode.stretch == 1 else f"{mode.stretch:g} "
        yield f"For a first overtone, put {mode.shift:g} + {stretch}log P in place of log P."


def equation_of(summary: Json, model: Model) -> Equation:
    headline = ""
    if model.ladder and model.is_free("H0"):
        headline = f"H0 = {number(summary, model, 'H0')}{with_systematic(summary, 'H0')} km/s/Mpc"
    if not model.has_stars:
        return Equation([], [], headline)
    columns = {"M_W": "", "b_W": _period_factor(model), "Z_W": _metallicity_factor(model)}
    columns |= {covariate.name: column for column, covariate in model.covariates.items()}
    meanings = [
        f"M is the absolute magnitude{' of an unreddened star' if model.bands else ''}, for {magnitude_of(summary)}.",
        f"P is in days, and the zero-point is at {pivots_of(summary)}.",
        *_describe_overtones(summary, model),
    ]
    if model.single_stars:
        offset = " + ".join(
            _summands(summary, model, {"parallax_offset": ""} | _term_columns(model, "parallax_offset"))
        )
        meanings.append(f"The parallax offset is {offset} µas, with true parallax = catalogue's parallax + offset.")
    if solar := summary.get("relation", {}).get("M_W_at_FeH_0"):
        value = with_minus_signs(str(Estimate(solar["mean"], solar["sd"]))) + with_systematic(summary, "M_W_at_FeH_0")
        meanings.append(f"With [Fe/H] in place of [O/H], the zero-point is {value}.")
    if (at := summary.get("relation", {}).get("preferred_coefficient", {}).get("at_EBV")) is not None:
        meanings.append(
            "Since the model is quadratic in E(B−V), no Wesenheit coefficient removes all the reddening. The preferred "
            f"coefficient leaves no linear trend over these stars, and is exact near E(B−V) = {at:.2f}."
        )
    if parts := summary.get("consistency", {}).get("Z_W_parts"):
        radial, local = (Estimate(parts[key]["mean"], parts[key]["sd"]) for key in ("gradient", "star_to_star"))
        meanings.append(with_minus_signs(f"Z_W is {radial} from the radial gradient, and {local} from star to star."))
    summands = _summands(summary, model, columns | _term_columns(model, "magnitude"))
    has_a_choice = solar and summary["passed"] and not headline and model.range_of("Z_W") != (0, 0)
    return Equation(summands, meanings, headline, advice=_WHICH_TO_QUOTE if has_a_choice else "")
