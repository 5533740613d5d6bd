"""Mock catalogues, vectorised over stars and over parameter sets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from simulator.catalogue import Batch, Catalogue, Stars, catalogue_of, join, with_kept
from simulator.components import sky_errors
from simulator.components.bands import band_relations
from simulator.components.colours import PILOT_EBV
from simulator.components.reddening import DERIVED
from simulator.design import Design, Sample, catalogued_columns
from simulator.generation import conditional
from simulator.generation.candidates import CandidateSource
from simulator.generation.filling import MAX_CANDIDATES_PER_STAR, fill
from simulator.generation.groups import draw_group
from simulator.generation.hosts import HostSource
from simulator.generation.rejection import RejectionSource
from simulator.generation.trials import columns_of_effects
from simulator.generation.unaffected_errors import with_unaffected_errors
from simulator.model.bands import EBV, RELATION, Bands
from simulator.model.candles import CEPHEID, Candle
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.moduli import correlated, measured_moduli
from simulator.model.terms.term import SIMULATED
from simulator.physics import Array, Values
from simulator.support.errors import InputError, suggest
from simulator.systems.indicators import with_magnitudes

_STARS_PER_BATCH = 256_000  # with fewer stars, threads mostly wait for the interpreter lock
_LADDER_SPEEDUP = 12  # a ladder's star is this many times cheaper, since only its magnitude is drawn
_BANDS_SLOWDOWN = 64  # a star in several bands takes about this many times the memory, with its summaries
_LIGHT_CURVE_SLOWDOWN = 8  # likewise for a raw supernova
_True = TypeVar("_True", float, np.ndarray)


@dataclass(frozen=True)
class Mocks:
    """A batch of mock catalogues, padded to one length. `filled` is false where the cuts left too few stars."""

    stars: Batch
    values: dict[str, np.ndarray]
    filled: np.ndarray
    design: Design
    candle: Candle
    bands: Bands | None = None
    added_columns: tuple[str, ...] = ()  # by the user's effects

    def __len__(self) -> int:
        return len(self.filled)

    def select(self, rows: Array) -> "Mocks":
        stars = {name: {key: column[rows] for key, column in s.items()} for name, s in self.stars.items()}
        values = {name: value[rows] for name, value in self.values.items()}
        return replace(self, stars=stars, values=values, filled=self.filled[rows])

    def only_filled(self) -> "Mocks":
        return self if self.filled.all() else self.select(self.filled)

    def catalogue(self, row: int) -> Catalogue:
        """Return mock number `row` as a Catalogue that records its true parameter values."""
        ladder = self.design[HOSTS].ladder if HOSTS in self.design else None
        truth = {name: float(value[row]) for name, value in self.values.items()}
        if ladder is None:
            return self._with_bands(replace(self._populations(row), truth=truth))
        upper = with_magnitudes(ladder, {key: column[row] for key, column in self.stars[HOSTS].items()})
        upper = replace(upper, notes=(), warnings=(), sources=(), hashes={})
        whole = join(self._populations(row), upper) if len(self.stars) > 1 else upper
        return self._with_bands(replace(whole, truth=truth))

    def _with_bands(self, catalogue: Catalogue) -> Catalogue:
        """Return the catalogue with any bands declared, and with their columns marked to be stored."""
        if (bands := self.bands) is None:
            return catalogue
        keys = (*bands.columns, *bands.error_columns, PILOT_EBV, *DERIVED)
        catalogue = with_kept(catalogue, {key: catalogue[key] for key in keys if key in catalogue.columns})
        return replace(catalogue, bands=bands.passbands, band=bands.reference_band, magnitude=bands.reference_band)

    def _populations(self, row: int) -> Catalogue:
        populations = {
            name: {key: column[row, stars["valid"][row]] for key, column in stars.items() if key != "valid"}
            for name, stars in self.stars.items()
            if not self.design[name].ladder
        }
        correlations = {name: s.correlation for name, s in self.design.items() if np.any(s.correlation)}
        copied = tuple(
            dict.fromkeys(key for sample in self.design.values() for key in sample.columns if key not in SIMULATED)
        )
        candle = None if self.candle == CEPHEID else self.candle
        return replace(
            catalogue_of(populations), correlations=correlations, _kept=copied + self.added_columns, _candle=candle
        )


def batch_size(design: Design) -> int:
    """Return the number of catalogues to simulate at once, for speed in bounded memory."""

    def cost_per_star(sample: Sample) -> float:
        if PILOT_EBV in (sample.ladder.columns if sample.ladder else ()) or f"{EBV}_err" in sample.columns:
            return _BANDS_SLOWDOWN
        return 1 / _LADDER_SPEEDUP if sample.ladder else 1

    stars = sum(sample.max_rows * cost_per_star(sample) for sample in design.values())
    tables = (sample.ladder.supernovae for sample in design.values() if sample.ladder)
    stars += sum(_LIGHT_CURVE_SLOWDOWN * len(table) for table in tables if table and table.is_raw)
    return int(np.clip(_STARS_PER_BATCH // stars, 1, 1000))


def draw_from_prior(model: Model, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    scores = correlated(model, {name: rng.standard_normal(count) for name in model.parameters})
    return {name: prior.from_normal(scores[name]) for name, prior in model.parameters.items()}


def as_colours(model: Model, truth: Mapping[str, _True]) -> dict[str, _True]:
    """Return the true values with each band's coefficients, such as M[V], turned into M_W and colours."""
    converted = dict(truth)
    if (bands := model.bands) is None:
        return converted
    for key, reference in RELATION.items():
        for band in sorted(bands.filters, key=lambda band: band != bands.reference_band):
            name = reference if band == bands.reference_band else bands.colour_name(key, band)
            if (own := f"{key}[{band}]") in truth and name in truth:
                raise InputError(f"The true values of {own} and {name} are both given. Leave one out.")
            if own in truth:
                origin: Any = 0.0 if name == reference else converted.get(reference, model.values({})[reference])
                converted[name] = converted.pop(own) - origin
    for name in converted.keys() & {f"R[{band}]" for band in bands.filters}:
        raise InputError(f"{name} follows from R_V, infrared_slope and R_factor{name[1:]}. Give those in its place.")
    return converted


def expand_truth(model: Model, truth: Mapping[str, float]) -> dict[str, float]:
    """Validate the true values, and apply an unqualified name such as `sigma_int` to every campaign."""
    expanded = {}
    settings = model.settings
    for key, value in as_colours(model, truth).items():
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
    """Return `count` sets of fiducial values, overridden by `truth`.

    A parameter whose prior is a measurement, such as an anchor's modulus, is drawn from that prior.
    """
    values = {name: np.full(count, prior.fiducial) for name, prior in model.parameters.items()}
    scores = correlated(model, {name: rng.standard_normal(count) for name in measured_moduli(model).values()})
    if model.ladder and model.ladder.zero_points and "M_W" in values:
        scores["M_W"] = rng.standard_normal(count)
    values |= {name: model.parameters[name].from_normal(score) for name, score in scores.items()}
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
    """Simulate one catalogue for each entry of the parameter arrays in `given`.

    With `covariates`, mocks that keep a catalogue's stars draw their metallicities and covariates again as well.
    """
    rows = count or len(next(iter(given.values())))
    values = model.values(given)
    design = with_unaffected_errors(model, design)
    batch = {}
    moduli: dict[str, Array] = {}
    filled = np.ones(rows, bool)
    field = sky_errors.draw_field(model.sky_errors, rows, rng) if model.sky_errors else None
    for name, sample in design.items():
        fewest, most = (max(count, 1) for count in sample.stars)  # a ladder may have no stars
        wanted = np.minimum(_log_uniform(fewest, most + 1, rows, rng), most).astype(int)
        if sample.ladder:
            batch[name], moduli = HostSource(model, sample.ladder, values, rows).draw(rng)
        elif sample.template is not None:
            batch[name] = conditional.redraw(
                model, name, sample.template, values, rows, field, rng, covariates=covariates
            )
        elif name in model.campaigns:
            batch[name] = _draw_campaign(model, name, sample, values, wanted, field, rng)
        else:
            batch[name] = draw_group(model, name, sample, values, wanted, rng)
        filled &= batch[name]["valid"].sum(axis=1) >= (1 if sample.parent else wanted)
    relations = {name: np.broadcast_to(value, rows) for name, value in band_relations(model, values).items()}
    truths = {name: np.asarray(value) for name, value in given.items()} | moduli | relations
    return Mocks(batch, truths, filled, design, model.candle, model.bands, tuple(model.added_columns()))


def _log_uniform(low: float, high: float, rows: int, rng: np.random.Generator) -> np.ndarray:
    return low * (high / low) ** rng.random(rows)


def source_of_stars(
    model: Model, name: str, sample: Sample, values: Values, rows: int, field: np.ndarray | None = None
) -> CandidateSource | RejectionSource:
    """Return the fast generator if it supports the campaign, or else the general rejection sampler."""
    if CandidateSource.can_draw(model, name, values):
        return CandidateSource(
            model, name, sample, values, rows, not sample.parent, columns_of_effects(model, name, sample)
        )
    return RejectionSource(model, name, sample, values, field)


def _draw_campaign(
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
    columns = catalogued_columns(model, name, sample)
    if not sample.parent:
        # Skip catalogues with a lower pass fraction: their stars would pass on noise alone, unlike any real sample.
        return fill(source.selected, wanted * (source.max_pass_fraction * MAX_CANDIDATES_PER_STAR > 1), columns, rng)
    parent = fill(source.parent, np.full(rows, sample.parent), None, rng)
    valid = parent.pop("valid")
    selected = source.select_from({key: column[valid] for key, column in parent.items()}, rng)
    return fill(lambda *_: selected, np.bincount(selected["row"], minlength=rows), columns, rng)
