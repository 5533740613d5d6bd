"""Every value of every option of the model file, found by walking its schema, each as a model that uses it.

A choice between words, or a switch, gives its cases by itself. Any other option that is off by default needs an
entry in EXAMPLES, and `options` fails until it has one.
"""

from typing import Literal, get_args, get_origin

from simulator.model.description import Model, overlay
from simulator.model.file import load_model
from simulator.model.populations import Anchor, Campaign
from simulator.model.priors import FileTable, Prior
from tests.support.models import inferred

_CAMPAIGN = load_model("mw").campaigns["C22"].model_dump(exclude_none=True) | {"distance": [0.1, 30.0]}
_LITERAL = load_model("mw-literal-cuts").model_dump(include={"dust", "colour", "fiducial_relation"}, exclude_none=True)
_OVERTONES = {"campaigns": {"C22_1O": overlay(_CAMPAIGN, {"mu_logP": inferred(0.3, 0.7), "cuts": {"logP_min": False}})}}
_NO_PARALLAX_CUT = {"campaigns": {"C22": {"cuts": {"parallax_min": False}}}}
BASE = load_model("c22").replace(
    {
        "campaigns": {"C22": _CAMPAIGN | {"sigma_OH": {"uniform": [0.1, 0.5]}}},
        "anchors": {"LMC": False, "N4258": {"sigma_OH": inferred(0.1, 0.5), "mW_err": {"median": 0.15, "spread": 0.1}}},
    }
)
_THRESHOLDS = {  # a lower and an upper one, each of which cuts into BASE's stars, and a width
    "mW": (5.0, 7.5, 0.3),
    "parallax": (0.3, 0.7, 0.03),
    "logP": (0.9, 1.3, 0.03),
    "extinction": (0.2, 0.5, 0.1),
    "V": (8, 12, 0.0),
    "photometric_parallax": (0.3, 0.7, 0.0),
    "fractional_parallax_error": (0.03, 0.07, 0.0),
}
_LEAK = {"leak": inferred(-0.5, -0.1)}
_WHOLE_REDDENING = _LEAK | {
    "curvature": inferred(0, 0.2),
    "scatter": inferred(0.1, 0.2),
    "populations": ["C22", "N4258"],
}
_LABELS = {"offsets": {"A": inferred(0.1, 0.3), "B": inferred(-0.3, 0)}}
_COLUMN = {"column": "x", "coefficient": inferred(0.1, 0.3), "at": 0.3}
_BOTH = {"populations": ["C22", "N4258"]}
_BLENDS = {"share": inferred(0.05, 0.15), "scatter": inferred(0.3, 0.7), "shift": inferred(-1, -0.5)}
_TABLE_NAMES = {"covariates": "Q", "labels": "source", "terms": "c", "filters": "V"}


def _galaxy(**keys):
    return {"anchors": {"N4258": {"correlation": 0.0, "stars": 3000} | keys}}


def _each_of(options, example):
    return dict.fromkeys(options, example)


_DUST = {"mean": inferred(0.3, 0.5), "scatter": inferred(0.1, 0.2), "R_V": inferred(2.5, 3.0), "period_slope": 0.2}
_DUST["R_V_slope"] = inferred(-0.2, -0.1)
_BANDS = {
    "bands": {
        "reference": "H",
        "EBV_error": 0.05,
        "filters": {
            "V": {"filter": "bessell-V", "M": inferred(1.5, 1.7), "b": inferred(0.4, 0.6), "Z": inferred(0, 0.2)},
            "X": {"response": [[0.7, 0.0], [0.8, 1.0], [0.9, 0.0]]},
            "H": {"wavelength": 1.6},
        },
    },
    "campaigns": {"C22": {"reddening": _DUST, "cuts": {"mW_max": False, "V_max": {"at": 10.0, "width": 0.3}}}},
} | _galaxy(reddening=dict(_DUST), scatter_in_errors=0.0, stars=1000, cuts={"V_max": {"at": 26.5, "width": 0.2}})
_BAND_KEYS = ["bands", "bands.reference", "bands.EBV_error"]
_BAND_KEYS += [
    f"bands.filters.V.{key}" for key in ("filter", "wavelength", "response", "M", "b", "Z", "curvature_factor")
]
_BAND_KEYS += [f"{table}.reddening{key}" for table in ("campaigns.C22", "anchors.N4258") for key in ("", ".R_V")]

EXAMPLES = {
    **_each_of(_BAND_KEYS, _BANDS),
    "reddening": {"reddening": _LEAK},
    **{f"reddening.{key}": {"reddening": _WHOLE_REDDENING} for key in ("curvature", "scatter", "populations")},
    **_each_of(
        ("slope_break", "slope_break.populations"),
        {"slope_break": _BOTH | {"change": inferred(0.5, 1.5), "period": 12.0}},
    ),
    **_each_of(
        ("metallicity_slope", "metallicity_slope.populations"),
        {"metallicity_slope": _BOTH | {"coefficient": inferred(0.5, 1.5)}},
    ),
    **_each_of(("labels", "labels.source.populations"), {"labels": {"source": _LABELS | _BOTH}}),
    **_each_of(("terms", "terms.c.populations"), {"terms": {"c": _COLUMN | _BOTH}}),
    "terms.c.adds_to=parallax_offset": {
        "terms": {"c": _COLUMN | {"adds_to": "parallax_offset", "coefficient": inferred(10, 40)}}
    },
    "galaxy.arms": {"galaxy": {"arms": {"f_arm": inferred(0.5, 1), "sigma_arm": inferred(0.3, 0.5)}}},
    "galaxy.warp": {  # in a survey deep enough to reach it
        "galaxy": {"warp": {"onset": 7.0, "height": 2.0, "line_of_nodes": 20.0}},
        "campaigns": {
            "C22": {"sigma_int": inferred(0.1, 0.3), "cuts": {"parallax_min": False, "mW_max": {"at": 10.0}}}
        },
    },
    "dust": _LITERAL | {"campaigns": {"C22": {"cuts": {"extinction_max": {"at": 0.4, "width": 0.1}}}}},
    "colour": _LITERAL | {"campaigns": {"C22": {"cuts": {"V_max": {"at": 12.0}}}}},
    **{
        key: {"fiducial_relation": _LITERAL["fiducial_relation"]}
        for key in ("fiducial_relation", "fiducial_relation.terms")
    },
    "outliers": {"outliers": {"share": inferred(0.05, 0.15), "scatter": inferred(0.3, 0.7)}},
    "sky_errors": {"sky_errors": {"modes": 200}} | _NO_PARALLAX_CUT,
    "overtones": {"overtones": {}} | _OVERTONES,
    **_each_of(
        ("overtones.M_W", "overtones.b_W", "overtones.relation=own"),
        {"overtones": {"relation": "own", "M_W": inferred(-7, -6), "b_W": inferred(-3.8, -3)}} | _OVERTONES,
    ),
    "shared": {"shared": {"both": inferred(0.05, 0.15)}}
    | {"campaigns": {"C22": {"sigma_int": "both"}}, "anchors": {"N4258": {"sigma_int": "both"}}},
    **{
        key: {"covariates": {"Q": {"name": "c_W", "coefficient": inferred(0, 1), "mu": inferred(0, 0.4)} | own}}
        for key, own in {
            "covariates": {"sigma": inferred(0.1, 0.3), "error": 0.1},
            "covariates.Q.populations": {"sigma": inferred(0.1, 0.3), "error": 0.1, "populations": ["C22", "N4258"]},
        }.items()
    },
    "campaigns.C22.OH_gradient": {"campaigns": {"C22": {"OH_gradient": inferred(-0.1, -0.02)}}},
    "campaigns.C22.OH_period_slope": {
        "campaigns": {"C22": {"OH_period_slope": inferred(-1, -0.4), "cuts": {"mW_max": False}}}
    },
    "campaigns.C22.OH_gradient_break": {
        "campaigns": {
            "C22": {
                "OH_gradient": inferred(-0.1, -0.02),
                "OH_gradient_break": {"radius": 8.5, "change": inferred(0.1, 0.3)},
                "cuts": {"mW_max": False},
            }
        }
    },
    "terms.c.dipole": {"terms": {"c": _COLUMN | {"dipole": 60.0}}}
    | {"campaigns": {"C22": {"cuts": {"mW_max": False}}}},
    "campaigns.C22.f_OH": {"campaigns": {"C22": {"f_OH": inferred(2, 4)}}},
    **_each_of(
        ("sky_errors.magnitude", "sky_errors.decorrelation"),
        {"sky_errors": {"modes": 200, "magnitude": "G", "decorrelation": 3.0}} | _NO_PARALLAX_CUT,
    ),
    "terms.c.width": {"terms": {"c": _COLUMN | {"shape": "step", "width": 0.5}}},
    "campaigns.C22.parent": {"campaigns": {"C22": {"parent": 100_000}}},
    "campaigns.C22.footprint": {"campaigns": {"C22": {"footprint": [{"l": [100, 300]}]}}},
    "campaigns.C22.parallax_err.slope": overlay(
        _NO_PARALLAX_CUT, {"campaigns": {"C22": {"parallax_err": {"slope": 0.2, "knee": 6.0}}}}
    ),
    **_each_of(
        ("campaigns.C22.photometric_offset", "anchors.N4258.photometric_offset"),
        {"campaigns": {"C22": {"photometric_offset": inferred(0.1, 0.3)}}}
        | _galaxy(photometric_offset=inferred(-0.3, -0.1)),
    ),
    "sky_errors.scale": {"sky_errors": {"modes": 200, "scale": 2.0}} | _NO_PARALLAX_CUT,
    "anchors.N4258.modulus_err": _galaxy(modulus=inferred(29, 30), modulus_err=None),
    "anchors.N4258.depth": _galaxy(depth=inferred(0.1, 0.3)),
    "anchors.N4258.EBV": _galaxy(EBV=0.3) | {"reddening": _LEAK | _BOTH},
    "anchors.N4258.tilt": _galaxy(tilt={"inclination": 30, "nodes": 0, "centre": [0, 0], "scale": inferred(2, 4)}),
    "anchors.N4258.outliers": _galaxy(outliers=_BLENDS),
    "anchors.N4258.cuts.mW_max": _galaxy(
        outliers=_BLENDS, cuts={"mW_max": {"at": inferred(23, 24), "width": inferred(0.1, 0.3)}}
    ),
    "anchors.N4258.reference_slope": {"as_published": True},
    **{
        f"{kind}.{name}.cuts.{quantity}_{side}": _LITERAL
        | {kind: {name: {"cuts": {f"{quantity}_{side}": {"at": float(at), "width": thresholds[2]}}}}}
        for kind, name, quantities in (("campaigns", "C22", _THRESHOLDS), ("anchors", "N4258", ["logP"]))
        for quantity, thresholds in ((quantity, _THRESHOLDS[quantity]) for quantity in quantities)
        for side, at in zip(("min", "max"), thresholds, strict=False)
    },
}
# With the tests that cover them instead.
ELSEWHERE = {
    **_each_of(
        ("reddening.error", "reddening.intrinsic_colour", "reddening.source=colour"), "test_where_the_reddening_is_from"
    ),
    **_each_of(
        ("campaigns.C22.effects", "anchors.N4258.effects"), "test_an_effect_makes_the_mocks_of_the_built_in_term"
    ),
    **_each_of(
        ("campaigns.C22.added_columns", "anchors.N4258.added_columns"),
        "test_a_rule_sees_an_added_column_and_files_keep_it",
    ),
    "campaigns.C22.clusters": "test_a_clusters_parallax_counts_once",
    "anchors.N4258.shared_err": "test_the_clouds_share_an_error_in_mocks_and_in_the_posterior",
    "candle": "test_another_candle_is_the_same_in_the_simulator_and_the_likelihood",
    "ladder": "test_each_rule_is_the_same_in_the_simulator_and_the_likelihood",
    "functions": "test_a_users_rule_selects_and_is_checked",
    "campaigns.C22.rules": "test_a_users_rule_selects_and_is_checked",
    **_each_of(("likelihood=chi2", "likelihood=linearised"), "test_the_simpler_likelihoods_are_the_papers_equations"),
    **_each_of(("dust.bayestar_file", "dust.marshall_file"), "test_the_maps_are_read_in_h_band_near_and_far"),
}


def _section_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, FileTable) and annotation is not Prior:
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _nested(path, value):
    for key in reversed(path):
        value = {key: value}
    return value


def options(section=Model, path=(), enabling=None):
    """Pairs of an option's name and the change to BASE that turns it on."""
    for key, field in section.model_fields.items():
        own, annotation = (*path, key), field.annotation
        name, inner, default = ".".join(own), _section_in(annotation), field.get_default(call_default_factory=True)
        if key == "cuts":
            yield from ((f"{name}.{cut}", EXAMPLES[f"{name}.{cut}"]) for cut in section.known_cuts)
        elif get_origin(annotation) is Literal or annotation is bool:
            for value in get_args(annotation) or (False, True):
                if (case := f"{name}={value}") not in ELSEWHERE:
                    yield case, EXAMPLES.get(case) or overlay(enabling or {}, _nested(own, value))
        elif inner in (Campaign, Anchor):
            yield from options(inner, (*own, "C22" if inner is Campaign else "N4258"))
        elif name not in ELSEWHERE:
            is_off = default is None or default in ((), {}) or (key == "slope" and default == 0)
            if is_off:
                yield name, EXAMPLES[name]
            if inner:
                yield from options(
                    inner,
                    (*own, _TABLE_NAMES[key]) if key in _TABLE_NAMES else own,
                    EXAMPLES[name] if is_off else enabling,
                )
