"""Forecasts a result's errors for a later Gaia release or for more stars, and ranks candidate stars."""

from collections.abc import Iterator, Mapping

import numpy as np
from astropy.table import Table

from cepheid_sbi.data.sh0es import star_key
from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.reading import DataLike
from cepheid_sbi.reading.candidates import Candidates, read_candidates
from cepheid_sbi.reading.repeats.stars import same_in_the_milky_way
from cepheid_sbi.report import inherited
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import forecast_sections
from cepheid_sbi.results import Forecast, Result, ResultLike, load_result
from simulator.catalogue import Catalogue, stars_of, with_notes
from simulator.forecast import GAIA_SOURCE, ErrorScales, gaia_scale
from simulator.model.description import Model
from simulator.model.usage import has_effects, is_parallax_space
from simulator.pilot.information import photometric_ln_distance
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option
from simulator.support.tasks import stream
from validation.of_fits.forecast import ErrorForecast, Ranking
from validation.outcome import Outcome

_RANDOM_ORDERS = 10
_MAX_SCALE = 2.0  # beyond it, the draws' noise hides the little that the priors and anchors then add
_MAX_EXTRAPOLATION = 0.5  # mag beyond the faintest fitted star
_PERIOD_MARGIN = 0.1  # dex beyond the fitted periods
_MAX_FISHER_EXCESS = 2.5  # the information over the posterior's precision, in the direction where that is largest
_METHOD = (
    "The errors are statistical. They come from the result's posterior, with the Fisher information of its "
    "parallaxes changed at the fitted values. Anchors, priors and any ladder stay as they are. No new cut on parallax "
    "is allowed for."
)


def forecast(
    result: ResultLike,
    candidates: DataLike | None = None,
    *,
    parameter: str | None = None,
    gaia: str | None = None,
    parallax_scale: float = 1.0,
    sky_scale: float = 1.0,
    population: str | None = None,
    columns: Mapping[str, str | float] | None = None,
    units: Mapping[str, str] | None = None,
) -> Forecast:
    """Forecast a result's errors with better parallaxes or more stars, from its fitted values.

    Parameters
    ----------
    result : Result, str or path
        A fit with Milky Way stars, or its folder.
    candidates : Catalogue, str, path, Table or DataFrame, optional
        Stars that could be added. Each needs a position, a period, and a `distance`, `modulus`, `mW` or `parallax`.
        Errors and metallicities are used if they are given, and are otherwise like those of the fitted stars.
    parameter : str, optional
        The parameter by whose error the candidates are ranked. The default is H0 for a ladder, and else M_W.
    gaia : {"DR4", "DR5"}, optional
        Scale the parallax errors to this Gaia release.
    parallax_scale, sky_scale : float, default 1
        Factors on the parallax errors, in place of `gaia`, and on their pattern on the sky. Each is at most 2.
    population : str, optional
        The campaign that the candidates would join. The default is the largest.
    columns : dict, optional
        The candidates' column for a quantity, as in `{"distance": "Dist"}`.
    units : dict, optional
        The unit of a quantity, as in `{"distance": "pc"}`.

    Returns
    -------
    Forecast
        Each entry of `summary["parameters"]` has the result's `sd` and the `forecast_sd`, and with candidates also
        `sd_with_candidates`. The forecast inherits the result's warnings and its failure.

    Raises
    ------
    InputError
        If the result has no Milky Way stars or has user-defined effects, or the candidates cannot be read.

    Examples
    --------
    >>> row = cs.forecast(result, gaia="DR5").summary["parameters"]["M_W"]
    >>> row["forecast_sd"] < row["sd"]
    True
    """
    result = load_result(result)
    model = result.model
    _refuse_unsuitable(model)
    if gaia and parallax_scale != 1:
        raise InputError(f"Give either {option('gaia')} or {option('parallax-scale')}, not both.")
    scales = ErrorScales(gaia_scale(gaia, result.catalogue._gaia_release) if gaia else parallax_scale, sky_scale)
    if max(scales.parallax_scale, scales.sky_scale) > _MAX_SCALE:
        raise InputError(
            f"A forecast can enlarge the errors by a factor of at most {_MAX_SCALE:g}. For more, fit mocks with "
            f"`validate bias` and {option('parallax-scale')}."
        )
    scales.model(model)  # refuses a sky scale without [sky_errors]
    draws = _draws(result)
    parameter = parameter or next((name for name in ("H0", "M_W") if name in draws), next(iter(draws)))
    if parameter not in draws:
        raise InputError(f"The result has no free parameter '{parameter}'. {suggest(parameter, draws)}")
    if candidates is None and (population or columns or units):
        raise InputError("Options for reading the candidates were given, but no candidates.")
    read = None
    if candidates is not None:
        campaign = _campaign(result, population)
        read = _new_stars(result, read_candidates(candidates, model, campaign, columns or {}, units or {}))
    given = {name: stars_of(read.stars, name) for name in read.stars.counts} if read else {}
    errors = ErrorForecast(model, result.catalogue, draws, scales, given)
    ranking = errors.ranked(parameter)
    shown = dict.fromkeys([*model.verdict_parameters(list(draws)), parameter])
    parameters = {
        name: {"unit": model.units[name], "sd": errors.sds[name], "forecast_sd": ranking.errors[0, column]}
        | ({"sd_with_candidates": ranking.errors[-1, column]} if read else {})
        for column, name in enumerate(draws)
        if name in shown
    }
    outcome = Outcome(parameters, notes=[*scales.notes, *([GAIA_SOURCE] if gaia else []), _METHOD])
    if model.sky_errors and gaia and sky_scale == 1:
        outcome.notes.append(f"The pattern of errors on the sky stays as it is. Scale it with {option('sky-scale')}.")
    outcome.diagnostics["fisher_over_posterior"] = errors.largest_share
    if errors.largest_share > _MAX_FISHER_EXCESS:
        outcome.warnings.append(
            f"The Fisher information would make a combination of the parameters {errors.largest_share**0.5:.1f} times "
            "as precise as the result has it, and was scaled down to match. Confirm the forecast with `validate bias`."
        )
    if read:
        outcome.notes.extend(_notes_on(read))
        outcome.warnings.extend(
            [*read.stars.warnings, *_extrapolations(errors), *_blind_ranking(model, read, parameter)]
        )
    summary = summary_of(
        outcome.joined(inherited.from_fits({"The result": result.summary}, must_pass=True)),
        check="forecast",
        parameter=parameter,
        parallax_scale=scales.parallax_scale,
        sky_scale=scales.sky_scale,
        candidates=len(ranking.order),
        stars=result.summary["stars"],
    )
    column = list(draws).index(parameter)
    table = _ranked_table(read.stars, errors, ranking, column) if read else None

    def sections() -> list[Section]:
        if table is None:
            return []
        orders = (stream(0, "random candidates", number).permutation(len(table)) for number in range(_RANDOM_ORDERS))
        at_random = np.mean([errors.in_order(order).errors[:, column] for order in orders], axis=0)
        return forecast_sections.candidates(summary, table, ranking.errors[:, column], at_random)

    return Forecast(
        summary,
        "Forecast",
        forecast_sections.errors(summary),
        sections,
        candidates=table,
        _further_tables=[] if table is None else [forecast_sections.best_candidates(summary, table, 10)],
    )


def _refuse_unsuitable(model: Model) -> None:
    if not model.campaigns:
        raise InputError("A forecast changes the Milky Way's parallaxes, and this result has no Milky Way stars.")
    if is_parallax_space(model):
        raise InputError(
            f'A forecast needs a full likelihood, not "{model.likelihood}". Fit with "forward" or "conditional".'
        )
    if has_effects(model):
        raise InputError(
            f"A forecast cannot allow for user-defined effects. Use `simulate` with {option('parallax-scale')}, and "
            "train a network on that mock."
        )


def _draws(result: Result) -> dict[str, np.ndarray]:
    """Return the free parameters' posterior draws, rescaled to the standard deviations in the result's summary."""
    stated = result.summary["parameters"]
    return {
        name: values.mean() + (values - values.mean()) * stated[name]["sd"] / values.std()
        for name, values in result.draws.items()
        if name in result.model.parameters
    }


def _campaign(result: Result, requested: str | None) -> str:
    """Return the campaign that the candidates join."""
    model = result.model
    if not (names := [name for name in model.single_stars if not model.is_overtone(name)]):
        raise InputError("Candidates must join a campaign of single fundamental-mode stars, and the result has none.")
    if requested and requested not in names:
        raise InputError(f"The candidates cannot join '{requested}'. {suggest(requested, names)}")
    return requested or max(names, key=result.catalogue.counts.__getitem__)


def _new_stars(result: Result, read: Candidates) -> Candidates:
    """Return the candidates without those that the result has already, grouped by campaign."""
    stars = read.stars
    is_fitted = same_in_the_milky_way(stars, result.catalogue)
    if "name" in read.origins:
        is_fitted |= np.isin(list(map(star_key, stars["name"])), list(map(star_key, result.catalogue["name"])))
    if is_fitted.all():
        raise InputError(
            "Every candidate has the name, or the position and period, of a fitted star. Give other stars."
        )
    if is_fitted.any():
        note = f"Left out {is_fitted.sum()} candidates that the result has, such as {stars['name'][is_fitted][0]}."
        stars = with_notes(stars.select(~is_fitted), note)
    return read._replace(stars=stars.select(np.argsort(stars["population"], kind="stable")))


def _notes_on(read: Candidates) -> Iterator[str]:
    joined = ", ".join(f"{count:,} join {name}" for name, count in read.stars.counts.items())
    yield f"Of the candidates, {joined}. {'; '.join(f'{key} is from {name}' for key, name in read.origins.items())}."
    yield (
        "Where a candidate's errors or other columns are not given, they are those of fitted stars of a similar "
        "magnitude. A metallicity that is not given is assumed to be measured later."
    )
    if np.isnan(read.stars["distance"]).any():
        yield "A candidate's mW is taken to be the same magnitude as the result's."
    yield from read.stars.notes


def _extrapolations(errors: ErrorForecast) -> Iterator[str]:
    for name, (stars, _) in errors.candidates.items():
        fitted = errors.fitted[name]["logP"]
        if outside := int(
            np.sum(np.abs(stars["logP"] - np.clip(stars["logP"], fitted.min(), fitted.max())) > _PERIOD_MARGIN)
        ):
            yield (
                f"{outside} candidates have periods outside those of the fitted {name} stars. The forecast extends the "
                "relation to them, and does not apply the campaign's cuts."
            )
        if fainter := int(np.sum(stars["mW"] > errors.fitted[name]["mW"].max() + _MAX_EXTRAPOLATION)):
            yield (
                f"{fainter} candidates are fainter than every fitted {name} star, whose errors may be too small for "
                "them. Give their own in a column parallax_err."
            )


def _blind_ranking(model: Model, read: Candidates, parameter: str) -> Iterator[str]:
    """Warn if the candidates lack the column of which `parameter` is the coefficient."""
    columns = {column for column, covariate in model.covariates.items() if covariate.name == parameter}
    for name in read.stars.counts:
        columns.update(*(term.copied[:1] for term in model.terms_of(name) if parameter in term.coefficients()))
    for column in sorted(columns - read.origins.keys()):
        yield (
            f"The candidates have no column '{column}', so each takes that of a fitted star, and their ranking by "
            f"{parameter} means little. Add that column."
        )


def _ranked_table(candidates: Catalogue, errors: ErrorForecast, ranking: Ranking, column: int) -> Table:
    """Return the candidates from the best to the worst, each with the error that it and those above it give."""
    model, values = errors.model, errors.values
    by_campaign = [
        (
            np.exp(np.mean([photometric_ln_distance(model, name, stars, values) for stars in pair], axis=0)),
            pair[0]["parallax_err"],
        )
        for name, pair in errors.candidates.items()
    ]
    distance, parallax_err = map(np.concatenate, zip(*by_campaign, strict=True))
    columns = {key: candidates[key] for key in ("name", "l", "b", "logP")} | {
        "distance": distance,
        "parallax_err": parallax_err,
    }
    ranked = {key: values[ranking.order] for key, values in columns.items()}
    table = Table({"rank": np.arange(1, len(distance) + 1), **ranked, "error": ranking.errors[1:, column]})
    for key, unit in {"l": "deg", "b": "deg", "distance": "kpc", "parallax_err": "mas"}.items():
        table[key].unit = unit
    return table
