"""The template of a forward model, with its prior ranges and selection cuts guessed from the catalogue."""

import numpy as np

from cepheid_sbi.data import sh0es
from cepheid_sbi.jobs.templates import galaxies
from simulator.catalogue import Catalogue, Stars, candle_of, stars_of
from simulator.components.line import line_of
from simulator.model.candles import Candle
from simulator.model.file import load_model
from simulator.physics import distance_modulus, ln_distance_of
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from validation.outcome import Json

_MAX_MILKY_WAY_DISTANCE = 35.0  # kpc
_CAMPAIGN_COMMENTS = {
    "distance": "REVIEW: this range must enclose the nearest and farthest stars that could have been selected [kpc]",
    "cuts.mW_max": "REVIEW: a soft magnitude limit, inferred in the fit; replace it by the survey's limit if known",
    "cuts.parallax_min": "REVIEW: a soft lower limit on parallax, whose threshold is inferred in the fit",
    "cuts.logP_min": "REVIEW: a lower limit on log P, proposed because the period distribution seems truncated here",
    "metallicity": "REVIEW: [O/H] is 'noisy', 'exact' or 'absent'; if absent, mu_OH and sigma_OH are assumptions",
}


def rounded(*values: float) -> list[float]:
    """Round each value to three significant figures."""
    return [float(f"{value:.3g}") for value in values]


def _error_distribution(errors: np.ndarray) -> dict[str, float]:
    """Return the median and the sd of the logarithm (at most 3) of a log-normal distribution of errors."""
    return dict(
        zip(("median", "spread"), rounded(np.median(errors), min(np.log(errors).std().round(2), 3)), strict=True)
    )


def _range_around(middle: float) -> list[float]:
    return rounded(middle - 1.5, middle + 1.5)


def _population_table(stars: Stars, candle: Candle) -> Json:
    """Return a campaign's priors on scatter, period and metallicity, with a cut if the periods look truncated."""
    logP = stars["logP"]
    metals = stars["OH"][~np.isnan(stars["OH"])]
    periods, metallicities = (
        ([-0.5, 2.0], [-1, 0.6]) if candle.is_cepheid else (_range_around(candle.pivot), _range_around(0.0))
    )
    table: Json = {
        "stars": len(logP),
        "sigma_int": {"normal": [0.08, 0.1], "low": 0.01},
        "mu_logP": {"uniform": periods, "truth": rounded(logP.mean())[0]},
        "sigma_logP": {"normal": [0.3, 0.3], "low": 0.05},
        "mu_OH": {"uniform": metallicities, "truth": rounded(metals.mean())[0] if len(metals) else None},
        "sigma_OH": {"normal": [0, 0.3 if candle.thin_disc else 1.0], "low": 0},
        "mW_err": _error_distribution(stars["mW_err"]),
        "cuts": {},
    }
    if not len(metals):
        table |= {"metallicity": "absent", "mu_OH": 0.0, "sigma_OH": 0.0}
    elif np.ptp(metals) == 0:
        table |= {"metallicity": "exact", "mu_OH": float(metals[0]), "sigma_OH": 0.0}
    if len(logP) >= 15 and logP.mean() - logP.min() < 1.6 * logP.std():
        table["cuts"]["logP_min"] = {"at": float(np.floor(100 * logP.min()) / 100), "width": 0.01}
    return table


def _campaign_table(stars: Stars, photometric: np.ndarray, candle: Candle) -> Json:
    """Return a campaign's table, with distance limits and cuts guessed from its `photometric` distances [kpc]."""
    table = _population_table(stars, candle)
    parallax = stars["parallax"]
    error = stars["parallax_err"]
    nearest = 1 / np.max(np.abs(parallax) + 3 * error)
    farthest = min(np.quantile(photometric, 0.995), 60)
    table |= {"distance": rounded(nearest / 2, 1.6 * max(farthest, 1 / np.min(np.abs(parallax) + 3 * error)))}
    table["parallax_err"] = _error_distribution(error)
    middle, faintest = np.quantile(stars["mW"], [0.25, 1])
    table["cuts"]["mW_max"] = {"at": {"uniform": rounded(middle - 3, faintest + 2)}, "width": {"uniform": [0.2, 2.5]}}
    if np.min(parallax / error) > 5:
        low, high, width = rounded(parallax.min() / 3, np.median(parallax), parallax.min() / 4)
        table["cuts"]["parallax_min"] = {"at": {"uniform": [low, high]}, "width": width}
    return table


def _is_another_galaxy(stars: Stars, photometric: np.ndarray) -> bool:
    """Return whether stars are extragalactic despite having parallaxes, as in Gaia's Magellanic Clouds (all noise)."""
    return bool(np.median(photometric) > _MAX_MILKY_WAY_DISTANCE and np.median(stars["parallax"]) < 0.1)


def measures_metallicity(catalogue: Catalogue) -> bool:
    """Return whether any metallicity is known, from the catalogue or from a galaxy's published value."""
    is_published = any(galaxies.published_FeH(catalogue, name) for name in catalogue.counts)
    return is_published or not np.isnan(catalogue["OH"]).all()


def proposal(catalogue: Catalogue) -> tuple[Json, dict[str, str]]:
    """Return the tables of a forward model file, and the comments to write beside its keys."""
    paper = load_model("mw")
    relation: Json = {name: {"normal": prior.normal} for name, prior in paper.parameters.items() if "." not in name}
    candle = candle_of(catalogue)
    typical = paper.values({}) if candle.is_cepheid else dict(candle.typical)
    if not candle.is_cepheid:
        relation |= {name: {"normal": prior, "truth": typical[name]} for name, prior in candle.priors}
    if not measures_metallicity(catalogue):
        relation["Z_W"] = 0.0
    tables: Json = {
        "description": "Proposed from a catalogue",
        "relation": relation,
        "campaigns": {},
        "anchors": {},
        "candle": candle,
        "galaxy": {"geometry": "disc" if candle.thin_disc else "volume"},
    }
    real_anchors = sh0es.populations_in(catalogue) & set(sh0es.ANCHORS)
    for name in catalogue.counts:
        stars = stars_of(catalogue, name)
        photometric = np.exp(ln_distance_of(stars["mW"] - line_of(candle).at(typical, stars["logP"])))
        if name in real_anchors:
            tables["anchors"][name] = load_model("baseline").anchors[name].model_dump(exclude_none=True)
            tables["anchors"][name]["stars"] = len(photometric)
        elif np.isnan(stars["parallax"]).all() or _is_another_galaxy(stars, photometric):
            modulus = float(np.median(distance_modulus(np.log(photometric))))
            errors = {"mW_err": _error_distribution(stars["mW_err"])}
            tables["anchors"][name] = galaxies.table_for(catalogue, name, modulus) | errors
        else:
            tables["campaigns"][name] = _campaign_table(stars, photometric, candle)
            tables["campaigns"][name]["cuts"] |= catalogue.parallax_cuts
            if np.isnan(stars["l"] + stars["b"]).any():
                tables["galaxy"]["use_positions"] = False
    if any(name.endswith(OVERTONE_SUFFIX) for name in catalogue.counts):
        tables["overtones"] = {"relation": "converted"}
    tables["anchors"] = galaxies.with_overtones_tied(tables["anchors"])
    comments = {
        f"campaigns.{name}.{key}": text for name in tables["campaigns"] for key, text in _CAMPAIGN_COMMENTS.items()
    }
    for name in tables["anchors"].keys() - real_anchors:
        galaxy_comments = galaxies.comments_on(catalogue, name, tables["anchors"][name])
        comments |= {f"anchors.{name}.{key}": text for key, text in galaxy_comments}
    for name in tables["campaigns"]:
        comments |= {
            f"campaigns.{name}.cuts.{key}": "this cut was applied when the catalogue was read"
            for key in catalogue.parallax_cuts
        }
    if candle.is_cepheid:
        comments["relation.M_W"] = (
            "REVIEW: the relation's four priors are those of Stiskalek et al. (2026), "
            "for the HST H-band Wesenheit magnitude"
        )
    return tables, comments
