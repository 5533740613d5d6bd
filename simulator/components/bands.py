"""The columns that a catalogue of several bands needs for a fit, and each band's relation from a fit's parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from simulator.catalogue import Catalogue, Stars, candle_of, stars_of, with_kept
from simulator.components.colours import GALAXY_EBV, PILOT_EBV, Colours
from simulator.components.distances import prepare_stars
from simulator.components.photometry import Photometry, StarPhotometry
from simulator.components.population import colours_of, photometry_of
from simulator.magnitude import Magnitude
from simulator.model.bands import EBV, RELATION, Bands, bands_of
from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.model.terms.reddening import LEAK
from simulator.model.usage import fiducial_values
from simulator.physics import Array, Values
from simulator.support.galaxy_names import OVERTONE_SUFFIX

COLOUR_OUTLIER = "colour_outlier_probability"  # a column of the tables of stars
_DRAWS_FOR_STARS = 30  # the parameters add little to the error of a star's reddening
ASSUMED_EBV_ERROR = 0.05  # mag; for an E(B−V) that has no error


def _with_every_measurement(catalogue: Catalogue, bands: Bands) -> Catalogue:
    """Return the catalogue with a column and its errors for each measurement, both blank where either is."""
    blank = np.full(len(catalogue), np.nan)
    columns: Stars = {}
    for key, error_key in zip(bands.columns, bands.error_columns, strict=True):
        values, errors = (catalogue.columns.get(name, blank) for name in (key, error_key))
        errors = np.nan_to_num(errors, nan=ASSUMED_EBV_ERROR) if key == EBV else errors
        is_blank = np.isnan(values + errors)
        columns |= {key: np.where(is_blank, np.nan, values), error_key: np.where(is_blank, np.nan, errors)}
    return with_kept(catalogue, columns)


def _with_pilot_columns(catalogue: Catalogue, columns: Stars) -> Catalogue:
    standard = {key: columns[key] for key in ("mW", "mW_err")}
    return with_kept(replace(catalogue, columns={**catalogue.columns, **standard}), {PILOT_EBV: columns[PILOT_EBV]})


def with_default_magnitudes(catalogue: Catalogue) -> Catalogue:
    """Return the catalogue with mW estimated from its bands by a black body's colours, before there is a model.

    A star that has no band gets a blank.
    """
    candle = candle_of(catalogue)
    bands = bands_of(catalogue.bands).with_default_colours(candle, has_metallicities=False)
    settings = {name: quantity.setting for name, quantity in bands.quantities(has_overtones=False)}
    fiducial = {name: value.median if isinstance(value, Prior) else value for name, value in settings.items()}
    stars = dict(_with_every_measurement(catalogue, bands).columns)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = Colours(bands, candle).pilot_columns(fiducial, stars)  # type: ignore[arg-type]
    standard = {key: np.where(np.isfinite(columns["mW_err"]), columns[key], np.nan) for key in ("mW", "mW_err")}
    reference = bands.reference_band
    return replace(catalogue, columns={**catalogue.columns, **standard}, band=reference, magnitude=reference)


def with_model_magnitudes(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return a catalogue with the columns that the model's [bands] reads, and mW from its fiducial colours."""
    if model.bands is None:
        return catalogue
    catalogue = _with_every_measurement(catalogue, model.bands)
    fiducial = fiducial_values(model)
    columns = {key: np.zeros(len(catalogue)) for key in ("mW", "mW_err", PILOT_EBV)}
    for name in catalogue.counts:
        colours = colours_of(model, name)
        assert colours
        for key, column in colours.pilot_columns(fiducial, stars_of(catalogue, name)).items():
            columns[key][catalogue["population"] == name] = column
    catalogue = _with_pilot_columns(catalogue, columns)
    if model.ladder:
        is_known = catalogue.truth and GALAXY_EBV in catalogue.columns  # a mock has its true values
        by_galaxy = np.nan_to_num(catalogue[GALAXY_EBV]) if is_known else _galaxy_reddenings(catalogue, model)
        catalogue = with_kept(catalogue, {GALAXY_EBV: by_galaxy})
    elif GALAXY_EBV in catalogue.columns:  # from a ladder that these stars were once part of
        catalogue = with_kept(catalogue, {GALAXY_EBV: np.zeros(len(catalogue))})
    reference = model.bands.reference_band
    return replace(catalogue, band=reference, magnitude=reference)


def measures_reddening(catalogue: Catalogue) -> np.ndarray:
    """Mark the stars that have a colour or an E(B−V)."""
    counts = np.sum([~np.isnan(catalogue[band]) for band in catalogue.bands], axis=0)
    return np.asarray((counts > 1) | ~np.isnan(catalogue.columns.get(EBV, np.nan)))


def _galaxy_reddenings(catalogue: Catalogue, model: Model) -> Array:
    """Return the mean pilot E(B−V) of each star's galaxy in the ladder, minus the mean of all the ladder's stars."""
    galaxies = np.array([name.removesuffix(OVERTONE_SUFFIX) for name in catalogue["population"].tolist()])
    in_ladder = ~np.isin(catalogue["population"], list(model.populations))
    offsets = np.zeros(len(catalogue))
    measured = in_ladder & measures_reddening(catalogue)
    for name in np.unique(galaxies[measured]):
        member = in_ladder & (galaxies == name)
        offsets[member] = catalogue[PILOT_EBV][member & measured].mean() - catalogue[PILOT_EBV][measured].mean()
    return offsets


def band_relations(model: Model, values: Values) -> dict[str, Array]:
    """Return M[j], b[j], Z[j] and R[j] = A / E(B−V) for each band j, or nothing for a model without [bands].

    Each has a value for each of the sets of `values`, or a single one if it depends on no parameter that varies.
    """
    if model.bands is None:
        return {}
    colours = Colours(model.bands, model.candle)
    by_key = {key: colours.intrinsic(key, values) + values[name] for key, name in RELATION.items()}
    by_key["R"] = colours.ratios(values)
    return {f"{key}[{band}]": rows[row] for row, band in enumerate(model.bands.filters) for key, rows in by_key.items()}


def inferred_band_relations(model: Model, draws: Values) -> dict[str, Array]:
    """Return those of the `band_relations` that vary between the posterior `draws`."""
    return {name: values for name, values in band_relations(model, model.values(draws)).items() if np.ptp(values)}


def wesenheit_relation(model: Model, values: Values, index: Magnitude) -> tuple[Magnitude, dict[str, Array]]:
    """Return a Wesenheit index, and its M_W, b_W, Z_W and leak at each set of `values`.

    An index without a coefficient takes the one, to three decimals, that is free of reddening on average.
    """
    assert model.bands
    relations = band_relations(model, values)
    by_key = {key: {band: relations[f"{key}[{band}]"] for band in model.bands.filters} for key in (*RELATION, "R")}
    if index.coefficient is None:
        ratio, blue, red = (by_key["R"][band].mean() for band in (index.band, *index.colour))
        in_order = index.colour if blue > red else index.colour[::-1]
        index = Magnitude(index.band, round(float(ratio / abs(blue - red)), 3), in_order)
    return index, {name: index.of(by_key[key]) for key, name in (RELATION | {"R": LEAK}).items()}


def stars_with_colours(model: Model, catalogue: Catalogue) -> Iterator[tuple[str, StarPhotometry, Stars]]:
    """Yield the name, the photometry and the prepared columns of each population, or nothing without [bands]."""
    for name in catalogue.counts if model.bands else ():
        stars = stars_of(catalogue, name)
        yield (
            name,
            photometry_of(model, name),
            prepare_stars(model, name, stars) if name in model.populations else stars,
        )


def reddening_columns(photometry: Photometry, stars: Stars, draws: Sequence[Values]) -> Stars:
    """Return each star's E(B−V) and its chance of being an outlier in colour, averaged over some posterior `draws`."""
    given = (photometry.given_colours(values, stars) for values in draws)
    means, variances, probabilities = np.stack([(*one.reddening, one.outlier_probability) for one in given], axis=1)
    return {
        EBV: means.mean(axis=0),
        f"{EBV}_err": np.sqrt(variances.mean(axis=0) + means.var(axis=0)),
        COLOUR_OUTLIER: probabilities.mean(axis=0),
    }


def some_draws(model: Model, draws: Values) -> list[Values]:
    """Return every value of the model at each of a few evenly spaced posterior `draws`."""
    names = draws.keys() & model.settings.keys()
    return [
        model.values({name: draws[name][number * len(draws[name]) // _DRAWS_FOR_STARS] for name in names})
        for number in range(_DRAWS_FOR_STARS)
    ]


def band_error_columns(model: Model) -> list[str]:
    return model.bands.error_columns if model.bands else []


def band_columns(model: Model) -> list[str]:
    """Return the columns that a model's [bands] reads besides mW and mW_err: measurements, errors and pilot E(B−V)."""
    return [*model.bands.columns, *model.bands.error_columns, PILOT_EBV] if model.bands else []


def example_band_errors(model: Model, count: int) -> Stars:
    """Return the errors of the bands and of E(B−V) that the model states, for mocks that have no catalogue to copy."""
    if (bands := model.bands) is None:
        return {}
    errors = [*(band.error for band in bands.filters.values()), bands.EBV_error or np.nan]
    return {key: np.full(count, error) for key, error in zip(bands.error_columns, errors, strict=True)}
