"""Refits of the ladder without each of its parts, with other host selections, and with other relations."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from likelihood.density.exact import Likelihood
from likelihood.density.groups.ladder import reduce_ladder
from likelihood.least_squares import least_squares
from likelihood.posterior import ExactPosterior
from simulator.catalogue import Catalogue, tables_of, with_tables
from simulator.design import make_design
from simulator.measurements import MODULI, SUPERNOVAE
from simulator.model.description import Model, build_model
from simulator.model.ladder import HOSTS, SELECTIONS, HostSelection
from simulator.support.errors import InputError
from simulator.support.tasks import Chunk, ChunkRunner, stream
from simulator.systems.equations import in_upper_rungs, supernovae_of, systems_of, upper_rungs
from simulator.systems.indicators import STARS, ladder_section, measures_H0, with_rows, without_uncalibrated_rows
from validation.of_fits.ladder.methods import families_of
from validation.of_fits.robustness import METHOD, Robustness, correct_approximation, judge_variants
from validation.of_fits.variants import Variant
from validation.outcome import Json

SELECTION = "The hosts' selection"
_STANDARDISATION = "The supernovae's standardisation"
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
    systems = systems_of(model, upper_rungs(model, catalogue))
    in_use = [name for name in model.geometric if name in (*catalogue.counts, *systems.system, *systems.reference)]
    if len(in_use) + has_milky_way < 2:
        return
    for name in in_use:
        yield Variant(f"Without the anchor {name}", "part", model.without_geometry_of(name)), catalogue
    if has_milky_way:
        extragalactic = catalogue.select(~np.isin(catalogue["population"], list(model.campaigns)))
        yield Variant("Without the Milky Way", "part", _without_milky_way(model)), extragalactic


def _without_methods(model: Model, catalogue: Catalogue) -> Iterator[Case]:
    """Yield a case without each method and source of published moduli, and one without the hosts' stars beside them."""
    if not (moduli := catalogue.indicators.get(MODULI)):
        return
    labels = {
        f"the {key} {label}": moduli[key] == label for key in ("method", "source") for label in moduli[key] if label
    }
    labels |= families_of({method: moduli["method"] == method for method in moduli["method"].tolist()})
    for label, rows in sorted(labels.items()):
        yield Variant(f"Without {label}", "part", model), with_rows(catalogue, {MODULI: ~rows})
    systems = systems_of(model, upper_rungs(model, catalogue))
    in_a_host = np.zeros(len(catalogue), bool)
    in_a_host[in_upper_rungs(model, catalogue)] = np.isin(systems.indicators[STARS].system, systems.free)
    if in_a_host.any():
        yield Variant("Without the hosts' own stars", "part", model), catalogue.select(~in_a_host)


def _without_indicators(model: Model, catalogue: Catalogue) -> Iterator[Case]:
    """Yield a case without each table of a ladder that has several, such as its supernovae or its groups."""
    ladder = ladder_section(model)
    tables = tables_of(catalogue)
    for key in tables:
        rest = {other: table for other, table in tables.items() if other != key}
        if any(table.in_flow.any() for table in rest.values()):
            without = model.replace({"ladder": {"leave_out": [*ladder.leave_out, key]}})
            yield Variant(f"Without the {key}", "part", without), with_tables(catalogue, rest)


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
    if not systems_of(model, upper_rungs(model, catalogue)).hosts:
        return
    for rule in (rule for rule in SELECTIONS if rule != ladder_section(model).hosts.selection):
        changed = model.replace({"ladder": {"hosts": {"selection": rule}}})
        label = _SELECTION_LABELS[rule]
        if rule == "cepheids" and MODULI in catalogue.indicators:
            label = "Hosts cut on their other distances"
        if rule == "volume":
            yield Variant(label, "extreme", changed), catalogue
        else:
            yield Variant(label, "systematic", changed, topic=SELECTION), catalogue


def _other_standardisations(model: Model, catalogue: Catalogue) -> Iterator[Case]:
    """Yield the cases that change one term or population of raw supernovae, and one that ignores their limits."""
    if not (table := ladder_section(model).light_curves):
        return

    def changed(**keys: object) -> Model:
        return model.replace({"ladder": {"supernovae": keys}})

    if table.delta_beta is not None:
        yield Variant("One slope in colour", "systematic", changed(delta_beta=0.0), topic=_STANDARDISATION), catalogue
    if table.calibrators:
        yield (
            Variant("Calibrators like the flow", "systematic", changed(calibrators=None), topic=_STANDARDISATION),
            catalogue,
        )
    if table.limits:
        unlimited = {"limit": None, "limit_width": None}
        without = changed(**unlimited, surveys=dict.fromkeys(table.surveys, unlimited))
        yield Variant("A flow without limits", "extreme", without), catalogue


def _other_relations(model: Model, catalogue: Catalogue) -> Iterator[Case]:
    """Yield the cases that add or remove a break in the slope, or restrict the ladder's range of periods."""
    if not model.has_stars:
        return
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
        if len(kept) < len(catalogue) and kept.counts.keys() >= model.geometric.keys() & catalogue.counts.keys():
            yield Variant(label, "systematic", model, topic=_PERIODS), without_uncalibrated_rows(model, kept)


def _calibrated(cases: Iterable[Case]) -> Iterator[Case]:
    """Yield the cases that still measure H0, without the rows whose hosts they leave with no other indicator."""
    for variant, catalogue in cases:
        if measures_H0(variant.model, calibrated := without_uncalibrated_rows(variant.model, catalogue)):
            yield variant, calibrated


def _laplace_approximation(model: Model, catalogue: Catalogue, seed: int, device: str) -> Chunk:
    """Return the names, means and sds of the parameters. A Gaussian ladder with no population takes least squares."""
    ladder = upper_rungs(model, catalogue)
    systems = systems_of(model, ladder)
    if not (model.populations or systems.non_gaussian):
        reduced = reduce_ladder(systems, ladder)
        fit = least_squares(model, reduced["measured"], reduced["root"], reduced["linear"])
        return {"names": np.array(fit.names), "mean": fit.mean, "sd": np.sqrt(np.diag(fit.covariance))}
    likelihood = Likelihood(model, make_design(model, catalogue), device)
    # With the same random numbers, the Monte Carlo noise cancels in every shift.
    rng = stream(seed, "modes")
    draws = ExactPosterior(likelihood).approximate(catalogue, likelihood.prepare(catalogue), _DRAWS, rng)
    values = np.array(list(draws.values()))
    return {"names": np.array(list(draws)), "mean": values.mean(axis=1), "sd": values.std(axis=1)}


def check_robustness(
    model: Model, catalogue: Catalogue, fitted: Mapping[str, Json], seed: int, run: ChunkRunner, device: str
) -> Robustness:
    """Refit a ladder under each variant, and return the shifts. `fitted` is the result's summary of each parameter."""
    cases = [
        (Variant("", "choice", model), catalogue),
        *_without_anchors(model, catalogue),
        *_calibrated([*_without_methods(model, catalogue), *_without_indicators(model, catalogue)]),
        *_other_selections(model, catalogue),
        *_other_standardisations(model, catalogue),
        *_other_relations(model, catalogue),
        *_without_hosts(model, catalogue),
    ]
    if len(cases) == 1:
        raise InputError("This ladder has one indicator and no hosts, so there is nothing to leave out or to vary.")

    def fit(number: int) -> Chunk:
        variant, stars = cases[number]
        return _laplace_approximation(variant.model, stars, seed, device)

    as_fitted, *fits = run("Fitting the variants", fit, len(cases))
    for variant_fit in fits:
        correct_approximation(variant_fit, as_fitted, fitted)
    stars = [len(stars) for _, stars in cases[1:]]
    outcome = judge_variants(model, [variant for variant, _ in cases[1:]], fits, stars, fitted)
    outcome.notes.append(METHOD + " The column `Stars` counts all the Cepheids." * model.has_stars)
    if spread := outcome.systematics["shifts"].get(SELECTION, {}).get("H0"):
        outcome.notes.append(
            f"The models of the hosts' selection give H0 a systematic error of {abs(spread):.2f} km/s/Mpc. A "
            "uniform-in-volume prior with no selection is not counted, since it is biased however the hosts were "
            "selected."
        )
    return outcome
