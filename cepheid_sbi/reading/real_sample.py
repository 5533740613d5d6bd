"""Combines the real SH0ES sample with a user's stars, checking that the magnitudes agree and the model uses them."""

import numpy as np

from cepheid_sbi.data import ladder, sh0es
from cepheid_sbi.reading.identity import with_one_spelling
from cepheid_sbi.reading.repeats.supernovae import without_repeated_supernovae
from simulator.catalogue import COVARIANCE_ROW, Catalogue, candle_of, definition_of, join, with_notes, with_warnings
from simulator.magnitude import SH0ES, Agreement
from simulator.model.description import Model
from simulator.support.errors import InputError
from simulator.support.galaxy_names import galaxy_key
from simulator.support.spelling import either, option


def galaxies_of_the_ladder(catalogue: Catalogue) -> set[str]:
    """Return the populations that have stars from the SH0ES ladder's files."""
    is_real = ~np.isnan(catalogue.columns.get(COVARIANCE_ROW, np.full(len(catalogue), np.nan)))
    return set(catalogue["population"][is_real].tolist())


def galaxies_in(catalogue: Catalogue) -> set[str]:
    """Return the populations that have stars from the real anchors, or from the SH0ES ladder."""
    return galaxies_of_the_ladder(catalogue) | (sh0es.populations_in(catalogue) & sh0es.ANCHORS.keys())


def is_shifted(catalogue: Catalogue, population: str) -> bool:
    """Return whether a population is the SH0ES ladder's SMC, whose magnitudes are shifted to the LMC's distance."""
    return galaxy_key(population) == galaxy_key("SMC") and population in galaxies_of_the_ladder(catalogue)


def agreement(catalogue: Catalogue) -> Agreement:
    """Return whether a catalogue's magnitude definition is SH0ES's. The real sample is also recognised by checksum."""
    comparison = definition_of(catalogue).agreement_with(SH0ES)
    is_real = sh0es.populations_in(catalogue) == catalogue.counts.keys()
    return "same" if comparison == "unknown" and is_real else comparison


def check_anchor_magnitude(joined: Catalogue) -> list[str]:
    """Refuse a magnitude that differs from that of the joined real anchors, and warn if its definition is unknown."""
    comparison = agreement(joined)
    if comparison == "different":
        raise InputError(
            f"These stars' magnitude is {definition_of(joined)}, and that of the real anchors is {SH0ES}. One relation "
            f"cannot describe both. Leave out {option('anchors')}, or add anchors of your own in the same magnitude."
        )
    if comparison == "same":
        return []
    return [
        f"The real anchors' magnitude is {SH0ES}, and the table does not say whether the other stars' is the same. "
        f"If it is not, this fit is wrong. Say what it is, as in {option('magnitude', 'H,0.386,V,I')}"
    ]


def unused_anchor_warnings(catalogue: Catalogue, model: Model) -> list[str]:
    """Return a warning if the catalogue has real anchors that the model does not use."""
    unused = sorted((sh0es.populations_in(catalogue) & set(sh0es.ANCHORS)) - model.populations.keys())
    if not unused or model.ladder:
        return []
    propose = either("`cepheid-sbi model --from DATA --anchors sh0es`", "propose_model")
    return [
        f"The stars of {' and '.join(unused)} were joined to the catalogue, but the model has no such anchor, so they "
        f"count for nothing. Write a model that has them with {propose}, or leave out {option('anchors')}."
    ]


def without_unmodelled_populations(catalogue: Catalogue, model: Model) -> Catalogue:
    """Drop the real sample's populations that the model lacks, as happens when "sh0es" is given by name."""
    real = sh0es.populations_in(catalogue)
    modelled = {*model.populations, *(sh0es.ANCHORS if model.ladder else ())}
    if real & sh0es.ANCHORS.keys() & modelled:
        catalogue = with_warnings(catalogue, *check_anchor_magnitude(catalogue))
    unmodelled = sorted(real - modelled)
    if not unmodelled or not catalogue.counts.keys() & modelled:
        return catalogue
    if real != catalogue.counts.keys():
        catalogue = with_warnings(catalogue, *unused_anchor_warnings(catalogue, model))
    kept = catalogue.select(~np.isin(catalogue["population"], unmodelled))
    return with_notes(kept, f"Left out the real sample's {', '.join(unmodelled)}, which the model does not have.")


def with_real_stars(catalogue: Catalogue, real: Catalogue) -> Catalogue:
    return with_warnings(join(catalogue, real), *real.warnings)


def with_anchors(catalogue: Catalogue, anchors: str | None, model: Model | None) -> Catalogue:
    """Append the real anchors or the ladder's upper rungs, as named by `anchors`, to the catalogue."""
    if anchors is None:
        return catalogue
    if anchors not in (sh0es.NAME, ladder.NAME):
        raise InputError(
            f"{option('anchors')} takes '{sh0es.NAME}' or '{ladder.NAME}'. "
            "To use your own anchors, add them to the table as rows without a parallax."
        )
    if not candle_of(catalogue).is_cepheid:
        raise InputError(f"The real anchors are Cepheids, and these stars are not. Leave out {option('anchors')}.")
    real = sh0es.anchor_stars() if anchors == sh0es.NAME else ladder.upper_rungs()
    respelt = with_one_spelling(catalogue, real.counts)
    if overlap := np.unique(catalogue["population"][np.isin(respelt["population"], list(real.counts))]).tolist():
        stack = either(f"`cepheid-sbi data join {anchors} DATA`", "join_catalogues")
        raise InputError(
            f"The catalogue already has {', '.join(overlap)}, and so has '{anchors}'. Leave out {option('anchors')}. "
            f"To use the stars of both, stack them with {stack}."
        )
    # The real supernovae are kept whole, as their covariance ties them together.
    joined = with_real_stars(without_repeated_supernovae(respelt, real, "the catalogue"), real)
    joined = with_warnings(joined, *check_anchor_magnitude(joined))
    return with_warnings(joined, *unused_anchor_warnings(joined, model)) if model else joined
