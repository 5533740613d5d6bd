"""Refits of the ladder without each anchor and host, with other host selections, and with other relations."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from likelihood.density.exact import Likelihood
from likelihood.posterior import ExactPosterior
from simulator.catalogue import Catalogue
from simulator.design import make_design
from simulator.measurements import SUPERNOVAE
from simulator.model.description import Model, build_model
from simulator.model.ladder import HOSTS, SELECTIONS, HostSelection
from simulator.support.tasks import Chunk, ChunkRunner, stream
from simulator.systems.equations import in_upper_rungs, supernovae_of, systems_of, upper_rungs
from simulator.systems.indicators import ladder_section, without_uncalibrated_rows
from validation.of_fits.robustness import METHOD, Robustness, correct_approximation, judge_variants
from validation.of_fits.variants import Variant
from validation.outcome import Json

SELECTION = "The hosts' selection"
_RELATION = "A broken slope"
_PERIODS = "The range of periods"
_SELECTION_LABELS: dict[HostSelection, str] = {
    "supernova": "Hosts cut on their supernovae",
    "cepheids": "Hosts cut on their Cepheids",
    "flat": "Hosts under a flat prior",
    "volume": "Hosts in a volume alone",
}
_PERIOD_CUTS = {"Periods over 10 days": (10.0, np.inf), "Periods under 60 days": (0.0, 60.0)}
_DRAWS = 4000

Case = tuple[Variant, Catalogue]


def _without_milky_way(model: Model) -> Model:
    """Return the model without the Milky Way. A term is kept only if it applies to an anchor or to the hosts."""
    tables = model.model_dump(exclude_none=True, exclude={"campaigns", "outliers", "sky_errors"})
    tables["relation"] |= {"parallax_offset": 0.0, "f_parallax": 1.0}
    tables["ladder"]["zero_points"] = {}
    for (*within, key), term in model.term_tables:
        holder = tables[within[0]] if within else tables
        if kept := [name for name in (*model.anchors, HOSTS) if term.applies_to(name, has_parallaxes=False)]:
            holder[key]["populations"] = term.populations and kept
        else:
            del holder[key]
    for column, covariate in model.covariates.items():
        tables["covariates"][column]["populations"] = [
            name for name in covariate.populations or () if name in model.anchors
        ]
    return build_model(tables)


def _without_anchors(model: Model, catalogue: Catalogue) -> Iterator[Case]:
    """Yield a case without each galaxy's geometric distance, which keeps its stars, and one without the Milky Way."""
    has_milky_way = bool(model.campaigns or ladder_section(model).zero_points)
    if len(model.geometric) + has_milky_way < 2:
        return
    for name in model.geometric:
        yield Variant(f"Without the anchor {name}", "part", model.without_geometry_of(name)), catalogue
    if has_milky_way:
        extragalactic = catalogue.select(~np.isin(catalogue["population"], list(model.campaigns)))
        yield Variant("Without the Milky Way", "part", _without_milky_way(model)), extragalactic


def _without_hosts(model: Model, catalogue: Catalogue) -> Iterator[Case]:
    """Yield a case without each host's supernovae. The host's Cepheids still constrain the slope."""
    systems = systems_of(model, upper_rungs(model, catalogue))
    for name in systems.hosts if len(systems.hosts) > 1 else ():
        others = supernovae_of(catalogue).select(systems.indicators[SUPERNOVAE].system != name)
        yield Variant(f"Without the host {name}", "part", model), replace(catalogue, supernovae=others)


def _other_selections(model: Model, catalogue: Catalogue) -> Iterator[Case]:
    """Yield a case for each other model of the hosts' selection.

    A volume without a limit is wrong however the hosts were selected, so its shift is shown but not counted.
    """
    for rule in (rule for rule in SELECTIONS if rule != ladder_section(model).hosts.selection):
        changed = model.replace({"ladder": {"hosts": {"selection": rule}}})
        if rule == "volume":
            yield Variant(_SELECTION_LABELS[rule], "extreme", changed), catalogue
        else:
            yield Variant(_SELECTION_LABELS[rule], "systematic", changed, topic=SELECTION), catalogue


def _other_relations(model: Model, catalogue: Catalogue) -> Iterator[Case]:
    """Yield the cases that add or remove a break in the slope, or restrict the ladder's range of periods."""
    if model.slope_break:
        yield (
            Variant("Without the break", "systematic", model.replace({"slope_break": False}), topic=_RELATION),
            catalogue,
        )
    else:
        broken = model.replace({"slope_break": {"change": {"normal": [0, 1]}}})
        yield Variant("A break at 10 days", "systematic", broken, topic=_RELATION), catalogue
    in_ladder = in_upper_rungs(model, catalogue)
    for label, (shortest, longest) in _PERIOD_CUTS.items():
        period = 10 ** catalogue["logP"]
        kept = catalogue.select(~in_ladder | ((shortest < period) & (period < longest)))
        if len(kept) < len(catalogue) and kept.counts.keys() >= set(model.geometric):
            yield Variant(label, "systematic", model, topic=_PERIODS), without_uncalibrated_rows(model, kept)


def check_robustness(
    model: Model, catalogue: Catalogue, fitted: Mapping[str, Json], seed: int, run: ChunkRunner, device: str
) -> Robustness:
    """Refit a ladder under each variant, and return the shifts. `fitted` is the result's summary of each parameter."""
    generators = (_without_anchors, _other_selections, _other_relations, _without_hosts)
    cases = [
        (Variant("", "choice", model), catalogue),
        *(case for generate in generators for case in generate(model, catalogue)),
    ]

    def fit(number: int) -> Chunk:
        variant, stars = cases[number]
        likelihood = Likelihood(variant.model, make_design(variant.model, stars), device)
        # With the same random numbers, the Monte Carlo noise cancels in every shift.
        draws = ExactPosterior(likelihood).approximate(stars, likelihood.prepare(stars), _DRAWS, stream(seed, "modes"))
        values = np.array(list(draws.values()))
        return {"names": np.array(list(draws)), "mean": values.mean(axis=1), "sd": values.std(axis=1)}

    as_fitted, *fits = run("Fitting the variants", fit, len(cases))
    for variant_fit in fits:
        correct_approximation(variant_fit, as_fitted, fitted)
    stars = [len(stars) for _, stars in cases[1:]]
    outcome = judge_variants(model, [variant for variant, _ in cases[1:]], fits, stars, fitted)
    outcome.notes.append(f"{METHOD} The column `Stars` counts all the Cepheids.")
    if spread := outcome.systematics["shifts"].get(SELECTION, {}).get("H0"):
        outcome.notes.append(
            f"The models of the hosts' selection give H0 a systematic error of {abs(spread):.2f} km/s/Mpc. A "
            "uniform-in-volume prior with no selection is not counted, since it is biased however the hosts were "
            "selected."
        )
    return outcome
