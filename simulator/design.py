"""The survey design: the number of stars in each population, and their measurement errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from simulator.catalogue import Batch, Catalogue, Stars, as_batch, covariance, stars_of, tables_of
from simulator.components.bands import band_columns, band_error_columns, example_band_errors
from simulator.components.distances import local_density
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.populations import Anchor, Campaign, ErrorLaw, ParallaxErrorLaw
from simulator.model.terms.reddening import MEAN
from simulator.physics import Array, Number, Values
from simulator.support.errors import MAX_ANCHOR_STARS, MAX_STARS, InputError, check_count, suggest
from simulator.support.spelling import option
from simulator.systems.equations import upper_rungs
from simulator.systems.example import example_ladder
from simulator.systems.indicators import magnitudes_in

_ERROR_QUANTILES = 256
_EXAMPLE_MAGNITUDES = (7.0, 14.0)  # the range of G, for mocks without a catalogue

StarCounts = Mapping[str, int | tuple[int, int]]


@dataclass(frozen=True, eq=False)
class Sample:
    """The survey design of one population.

    A campaign's mock stars draw each error independently from `errors`; an anchor's stars keep their errors row by
    row. `stars` and `error_scale` are ranges, sampled log-uniformly once for each catalogue.
    `columns` holds the columns that further terms read, the errors of several bands, and a conditional anchor's
    periods. They are treated like the errors, except that a star takes all of its values from one row.
    Under the conditional likelihood, mocks keep the stars of `template` and draw only their parallaxes.
    For the upper rungs of a ladder, mocks keep everything in `ladder` except the magnitudes.
    """

    stars: tuple[int, int]
    errors: Mapping[str, np.ndarray]
    parent: int | None = None
    error_scale: tuple[float, float] = (1.0, 1.0)
    correlation: float | np.ndarray = 0.0
    template: Stars | None = None
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    ladder: Catalogue | None = None
    has_observed_errors: bool = False  # a campaign's errors are a catalogue's, which any effect has already changed

    @property
    def max_rows(self) -> int:
        """The most stars that a mock draws or, for a ladder without stars, the number of its tables' rows."""
        return self.parent or self.stars[1] or sum(map(len, tables_of(self.ladder).values() if self.ladder else ()))

    @property
    def magnitude_errors(self) -> np.ndarray:
        return self.errors["mW_err"]

    @cached_property
    def eigensystem(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Eigenvalues and eigenvectors of an anchor's covariance. The vectors are None for independent errors."""
        if not np.any(self.correlation):
            return self.magnitude_errors**2, None
        check_count("The number of stars with correlated errors", self.stars[1], 1, MAX_ANCHOR_STARS)
        return np.linalg.eigh(covariance(self.magnitude_errors, self.correlation))


Design = dict[str, Sample]


def brightness_factor(law: ParallaxErrorLaw, mW: Array) -> Number:
    """Return the factor 10^(slope (mW − knee)) by which the parallax error grows for stars fainter than the knee."""
    return 10 ** (law.slope * np.clip(mW - law.knee, 0, 20)) if law.slope else 1.0


def with_unit_error_scale(values: Values, sample: Sample) -> Values:
    """Return the values with the factors on the errors that a generator of stars reads, each set to one."""
    return {**values, **{f"{key} scale": np.ones(()) for key in sample.errors}}


def catalogued_columns(model: Model, name: str, sample: Sample) -> list[str]:
    """Return the columns of a campaign's mock catalogue."""
    measured = [term.column for term in model.noisy_columns(name) if term.measured != "absent"]
    columns = ["l", "b", "logP", "mW", "parallax", *measured, *sample.errors, *sample.columns, *band_columns(model)]
    return list(dict.fromkeys([*columns, *model.added_columns(name)]))


def _quantiles(law: ErrorLaw, count: int) -> np.ndarray:
    """Return `count` evenly spaced quantiles of a log-normal error distribution."""
    return law.median * np.exp(law.spread * ndtri((np.arange(count) + 0.5) / count))


def _example_columns(model: Model, name: str, count: int) -> Stars:
    """Return example values of the terms' columns, shuffled separately for each term so as to be uncorrelated."""
    columns: Stars = {}
    for number, term in enumerate(model.terms_of(name)):
        quantiles = (np.random.default_rng(number).permutation(count) + 0.5) / count
        columns = term.example_columns(quantiles) | columns
    if (sky := model.sky_errors) and sky.magnitude:
        magnitudes = np.random.default_rng(len(columns)).permutation(np.linspace(*_EXAMPLE_MAGNITUDES, count))
        columns[sky.magnitude] = magnitudes  # one term's example values would not span every step in G
    return {key: columns[key] for key in model.copied_columns(name)}


def model_sample(model: Model, name: str) -> Sample:
    """Return a population's design as the model file specifies it."""
    population = model.populations[name]
    stars = population.stars, population.stars
    size = population.stars if isinstance(population, Anchor) else _ERROR_QUANTILES
    errors = {"mW_err": _quantiles(population.mW_err, size)}
    errors |= {covariate.errors: np.full(size, covariate.error) for covariate in model.covariates_of(name)}
    columns = _example_columns(model, name, size) | example_band_errors(model, size)
    if isinstance(population, Campaign):
        errors["parallax_err"] = _quantiles(population.parallax_err, size)
        return Sample(stars, errors, parent=population.parent, columns=columns)
    assert isinstance(population, Anchor)
    if population.EBV is not None and MEAN in columns:
        columns[MEAN] = np.full(size, population.EBV)
    return Sample(stars, errors, correlation=population.correlation, columns=columns)


def _catalogue_sample(model: Model, name: str, catalogue: Catalogue) -> Sample:
    """Return a population's design with the catalogue's star count, errors and columns."""
    stars = stars_of(catalogue, name)
    count = len(stars["mW"])
    columns = {key: stars[key] for key in (*model.copied_columns(name), *band_error_columns(model))}
    errors = {"mW_err": stars["mW_err"]}
    errors |= {covariate.errors: stars[covariate.errors] for covariate in model.covariates_of(name)}
    metallicity = model.metallicity_of(name)
    if metallicity.measured == "noisy" and ("OH_err" in stars or np.isnan(stars["OH"]).any()):
        # A blank error gives a mock star a blank metallicity, so mocks lack as many as the catalogue does.
        errors["OH_err"] = np.where(np.isnan(stars["OH"]), np.nan, stars.get("OH_err", metallicity.error))
    if name in model.campaigns:
        factor = brightness_factor(model.campaigns[name].parallax_err, stars["mW"])
        errors["parallax_err"] = stars["parallax_err"] / factor
        if model.likelihood == "conditional":
            return Sample((count, count), errors, template=stars | local_density(model, name, stars), columns=columns)
        return Sample((count, count), errors, columns=columns, has_observed_errors=True)
    if model.anchors[name].is_conditional:
        columns |= {key: stars[key] for key in ("logP", *(["OH"] if metallicity.measured == "exact" else []))}
    return Sample((count, count), errors, correlation=catalogue.correlations.get(name, 0.0), columns=columns)


def with_counts(model: Model, design: Design, stars: StarCounts | None) -> Design:
    """Return the design with new numbers, or ranges of numbers, of selected stars."""
    design = dict(design)
    for name, requested in (stars or {}).items():
        if name not in design:
            raise InputError(f"The model has no population '{name}'. {suggest(name, design)}")
        if design[name].ladder:
            raise InputError(f"The ladder's size is its catalogue's, or is set under [ladder.mock]. Leave out {name}.")
        low, high = requested if isinstance(requested, tuple | list) else (requested, requested)
        check_count(f"The number of {name} stars", low, 1, MAX_STARS)
        check_count(f"The number of {name} stars", high, low, MAX_STARS)
        if name in model.anchors and (low, high) != design[name].stars:
            raise InputError(
                f"The anchor {name} has {design[name].stars[0]} stars. Its count is set in the model file."
            )
        if design[name].template is not None and (low, high) != design[name].stars:
            raise InputError(
                f"Mocks of the conditional likelihood keep the catalogue's {design[name].stars[0]} {name} stars. "
                f"Leave out {option('stars')}, or leave out the catalogue to draw new stars."
            )
        design[name] = replace(design[name], stars=(low, high), parent=None)
    return design


def make_design(
    model: Model,
    catalogue: Catalogue | None = None,
    stars: StarCounts | None = None,
    error_scale: tuple[float, float] = (1.0, 1.0),
) -> Design:
    """Return the catalogue's design, or the model file's if there is no catalogue. `stars` overrides the counts."""
    if not 0 < error_scale[0] <= error_scale[1] < np.inf:
        raise InputError(f"The error scale {error_scale} must be a range of positive factors, such as 0.5:2.")
    if catalogue is None:
        counts = {name: {"stars": int(np.max(n))} for name, n in (stars or {}).items() if name in model.anchors}
        model = model.replace({"anchors": counts}) if counts else model
    design = {}
    for name in model.populations:
        sample = model_sample(model, name) if catalogue is None else _catalogue_sample(model, name, catalogue)
        design[name] = replace(sample, error_scale=error_scale) if name in model.campaigns else sample
    if model.ladder:
        ladder = example_ladder(model) if catalogue is None else upper_rungs(model, catalogue)
        design[HOSTS] = Sample((len(ladder), len(ladder)), {}, ladder=ladder)
    return with_counts(model, design, stars)


def batch_of(catalogue: Catalogue, design: Design) -> Batch:
    """Return the catalogue as a batch in the simulator's layout. `design` must be this catalogue's design."""
    batch = as_batch(catalogue)
    if HOSTS in design and (ladder := design[HOSTS].ladder):
        magnitudes = {key: column[None] for key, column in magnitudes_in(ladder).items()}
        batch[HOSTS] = magnitudes | {"valid": np.ones((1, max(len(ladder), 1)), bool)}
    return batch
