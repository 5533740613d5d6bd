"""The nuisance terms of a model template: systematic errors in Gaia's data and in the metallicities."""

import numpy as np

from simulator import gaia
from simulator.catalogue import Catalogue, stars_of
from validation.outcome import Json

# The minimum number of Milky Way stars that can constrain each part of the model.
_MIN_STARS_GAIA_TERMS = 100
_MIN_STARS_F_OH = 100
_SKY_SETTINGS = {"decorrelation": 2.5, "modes": 60}  # docs/model.md says why
_TERM_COMMENTS = {
    "offset_G11": (
        "REVIEW: step in Gaia's parallax offset near G = 11; "
        "remove the offset_ terms if the parallaxes are not Gaia's [µas]"
    ),
    "offset_G13": "REVIEW: step in Gaia's parallax offset near G = 13, where Lindegren's correction has one [µas]",
    gaia.COLOUR_TERM: (
        "REVIEW: slope of Gaia's parallax offset with colour, "
        "which would otherwise bias the residual extinction coefficient (leak) [µas/mag]"
    ),
    gaia.BRIGHT_TERM: (
        "REVIEW: drift of the magnitude where G saturates, in the brightest stars, "
        "which carry the most weight in the zero-point [mag/mag]"
    ),
}
_SKY_COMMENTS = {
    "sky_errors.magnitude": (
        "REVIEW: the column of Gaia's G; bright and faint stars are calibrated separately, "
        "so their parallax errors have different patterns on the sky"
    ),
    "sky_errors.decorrelation": (
        "REVIEW: the assumed difference in G over which the parallax errors decorrelate, "
        "about the spacing of Gaia's changes of calibration [mag]"
    ),
    "sky_errors.modes": "number of sky error modes to fit; above the default of 40, since the pattern changes with G",
}
_METALLICITY_COMMENTS = {
    "f_OH": "REVIEW: factor on the errors of [O/H], which set the weight of each star's measured value",
    "OH_period_slope": (
        "REVIEW: slope of the mean [O/H] with log P, which would bias b_W if ignored; "
        "mu_OH is the mean at the pivot period [dex/dex]"
    ),
}


def add_gaia_terms(tables: Json, catalogue: Catalogue, field_campaigns: list[str]) -> dict[str, str]:
    """Add the terms in G and BP − RP that the campaigns of field stars can constrain, and return their comments.

    The terms require [reddening], because a colour term in the parallax offset would absorb unmodelled extinction.
    """
    models_dust = "reddening" in tables or catalogue.bands
    if not models_dust or np.isin(catalogue["population"], field_campaigns).sum() < _MIN_STARS_GAIA_TERMS:
        return {}
    terms = {name: dict(table) for name, table in gaia.gaia_terms(catalogue, field_campaigns).items()}
    if bright := terms.get(gaia.BRIGHT_TERM):  # saturation in G affects cluster Cepheids too
        clusters = (name for name in tables["campaigns"] if name not in field_campaigns)
        with_g = [name for name in clusters if not np.isnan(stars_of(catalogue, name)[bright["column"]]).any()]
        bright["populations"] = [*field_campaigns, *with_g]
    tables["terms"] = terms
    comments = {f"terms.{name}.coefficient": _TERM_COMMENTS[name] for name in terms}
    if "sky_errors" in tables and (magnitude := gaia.usable_gaia_columns(catalogue, field_campaigns).magnitude):
        tables["sky_errors"] |= {"magnitude": magnitude, **_SKY_SETTINGS}
        comments |= _SKY_COMMENTS
    return comments


def add_error_factor(tables: Json, catalogue: Catalogue, names: list[str]) -> None:
    """Add one free factor f_OH on the metallicity errors, shared by those campaigns that have noisy metallicities.

    The factor needs a free radial gradient. Without one, Z_W is unbounded where the errors explain all of the scatter.
    """
    with_gradient = [name for name in names if isinstance(tables["campaigns"][name].get("OH_gradient"), dict | str)]
    noisy = [name for name in with_gradient if tables["campaigns"][name].get("metallicity", "noisy") == "noisy"]
    if np.sum(np.isin(catalogue["population"], noisy) & ~np.isnan(catalogue["OH"])) >= _MIN_STARS_F_OH:
        set_in_common(tables, noisy, {"f_OH": {"normal": [1, 0.5], "low": 0.1, "truth": 1.0}})


def set_in_common(tables: Json, names: list[str], settings: Json) -> None:
    """Give campaigns the same parameters, through [shared] if there are several campaigns."""
    if len(names) > 1:
        tables["shared"] = tables.get("shared", {}) | settings
        settings = {key: key for key in settings}
    for name in names:
        tables["campaigns"][name] |= settings


def comments_on_metallicities(tables: Json) -> dict[str, str]:
    """Return the comments on f_OH and OH_period_slope, keyed by the place of each prior in the model file."""
    places = {"shared": tables.get("shared", {})} | {
        f"campaigns.{name}": campaign for name, campaign in tables["campaigns"].items()
    }
    return {
        f"{place}.{key}": comment
        for place, table in places.items()
        for key, comment in _METALLICITY_COMMENTS.items()
        if isinstance(table.get(key), dict)
    }
