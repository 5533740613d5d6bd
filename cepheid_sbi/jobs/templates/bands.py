"""Adds [bands] to a model template, with the colours' fiducial and true values from a pilot fit."""

import numpy as np

from cepheid_sbi.jobs.templates.forward import rounded
from cepheid_sbi.reading import for_model
from simulator.catalogue import Catalogue, candle_of
from simulator.components.bands import ASSUMED_EBV_ERROR
from simulator.model.bands import DUST_PARAMETERS, EBV, R_V_RANGE, RELATION
from simulator.model.description import Model, with_truths
from simulator.model.file import load_model
from simulator.model.passbands import USUAL_R_V
from simulator.pilot.estimates import pilot_estimates
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from validation.outcome import Json

GALAXY_R_V_SD = 0.5  # of a galaxy's mean R_V about the Milky Way's
_SURVEY_BANDS = ("G", "V", "I", "B")  # in the order in which a forward model's cut is proposed on them
_MIN_STARS_FOR_TRENDS = 30
_COMMENTS = {
    "bands.reference": "the band that M_W, b_W and Z_W describe, for an unreddened star",
    "fiducial_relation.M_W": "pilot estimates, used only to locate the stars and to estimate their reddening roughly",
}


def galaxy_reddening(R_V: float) -> Json:
    """Return the table of a galaxy's dust, which has its own mean R_V near the Milky Way's `R_V`."""
    own = {"normal": [R_V, GALAXY_R_V_SD], "low": R_V_RANGE[0], "high": R_V_RANGE[1]}
    return {"mean": {"normal": [0.2, 0.4]}, "scatter": {"normal": [0.1, 0.2], "low": 0.005}, "R_V": own}


def _bands_table(catalogue: Catalogue) -> Json:
    filters = {}
    for name, passband in catalogue.bands.items():
        filters[name] = passband.model_dump(exclude_defaults=True)
        if not np.isnan(errors := catalogue[f"{name}_err"]).all():
            (filters[name]["error"],) = rounded(np.nanmedian(errors))
    if np.isnan(catalogue.columns.get(EBV, np.nan)).all():
        return {"filters": filters, "EBV_floor": 0.0}
    errors = np.broadcast_to(catalogue.columns.get(f"{EBV}_err", np.nan), len(catalogue))[~np.isnan(catalogue[EBV])]
    errors = np.nan_to_num(errors, nan=ASSUMED_EBV_ERROR)
    return {"filters": filters, "EBV_error": rounded(np.median(errors))[0]}


def _add_campaign_dust(tables: Json, catalogue: Catalogue) -> None:
    """Give the campaigns common trends in their dust, which selection causes.

    Luminous and metal-rich stars are seen through more dust. Behind much of it, stars with a low R_V are found first.
    """
    campaigns = tables.get("campaigns", {})
    trends = {"period_slope": 0.7}  # the standard deviation of each key's prior
    if tables.get("likelihood") == "conditional":
        trends["R_V_slope"] = 0.1
        trends |= {"OH_slope": 0.7} if tables["relation"]["Z_W"] != 0 else {}
    if np.isin(catalogue["population"], list(campaigns)).sum() < _MIN_STARS_FOR_TRENDS:
        trends = {}
    for name, campaign in campaigns.items():
        first = next(iter(campaigns))
        campaign["reddening"] = {
            key: {"normal": [0, sd]} if name == first else f"{first}.{DUST_PARAMETERS[key][0]}"
            for key, sd in trends.items()
        }


def _add_galaxy_dust(tables: Json, usual_R_V: float) -> None:
    """Give each galaxy its own dust, which its overtones share. With no Milky Way stars, the first sets R_V itself."""
    anchors = tables.get("anchors", {})
    owners = [
        table for name, table in anchors.items() if name.removesuffix(OVERTONE_SUFFIX) not in anchors.keys() - {name}
    ]
    owners += [tables["ladder"]["hosts"]] if "ladder" in tables else []
    for number, table in enumerate(owners):
        table["reddening"] = galaxy_reddening(usual_R_V) | ({} if number or tables.get("campaigns") else {"R_V": None})
    for name, table in anchors.items():
        if "reddening" not in table:
            host = name.removesuffix(OVERTONE_SUFFIX)
            R_V = anchors[host]["reddening"]["R_V"] and f"{host}.R_V"
            table["reddening"] = {"mean": f"{host}.mu_EBV", "scatter": f"{host}.sigma_EBV", "R_V": R_V}


def _move_magnitude_cuts(tables: Json, catalogue: Catalogue, comments: dict[str, str]) -> None:
    """Move a forward model's cuts from mW to the band that most stars have, and to an optical one if there is a tie."""
    for name, campaign in tables.get("campaigns", {}).items():
        if (cut := campaign["cuts"].pop("mW_max", None)) is None:
            continue
        stars = catalogue.select(catalogue["population"] == name)
        candidates = [band for band in (*_SURVEY_BANDS, *catalogue.bands) if band in catalogue.bands]
        band = max(candidates, key=lambda band: np.sum(~np.isnan(stars[band])))
        bright, faintest = np.nanquantile(stars[band], [0.25, 1])
        campaign["cuts"][f"{band}_max"] = cut | {"at": {"uniform": rounded(bright - 3, faintest + 2)}}
        comments[f"campaigns.{name}.cuts.{band}_max"] = (
            "REVIEW: replace this cut's band and threshold by the survey's, if known"
        )


def _with_pilot_values(model: Model, catalogue: Catalogue) -> Model:
    """Return the model with pilot estimates as its fiducial relation, and as the `truth` of relation and colours."""
    assert model.bands
    estimates = pilot_estimates(model, for_model(catalogue, model, strict=False))
    values = {name: round(float(value), 3) for name, value in model.values(estimates).items()}
    names = [*model.coefficients, *model.colour_parameters]
    bands = model.bands
    colours = [bands.colour_name(key, band) for band in bands.filters if band != bands.reference_band for key in "Mb"]
    law = ["R_V", "R_V_shape", "infrared_slope", *(f"R_factor[{band}]" for band in bands.filters)]
    fiducial = {name: values[name] for name in RELATION.values()} | {
        "terms": {name: values[name] for name in colours + law}
    }
    return with_truths(model, {name: values[name] for name in names}).replace({"fiducial_relation": fiducial})


def with_bands(tables: Json, comments: dict[str, str], catalogue: Catalogue) -> tuple[Model, dict[str, str]]:
    """Return the model and the comments of a template, extended to the catalogue's bands."""
    comments = comments | _COMMENTS | {"relation.M_W": "the zero-point's prior is wide enough for any band [mag]"}
    tables["bands"] = _bands_table(catalogue)
    for name, prior in candle_of(catalogue).priors:
        if tables["relation"][name] != 0:
            tables["relation"][name] = {"normal": prior}
    _add_campaign_dust(tables, catalogue)
    _add_galaxy_dust(tables, USUAL_R_V)
    _move_magnitude_cuts(tables, catalogue, comments)
    return _with_pilot_values(load_model(tables), catalogue), comments
