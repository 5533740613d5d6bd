"""Mock catalogues, vectorised over stars and over parameter sets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from simulator.catalogue import Batch, Catalogue, Stars, catalogue_of
from simulator.design import Design, Sample
from simulator.generation import conditional, plain
from simulator.generation.candidates import CandidateSource
from simulator.generation.draws import PerStar, draw_periods, passes
from simulator.model.description import Model
from simulator.physics import Array, Values
from simulator.pieces import metallicity, sky_errors
from simulator.pieces.relation import relation_of
from simulator.support.errors import InputError, suggest

MAX_CANDIDATES_PER_STAR = 5000  # bounds the cost of any one catalogue
_CANDIDATES_PER_CALL = 60_000  # small enough to stay in the processor's cache
_STARS_PER_BATCH = 256_000  # with fewer, threads mostly wait for the interpreter lock

Draw = Callable[[np.ndarray, np.random.Generator], Stars]


@dataclass(frozen=True)
class Mocks:
    """Padded catalogues. `filled` is false where the cuts left a population short of stars."""

    stars: Batch
    values: dict[str, np.ndarray]
    filled: np.ndarray
    design: Design

    def __len__(self) -> int:
        return len(self.filled)

    def select(self, rows: Array) -> "Mocks":
        stars = {name: {key: column[rows] for key, column in s.items()} for name, s in self.stars.items()}
        return Mocks(stars, {name: value[rows] for name, value in self.values.items()}, self.filled[rows], self.design)

    def only_filled(self) -> "Mocks":
        return self if self.filled.all() else self.select(self.filled)

    def catalogue(self, row: int) -> Catalogue:
        populations = {
            name: {key: column[row, stars["valid"][row]] for key, column in stars.items() if key != "valid"}
            for name, stars in self.stars.items()
        }
        correlations = {name: s.correlation for name, s in self.design.items() if np.any(s.correlation)}
        truth = {name: float(value[row]) for name, value in self.values.items()}
        return replace(catalogue_of(populations), correlations=correlations, truth=truth)


def batch_size(design: Design) -> int:
    """How many catalogues to simulate at once, for speed in bounded memory."""
    return int(np.clip(_STARS_PER_BATCH // sum(s.parent or s.stars[1] for s in design.values()), 1, 1000))


def draw_from_prior(model: Model, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {name: prior.from_normal(rng.standard_normal(count)) for name, prior in model.parameters.items()}


def expand_truth(model: Model, truth: Mapping[str, float]) -> dict[str, float]:
    """Check the names, and apply a bare one such as `sigma_int` to every campaign."""
    expanded, settings = {}, model.settings
    for key, value in truth.items():
        names = [key] if key in settings else [f"{n}.{key}" for n in model.campaigns if f"{n}.{key}" in settings]
        if not names:
            raise InputError(f"The model has no parameter '{key}'. {suggest(key, settings)}")
        for name in names:
            low, high = model.physical_range(name)
            if not (np.isfinite(value) and low <= value <= high):
                raise InputError(f"The truth {key} = {value} must be a number between {low:g} and {high:g}.")
            expanded[name] = float(value)
    return expanded


def at_truth(model: Model, truth: Mapping[str, float], count: int, rng: np.random.Generator) -> dict[str, Array]:
    """Fiducial values, overridden by `truth`. An anchor's true distance scatters about its measurement."""
    values = {name: np.full(count, prior.fiducial) for name, prior in model.parameters.items()}
    for name in (f"{anchor}.mu" for anchor in model.anchors):
        values[name] = model.parameters[name].from_normal(rng.standard_normal(count))
    return values | {name: np.full(count, value) for name, value in expand_truth(model, truth).items()}


def simulate(
    model: Model,
    design: Design,
    given: Values,
    rng: np.random.Generator,
    count: int | None = None,
    *,
    covariates: bool = False,
) -> Mocks:
    """One catalogue for each entry of the arrays in `given`.

    With `covariates`, mocks that keep a catalogue's stars draw their metallicities and covariates again as well.
    """
    rows = count or len(next(iter(given.values())))
    values = model.values(given)
    batch, filled = {}, np.ones(rows, bool)
    field = sky_errors.draw_field(model.sky_errors, rows, rng) if model.sky_errors else None
    for name, sample in design.items():
        wanted = np.minimum(_log_uniform(sample.stars[0], sample.stars[1] + 1, rows, rng), sample.stars[1]).astype(int)
        if sample.template is not None:
            batch[name] = conditional.redraw(
                model, name, sample.template, values, rows, field, rng, covariates=covariates
            )
        elif name in model.campaigns:
            batch[name] = _campaign(model, name, sample, values, wanted, field, rng)
        else:
            batch[name] = _anchor(model, name, sample, values, wanted, rng)
        filled &= batch[name]["valid"].sum(axis=1) >= (1 if sample.parent else wanted)
    return Mocks(batch, {name: np.asarray(value) for name, value in given.items()}, filled, design)


def _log_uniform(low: float, high: float, rows: int, rng: np.random.Generator) -> np.ndarray:
    return low * (high / low) ** rng.random(rows)


def source_of_stars(
    model: Model, name: str, sample: Sample, values: Values, rows: int, field: np.ndarray | None = None
) -> CandidateSource | plain.PlainSource:
    if plain.is_needed(model, name):
        return plain.PlainSource(model, name, sample, values, field)
    return CandidateSource(model, name, sample, values, rows, shortcuts=not sample.parent)


def _campaign(
    model: Model,
    name: str,
    sample: Sample,
    values: Values,
    wanted: np.ndarray,
    field: np.ndarray | None,
    rng: np.random.Generator,
) -> Stars:
    rows, (low, high) = len(wanted), sample.error_scale
    scales = {f"{key} scale": _log_uniform(low, high, rows, rng) if low < high else low for key in sample.errors}
    source = source_of_stars(model, name, sample, {**values, **scales}, rows, field)
    measured = [term.column for term in model.linear_terms(name) if term.measured != "absent"]
    columns = ["l", "b", "logP", "mW", "parallax", *measured, *sample.errors]
    if not sample.parent:
        # Stars from further into a tail would be nearly all noise, and unlike any real catalogue.
        return _fill(source.selected, wanted * (source.most_passing * MAX_CANDIDATES_PER_STAR > 1), columns, rng)
    parent = _fill(source.parent, np.full(rows, sample.parent), None, rng)
    valid = parent.pop("valid")
    selected = source.select_from({key: column[valid] for key, column in parent.items()}, rng)
    return _fill(lambda *_: selected, np.bincount(selected["row"], minlength=rows), columns, rng)


def _fill(draw: Draw, wanted: np.ndarray, columns: list[str] | None, rng: np.random.Generator) -> Stars:
    """Top up each catalogue with survivors of `draw` until it is full or out of candidates.

    How many candidates to draw next depends on earlier ones only, so the stars kept are independent.
    """
    rows, width = len(wanted), max(wanted.max(), 1)
    found, tried = np.zeros(rows, int), np.zeros(rows, int)
    budget = MAX_CANDIDATES_PER_STAR * (wanted + 20)
    stars: Stars = {}
    while not stars or np.any((found < wanted) & (tried < budget)):
        missing = np.maximum(wanted - found, 0)
        request = (missing + np.sqrt(missing)) * (tried + 1.0) / (found + 1.0)
        request = np.minimum(np.ceil(request), np.minimum(budget - tried, _CANDIDATES_PER_CALL)).astype(int)
        request[np.cumsum(request) - request >= _CANDIDATES_PER_CALL] = 0
        survivors = draw(np.repeat(np.arange(rows), request), rng)
        row = survivors["row"]
        counts = np.bincount(row, minlength=rows)
        slot = np.arange(len(row)) + (found - np.cumsum(counts) + counts)[row]
        # Surplus stars land in one spare cell past the end.
        cell = np.where(slot < wanted[row], row * width + slot, rows * width)
        for key in columns or survivors:
            if key not in stars:
                stars[key] = np.ones(rows * width + 1, survivors[key].dtype)
            stars[key][cell] = survivors[key]
        found, tried = found + counts, tried + request
        hopeless = (found + 3 * np.sqrt(found) + 5) * budget < wanted * tried
        budget = np.where(hopeless, tried, budget)
    valid = np.arange(width) < np.minimum(found, wanted)[:, None]
    return {key: column[:-1].reshape(rows, width) for key, column in stars.items()} | {"valid": valid}


def _anchor(
    model: Model, name: str, sample: Sample, values: Values, wanted: np.ndarray, rng: np.random.Generator
) -> Stars:
    gates = model.gates(name)

    def draw(row: np.ndarray, rng: np.random.Generator) -> Stars:
        logP = draw_periods(name, gates[0] if gates else None, values, row, rng)
        kept = passes(gates[1], logP, PerStar(values, row), rng) if len(gates) > 1 else slice(None)
        return {"row": row[kept], "logP": logP[kept]}

    stars = _fill(draw, wanted, ["logP"], rng)
    shape, terms = stars["logP"].shape, model.linear_terms(name)
    stars |= {key: np.broadcast_to(errors, shape) for key, errors in sample.errors.items()}
    value = {key: np.reshape(item, (-1, 1)) for key, item in values.items()}
    eigenvalues, eigenvectors = sample.eigensystem
    variances = eigenvalues + value[f"{name}.sigma_int"] ** 2 - model.anchors[name].scatter_in_errors ** 2
    if np.any(variances < 0):
        raise InputError(f"The errors of {name} are too small to include its scatter_in_errors; lower that.")
    stars["mW"] = (
        relation_of(model, name).at(value, stars["logP"])
        + metallicity.observe(terms, rng.standard_normal((len(terms), *shape)), stars, value, rng)
        + value[f"{name}.mu"]
        + model.pivot_offset(name, value)
        + (np.sqrt(variances) * rng.standard_normal(shape)) @ eigenvectors.T
    )
    if model.anchors[name].metallicity == "absent":
        del stars["OH"]
    return stars
