"""Models that the presets do not cover."""

from simulator.model.file import load_model


def c27_with(**changes):
    return load_model("mw").replace({"campaigns": {"C22": False, "C27": changes}})


def c22_with(**changes):
    return load_model("mw").replace({"campaigns": {"C27": False, "C22": changes}})


def quick():
    """One campaign without cuts, and five free parameters: it compiles and samples in a few seconds."""
    return c27_with(cuts=False, mu_logP=0.75, sigma_logP=0.2, mu_OH=0.1, sigma_OH=0.15)


def inferred(low, high):
    return {"uniform": [low, high]}


VARIANTS = {
    "sharp": c22_with(
        cuts={"mW_max": {"at": 7.0, "width": 0}, "parallax_min": {"at": 0.3, "width": 0}, "logP_min": {"width": 0}}
    ),
    "upper": c22_with(
        cuts={"logP_min": False, "logP_max": {"at": 1.0, "width": 0.05}, "parallax_max": {"at": 0.6, "width": 0.1}}
    ),
    "two-sided": c22_with(
        cuts={"mW_min": {"at": inferred(4, 5), "width": 0.3}, "logP_max": {"at": inferred(1.2, 1.4), "width": 0.05}}
    ),
    "bright": c22_with(cuts={"mW_min": {"at": inferred(3, 5), "width": 0.3}}),
    "periods": c22_with(cuts={"logP_max": {"at": inferred(1.3, 1.6), "width": 0.05}}),
    "widths": c27_with(
        cuts={"mW_min": {"at": 4.5, "width": inferred(0.1, 0.5)}, "parallax_min": {"width": inferred(0.03, 0.1)}}
    ),
    "no-positions": c22_with().replace({"galaxy": {"use_positions": False}}),
    "no-metallicity": c22_with(metallicity="absent", mu_OH=0.1, sigma_OH=0.2),
    "faint": c22_with(
        distance=[0.3, 20],
        parallax_err={"median": 0.02, "spread": 0.6, "slope": 0.2, "knee": 8},
        cuts={"parallax_min": False, "mW_max": {"at": 11.0}},
    ),
}


def without_gaia_terms(model):
    """A proposed model without its terms in G and BP − RP, and without the reddening's curvature."""
    changes = {"terms": False}
    if model.sky_errors:
        changes["sky_errors"] = {"magnitude": None, "decorrelation": None, "modes": 40}
    if model.reddening:
        changes["reddening"] = {"curvature": None}
        changes["fiducial_relation"] = {"terms": False}
        leak = {"fiducial_relation": {"terms": {"leak": model.fiducial_relation.terms["leak"]}}}
        return model.replace(changes).replace(leak)
    return model.replace(changes)
