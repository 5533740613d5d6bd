"""Estimates the distances of new stars and galaxies from a stored calibration."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.jobs.distance_estimation import bands, field, galaxy, star_table
from cepheid_sbi.jobs.distance_estimation.calibration import Calibration, magnitude_of
from cepheid_sbi.reading import DataLike, loading, rows
from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.quantities.candles import with_candle
from cepheid_sbi.reading.quantities.galaxies import is_milky_way
from cepheid_sbi.reading.quantities.modes import split_by_mode
from cepheid_sbi.report import inherited
from cepheid_sbi.report.sections import distance_sections
from cepheid_sbi.results import Distances, ResultLike, load_result
from likelihood.distances.field import FieldStars
from likelihood.distances.galaxy import Galaxy
from simulator.catalogue import Catalogue, fingerprint, tables_of, with_kept, with_notes, with_tables
from simulator.components.line import line_of
from simulator.model.terms.labels import LabelOffsets
from simulator.support.errors import InputError, suggest
from simulator.support.galaxy_names import OVERTONE_SUFFIX, respellings
from simulator.support.spelling import option
from simulator.support.threads import one_blas_thread
from validation.of_distances import checks
from validation.of_fits.consistency.verdict import systematics_of
from validation.outcome import Json, Outcome

Metallicity = float | tuple[float, float]

_MAX_MILKY_WAY_MODULUS = 17.5  # distance modulus [mag], or 32 kpc
_UNNAMED = "galaxy"
_PLAUSIBLE_RANGES = {"faint-limit": (-5, 40), "metallicity": (-3, 1), "reddening": (0, 10)}


def distances(
    result: ResultLike,
    data: DataLike,
    *,
    faint_limit: float | Mapping[str, float] | None = None,
    metallicity: Metallicity | Mapping[str, Metallicity] | None = None,
    reddening: float | Mapping[str, float] | None = None,
    limit_band: str | None = None,
    prior: str = "flat",
    seed: int = 0,
    device: str = "cpu",
    progress: bool = True,
    **reading: Any,
) -> Distances:
    """Apply a calibration to new stars: a distance for each galaxy, and for each star of the Milky Way.

    Parameters
    ----------
    result : Result, str or path
        The calibration, or its folder.
    data : Catalogue, str, path, Table or DataFrame
        Stars in the calibration's magnitude, or in any of its bands. Each population but the Milky Way is one galaxy.
        Parallaxes are not used.
    faint_limit : float or dict, optional
        The magnitude at which half of a galaxy's stars are lost: one value for all galaxies, or a dict by name. The
        limit is sharp if no star is fainter. Otherwise its width is inferred.
    metallicity : float, pair or dict, optional
        A single [Fe/H] for a galaxy, or a pair of [Fe/H] and its error, in place of the tabulated or published value.
    reddening : float or dict, optional
        A galaxy's E(B−V), in place of the table's, for a calibration with a reddening term. With several bands the
        reddening is inferred, and this is the centre of a narrow prior on its mean.
    limit_band : str, optional
        The band of `faint_limit`, if a galaxy has several.
    prior : {"flat", "volume"}, default "flat"
        The distance prior: flat in the distance modulus, or uniform in volume.
    seed : int, default 0
        The same seed gives the same answer.
    device : str, default "cpu"
        The device to compute on: "cpu", or a GPU such as "cuda:0".
    progress : bool, default True
        Show progress on standard error.
    **reading : dict
        Any of the arguments of `read_catalogue`.

    Returns
    -------
    Distances
        Each galaxy's modulus is in `summary["parameters"]["NAME.mu"]`. Read the warnings before you quote it.

    Raises
    ------
    InputError
        If the stars' magnitude is not the calibration's, or they lack a column that its relation needs.

    Examples
    --------
    >>> stars = cs.simulate("baseline", truth={"LMC.mu": 18.5})
    >>> found = cs.distances(result, stars, where="population=LMC", progress=False)
    >>> modulus = found.summary["parameters"]["LMC.mu"]
    >>> abs(modulus["mean"] - 18.5) < 3 * modulus["sd"]
    True
    """
    if prior not in ("flat", "volume"):
        raise InputError(f"There is no prior '{prior}'. {suggest(prior, ['flat', 'volume'])}")
    job = Job(seed, device=device, progress=progress)
    calibration = Calibration(load_result(result), job.stream("calibration"))
    catalogue = _read(data, calibration, reading)
    outcome = calibration.check_magnitude(catalogue).joined(inherited.from_calibration(calibration.result.summary))
    if systematics_of(calibration.result.summary.get("consistency", {})):
        outcome.notes.append("The errors include the systematic error from the conflicts in the calibration's sample.")
    catalogue, pilot_moduli = _identify_galaxies(catalogue, calibration)
    names = list(dict.fromkeys(name.removesuffix(OVERTONE_SUFFIX) for name in pilot_moduli))
    limits = _by_galaxy("faint-limit", faint_limit, names)
    metallicities = _by_galaxy("metallicity", metallicity, names)
    reddenings = _by_galaxy("reddening", reddening, names)
    if limit_band and not (limits and catalogue.bands):
        raise InputError(f"{option('limit-band')} is for {option('faint-limit')}, with a calibration in several bands.")
    if limit_band and calibration.model.bands:
        limit_band = calibration.model.bands.called(limit_band)
    galaxies = []
    fields = []
    with one_blas_thread():
        for number, name in enumerate(counts := catalogue.counts):
            job.show("Measuring distances", number, len(counts))
            stars = catalogue.select(catalogue["population"] == name)
            if name not in pilot_moduli:
                fields.append(field.measure(calibration, name, stars))
                continue
            host = name.removesuffix(OVERTONE_SUFFIX)
            declared = galaxy.GalaxyOptions(
                limits.get(host), _with_error(metallicities.get(host)), reddenings.get(host), limit_band
            )
            rngs = job.stream(f"stars of {name}"), job.stream(f"errors of {host}")
            galaxies.append(galaxy.measure(calibration, name, stars, declared, pilot_moduli[name], rngs, device))
        job.show("Measuring distances", len(counts), len(counts))
    outcome = outcome.joined(Outcome({}, notes=list(catalogue.notes), warnings=list(catalogue.warnings)))
    return _combine_estimates(calibration, catalogue, galaxies, fields, outcome, limits, prior, seed)


def _read(data: DataLike, calibration: Calibration, reading: Mapping[str, Any]) -> Catalogue:
    """Read the new stars' photometry, with those columns of the table that the calibration's terms need."""
    options = replace(Options.given(**reading), photometry_alone=True)
    raw, hashes = loading.raw_table(data, None, options)
    options = bands.with_calibrated_bands(options, raw, calibration)
    lowercase_names = {name.lower() for name in raw.names}
    term_columns = [name for name in calibration.table_columns if name.lower() in lowercase_names]
    raw.notes += [
        f"The column {raw.names[raw.find(name)]} is taken as the calibration's {name}."
        for name in term_columns
        if name not in raw.names
    ]
    labels = (term for term in calibration.model.further_terms if isinstance(term, LabelOffsets))
    term_columns += [name for term in labels for name in term.copied if name in raw.names]  # a mock's labels
    covariates = [*options.covariates, *calibration.model.covariates]
    options = replace(options, keep=[*options.keep, *term_columns], covariates=covariates)
    candle = calibration.model.candle
    catalogue = with_candle(
        loading.interpret(raw, hashes, None, options, candle, calibration.model.bands).catalogue,
        candle,
        "the calibration",
    )
    catalogue = bands.matched(catalogue, calibration)
    rows.refuse_wrong_units(catalogue, loading.describe(data))
    for term in calibration.model.further_terms:
        catalogue = with_kept(catalogue, term.recovered(catalogue.columns))
    if tables := ", ".join(tables_of(catalogue)):
        catalogue = with_notes(
            with_tables(catalogue, {}), f"The distances are the stars' own, and do not use the {tables}."
        )
    has_overtones = calibration.model.overtones is not None
    if not has_overtones and (overtones := [name for name in catalogue.counts if name.endswith(OVERTONE_SUFFIX)]):
        remedy = option("where", f"population!={overtones[0]}")
        raise InputError(f"The calibration has no [overtones], and {overtones[0]} are overtones. Give {remedy}")
    if "mode" not in catalogue.columns:
        return catalogue
    targets = [name.removesuffix(OVERTONE_SUFFIX) + OVERTONE_SUFFIX for name in catalogue.counts]
    return split_by_mode(catalogue, targets if has_overtones else ())


def _identify_galaxies(catalogue: Catalogue, calibration: Calibration) -> tuple[Catalogue, dict[str, float]]:
    """Return the catalogue with every galaxy named, and a pilot estimate of each galaxy's distance modulus.

    Populations without a modulus belong to the Milky Way.
    """
    moduli = catalogue["mW"] - line_of(calibration.model.candle).at(calibration.means, catalogue["logP"])
    pilot_moduli = {}
    for name in catalogue.counts:
        member = catalogue["population"] == name
        host = name.removesuffix(OVERTONE_SUFFIX)
        modulus = float(np.median(moduli[member]))
        is_named_milky_way = is_milky_way(host) or host in calibration.model.campaigns
        is_spread_out = np.subtract(*np.quantile(moduli[member], [0.75, 0.25])) > 0.6
        if modulus < _MAX_MILKY_WAY_MODULUS and (is_named_milky_way or is_spread_out):
            continue
        if is_named_milky_way:
            name = name.replace(host, _UNNAMED, 1)
            columns = {**catalogue.columns, "population": np.where(member, name, catalogue["population"])}
            note = f"The {host} stars are too far for the Milky Way, and are taken as one {_UNNAMED}."
            catalogue = with_notes(replace(catalogue, columns=columns), f"{note} Name it with {option('population')}")
        pilot_moduli[name] = modulus
    return catalogue, pilot_moduli


def _by_galaxy(flag: str, given: object, names: list[str]) -> dict[str, Any]:
    """Validate an option and return its value by galaxy. A bare value, or one under the key "", is the default."""
    if given is None:
        return {}
    if not names:
        raise InputError(f"{option(flag)} is for galaxies, and all these stars are the Milky Way's.")
    named: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"": given}
    respelt = respellings(filter(None, named), names)
    named = {respelt.get(name, name): value for name, value in named.items()}
    low, high = _PLAUSIBLE_RANGES[flag]
    for name, value in named.items():
        if name and name not in names:
            raise InputError(f"{option(flag)} names '{name}', which is not one of the galaxies. {suggest(name, names)}")
        number, *errors = value if flag == "metallicity" and isinstance(value, tuple | list) else (value,)
        if not (isinstance(number, Real) and low <= float(number) <= high and all(0 <= error < 3 for error in errors)):
            raise InputError(f"{option(flag)} is {value}. Give a number between {low} and {high}.")
    return {name: named.get(name, named.get("")) for name in names if name in named or "" in named}


def _with_error(metallicity: Metallicity | None) -> tuple[float, float | None] | None:
    """Return a metallicity option as the pair ([Fe/H], error), with None for an error that was not given."""
    if metallicity is None:
        return None
    return (metallicity[0], metallicity[1]) if isinstance(metallicity, tuple | list) else (metallicity, None)


def _combine_estimates(
    calibration: Calibration,
    catalogue: Catalogue,
    galaxies: list[tuple[Galaxy, Outcome]],
    fields: list[tuple[FieldStars, Outcome]],
    outcome: Outcome,
    faint_limits: Mapping[str, float],
    prior: str,
    seed: int,
) -> Distances:
    """Check each galaxy and Milky Way population, and combine their estimates into one `Distances`."""
    in_volume = prior == "volume"
    moduli = {f"{fitted.name}.mu": fitted.moduli(in_volume) for fitted, _ in galaxies}
    galaxy_summaries: Json = {}
    parts = []
    for (fitted, of_the_fit), draws in zip(galaxies, moduli.values(), strict=True):
        checked = of_the_fit.joined(checks.check_calibration_for(calibration, fitted))
        outcome = outcome.joined(
            replace(checked.of_part(fitted.name), diagnostics={}, parameters=star_table.parameters_of(fitted, draws))
        )
        parts.append(star_table.rows_of_galaxy(fitted, draws))
        outliers = fitted.names[parts[-1]["outlier_probability"] > 0.5].tolist()
        verdict = {"problems": checked.problems, "warnings": checked.warnings}
        galaxy_summaries[fitted.name] = {"outliers": outliers, **checked.diagnostics, **verdict}
    for stars, of_the_stars in fields:
        relation = stars.population.relation
        OH = stars.stars["OH"][stars.stars["OH_known"] > 0]
        checked = checks.check_range(calibration, stars.name, relation.line, stars.stars, OH)
        outcome = outcome.joined(of_the_stars.joined(checked).of_part(stars.name))
        parts.append(star_table.rows_of_field(stars, in_volume))
    table = star_table.table_of(parts)
    summary = summary_of(
        outcome,
        check="distances",
        seed=seed,
        prior=prior,
        stars={str(part["population"][0]): len(part["name"]) for part in parts},
        galaxies=galaxy_summaries,
        covariance={
            "names": list(moduli),
            "matrix": np.atleast_2d(np.cov([*moduli.values()])).tolist() if moduli else [],
        },
        relation={"band": catalogue.band, "magnitude": str(magnitude_of(calibration.result.catalogue))},
        inputs={**catalogue.hashes, "catalogue": fingerprint(catalogue)},
        calibration=calibration.result.summary["inputs"],
    )

    sections = partial(distance_sections.sections_for, summary, table, catalogue, calibration.result, faint_limits)
    return Distances(
        summary, "Distances", distance_sections.overview(summary, table), sections, stars=table, draws=moduli
    )
