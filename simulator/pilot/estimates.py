"""Pilot estimates of one catalogue's parameters, for a sampler's start and for a proposed model's fiducial values."""

from collections.abc import Mapping

import numpy as np

from simulator.catalogue import UNITS, Catalogue, Stars, catalogue_of
from simulator.design import batch_of, make_design
from simulator.model.candles import Candle
from simulator.model.description import Model, build_model
from simulator.pilot.colours import ColourFit
from simulator.pilot.fit import PilotFit


def needs_pilot_estimates(model: Model) -> bool:
    """Return whether a search from the priors' medians could end in a false mode, such as one of outliers alone."""
    has_free_or_mixed_anchors = not all(anchor.is_gaussian and anchor.is_measured for anchor in model.anchors.values())
    has_non_gaussian_ladder = model.ladder and (model.ladder.light_curves or not model.ladder.hosts.is_gaussian)
    has_mixtures = model.outliers or model.bands
    return bool(
        model.likelihood == "conditional" or has_mixtures or has_free_or_mixed_anchors or has_non_gaussian_ladder
    )


def pilot_estimates(model: Model, catalogue: Catalogue) -> dict[str, float]:
    """Return an estimate of each parameter of the pilot fit, under a flat distance prior and without sky errors."""
    changes = {"likelihood": "conditional", "distance_density": "flat", "sky_errors": None}
    model = model.replace(changes).without_truths()
    design = make_design(model, catalogue)
    batch = batch_of(catalogue, design)
    estimates: dict[str, np.ndarray] = {}
    with np.errstate(all="ignore"):  # the fit's checks, and not its start, report a catalogue that defies the model
        if model.bands:
            colours = ColourFit(model, design, batch)
            batch, estimates = colours.with_columns(batch), colours.group.values
        estimates |= PilotFit(model, design, batch, fast=True).estimates
    return {name: value.item() for name, value in estimates.items() if np.isfinite(value)}


def pilot_relation(
    candle: Candle, stars: Stars, terms: Mapping[str, tuple[np.ndarray, tuple[float, float]]]
) -> dict[str, float]:
    """Estimate a relation and the parallax offset from fundamental-mode `stars`, before there is a model of them.

    The metallicities are taken as exact, and the zero-point refers to the pivot's value of [Fe/H]. `terms` gives the
    column and the normal prior of each further coefficient.
    """
    typical = candle.typical
    priors = {
        "M_W": (typical.M_W, 3.0),
        "b_W": (typical.b_W, 1.0),
        "Z_W": (typical.Z_W, 0.3),
        "parallax_offset": (0, 100),
    }
    unused = {"stars": 1, "distance": [0.01, 100], "mW_err": {"median": 0.1}, "parallax_err": {"median": 0.1}}
    campaign = unused | dict.fromkeys(("mu_logP", "sigma_logP", "mu_OH", "sigma_OH"), 1.0)
    tables = {
        "candle": candle,
        "relation": {name: {"normal": prior} for name, prior in priors.items()},
        "terms": {name: {"column": name, "coefficient": {"normal": prior}} for name, (_, prior) in terms.items()},
        "outliers": {"share": 0.05, "scatter": 0.6},
        "campaigns": {"stars": campaign | {"metallicity": "exact", "sigma_int": 0.15}},
    }
    columns = {key: stars[key] for key in UNITS} | {name: column for name, (column, _) in terms.items()}
    columns["OH"] = np.nan_to_num(stars["OH"] - candle.metallicity.above_FeH)
    return pilot_estimates(build_model(tables), catalogue_of({"stars": columns}))
