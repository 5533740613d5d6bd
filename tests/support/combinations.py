"""The model's main options, a set of models that holds every pair of them, and the manual's table of refused pairs.

`python -m tests.support.combinations` prints the tables of docs/combinations.md.
"""

from dataclasses import replace
from itertools import combinations, product

import numpy as np

import cepheid_sbi as cs
from simulator.model.description import overlay

CONSUMERS = ("simulate", "fit", "train", "distances", "simulate_many", "sbi_problem")
FORWARD, CONDITIONAL, NO_FIELD = "Milky Way, forward", "Milky Way, conditional", "No Milky Way"
CLUSTERS, EFFECT, OVERTONES = "Clusters", "An effect of your own", "Overtones"
ANCHOR, LIMITED_ANCHOR = "Anchor", "Anchor with outliers and a limit"
LADDER, LIMITED_LADDER = "Ladder", "Ladder with outliers and a limit"
BREAK, BANDS = "A break in the slope", "Several bands"
EFFECT_SHIFT = 0.3  # mag


def _near(truth, sd, **bounds):
    """A prior that is wider than the data's precision, and is not centred on the truth."""
    return {"normal": [truth + sd / 2, sd], "truth": truth, **bounds}


_BLENDS = {
    "share": _near(0.08, 0.03, low=0.01, high=0.3),
    "scatter": _near(0.3, 0.05, low=0.1),
    "shift": _near(-0.8, 0.1),
}
_FIELD = {
    "stars": 120,
    "distance": [0.3, 7.0],
    "sigma_int": _near(0.06, 0.02, low=0.01),
    **{"mu_logP": 0.9, "sigma_logP": 0.25, "mu_OH": 0.1, "sigma_OH": 0.2},
    "mW_err": {"median": 0.02, "spread": 0.3},
    "parallax_err": {"median": 0.015, "spread": 0.2},
    "cuts": {"mW_max": {"at": 7.5, "width": 0.3}},
}
_ANCHOR = {
    "stars": 300,
    **{"modulus": 24.6, "modulus_err": 0.05, "sigma_int": _near(0.08, 0.02, low=0.01)},
    **{"mu_logP": 0.9, "sigma_logP": 0.3, "mu_OH": -0.2, "sigma_OH": 0.2, "mW_err": {"median": 0.05, "spread": 0.2}},
}
_LADDER = {
    "H0": _near(72.0, 3.0, low=40),
    "M_B": _near(-19.3, 0.2),
    "anchors": {"N4258": {"modulus": 29.398, "modulus_err": 0.032}},
    "mock": {"hosts": 8, "stars": 48, "flow": 30, "mW_err": 0.12},
}
_LIMITED_HOSTS = {"outliers": _BLENDS, "cuts": {"mW_max": {"at": 27.5, "width": 0.15}}}
_BASE = {
    "relation": {"M_W": _near(-5.9, 0.2), "b_W": _near(-3.3, 0.2), "Z_W": _near(-0.2, 0.2), "parallax_offset": 0.0}
}
_WITH_FIELD = {"relation": {"parallax_offset": _near(-15.0, 10.0)}, "campaigns": {"MW": _FIELD}}
_BANDS = {
    "filters": {"V": {"M": _near(1.6, 0.1), "b": _near(0.5, 0.1), "Z": _near(0.1, 0.1)}, "H": {}},
    "EBV_error": 0.05,
    **{"R_V_scatter": 0.2, "strip_scatter": 0.02, "EBV_floor": 0.01, "outliers": {"share": 0.05, "scatter": 0.1}},
}
_DUST = {"mean": _near(0.3, 0.05), "scatter": 0.1}
_EVERYWHERE = {"populations": "all"}  # replaced by the names of the model's populations

# Each factor's levels exclude one another, and None is a level at which the factor is off.
FACTORS = [
    {FORWARD: _WITH_FIELD, CONDITIONAL: _WITH_FIELD | {"likelihood": "conditional"}, NO_FIELD: {}},
    {
        None: {},
        ANCHOR: {"anchors": {"M33": _ANCHOR}},
        LIMITED_ANCHOR: {
            "anchors": {"M33": _ANCHOR | {"outliers": _BLENDS, "cuts": {"mW_max": {"at": 19.8, "width": 0.15}}}}
        },
    },
    {
        None: {},
        LADDER: {"ladder": _LADDER},
        LIMITED_LADDER: {"ladder": _LADDER | {"hosts": _LIMITED_HOSTS, "cepheid_scatter": _near(0.08, 0.02, low=0.01)}},
    },
    {None: {}, CLUSTERS: {}},
    {None: {}, OVERTONES: {"overtones": {}}},
    {None: {}, "Milky Way outliers": {"outliers": {"share": _BLENDS["share"], "scatter": _near(0.6, 0.1, low=0.1)}}},
    {None: {}, "Sky errors": {"sky_errors": {"modes": 20}}},
    {None: {}, "Reddening": {"reddening": _EVERYWHERE | {"leak": _near(0.8, 0.2)}}, BANDS: {"bands": _BANDS}},
    {None: {}, "Labels": {"labels": {"source": _EVERYWHERE | {"offsets": {"A": _near(0.2, 0.1)}}}}},
    {None: {}, "A term in a column": {"terms": {"c": _EVERYWHERE | {"column": "x", "coefficient": _near(0.2, 0.1)}}}},
    {None: {}, BREAK: {"slope_break": _EVERYWHERE | {"change": _near(0.6, 0.2), "period": 10.0}}},
    {None: {}, EFFECT: {}},
]
CHANGES = {name: change for factor in FACTORS for name, change in factor.items() if name}
KEYS = {
    FORWARD: "`[campaigns]`",
    CONDITIONAL: '`[campaigns]` and `likelihood = "conditional"`',
    NO_FIELD: "No `[campaigns]`, or only clusters",
    ANCHOR: "`[anchors]`",
    LIMITED_ANCHOR: "Its `outliers` and `cuts.mW_max`",
    LADDER: "`[ladder]`",
    LIMITED_LADDER: "Its `hosts.outliers`, `hosts.cuts.mW_max` and a prior on `cepheid_scatter`",
    CLUSTERS: "A campaign's `clusters`",
    OVERTONES: "`[overtones]`, in the Milky Way, the anchor and the hosts",
    "Milky Way outliers": "`[outliers]`",
    "Sky errors": "`[sky_errors]`",
    "Reddening": "`[reddening]`",
    BANDS: "`[bands]`, in place of `[reddening]`, with each magnitude limit in one band",
    "Labels": "`[labels]`",
    "A term in a column": "`[terms]`",
    BREAK: "`[slope_break]`",
    EFFECT: "`Model.with_effect`",
}

_WITH_BANDS = [
    [CONDITIONAL, CLUSTERS, LADDER, "Milky Way outliers", "Sky errors", "Labels", "A term in a column"],
    [FORWARD, LIMITED_LADDER],
    [NO_FIELD, LIMITED_ANCHOR, OVERTONES, BREAK],
    [CONDITIONAL, ANCHOR, EFFECT],
]

NO_LIKELIHOOD = "no exact likelihood"
# The pairs that do not combine, with words from the error or the warning that says so.
REFUSED = {
    (FORWARD, CLUSTERS): 'needs likelihood = "conditional"',
    (CLUSTERS, EFFECT): "clusters take neither a cut on parallax nor an effect",
}
UNUSED = {
    (NO_FIELD, "Milky Way outliers"): "[outliers] is not used",
    (NO_FIELD, "Sky errors"): "[sky_errors] is not used",
}


def _with_populations(tables, names):
    return {
        key: names if value == "all" else _with_populations(value, names) if isinstance(value, dict) else value
        for key, value in tables.items()
    }


def _brighter(stars, rng):
    return {"mW": np.full(len(stars["mW"]), -EFFECT_SHIFT)}


def model_of(options):
    """The model that has these options, but for the effect. Its terms apply to all of its stars."""
    tables = _BASE
    for name in options:
        tables = overlay(tables, CHANGES[name])
    if {FORWARD, BREAK} <= set(options):  # a cut on magnitude would then need a quadrature that takes minutes to sample
        tables = overlay(tables, {"campaigns": {"MW": {"cuts": {"mW_max": False, "logP_min": {"at": 0.4}}}}})
    if EFFECT in options and "ladder" in tables:  # an effect acts in the hosts, and not in the ladder's own anchors
        tables = overlay(tables, {"ladder": {"anchors": False, "zero_points": {"elsewhere": [-5.75, 0.2]}}})
    if CLUSTERS in options:
        clusters = _FIELD | {"stars": 60, "clusters": {"parallax_offset": _near(-5.0, 5.0)}}
        likelihood = "forward" if FORWARD in options else "conditional"
        tables = overlay(tables, {"campaigns": {"OC": clusters}, "likelihood": likelihood})
    if OVERTONES in options:
        for kind, name in (("campaigns", "MW"), ("anchors", "M33")):
            if name in tables.get(kind, {}):
                own = tables[kind][name] | ({"modulus": "M33.mu", "modulus_err": None} if kind == "anchors" else {})
                tables = overlay(tables, {kind: {f"{name}_1O": own | {"stars": 40, "mu_logP": 0.5}}})
        if "ladder" in tables:
            tables = overlay(tables, {"ladder": {"hosts": {"first_overtones": True}}})
    if BANDS in options:
        tables = _in_bands(tables)
    return cs.load_model(_with_populations(tables, _populations(tables)))


def _in_bands(tables):
    """The tables with dust in every population, and with each limit on mW moved to H."""

    def changes(table):
        limit = table.get("cuts", {}).get("mW_max")
        return {"reddening": _DUST} | ({"cuts": {"mW_max": False, "H_max": limit}} if limit else {})

    for kind in tables.keys() & {"campaigns", "anchors"}:
        tables = overlay(tables, {kind: {name: changes(table) for name, table in tables[kind].items()}})
    return overlay(
        tables, {"ladder": {"hosts": changes(tables["ladder"].get("hosts", {}))}} if "ladder" in tables else {}
    )


def _populations(tables):
    return [*tables.get("campaigns", ()), *tables.get("anchors", ()), *["hosts"] * ("ladder" in tables)]


def with_effect(model):
    """The model in which every star is brighter by EFFECT_SHIFT through a function, and fainter by as much in M_W."""
    M_W = _near(model.parameters["M_W"].truth + EFFECT_SHIFT, 0.2)
    model = model.replace({"relation": {"M_W": M_W}})
    for name in _populations(model.model_dump(exclude_none=True)):
        model = model.with_effect(name, _brighter)
    return model


def survey_for(model):
    """The catalogue that a conditional model's mocks copy, with its clusters' stars in pairs at one distance."""
    if model.likelihood != "conditional":
        return None
    field = {name: {"clusters": None} for name in model.campaigns}
    stars = cs.simulate(model.replace({"likelihood": "forward", "campaigns": field}), seed=1)
    rows = np.flatnonzero(stars["population"] == "OC")
    if not rows.size:
        return stars
    rows = rows[np.argsort(stars["parallax"][rows])]
    columns = {key: column.copy() for key, column in stars.columns.items()} | {"cluster": np.full(len(stars), "", "U8")}
    columns["cluster"][rows] = [f"OC {number // 2}" for number in range(len(rows))]
    for key in ("parallax", "parallax_err"):
        columns[key][rows[1::2]] = columns[key][rows[::2]]
    return replace(stars, columns=columns)


def pairs_in(levels):
    """The pairs of (factor, level) in a model that has one level of each factor."""
    return set(combinations(enumerate(levels), 2))


def _is_possible(levels):
    has_stars = NO_FIELD not in levels or levels[1] or levels[2]
    return has_stars and not any(set(pair) <= set(levels) for pair in REFUSED | UNUSED)


def _greedy_cover(candidates):
    """The keys of few of the sets in `candidates`, whose union is that of all."""
    uncovered = set().union(*candidates.values())
    while uncovered:
        best = max(candidates, key=lambda levels: (len(candidates[levels] & uncovered), -levels.count(None)))
        uncovered -= candidates[best]
        yield best


def covering_set():
    """Models, as lists of options, that together hold every pair of levels that combine.

    An effect's network learns slowly, so it is checked less closely, and the other pairs are covered without one.
    Several bands are slow too, so they meet each other option in a few small models.
    """
    possible = [levels for levels in product(*FACTORS) if _is_possible(levels) and BANDS not in levels]
    plain = _greedy_cover({levels: pairs_in(levels) for levels in possible if EFFECT not in levels})
    with_effects = _greedy_cover({levels: set(levels) for levels in possible if EFFECT in levels})
    assert set().union(*_WITH_BANDS) == CHANGES.keys() - {"Reddening", BANDS}
    covers = [[name for name in levels if name] for levels in (*plain, *with_effects)]
    return covers + [[*options, BANDS] for options in _WITH_BANDS]


def manual_tables():
    """The options, and the pairs that do not combine, as Markdown."""
    options = ["| Option | In the model |", "|---|---|", *(f"| {name} | {KEYS[name]} |" for name in CHANGES)]
    commands = " | ".join(f"`{name}`" for name in CONSUMERS)
    rows = [f"| Options | {commands} | The message |", "|---" * (len(CONSUMERS) + 2) + "|"]
    outcomes = {("Any other pair",): (["yes"] * len(CONSUMERS), "")}
    outcomes[EFFECT, "any other option"] = ["refused" if name == "fit" else "yes" for name in CONSUMERS], NO_LIKELIHOOD
    outcomes |= {pair: (["refused"] * len(CONSUMERS), words) for pair, words in REFUSED.items()}
    outcomes |= {pair: (["warns" if name == "fit" else "yes" for name in CONSUMERS], UNUSED[pair]) for pair in UNUSED}
    for pair, (cells, words) in outcomes.items():
        rows.append(f"| {' + '.join(pair)} | {' | '.join(cells)} | {f'… {words} …' if words else ''} |")
    return "\n".join(options), "\n".join(rows)


if __name__ == "__main__":
    print(*manual_tables(), sep="\n\n")
