"""Checks a catalogue against a model: matching populations, required columns, and no impossible star."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.reading import clusters, model_bands, real_sample
from cepheid_sbi.reading.ladder import matching as ladder
from cepheid_sbi.reading.ladder.published_moduli import without_left_out_rows
from cepheid_sbi.reading.ladder.unmodelled import with_ladder_warnings
from cepheid_sbi.reading.model_galaxies import with_model_spellings
from cepheid_sbi.reading.omissions import extinction
from cepheid_sbi.reading.omissions.unapplied_terms import unapplied_term_warnings
from cepheid_sbi.reading.quantities.candles import with_candle
from cepheid_sbi.reading.quantities.labels import DEFAULT_POPULATION
from cepheid_sbi.reading.quantities.modes import select_modes
from cepheid_sbi.reading.rows import drop_rows
from simulator.catalogue import Catalogue, with_kept, with_notes, with_warnings
from simulator.components.reddening import DERIVED, single_band_warnings, with_reddening
from simulator.galaxy.dust import describe_dust
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.priors import Prior
from simulator.model.usage import is_parallax_space
from simulator.physics import MAS_PER_MICROARCSEC
from simulator.support.errors import InputError, suggest
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.support.spelling import either, option
from simulator.systems.equations import in_upper_rungs

_MAX_SIGMAS = 6.0  # standard deviations


def _needs_positions(model: Model, name: str) -> bool:
    in_a_disc = model.galaxy.geometry == "disc"
    if model.has_clusters(name):
        return model.galaxy.use_positions and bool(model.metallicity_of(name).gradient)
    if model.likelihood == "forward":
        for_prior = in_a_disc or bool(model.cuts_of(name, "extinction"))
    else:
        for_prior = in_a_disc and not is_parallax_space(model)
    for_prior |= model.distance_density == "fitted"
    return model.galaxy.use_positions and bool(for_prior or model.sky_errors or model.metallicity_of(name).gradient)


def _required_columns(model: Model, name: str) -> dict[str, str]:
    """Return the columns that a population requires, each with the model change that would make it unnecessary."""
    table = f"[{model.section_of(name)}.{name}]"
    required = {
        term.column: f"leave {name} out of [covariates.{term.column}] populations" for term in model.covariates_of(name)
    }
    derived = ("from_pivot", "OH", *(DERIVED if model.models_dust else ()))
    for term in model.terms_of(name):
        required |= {key: f"leave out the term '{term.key}'" for key in term.reads if key not in derived}
    if name == HOSTS:
        return required
    required |= dict.fromkeys(model.added_columns(name), "leave it out of the effect that adds it")
    metallicity = model.metallicity_of(name)
    if metallicity.measured != "absent" and (is_parallax_space(model) or not metallicity.gradient):
        required["OH"] = f'set metallicity = "absent" under {table} in the model file'
    if name in model.campaigns:
        required["parallax"] = "describe it under [anchors]"
        if model.sky_errors and model.sky_errors.magnitude and name in model.single_stars:
            required[model.sky_errors.magnitude] = "leave out magnitude and decorrelation under [sky_errors]"
        if _needs_positions(model, name):
            also = ", and choose another distance_density," if model.distance_density == "fitted" else ""
            required |= dict.fromkeys("lb", f"set use_positions = false under [galaxy]{also} in the model file")
    return required


def _members_of(catalogue: Catalogue, model: Model, name: str) -> np.ndarray:
    """Mark the stars of a population, or for HOSTS those of all the ladder's galaxies."""
    if name == HOSTS:
        return in_upper_rungs(model, catalogue)
    return np.asarray(catalogue["population"] == name)


def _check_populations(catalogue: Catalogue, model: Model) -> None:
    """Refuse populations that only the catalogue or only the model has, and covariances that cannot be used."""
    counts = catalogue.counts
    known = [*model.populations, *ladder.galaxies_in(catalogue, model)]
    for name in (name for name in counts if name not in known):
        raise InputError(
            f"Unknown population '{name}' (star "
            f"{catalogue['name'][catalogue['population'] == name][0]}): the model has "
            f"{', '.join(model.populations) or 'no campaign'}. {suggest(name, known)} Name it with "
            f"{option('population')}, leave it out with {option('where', f'population!={name}')}, or write a model "
            f"for it with {either('`cepheid-sbi model --from DATA`', 'propose_model')}."
        )
    for name in model.populations:
        if name not in counts:
            remedy = (
                f"Add {option('anchors', 'sh0es')}, or use {option('model', 'mw')}."
                if name in model.anchors
                else f"Set campaigns.{name} = false in a model file."
            )
            if name.endswith(OVERTONE_SUFFIX) and not model.overtones:
                remedy = "If they are first overtones, add an [overtones] table to the model."
            raise InputError(
                f"The model has the population {name}, and the catalogue has no usable star in it. {remedy}"
            )
        if np.any(catalogue.correlations.get(name, 0)):
            if name not in model.anchors:
                raise InputError(f"{name} has a covariance, which only an anchor can have.")
            if not model.anchors[name].is_gaussian:
                raise InputError(f"{name} has a covariance, so it can have neither outliers nor cuts.mW_max.")


def _with_default_anchor_name(catalogue: Catalogue, model: Model) -> Catalogue:
    """Rename the one unknown population to MW if the model has an anchor MW, the default name for unlabelled stars."""
    unknown = catalogue.counts.keys() - model.populations.keys()
    if DEFAULT_POPULATION not in model.anchors or DEFAULT_POPULATION in catalogue.counts or len(unknown) != 1:
        return catalogue
    (galaxy,) = unknown
    population = np.where(catalogue["population"] == galaxy, DEFAULT_POPULATION, catalogue["population"])
    renamed = replace(catalogue, columns={**catalogue.columns, "population": population})
    return with_notes(renamed, f"The stars of {galaxy} are the model's anchor {DEFAULT_POPULATION}.")


def _undeclared_cuts(catalogue: Catalogue, model: Model) -> list[str]:
    """Return a warning for each parallax cut that was applied to the table but is missing from a campaign."""
    return [
        f"The table was cut on parallax, and the model does not declare it, which biases the fit. Add "
        f"cuts.{key} = {{ at = {cut['at']:.4g} }} under [campaigns.{name}]."
        for name, campaign in model.campaigns.items()
        for key, cut in catalogue.parallax_cuts.items()
        if key not in campaign.cuts and not campaign.clusters
    ]


def _with_derived_columns(catalogue: Catalogue, model: Model) -> Catalogue:
    for term in model.further_terms:
        catalogue = with_kept(catalogue, term.derived(catalogue.columns))
        if text := [key for key in term.reads if key in catalogue.columns and catalogue[key].dtype.kind != "f"]:
            raise InputError(f"The term '{term.key}' needs numbers, and the column '{text[0]}' holds text.")
    for key in (key for key in model.added_columns() if key in catalogue.columns and catalogue[key].dtype.kind != "f"):
        raise InputError(f"An effect adds the column '{key}' as numbers, and the catalogue's holds text.")
    column = model.sky_errors.magnitude if model.sky_errors else None
    if column and column in catalogue.columns and catalogue[column].dtype.kind != "f":
        raise InputError(f"sky_errors.magnitude needs numbers, and the column '{column}' holds text.")
    return catalogue


def _metallicity_errors(
    catalogue: Catalogue, model: Model, name: str, errors: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return the metallicity errors with the model's default in a population's blanks, and notes on their use."""
    member = catalogue["population"] == name
    term = model.metallicity_of(name)
    blank = member & np.isnan(errors) & ~np.isnan(catalogue["OH"])
    notes = []
    if term.measured == "noisy" and blank.any() and not np.isnan(errors[member]).all():
        notes.append(f"{blank.sum()} {name} stars take the model's error on OH, {term.error:g}.")
    if (term.measured == "exact" or (is_parallax_space(model) and name in model.campaigns)) and not np.isnan(
        errors[member]
    ).all():
        notes.append(f"The metallicities of {name} are taken as exact, so their errors are not used.")
    return np.where(blank, term.error, errors), notes


def match(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the stars that the model can use, with notes on what was left out or approximated."""
    catalogue = without_left_out_rows(with_candle(catalogue, model.candle, "the model"), model)
    ladder.refuse_a_mismatch(catalogue, model)
    if not model.has_stars:
        return ladder.with_hosts_assigned(with_model_spellings(catalogue, model), model)
    model_bands.refuse_a_mismatch(catalogue, model)
    catalogue = model_bands.with_the_models_bands(catalogue, model) if model.bands else catalogue
    catalogue = with_model_spellings(catalogue, model)
    catalogue = real_sample.without_unmodelled_populations(_with_default_anchor_name(catalogue, model), model)
    catalogue = ladder.match(catalogue, model)
    catalogue = clusters.with_cluster_populations(catalogue, model.campaigns)
    catalogue = with_warnings(select_modes(model, catalogue), *_undeclared_cuts(catalogue, model))
    _check_populations(catalogue, model)
    catalogue = _with_derived_columns(catalogue, model)
    columns = dict(catalogue.columns)
    notes = []
    reasons: dict[str, np.ndarray] = {}
    for name in model.populations_and_hosts:
        member = _members_of(catalogue, model, name)
        for key, remedy in _required_columns(model, name).items() if member.any() else ():
            blank = np.isnan(columns.get(key, np.nan)) & member
            if blank.sum() == member.sum():
                missing = {"l": "sky positions", "OH": "metallicities"}.get(key, f"column {key}")
                flag = (
                    option("keep", key)
                    if key in (*model.copied_columns(name), *model.added_columns())
                    else option("column")
                )
                if key.endswith(".tilt_modulus"):
                    missing = "sky positions"
                    flag = option("column")
                raise InputError(f"The catalogue has no {missing} for {name}. Point to them with {flag}, or {remedy}.")
            for galaxy in sorted(set(catalogue["population"][blank]) - set(catalogue["population"][~blank])):
                raise InputError(f"The column {key} is blank for all the stars of {galaxy}. Fill it in, or {remedy}.")
            reasons[f"no {key}"] = reasons.get(f"no {key}", False) | blank
        if name == HOSTS:
            continue
        if "OH_err" in columns:
            columns["OH_err"], error_notes = _metallicity_errors(catalogue, model, name, columns["OH_err"])
            notes += error_notes
        if "OH" not in _required_columns(model, name) and model.populations[name].metallicity != "absent":
            if (unknown := member & np.isnan(catalogue["OH"])).sum() == member.sum():
                raise InputError(f'The catalogue has no metallicities for {name}. Set metallicity = "absent" for it.')
            if unknown.any():
                notes.append(f"{unknown.sum()} {name} stars have no metallicity, and take the gradient's.")
        for term in model.covariates_of(name):
            errors = columns.get(f"{term.column}_err", np.full(len(catalogue), np.nan))
            if (blank := member & np.isnan(errors)).any():
                notes.append(f"{blank.sum()} {name} stars take the model's error on {term.column}, {term.error:g}.")
            columns[f"{term.column}_err"] = errors = np.where(blank, term.error, errors)
            if name in model.anchors and np.ptp(errors[member]) > 0:
                raise InputError(
                    f"The stars of the anchor {name} must share one error: {option('column', f'{term.errors}=0.05')}"
                )
    if model.dust:
        notes.append(describe_dust(model.dust, catalogue["l"], catalogue["b"]))
    catalogue = replace(catalogue, columns=columns, notes=tuple(dict.fromkeys((*catalogue.notes, *notes))))
    usable = drop_rows(catalogue, reasons, lambda row: catalogue["name"][row]) if reasons else catalogue
    usable = clusters.with_cluster_indices(model_bands.match(usable, model), model)
    _check_populations(usable, model)
    ladder.refuse_missing_galaxies(usable, model)
    usable = ladder.with_hosts_assigned(usable, model)
    usable = with_warnings(with_ladder_warnings(usable, model), *unapplied_term_warnings(usable, model))
    usable = with_warnings(usable, *extinction.band_only_warnings(usable, model))
    return with_warnings(with_reddening(usable, model), *single_band_warnings(usable, model))


def _likely_range(model: Model, name: str) -> tuple[float, float]:
    """Return the ±5σ quantiles of a parameter's prior, or its fixed value twice."""
    setting = model.settings[model.source_of(name)]
    return tuple(setting.from_normal(np.array([-5.0, 5.0]))) if isinstance(setting, Prior) else model.range_of(name)


def refuse_impossible_stars(catalogue: Catalogue, model: Model) -> None:
    """Refuse a star that lies more than 6σ beyond a selection cut or its campaign's distance limits."""
    for name in (
        name for name in model.populations_and_hosts if not (is_parallax_space(model) and name in model.campaigns)
    ):
        stars = catalogue.select(_members_of(catalogue, model, name))
        faults = {}
        is_conditional = model.likelihood == "conditional" and name in model.campaigns
        with np.errstate(divide="ignore"):
            observed = {
                **stars.columns,
                "fractional_parallax_error": stars["parallax_err"] / np.maximum(stars["parallax"], 0),
            }
        for cut in (c for c in model.cuts_of(name) if (c.on.kind == "parallax" if is_conditional else c.on.is_column)):
            loosest = model.range_of(cut.at)[cut.sign < 0]
            slack = _MAX_SIGMAS * _likely_range(model, cut.width)[1]
            beyond = cut.sign * (loosest - observed[cut.quantity]) > slack
            for galaxy, limit in model.ladder.hosts.limits.items() if model.ladder and name == HOSTS else ():
                member = np.isin(stars["population"], [galaxy, galaxy + OVERTONE_SUFFIX])
                faults[cut.quantity, f"the limit {limit:g} of {galaxy}"] = member & (
                    observed[cut.quantity] - limit > slack
                )
                beyond &= ~member
            faults[cut.quantity, f"the cut {cut.at} = {loosest:g}"] = beyond
        if name in model.campaigns and not is_conditional:
            near, far = model.campaigns[name].distance
            low, high = (offset * MAS_PER_MICROARCSEC for offset in _likely_range(model, "parallax_offset"))
            slack = _MAX_SIGMAS * _likely_range(model, "f_parallax")[1] * stars["parallax_err"]
            outside = (stars["parallax"] + high + slack < 1 / far) | (stars["parallax"] + low - slack > 1 / near)
            faults["parallax", f"campaigns.{name}.distance = [{near:g}, {far:g}] kpc"] = outside
        for (key, bound), rows in faults.items():
            for row in np.flatnonzero(rows)[:1]:
                raise InputError(
                    f"{stars['name'][row]} ({name}, {key} = {observed[key][row]:g}) is impossible under {bound}"
                    f"{f', as are {rows.sum() - 1} more stars' * int(rows.sum() > 1)}. Change the "
                    f"model, or leave it out with {option('exclude')}."
                )
