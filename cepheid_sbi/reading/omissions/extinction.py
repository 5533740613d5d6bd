"""Warnings about uncorrected extinction in a magnitude that is not known to be a Wesenheit index."""

import re

import numpy as np

from cepheid_sbi.reading import real_sample
from cepheid_sbi.reading.identity import extragalactic_populations, some_of
from cepheid_sbi.reading.tables.cells import is_number, to_number
from cepheid_sbi.reading.tables.names import simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, definition_of, with_warnings
from simulator.components.reddening import has_reddening_term, populations_left_reddened
from simulator.magnitude import band_spelt
from simulator.model.description import Model
from simulator.support.spelling import option

_EXTINCTION = re.compile(r"(?:a|ext|extinction)(?P<band>.*?)(?:mag|gspphot|ext|host|mw|gal|tot|total)?")


def _names_an_extinction(name: str) -> bool:
    """Return whether a column's name is that of an extinction in mag, such as AK, A_V or ext_H."""
    simple = simplify(name)
    match = _EXTINCTION.fullmatch(simple)
    is_in_a_band = match is not None and (bool(band_spelt(match["band"])) or match["band"] in ("0", "zero", "lambda"))
    return is_in_a_band or simple == "ext" or "extinction" in simple


def _reddening(catalogue: Catalogue) -> np.ndarray:
    return catalogue.columns.get("EBV", np.full(len(catalogue), np.nan))


def with_unused_extinction_warning(catalogue: Catalogue, raw: RawTable, is_stated: bool) -> Catalogue:
    """Warn of the table's unused columns of extinctions, for stars without an E(B−V) or a stated Wesenheit index.

    Milky Way stars count only if the user stated their band, since the verdict tests their residuals for reddening.
    """
    if definition_of(catalogue).coefficient or catalogue.bands:
        return catalogue
    at_risk = np.isnan(_reddening(catalogue)) & (
        is_stated | np.isin(catalogue["population"], extragalactic_populations(catalogue))
    )
    unused = [
        name
        for column, name in enumerate(raw.names)
        if column not in raw.used
        and _names_an_extinction(name)
        and any(is_number(cell) and to_number(cell) > 0 for cell in raw.text(column)[at_risk].tolist())
    ]
    if not unused:
        return catalogue
    return with_warnings(
        catalogue,
        f"The extinction in {some_of(unused)} is not used, and the magnitude is not stated to be a Wesenheit index. If "
        f"it is one, say so, as in {option('magnitude', 'H,0.386,V,I')}. If not, give each star's E(B−V), or subtract "
        f"the extinction from the magnitudes and give {option('column', 'EBV=0')}",
    )


def _galaxies_with_a_band_alone(catalogue: Catalogue, model: Model) -> list[str]:
    """Return the galaxies that have no E(B−V), and whose magnitude is known only by its band."""
    definition = definition_of(catalogue)
    if not definition.band or definition.coefficient is not None or catalogue.truth:
        return []
    modelled = [name for name in catalogue.counts if has_reddening_term(model, name)]
    exempt = {*model.campaigns, *modelled, *real_sample.galaxies_in(catalogue)}
    lacking = catalogue["population"][np.isnan(_reddening(catalogue))]
    return [name for name in dict.fromkeys(lacking.tolist()) if name not in exempt]


def band_only_warnings(catalogue: Catalogue, model: Model) -> list[str]:
    """Warn of the galaxies whose magnitude is known only by its band, and so may not be a Wesenheit index."""
    if not (galaxies := _galaxies_with_a_band_alone(catalogue, model)):
        return []
    return [
        f"Only the band of the magnitude is stated, {catalogue.band}, so it is not known to be a Wesenheit index. "
        f"If it is a single band, any extinction in {some_of(galaxies)} biases "
        f"{'H0' if model.ladder else 'the moduli'}. Give its whole definition, as in "
        f"{option('magnitude', 'H,0.386,V,I')}, or {option('column', 'EBV=0')} if it is corrected for extinction."
    ]


def taken_as_unreddened(catalogue: Catalogue, model: Model) -> list[str]:
    """Return the populations of a matched catalogue, ladder galaxies included, that have an extinction warning."""
    definition = definition_of(catalogue)
    EBV = _reddening(catalogue)
    is_reddened = EBV != 0 if definition.is_single_band else (EBV > 0) & (definition.coefficient is None)
    galaxies = dict.fromkeys(catalogue["population"][is_reddened].tolist())
    in_the_ladder = [name for name in galaxies if name not in model.populations and not has_reddening_term(model, name)]
    names = populations_left_reddened(catalogue, model) + _galaxies_with_a_band_alone(catalogue, model) + in_the_ladder
    return list(dict.fromkeys(names))
