"""Draws each Milky Way star's distance after the fit, from its posterior conditional on the parameters."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table, vstack

from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.reading import real_sample
from cepheid_sbi.reading.quantities.modes import is_fundamental
from simulator.catalogue import Catalogue
from simulator.components.bands import reddening_columns, some_draws, stars_with_colours
from simulator.physics import LN_DISTANCE_PER_MAG, distance_modulus
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from validation.outcome import Json
from validation.published.paper import sh0es_modulus


def _sh0es_moduli(exact: ExactAnalysis, stars: Catalogue) -> np.ndarray:
    """Return each star's distance modulus by the SH0ES relation, or NaN unless it is an H-band fundamental Cepheid."""
    agreement = real_sample.agreement(exact.catalogue)
    is_paper_mock = bool(stars.truth) and not stars.band
    same_band = agreement == "same" or (agreement == "unknown" and (stars.band == "H" or is_paper_mock))
    applies = (same_band and not exact.model.bands and exact.model.candle.is_cepheid) & ~np.char.endswith(
        stars["population"], OVERTONE_SUFFIX
    )
    if "mode" in stars.columns:
        applies &= is_fundamental(stars)
    return np.where(applies, sh0es_modulus(dict(stars.columns)), np.nan)


def distance_table(exact: ExactAnalysis, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Table | None:
    """Return a table of each star's posterior distance [kpc] and modulus [mag].

    The chi2 and linearised likelihoods have no distances, and give None.
    """
    likelihood = exact.likelihood
    data = exact.data
    catalogue = exact.catalogue
    if not likelihood.with_distances:
        return None
    count = int(np.clip(1_000_000 // len(catalogue), 100, 1000))
    rows = rng.integers(len(next(iter(draws.values()))), size=count)
    parts = []
    for name, (distance, outlier_probability) in likelihood.draw_distances(
        {k: v[rows] for k, v in draws.items()}, data, rng
    ).items():
        stars = catalogue.select(catalogue["population"] == name)
        (low, median, high) = np.quantile(distance, [0.16, 0.5, 0.84], axis=0)
        columns = {"distance": median, "distance_q16": low, "distance_q84": high}
        ln_distance = np.log(distance, out=distance)  # in place, since the draws of very many stars fill the memory
        columns["modulus"] = distance_modulus(ln_distance.mean(axis=0))
        columns["modulus_err"] = ln_distance.std(axis=0) / LN_DISTANCE_PER_MAG
        columns["sh0es_residual"] = columns["modulus"] - _sh0es_moduli(exact, stars)
        units = {key: "kpc" if key.startswith("distance") else "mag" for key in columns}
        if exact.model.outliers:  # which clusters do not have
            columns["outlier_probability"] = outlier_probability * (not exact.model.has_clusters(name))
        if exact.model.bands:
            ((_, photometry, prepared),) = stars_with_colours(exact.model, stars)
            columns |= reddening_columns(photometry, prepared, some_draws(exact.model, draws))
            units |= {"EBV": "mag", "EBV_err": "mag"}
        parts.append(Table({"name": stars["name"], "population": stars["population"], **columns}, units=units))
    return vstack(parts)


def residual_summary(distances: Table | None) -> Json:
    """Return each campaign's mean and standard deviation of the posterior moduli minus the SH0ES moduli [mag]."""
    if distances is None or np.isnan(distances["sh0es_residual"]).all():
        return {}
    by_campaign = {
        name: distances["sh0es_residual"][distances["population"] == name]
        for name in dict.fromkeys(distances["population"][~np.isnan(distances["sh0es_residual"])])
    }
    return {
        "distance_residuals": {name: {"mean": np.nanmean(r), "sd": np.nanstd(r)} for name, r in by_campaign.items()}
    }
