"""Holding a catalogue against a model: the same populations, the columns it needs, and no impossible star."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.rows import without
from simulator.catalogue import Catalogue
from simulator.galaxy.dust import describe_dust
from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.physics import MAS_PER_MICROARCSEC
from simulator.support.errors import MAX_ANCHOR_STARS, InputError, check_count, suggest

_IMPOSSIBLE = 6.0  # standard deviations


def _needs(model: Model, name: str) -> dict[str, str]:
    """The columns that a population must have, each with the way to do without."""
    table = f"[{'anchors' if name in model.anchors else 'campaigns'}.{name}]"
    needs = {
        term.column: f"leave {name} out of [covariates.{term.column}] populations"
        for term in model.linear_terms(name)[1:]
    }
    if model.populations[name].metallicity != "absent":
        needs["OH"] = f'set metallicity = "absent" under {table} in the model file'
    if name in model.campaigns:
        needs["parallax"] = "describe it under [anchors]"
        placed = model.galaxy.use_positions and (model.galaxy.geometry == "disc" or model.gates(name, "extinction"))
        if model.likelihood == "forward" and placed:
            needs |= dict.fromkeys("lb", "set use_positions = false under [galaxy] in the model file")
    return needs


def _check_populations(catalogue: Catalogue, model: Model) -> None:
    counts = catalogue.counts
    for name in (name for name in counts if name not in model.populations):
        raise InputError(
            f"Unknown population '{name}' (star "
            f"{catalogue['name'][catalogue['population'] == name][0]}): the model has "
            f"{', '.join(model.populations)}. {suggest(name, model.populations)} Name it with "
            "--population, leave it out "
            f"with --where 'population!={name}', or write a model for it with `cepheid-sbi model --from DATA`."
        )
    for name in model.populations:
        if name not in counts:
            mend = (
                "Add --anchors sh0es, or use --model mw."
                if name in model.anchors
                else f"Set campaigns.{name} = false in a model file."
            )
            raise InputError(f"The model has the population {name}, and the catalogue has no usable star in it. {mend}")
        if name in model.anchors:
            check_count(f"The number of stars in the anchor {name}", counts[name], 1, MAX_ANCHOR_STARS)
        elif np.any(catalogue.correlations.get(name, 0)):
            raise InputError(f"{name} has a covariance, which only an anchor can have.")


def match(catalogue: Catalogue, model: Model) -> Catalogue:
    """The stars that the model can use, with notes on what was left out or approximated."""
    _check_populations(catalogue, model)
    columns, notes = dict(catalogue.columns), []
    reasons: dict[str, np.ndarray] = {}
    for name in model.populations:
        member = catalogue["population"] == name
        for key, mend in _needs(model, name).items():
            blank = np.isnan(columns.get(key, np.nan)) & member
            if blank.sum() == member.sum():
                what = {"l": "sky positions", "OH": "metallicities"}.get(key, f"column {key}")
                raise InputError(f"The catalogue has no {what} for {name}. Point to them with --column, or {mend}.")
            reasons[f"no {key}"] = reasons.get(f"no {key}", False) | blank
        for term in model.linear_terms(name)[1:]:
            errors = columns.get(f"{term.column}_err", np.full(len(catalogue), np.nan))
            if (blank := member & np.isnan(errors)).any():
                notes.append(f"{blank.sum()} {name} stars take the model's error on {term.column}, {term.error:g}.")
            columns[f"{term.column}_err"] = errors = np.where(blank, term.error, errors)
            if name in model.anchors and np.ptp(errors[member]) > 0:
                raise InputError(
                    f"The stars of the anchor {name} must share one error: --column {term.column}_err=NUMBER"
                )
    if model.dust:
        notes.append(describe_dust(model.dust, catalogue["l"], catalogue["b"]))
    catalogue = replace(catalogue, columns=columns, notes=tuple(dict.fromkeys((*catalogue.notes, *notes))))
    return without(catalogue, reasons, lambda row: catalogue["name"][row]) if reasons else catalogue


def _likely_range(model: Model, name: str) -> tuple[float, float]:
    setting = model.settings[model.source_of(name)]
    return tuple(setting.from_normal(np.array([-5.0, 5.0]))) if isinstance(setting, Prior) else model.range_of(name)


def refuse_impossible_stars(catalogue: Catalogue, model: Model) -> None:
    for name in model.populations if model.likelihood == "forward" else model.anchors:
        stars, faults = catalogue.select(catalogue["population"] == name), {}
        for gate in (gate for gate in model.gates(name) if gate.quantity in stars.columns):
            lenient = model.range_of(gate.at)[gate.sign < 0]
            beyond = gate.sign * (lenient - stars[gate.quantity]) > _IMPOSSIBLE * _likely_range(model, gate.width)[1]
            faults[gate.quantity, f"the cut {gate.at} = {lenient:g}"] = beyond
        if name in model.campaigns:
            near, far = model.campaigns[name].distance
            low, high = (offset * MAS_PER_MICROARCSEC for offset in _likely_range(model, "parallax_offset"))
            slack = _IMPOSSIBLE * _likely_range(model, "f_parallax")[1] * stars["parallax_err"]
            outside = (stars["parallax"] + high + slack < 1 / far) | (stars["parallax"] + low - slack > 1 / near)
            faults["parallax", f"campaigns.{name}.distance = [{near:g}, {far:g}] kpc"] = outside
        for (key, limit), rows in faults.items():
            for row in np.flatnonzero(rows)[:1]:
                raise InputError(
                    f"{stars['name'][row]} ({name}, {key} = {stars[key][row]:g}) is impossible under {limit}"
                    f"{f', as are {rows.sum() - 1} more stars' * int(rows.sum() > 1)}. Change the "
                    "model, or --exclude it."
                )
