"""Derives a Wesenheit relation from a fit of several bands."""

import numpy as np

from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.reading.tables.cells import is_number, to_number
from cepheid_sbi.report import inherited, tables
from cepheid_sbi.results import Check, ResultLike, load_result
from simulator.components.bands import wesenheit_relation
from simulator.components.colours import Colours
from simulator.magnitude import Magnitude
from simulator.model.bands import RELATION, Bands
from simulator.model.terms.reddening import LEAK
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option
from validation.estimates import marginal
from validation.outcome import AT_SOLAR_IRON, Outcome

_MAX_COEFFICIENT = 100.0


def _parse(index: str, bands: Bands) -> Magnitude:
    band, *colour = (bands.called(part.strip()) for part in index.split(","))
    coefficient = to_number(colour.pop(0)) if len(colour) == 3 and is_number(colour[0]) else None
    if len(colour) != 2 or colour[0] == colour[1] or not abs(coefficient or 0) < _MAX_COEFFICIENT:
        raise InputError(
            f"'{index}' is no Wesenheit index. Give a band and the two bands of a colour, as in H,V,I, or give the "
            "coefficient too, as in H,0.386,V,I."
        )
    for name in (name for name in (band, *colour) if name not in bands.filters):
        raise InputError(f"The result has no band '{name}'. {suggest(name, bands.filters)}")
    return Magnitude(band, coefficient, tuple(colour))


def wesenheit(result: ResultLike, index: str) -> Check:
    """Derive the relation of a Wesenheit index from a fit of several bands.

    Parameters
    ----------
    result : Result, str or path
        A fit of several bands, or its folder.
    index : str
        "H,0.386,V,I" is H − 0.386 (V − I). With "H,V,I", the coefficient is the one that the fitted extinction law
        makes free of reddening.

    Returns
    -------
    Check
        `summary["parameters"]` has M_W, b_W and Z_W for an unreddened star, and `leak`, which is the extinction that
        the index keeps for each unit of E(B−V). The check inherits the result's verdict and systematic errors.

    Raises
    ------
    InputError
        If the result is of one magnitude, or lacks one of the bands.

    Examples
    --------
    >>> bands = model.replace({"bands": {"filters": {"V": {}, "I": {}}}, "campaigns": {"C27": {"cuts": False}}})
    >>> fitted = cs.fit(cs.simulate(bands), bands, chains=1, draws=50, check=False, progress=False)
    >>> cs.wesenheit(fitted, "I,1.55,V,I").summary["relation"]["magnitude"]
    'I − 1.55 (V − I)'
    """
    result = load_result(result)
    model = result.model
    if model.bands is None:
        raise InputError(
            f"This result is in one magnitude. Read the catalogue with {option('bands')}, and fit it again."
        )
    values = model.values(result.draws)
    magnitude, draws = wesenheit_relation(model, values, _parse(index, model.bands))
    units = {name: model.units[name] for name in RELATION.values()} | {LEAK: ""}
    outcome = Outcome({name: marginal(drawn, units[name]) for name, drawn in draws.items() if np.ptp(drawn)})
    usual = np.ravel(Colours(model.bands, model.candle).extinction.curvature)
    by_band = zip(model.bands.filters, usual, strict=False)
    curvature = magnitude.of({band: q * np.mean(values[f"curvature_factor[{band}]"]) for band, q in by_band})
    outcome.notes.append(f"For a small reddening, the index's extinction is leak × E(B−V) {curvature:+.3f} E(B−V)².")
    if model.overtones:
        outcome.notes.append(
            "This is the relation of the fundamental mode. That of the first overtones is not derived."
        )
    fitted = result.summary["relation"]
    relation = {key: fitted[key] for key in fitted.keys() - {"bands", AT_SOLAR_IRON}}
    relation |= {"band": magnitude.band, "magnitude": str(magnitude)}
    if AT_SOLAR_IRON in fitted:
        relation[AT_SOLAR_IRON] = marginal(model.candle.at_solar_iron(draws), "mag")
    # A systematic error moves every band alike, and so moves the index as much.
    systematics = {key: result.summary[key] for key in ("systematics",) if key in result.summary}
    outcome = outcome.joined(inherited.from_fits({"The result": result.summary}, must_pass=True))
    summary = summary_of(outcome, check="wesenheit", relation=relation, inputs=result.summary["inputs"], **systematics)
    return Check(summary, "Wesenheit relation", tables.posteriors({"Posterior": summary}))
