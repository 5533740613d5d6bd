"""The template of a galaxy's table in a model file, from published values and the terms that its stars support."""

from collections.abc import Iterator

import numpy as np

from cepheid_sbi.data.galaxies import PLANE_SOURCE, PublishedGalaxy, lookup_galaxy
from cepheid_sbi.jobs.templates.terms import SINGLE_BAND_LEAK_PRIOR
from simulator.catalogue import Catalogue, candle_of, definition_of, stars_of
from simulator.components import metallicity
from simulator.components.reddening import has_reddening_term, single_band_warnings
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from validation.outcome import Json

FREE_MODULUS_SD = 3.0  # mag; the sd of an effectively flat prior on a distance modulus
DEFAULT_OH_ERR = 0.1  # dex; the default error of a galaxy-wide metallicity
_UNKNOWN_OH_PRIOR = [0.0, 0.3]
_MIN_STARS_OUTLIERS = 10
_MIN_STARS_TILT = 50
_OUTLIER_PRIORS = {
    "share": {"normal": [0, 0.15], "low": 0, "high": 0.45, "truth": 0.05},
    "scatter": {"normal": [0, 0.5], "low": 0.05, "truth": 0.4},
    "shift": {"normal": [0, 0.7]},
}


def published_FeH(catalogue: Catalogue, name: str) -> PublishedGalaxy | None:
    """Return a galaxy's published record if its [Fe/H] applies to these stars, which must be Cepheids, or else None."""
    return lookup_galaxy(name) if candle_of(catalogue).is_cepheid else None


def _metallicity_table(catalogue: Catalogue, name: str) -> Json:
    """Return a galaxy's metallicity keys.

    Individual metallicities are used if every star has one and they vary. Otherwise all share one value and error.
    """
    stars = stars_of(catalogue, name)
    measured = stars["OH"][~np.isnan(stars["OH"])]
    errors = stars.get("OH_err", np.full(1, np.nan))
    if len(measured) == len(stars["OH"]) and np.ptp(measured) > 0:
        is_noisy = not np.isnan(errors).all()
        mean, spread = metallicity.fit_population(measured, np.nan_to_num(errors), [])
        if not is_noisy:
            return {"metallicity": "exact", "mu_OH": round(mean, 3), "sigma_OH": round(spread, 3)}
        return {"mu_OH": {"normal": [round(mean, 3), 0.5]}, "sigma_OH": {"normal": [0, 0.3], "low": 0}}
    published = published_FeH(catalogue, name)
    error = published.FeH[1] if published else DEFAULT_OH_ERR
    if len(measured) and np.ptp(measured) == 0 and not np.isnan(errors).all():
        error = float(np.nanmedian(errors))
    if len(measured):
        prior = [round(float(measured.mean()), 4), error]
    else:
        above_iron = candle_of(catalogue).metallicity.OH_minus_FeH
        prior = [round(published.FeH[0] + above_iron, 3), error] if published else _UNKNOWN_OH_PRIOR
    return {"metallicity": "absent", "mu_OH": {"normal": prior}, "sigma_OH": 0.0}


def table_for(catalogue: Catalogue, name: str, pilot_modulus: float) -> Json:
    """Return a galaxy's table, without the error distribution `mW_err`. The modulus is free unless it is published."""
    stars = stars_of(catalogue, name)
    count = len(stars["mW"])
    table: Json = {
        "stars": count,
        "conditional": True,
        "modulus": {"normal": [round(pilot_modulus, 1), FREE_MODULUS_SD]},
        "sigma_int": {"normal": [0.1, 0.2], "low": 0.01, "truth": 0.1},
        "mu_logP": round(float(stars["logP"].mean()), 2),
        "sigma_logP": round(max(float(stars["logP"].std()), 0.05), 2),
        **_metallicity_table(catalogue, name),
    }
    if count >= _MIN_STARS_OUTLIERS and name not in catalogue.correlations:
        table["outliers"] = _OUTLIER_PRIORS
    if published := lookup_galaxy(name):
        table |= {"modulus": published.modulus, "modulus_err": published.modulus_err}
        table["shared_err"] = published.shared_err
        has_positions = np.isfinite(stars["l"] + stars["b"]).sum() >= _MIN_STARS_TILT
        if published.tilt and has_positions and candle_of(catalogue).thin_disc:
            table["tilt"] = published.tilt | {"scale": {"normal": [1, 0.5]}}
    return table


def with_overtones_tied(anchors: Json) -> Json:
    """Tie each galaxy's overtone population to that galaxy's distance modulus and galaxy-wide metallicity."""
    anchors = dict(anchors)
    for name, table in anchors.items():
        host = name.removesuffix(OVERTONE_SUFFIX)
        if host != name and host in anchors:
            table = {key: value for key, value in table.items() if key not in ("modulus_err", "shared_err", "tilt")}
            anchors[name] = table | {"modulus": f"{host}.mu"}
            if table.get("metallicity") == anchors[host].get("metallicity") == "absent":
                anchors[name]["mu_OH"] = f"{host}.mu_OH"
    return anchors


def with_dust_in_a_single_band(tables: Json, catalogue: Catalogue) -> Json:
    """Add [reddening] to a model of galaxies alone, if their magnitude is a single band and the table has E(B−V)."""
    is_reddened = np.nan_to_num(catalogue.columns.get("EBV", np.zeros(len(catalogue)))) != 0
    if (
        tables.get("campaigns")
        or "ladder" in tables
        or not (definition_of(catalogue).is_single_band and is_reddened.any())
    ):
        return tables
    measured = set(catalogue["population"][~np.isnan(catalogue["EBV"])].tolist())
    anchors = dict(tables["anchors"])
    for name in anchors:
        if (published := lookup_galaxy(name)) and published.EBV is not None:
            anchors[name] = anchors[name] | {"EBV": published.EBV}
    populations = [name for name, table in anchors.items() if name in measured or "EBV" in table]
    return tables | {
        "anchors": anchors,
        "reddening": {"leak": {"normal": list(SINGLE_BAND_LEAK_PRIOR)}, "populations": populations},
    }


def review_of_dust(catalogue: Catalogue, model: Model) -> str:
    """Return REVIEW comments on the galaxies whose single-band extinction the model does not correct."""
    doubts = single_band_warnings(catalogue, model)
    if model.ladder and definition_of(catalogue).is_single_band and not has_reddening_term(model, HOSTS):
        doubts.append(
            "Not all the ladder's galaxies have an E(B−V), so their single band must be corrected for extinction."
        )
    return "".join(f"\n## REVIEW: {' '.join(doubt.split())}\n" for doubt in doubts)


def comments_on(catalogue: Catalogue, name: str, table: Json) -> Iterator[tuple[str, str]]:
    """Yield (key, comment) for the keys of a galaxy's table."""
    published = lookup_galaxy(name)
    yield from ((key, "used only for mocks made without a catalogue") for key in ("mu_logP", "sigma_logP"))
    cut = f"cuts.{'BAND' if catalogue.bands else 'mW'}_max = {{ at = MAG, width = 0.1 }}"
    yield "stars", f"REVIEW: if this galaxy's faintest stars are missing, add {cut}"
    if isinstance(table["modulus"], str):
        yield "modulus", "these overtones share the distance modulus of their galaxy"
    elif published:
        yield "modulus", f"geometric distance modulus, from {published.source} [mag]"
    else:
        yield "modulus", "free distance modulus; for a geometric distance, put its value here and add modulus_err [mag]"
    if "tilt" in table:
        yield "tilt.inclination", f"inclination of the galaxy's plane, from {PLANE_SOURCE} [deg]"
        yield "tilt.scale", "REVIEW: factor on the tilt; about 1, or 0 if the magnitudes are already corrected for it"
    if table.get("metallicity") == "absent" and not isinstance(table["mu_OH"], str):
        origin = published.FeH_source if published and published_FeH(catalogue, name) else "a default guess"
        origin = origin if np.isnan(stars_of(catalogue, name)["OH"]).all() else "the catalogue"
        label = candle_of(catalogue).metallicity.label
        yield "mu_OH", f"REVIEW: the galaxy-wide {label} and its error, which all the stars share; from {origin}"
