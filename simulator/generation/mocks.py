"""Mock catalogues, vectorised over stars and over parameter sets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from simulator.catalogue import Batch, Catalogue, Stars, catalogue_of
from simulator.design import Design, Sample
from simulator.generation import conditional
from simulator.generation.candidates import CandidateSource
from simulator.generation.draws import PerStar, as_columns, draw_periods, passes
from simulator.generation.plain import PlainSource
from simulator.model.description import Model
from simulator.physics import Array, Values
from simulator.pieces import metallicity, sky_errors
from simulator.pieces.population import Group, group_of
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
        copied = tuple(dict.fromkeys(key for sample in self.design.values() for key in sample.columns))
        return replace(catalogue_of(populations), correlations=correlations, truth=truth, _kept=copied)


def batch_size(design: Design) -> int:
    """How many catalogues to simulate at once, for speed in bounded memory."""
    return int(np.clip(_STARS_PER_BATCH // sum(s.parent or s.stars[1] for s in design.values()), 1, 1000))


def draw_from_prior(model: Model, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {name: prior.from_normal(rng.standard_normal(count)) for name, prior in model.parameters.items()}


def expand_truth(model: Model, truth: Mapping[str, float]) -> dict[str, float]:
    """Check the names, and apply a bare one such as `sigma_int` to every campaign."""
    expanded = {}
    settings = model.settings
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
    batch = {}
    filled = np.ones(rows, bool)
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
            batch[name] = _group(group_of(model, name), sample, values, wanted, rng)
        filled &= batch[name]["valid"].sum(axis=1) >= (1 if sample.parent else wanted)
    return Mocks(batch, {name: np.asarray(value) for name, value in given.items()}, filled, design)


def _log_uniform(low: float, high: float, rows: int, rng: np.random.Generator) -> np.ndarray:
    return low * (high / low) ** rng.random(rows)


def source_of_stars(
    model: Model, name: str, sample: Sample, values: Values, rows: int, field: np.ndarray | None = None
) -> CandidateSource | PlainSource:
    if CandidateSource.can_draw(model, name, values):
        return CandidateSource(model, name, sample, values, rows, shortcuts=not sample.parent)
    return PlainSource(model, name, sample, values, field)


def _campaign(
    model: Model,
    name: str,
    sample: Sample,
    values: Values,
    wanted: np.ndarray,
    field: np.ndarray | None,
    rng: np.random.Generator,
) -> Stars:
    rows = len(wanted)
    (low, high) = sample.error_scale
    scales = {
        f"{key} scale": _log_uniform(low, high, rows, rng) if low < high else np.array(low) for key in sample.errors
    }
    source = source_of_stars(model, name, sample, {**values, **scales}, rows, field)
    measured = [term.column for term in model.noisy_columns(name) if term.measured != "absent"]
    columns = ["l", "b", "logP", "mW", "parallax", *measured, *sample.errors, *sample.columns]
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
    rows = len(wanted)
    width = max(wanted.max(), 1)
    found = np.zeros(rows, int)
    tried = np.zeros(rows, int)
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
        found = found + counts
        tried = tried + request
        hopeless = (found + 3 * np.sqrt(found) + 5) * budget < wanted * tried
        budget = np.where(hopeless, tried, budget)
    valid = np.arange(width) < np.minimum(found, wanted)[:, None]
    return {key: column[:-1].reshape(rows, width) for key, column in stars.items()} | {"valid": valid}


def _group(group: Group, sample: Sample, values: Values, wanted: np.ndarray, rng: np.random.Generator) -> Stars:
    first_cut = group.cuts[0] if group.cuts else None

    def draw(row: np.ndarray, rng: np.random.Generator) -> Stars:
        logP = draw_periods(group.name, first_cut, values, row, rng)
        kept = passes(group.cuts[1], logP, PerStar(values, row), rng) if len(group.cuts) > 1 else slice(None)
        return {"row": row[kept], "logP": logP[kept]}

    stars = _fill(draw, wanted, ["logP"], rng)
    shape = stars["logP"].shape
    stars |= {key: np.broadcast_to(column, shape) for key, column in {**sample.errors, **sample.columns}.items()}
    by_row = as_columns(values)
    noisy = group.relation.noisy
    true = metallicity.observe(noisy, rng.standard_normal((len(noisy), *shape)), stars, by_row, rng)
    absolute = group.relation.at(by_row, stars, true)
    stars["mW"] = absolute + group.distance.modulus(by_row) + _group_noise(group, sample, by_row, stars, rng)
    if group.relation.metallicity.measured == "absent":
        del stars["OH"]
    return stars


def _group_noise(group: Group, sample: Sample, values: Values, stars: Stars, rng: np.random.Generator) -> np.ndarray:
    """What all the stars share goes along the covariance's axes, and the rest is each star's own."""
    shape = stars["logP"].shape
    intrinsic = np.atleast_2d(group.intrinsic_variance(values, stars))
    shared = intrinsic.min(axis=1, keepdims=True)
    eigenvalues, eigenvectors = sample.eigensystem
    if np.any(eigenvalues + shared < 0):
        raise InputError(f"The errors of {group.name} are too small to include its scatter_in_errors; lower that.")
    noise = (np.sqrt(eigenvalues + shared) * rng.standard_normal(shape)) @ eigenvectors.T
    if group.scatter.terms:
        noise += np.sqrt(intrinsic - shared) * rng.standard_normal(shape)
    return noise
