"""The template of a conditional model, for an unknown selection function, with the terms that the sample supports."""

import numpy as np

from cepheid_sbi.data.galaxies import lookup_galaxy
from cepheid_sbi.jobs.templates import forward, systematics
from cepheid_sbi.jobs.templates.forward import rounded
from cepheid_sbi.jobs.templates.terms import curvature_prior, measurable_reddening
from cepheid_sbi.reading import clusters
from cepheid_sbi.reading.quantities.hints.gaia_release import DR4
from cepheid_sbi.reading.quantities.modes import is_fundamental, split_by_mode
from cepheid_sbi.reading.quantities.spellings import FIRST_OVERTONE
from simulator import physics
from simulator.catalogue import Catalogue, candle_of, stars_of
from simulator.components import density, metallicity
from simulator.components.fitted_prior import MIN_STARS_TO_FIT
from simulator.components.line import line_of
from simulator.components.reddening import measured_reddening
from simulator.model.schema import SHARED
from simulator.model.sections import Galaxy
from simulator.model.terms.reddening import CURVATURE, LEAK
from simulator.pilot.estimates import pilot_relation
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from validation.outcome import Json

# The minimum number of Milky Way stars that can constrain each part of the model.
_MIN_STARS_GRADIENT = 30
_MIN_STARS_PERIOD_SLOPE = 30
_MIN_STARS_F_PARALLAX = 30
_MIN_STARS_OUTLIERS = 50
_MIN_STARS_SKY_ERRORS = 50
_MIN_STARS_OVERTONE_RELATION = 10
_MAX_WITHOUT_POSITION = 0.1  # up to this fraction, stars without a position are dropped so that positions can be used
_COMMENTS = {
    "likelihood": "models each parallax given the star's photometry, so selection on anything but parallax cancels",
    "distance_density": (
        "REVIEW: the distance prior: from the 'sample', from the 'galaxy' model, 'fitted' to a large sample, or "
        "'flat' in ln d; the fit tests the sensitivity to this choice"
    ),
    "relation.M_W": (
        "REVIEW: the zero-point's prior is wide enough for any band; "
        "each 'truth' is a pilot estimate, used only for mocks [mag]"
    ),
    "relation.parallax_offset": "REVIEW: this prior is wide enough for both raw and corrected Gaia parallaxes [µas]",
    "sky_errors.covariance": (
        "REVIEW: the angular covariance of Gaia DR3 parallaxes; "
        "remove this table if the parallaxes are not Gaia's for individual stars"
    ),
    "fiducial_relation.M_W": "a pilot estimate of the zero-point, used only to locate the stars in the Galaxy [mag]",
    "reddening.leak": "residual extinction coefficient: the extinction left in the magnitude [mag per unit E(B−V)]",
    "reddening.curvature": (
        "REVIEW: coefficient of E(B−V)², since extinction in a wide band is not linear; "
        "the prior is computed from the passbands [mag/mag²]"
    ),
    "overtones.relation": (
        "REVIEW: first overtones have their 'own' relation, or their periods are 'converted' to the fundamental mode"
    ),
}
_DR4_COMMENTS = {
    "sky_errors.covariance": (
        "REVIEW: the angular covariance of Gaia DR3 parallaxes, "
        "but these parallaxes look like DR4's, whose covariance differs; a fit warns of this"
    ),
}
_CLUSTER_COMMENT = (
    "REVIEW: offset of the cluster parallaxes; "
    "remove this table if the parallaxes are of individual Cepheids, and not of their clusters [µas]"
)
_CAMPAIGN_COMMENTS = {
    "stars": "REVIEW: if the sample was cut on parallax, add cuts.parallax_min or cuts.fractional_parallax_error_max",
    **dict.fromkeys(("distance", "mu_logP", "sigma_logP"), "used only for mocks made without a catalogue"),
}


def proposal(catalogue: Catalogue) -> tuple[Json, dict[str, str]]:
    """Return the tables of a conditional model file, and the comments to write beside its keys."""
    catalogue = clusters.with_cluster_populations(catalogue, _new_cluster_populations(catalogue))
    has_modes = "mode" in catalogue.columns and not is_fundamental(catalogue).all()
    candle = candle_of(catalogue)
    if has_modes:
        is_overtone = (catalogue["mode"] == FIRST_OVERTONE) & bool(candle.first_overtone)
        names = np.unique(catalogue["population"][is_overtone]).tolist()
        catalogue = split_by_mode(catalogue, [name.removesuffix(OVERTONE_SUFFIX) + OVERTONE_SUFFIX for name in names])
    tables, comments = forward.proposal(catalogue)
    if not tables["campaigns"]:
        return _galaxies_only_tables(tables), comments | {
            "relation.M_W": "REVIEW: the zero-point's prior is wide enough for any band [mag]"
        }
    cluster_campaigns = [name for name in tables["campaigns"] if _is_cluster_population(catalogue, name)]
    field_campaigns = [name for name in tables["campaigns"] if name not in cluster_campaigns]
    stars = catalogue.select(np.isin(catalogue["population"], field_campaigns or cluster_campaigns))
    has_positions = np.isnan(stars["l"] + stars["b"]).mean() <= _MAX_WITHOUT_POSITION
    in_the_disc = bool(has_positions) and candle.thin_disc
    tables["likelihood"] = "conditional"
    is_large = bool(field_campaigns and has_positions) and len(stars) >= MIN_STARS_TO_FIT
    tables["distance_density"] = "fitted" if is_large and not candle.thin_disc else candle.distance_density
    tables["galaxy"] |= {"use_positions": bool(has_positions), "warp": {} if in_the_disc else None}
    tables |= _relation_tables(stars, has_modes, catalogue)
    if not forward.measures_metallicity(catalogue):
        tables["relation"]["Z_W"] = 0.0
    if field_campaigns and len(stars) >= _MIN_STARS_F_PARALLAX:
        tables["relation"]["f_parallax"] = {"normal": [1.2, 0.5], "low": 0.5}
    if field_campaigns and len(stars) >= _MIN_STARS_OUTLIERS:
        scatter = {"normal": [0.5, 0.4], "low": 0.2, "truth": 0.5}
        tables["outliers"] = {"share": {"uniform": [0, 0.3], "truth": 0.05}, "scatter": scatter}
    if field_campaigns and has_positions and len(stars) >= _MIN_STARS_SKY_ERRORS:
        tables["sky_errors"] = {}
    for name, campaign in tables["campaigns"].items():
        logP = stars_of(catalogue, name)["logP"]
        campaign |= dict(zip(("mu_logP", "sigma_logP"), rounded(logP.mean(), max(logP.std(), 0.05)), strict=True))
        campaign |= {
            "cuts": dict(catalogue.parallax_cuts),
            "sigma_int": {"normal": [0.1, 0.2], "low": 0.01, "truth": 0.1},
        }
        comments |= {f"campaigns.{name}.{key}": text for key, text in _CAMPAIGN_COMMENTS.items()}
    _add_metallicity_trends(tables, stars, in_the_disc, field_campaigns or cluster_campaigns)
    systematics.add_error_factor(tables, stars, field_campaigns or cluster_campaigns)
    comments |= systematics.comments_on_metallicities(tables) | systematics.add_gaia_terms(
        tables, catalogue, field_campaigns
    )
    _add_clusters(tables, catalogue, cluster_campaigns)
    _add_reddened_galaxies(tables, catalogue)
    comments |= {f"campaigns.{name}.clusters.parallax_offset": _CLUSTER_COMMENT for name in cluster_campaigns}
    return tables, comments | _COMMENTS | (_DR4_COMMENTS if catalogue._gaia_release == DR4 else {})


def _galaxies_only_tables(tables: Json) -> Json:
    """Return the tables for a catalogue with no Milky Way stars: the candle's priors, and no parallax offset."""
    priors = tables["candle"].priors
    relation = tables["relation"] | {
        "M_W": {"normal": priors.M_W},
        "b_W": {"normal": priors.b_W},
        "parallax_offset": 0.0,
    }
    return tables | {"relation": relation}


def _new_cluster_populations(catalogue: Catalogue) -> list[str]:
    """Return a cluster population's name for each population that mixes field stars with cluster-parallax stars."""
    in_cluster = clusters.cluster_names(catalogue) != ""
    mixed = [name for name in catalogue.counts if 0 < in_cluster[catalogue["population"] == name].mean() < 1]
    sharing = [name for name in mixed if clusters.shares_parallaxes(catalogue.select(catalogue["population"] == name))]
    return [name + clusters.SUFFIX for name in sharing]


def _is_cluster_population(catalogue: Catalogue, name: str) -> bool:
    """Return whether a population is named or labelled as cluster members, and its parallaxes do not contradict it."""
    stars = catalogue.select(catalogue["population"] == name)
    is_labelled = "cluster" in name.lower() or bool(np.all(clusters.cluster_names(stars) != ""))
    return is_labelled and clusters.shares_parallaxes(stars) is not False


def _add_clusters(tables: Json, catalogue: Catalogue, names: list[str]) -> None:
    """Mark the campaigns `names` as clusters, which share one parallax offset and have no cuts."""
    for name in names:
        offset = {"normal": [0, 10]} if name == names[0] else f"{names[0]}.parallax_offset"
        campaign = tables["campaigns"][name]
        campaign |= {"clusters": {"parallax_offset": offset}, "cuts": {}}
        if "OH_gradient" not in campaign and campaign.get("metallicity") != "absent":
            campaign |= {"OH_gradient": 0.0} if np.isnan(stars_of(catalogue, name)["OH"]).any() else {}
    if names and len(names) == len(tables["campaigns"]):
        tables["relation"]["parallax_offset"] = 0.0


def _add_reddened_galaxies(tables: Json, catalogue: Catalogue) -> None:
    """Extend [reddening] to the galaxies whose E(B−V) is published or can be measured from their stars."""
    if "reddening" not in tables:
        return
    reddened = []
    for name, anchor in tables["anchors"].items():
        stars = catalogue.select(catalogue["population"] == name)
        if (published := lookup_galaxy(name)) and published.EBV is not None:
            anchor["EBV"] = published.EBV
        if "EBV" in anchor or not np.isnan(measured_reddening(stars, _from_pivot(stars)).value).all():
            reddened.append(name)
    if reddened:
        tables["reddening"]["populations"] = [*tables["campaigns"], *reddened]


def _from_pivot(stars: Catalogue) -> np.ndarray:
    """Return each star's log P minus the pivot, with overtone periods converted to the fundamental mode."""
    overtone = np.char.endswith(stars["population"], OVERTONE_SUFFIX)
    converted, unconverted = (
        line_of(candle_of(stars), is_overtone).from_pivot(stars["logP"]) for is_overtone in (True, False)
    )
    return np.asarray(np.where(overtone, converted, unconverted))


def _relation_tables(stars: Catalogue, has_modes: bool, catalogue: Catalogue) -> Json:
    """Return the relation, fiducial relation, reddening and overtone tables, from a pilot fit to Milky Way `stars`."""
    reddening = measurable_reddening(stars, _from_pivot(stars))
    candle = candle_of(stars)
    curvature = curvature_prior(stars)
    curvature_term = curvature.mean * reddening[0] ** 2 if reddening and curvature else 0.0
    columns = {**stars.columns, "logP": _from_pivot(stars) + candle.pivot, "mW": stars["mW"] - curvature_term}
    pilot = pilot_relation(candle, columns, {LEAK: reddening} if reddening else {})
    M_W, b_W, Z_W, offset = rounded(*(pilot[name] for name in SHARED))
    relation = {name: {"normal": prior, "truth": rounded(pilot[name])[0]} for name, prior in candle.priors}
    tables: Json = {"fiducial_relation": {"M_W": M_W, "b_W": b_W, "Z_W": Z_W}}
    if reddening:
        (leak,) = rounded(pilot[LEAK])
        tables["reddening"] = {"leak": {"normal": list(reddening[1]), "truth": leak}}
        tables["fiducial_relation"]["terms"] = {LEAK: leak}
        if curvature:
            tables["reddening"]["curvature"] = {"normal": list(curvature), "truth": curvature.mean}
            tables["fiducial_relation"]["terms"][CURVATURE] = curvature.mean
    tables["relation"] = relation | {"parallax_offset": {"normal": [0, 100], "truth": offset}}
    overtones = int(np.char.endswith(catalogue["population"], OVERTONE_SUFFIX).sum())
    if not (mode := candle.first_overtone):
        return tables
    if mode.relation == "own" and min(overtones, len(catalogue) - overtones) >= _MIN_STARS_OVERTONE_RELATION:
        at_the_pivot, slope = rounded(M_W + b_W * line_of(candle, True).from_pivot(candle.pivot), b_W * mode.stretch)
        overtone_priors = {"M_W": relation["M_W"] | {"truth": at_the_pivot}, "b_W": relation["b_W"] | {"truth": slope}}
        tables["overtones"] = {"relation": "own", **overtone_priors}
    elif overtones or has_modes:
        tables["overtones"] = {"relation": "converted"}
    return tables


def _fiducial_radii(tables: Json, stars: Catalogue) -> np.ndarray:
    """Return each star's R − R_sun in kpc, by the fiducial relation."""
    fiducial = tables["fiducial_relation"]
    absolute = fiducial["M_W"] + fiducial["b_W"] * _from_pivot(stars)
    if "reddening" in tables and (reddening := measurable_reddening(stars, _from_pivot(stars))):
        absolute += fiducial["terms"][LEAK] * reddening[0] + fiducial["terms"].get(CURVATURE, 0.0) * reddening[0] ** 2
    ln_distance = physics.ln_distance_of(stars["mW"] - absolute)
    return density.approximate_beyond_sun(Galaxy(), ln_distance, stars["l"], stars["b"], fiducial["Z_W"])


def _period_slope_prior(stars: Catalogue) -> tuple[float, float]:
    """Return the mean and sd of the metallicity's slope in log P, in dex/dex, which is far steeper for old stars.

    A needlessly wide prior would train a network on stars whose metallicity and period cannot be told apart.
    """
    return 0, 0.3 if candle_of(stars).thin_disc else 5


def _metallicity_errors(stars: Catalogue) -> np.ndarray:
    return np.nan_to_num(stars.columns.get("OH_err", np.nan), nan=0.06)


def _add_metallicity_trends(tables: Json, stars: Catalogue, in_the_disc: bool, names: list[str]) -> None:
    """Give all the campaigns, which lie in one Galaxy, the same trends of metallicity with radius and with period."""
    known = ~np.isnan(stars["OH"] + stars["l"] + stars["b"])
    if not (in_the_disc and known.sum() >= _MIN_STARS_GRADIENT and np.ptp(stars["OH"][known]) > 0):
        noisy = [name for name in names if "metallicity" not in tables["campaigns"][name]]
        for name in noisy if np.isnan(stars["OH"]).any() else ():
            tables["campaigns"][name]["OH_gradient"] = 0.0  # a gradient of 0 keeps stars without a metallicity
        _add_period_slope(tables, stars, noisy)
        return
    stars = stars.select(known)
    regressors = [_fiducial_radii(tables, stars), _from_pivot(stars)]
    fitted = metallicity.fit_population(stars["OH"], _metallicity_errors(stars), regressors)
    mean, gradient, period_slope, spread = rounded(*fitted)
    trends: Json = {
        "mu_OH": {"normal": [0, 0.5], "truth": mean},
        "sigma_OH": {"normal": [0, 0.3], "low": 0, "truth": spread},
        "OH_gradient": {"normal": [0, 0.1], "truth": gradient},
        "OH_period_slope": {"normal": _period_slope_prior(stars), "truth": period_slope},
    }
    systematics.set_in_common(tables, names, trends)


def _add_period_slope(tables: Json, stars: Catalogue, names: list[str]) -> None:
    """Give the campaigns one slope of metallicity in log P. Each keeps its own mean, which is then at the pivot."""
    stars = stars.select(np.isin(stars["population"], names) & ~np.isnan(stars["OH"]))
    if len(stars) < _MIN_STARS_PERIOD_SLOPE:
        return
    members = [1.0 * (stars["population"] == name) for name in names]
    regressors = [_from_pivot(stars), *members[1:]]
    mean, slope, *differences, _ = metallicity.fit_population(stars["OH"], _metallicity_errors(stars), regressors)
    for name, difference in zip(names, [0.0, *differences], strict=True):
        prior = tables["campaigns"][name]["mu_OH"]
        (prior["truth"],) = rounded(np.clip(mean + difference, *prior["uniform"]))
    systematics.set_in_common(
        tables, names, {"OH_period_slope": {"normal": _period_slope_prior(stars), "truth": rounded(slope)[0]}}
    )
