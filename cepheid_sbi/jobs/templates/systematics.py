"""The nuisance terms of a proposed model: Gaia's systematic errors, and those of the metallicities."""

import numpy as np

from simulator import gaia
from simulator.catalogue import Catalogue, stars_of
from validation.outcome import Json

# The fewest Milky Way stars from which each part can be learnt.
_FOR_GAIA_TERMS = 100
_FOR_F_OH = 100
_SKY = {"decorrelation": 2.5, "modes": 60}  # docs/model.md says why
_OF_TERMS = {
    "offset_G11": "REVIEW: Gaia's offset changes near G = 11; remove these terms for other parallaxes [µas]",
    "offset_G13": "REVIEW: Gaia's offset changes near G = 13, as Lindegren's correction does [µas]",
    gaia.COLOUR_TERM: "REVIEW: Gaia's offset depends on colour, and would otherwise go into the leak [µas/mag]",
    gaia.BRIGHT_TERM: "REVIEW: G saturates in the brightest stars, which weigh most in the zero-point [mag/mag]",
}
_OF_THE_SKY = {
    "sky_errors.magnitude": "REVIEW: Gaia's G; bright and faint stars are calibrated apart, so their patterns differ",
    "sky_errors.decorrelation": "REVIEW: an assumed length, near the spacing of Gaia's changes of calibration [mag]",
    "sky_errors.modes": "more than the usual 40, since the pattern changes with G",
}
_OF_METALLICITIES = {
    "f_OH": "REVIEW: factor on the errors of [O/H], which set how far each star's own value is believed",
    "OH_period_slope": "REVIEW: of [O/H] in log P, which would bias b_W; mu_OH is then at the pivot [dex/dex]",
}


def add_gaia_terms(tables: Json, catalogue: Catalogue, single: list[str]) -> dict[str, str]:
    """Add the terms in G and BP − RP that the campaigns of `single` stars support, and return their comments.

    A colour term in the parallax offset would absorb any extinction that the model leaves in, so they need [reddening].
    """
    if "reddening" not in tables or np.isin(catalogue["population"], single).sum() < _FOR_GAIA_TERMS:
        return {}
    terms = {name: dict(table) for name, table in gaia.gaia_terms(catalogue, single).items()}
    if bright := terms.get(gaia.BRIGHT_TERM):  # a cluster's Cepheids have the same photometry
        clusters = (name for name in tables["campaigns"] if name not in single)
        with_g = [name for name in clusters if not np.isnan(stars_of(catalogue, name)[bright["column"]]).any()]
        bright["populations"] = [*single, *with_g]
    tables["terms"] = terms
    comments = {f"terms.{name}.coefficient": _OF_TERMS[name] for name in terms}
    if "sky_errors" in tables and (magnitude := gaia.usable_gaia_columns(catalogue, single).magnitude):
        tables["sky_errors"] |= {"magnitude": magnitude, **_SKY}
        comments |= _OF_THE_SKY
    return comments


def add_error_factor(tables: Json, catalogue: Catalogue, names: list[str]) -> None:
    """Give those of the campaigns whose metallicities are noisy one free factor on their errors.

    It needs a free radial gradient. Without one, Z_W is unbounded where the errors explain all of the scatter.
    """
    graded = [name for name in names if isinstance(tables["campaigns"][name].get("OH_gradient"), dict | str)]
    noisy = [name for name in graded if tables["campaigns"][name].get("metallicity", "noisy") == "noisy"]
    if np.sum(np.isin(catalogue["population"], noisy) & ~np.isnan(catalogue["OH"])) >= _FOR_F_OH:
        set_in_common(tables, noisy, {"f_OH": {"normal": [1, 0.5], "low": 0.1, "truth": 1.0}})


def set_in_common(tables: Json, names: list[str], settings: Json) -> None:
    """Give campaigns the same parameters, through [shared] if there are several campaigns."""
    if len(names) > 1:
        tables["shared"] = tables.get("shared", {}) | settings
        settings = {key: key for key in settings}
    for name in names:
        tables["campaigns"][name] |= settings


def comments_on_metallicities(tables: Json) -> dict[str, str]:
    """Return the comments on f_OH and OH_period_slope, at the places where their priors are."""
    places = {"shared": tables.get("shared", {})} | {
        f"campaigns.{name}": own for name, own in tables["campaigns"].items()
    }
    return {
        f"{place}.{key}": comment
        for place, table in places.items()
        for key, comment in _OF_METALLICITIES.items()
        if isinstance(table.get(key), dict)
    }
