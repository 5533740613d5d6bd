"""Consistency checks across a model's tables. Each raises a ValueError, which `build_model` reports."""

import re

from simulator.measurements import SUPERNOVAE
from simulator.model.bands import RESERVED
from simulator.model.cuts import SELECTION_VARIABLES
from simulator.model.ladder import HOSTS
from simulator.model.schema import Schema
from simulator.model.sections import Quantity
from simulator.model.terms.reddening import MEAN
from simulator.model.terms.term import Term
from simulator.support.errors import suggest

_USE_A_COPY = "Copy the band's column in the table under another name, keep that copy, and name it here."
_CATALOGUE_COLUMNS = {"name", "population", "l", "b", "OH", "valid", "distance", *SELECTION_VARIABLES}


def check_consistency(model: Schema, quantities: list[tuple[str, Quantity]]) -> None:
    _check_populations(model)
    _check_cuts(model)
    for term in model.further_terms:
        _check_term(model, term)
    _check_settings(model, quantities)
    _check_bands(model)
    _check_added_columns(model)
    _check_dependencies(model)
    _check_anchors_and_clusters(model)
    _check_ladder(model)


def _keys_for_stars(model: Schema) -> list[str]:
    """Return the model's keys that apply to stars alone."""
    keys: dict[str, object] = {
        key: getattr(model, key) for key in ("campaigns", "anchors", "bands", "overtones", "covariates")
    }
    keys |= {".".join(path): term for path, term in model.term_tables}
    if ladder := model.ladder:
        of_ladder = ("zero_points", "cepheid_scatter", "ground_offset", "same_distance")
        keys |= {f"ladder.{key}": getattr(ladder, key) for key in of_ladder}
        keys |= {f"ladder.hosts.{key}": getattr(ladder.hosts, key) for key in ("effects", "outliers", "cuts")}
    return [key for key, value in keys.items() if value]


def _check_populations(model: Schema) -> None:
    if not (model.populations or model.ladder):
        raise ValueError("add at least one table under [campaigns] or [anchors].")
    if not model.has_stars and (keys := _keys_for_stars(model)):
        raise ValueError(f"{keys[0]} applies to stars, so add a [relation] table.")
    if not model.has_stars and model.ladder and not (model.ladder.moduli or model.ladder.secondary):
        raise ValueError("nothing gives the hosts' distances. Add a [relation] table for stars, or [ladder.moduli].")
    if both := model.campaigns.keys() & model.anchors.keys():
        raise ValueError(f"'{min(both)}' is both a campaign and an anchor; rename one.")
    for column, covariate in model.covariates.items():
        if column in _CATALOGUE_COLUMNS:
            raise ValueError(f"covariates.{column}: that column has another use; rename it.")
        for name in set(covariate.populations or ()) - model.populations.keys():
            raise ValueError(f"covariates.{column}: no population '{name}'. {suggest(name, model.populations)}")


def _check_added_columns(model: Schema) -> None:
    bands = model.bands.columns if model.bands else []
    for name, table in model.populations.items():
        path = f"{model.section_of(name)}.{name}.added_columns"
        taken = {*_CATALOGUE_COLUMNS, *RESERVED, *bands, *model.covariates, *model.copied_columns(name)}
        if table.added_columns and not table.effects:
            raise ValueError(f"{path}: only an effect can add a column. Add one, or remove that key.")
        for column in (column for column in table.added_columns if column.removesuffix("_err") in taken):
            raise ValueError(f"{path}: '{column}' has another use in a catalogue; choose another name.")


def _check_cuts(model: Schema) -> None:
    """Check that each cut is on a quantity that its table can be cut on. A galaxy takes one faint limit."""
    for name, table in model.populations_and_hosts.items():
        path = f"{model.section_of(name)}.{name}.cuts"
        known = [key for key in table.known_cuts if not (model.bands and key.startswith("mW_"))]
        sides = ("_min", "_max") if name in model.campaigns else ("_max",)
        known += [band + side for band in (model.bands.filters if model.bands else ()) for side in sides]
        for key in table.cuts:
            is_on_a_colour = name in model.campaigns and key.endswith(sides) and model.bands_in(key[:-4])
            if model.bands and key.startswith("mW_"):
                raise ValueError(f"{path}: with [bands], cut on a band, as in {model.bands.reference_band}{key[2:]}.")
            if key not in known and not is_on_a_colour:
                raise ValueError(f"{path}: unknown cut '{key}'. {suggest(key, known)}")
        if name not in model.campaigns and len(model.magnitude_cuts(name)) > 1:
            raise ValueError(f"{path}: a galaxy takes a limit in one band only. Keep the one that loses most stars.")


def _check_bands(model: Schema) -> None:
    """Check that the keys for several bands come with [bands], and that no key for a single magnitude does."""
    if (bands := model.bands) is None:
        for name in (name for name, table in model.populations_and_hosts.items() if table.reddening):
            raise ValueError(f"[{model.section_of(name)}.{name}.reddening] needs [bands]. Remove it.")
        return
    for name in bands.filters.keys() & (_CATALOGUE_COLUMNS - {"V"} | model.covariates.keys()):
        raise ValueError(f"bands.filters.{name}: that column has another use; rename the band.")
    for name in model.fiducial_relation.terms if model.fiducial_relation else ():
        if (colour := re.fullmatch(r"[MbZ]\[\w+-(\w+)\]", name)) and colour[1] != bands.reference_band:
            raise ValueError(
                f"the colours, such as {name}, are relative to {colour[1]}, and the reference band is "
                f"{bands.reference_band}. Restore it, or remove [fiducial_relation] and each band's M, b and Z."
            )
    if model.reddening:
        raise ValueError("[bands] infers each star's extinction, so it takes the place of [reddening]. Remove that.")
    if model.colour:
        raise ValueError("with [bands], a cut on V needs V among the bands, and not a [colour] table. Remove that.")
    if model.likelihood not in ("conditional", "forward"):
        raise ValueError(f'the {model.likelihood} likelihood takes no [bands]. Use likelihood = "conditional".')
    for term in (term for term in model.further_terms if term.target != "parallax_offset"):
        for name in bands.filters.keys() & set(term.reads):
            raise ValueError(f"{term.key} cannot depend on the fitted band {name}. {_USE_A_COPY}")
    if model.sky_errors and model.sky_errors.magnitude in bands.filters:
        raise ValueError(f"sky_errors.magnitude cannot be a fitted band. {_USE_A_COPY}")
    for name, anchor in model.anchors.items():
        if anchor.EBV is not None:
            raise ValueError(f"anchors.{name}.EBV: with [bands], give it as `mean` under [anchors.{name}.reddening].")
        if anchor.correlation or anchor.scatter_in_errors:
            raise ValueError(f"anchors.{name}: [bands] takes no correlation or scatter_in_errors. Remove them.")
    for name in model.campaigns if model.likelihood == "forward" else ():
        if model.range_of(f"{name}.EBV_OH_slope") != (0, 0):
            raise ValueError(f'campaigns.{name}.reddening.OH_slope needs likelihood = "conditional".')


def _check_term(model: Schema, term: Term) -> None:
    for name in set(term.populations or ()) - model.populations_and_hosts.keys():
        raise ValueError(f"{term.key}: no population '{name}'. {suggest(name, model.populations_and_hosts)}")
    if HOSTS in (term.populations or ()) and term.target != "magnitude":
        raise ValueError(f"{term.key}: the ladder's stars take only terms of the magnitude. Take {HOSTS} out of it.")
    if not any(term in model.terms_of(name, term.target) for name in model.populations_and_hosts):
        raise ValueError(f"{term.key} applies to no population. Name some in its `populations`.")
    if dotted := [
        name for name in term.coefficients() if "." in name and name.rpartition(".")[0] not in model.populations
    ]:
        raise ValueError(f"'{dotted[0]}' has a dot, which only a population's parameters have; rename it.")
    noisy = {"OH", *model.covariates}
    forbidden = {"magnitude": {"mW"}, "parallax_offset": noisy, "metallicity": {"mW", *noisy}}[term.target]
    if unusable := {"parallax", *forbidden}.intersection(term.reads):
        raise ValueError(f"{term.key}: a term of the {term.target} cannot depend on {min(unusable)}.")
    if nonlinear := [column for column in noisy if not term.is_linear_in(column)]:
        raise ValueError(f"{term.key} must be linear in {nonlinear[0]}, whose true value is integrated out.")
    if term.is_directional:
        _check_dipole(model, term)


def _check_dipole(model: Schema, term: Term) -> None:
    if not model.galaxy.use_positions:
        raise ValueError(f"{term.key}: a dipole needs use_positions = true under [galaxy].")
    for name in (name for name in term.populations or () if name not in model.campaigns):
        raise ValueError(f"{term.key}: a dipole is for Milky Way stars. Take {name} out of its `populations`.")
    if MEAN not in term.reads or model.bands:
        return
    if model.reddening is None:
        raise ValueError(f"{term.key}: the column '{MEAN}' is the E(B−V) that [reddening] derives. Add that table.")
    for name in (name for name in model.campaigns if term in model.terms_of(name)):
        if not model.reddening.applies_to(name, has_parallaxes=True):
            raise ValueError(f"{term.key} needs {name} among the `populations` of [reddening].")


def _check_settings(model: Schema, quantities: list[tuple[str, Quantity]]) -> None:
    """Check that parameter names are unique, that references resolve, and that values stay in their physical range."""
    names = [name for name, _ in quantities]
    referable = model.shared | {name: quantity.setting for name, quantity in quantities if "." in name}
    for name, (setting, _, low, high) in quantities:
        if names.count(name) > 1:
            raise ValueError(f"two parameters are called '{name}'; rename one.")
        if isinstance(setting, str) and isinstance(referable.get(setting, ""), str):
            known = referable if "." in setting else model.shared
            hint = suggest(setting, known) if known else "Give a number or a prior."
            raise ValueError(f"{name} refers to '{setting}', which [shared] does not define. {hint}")
        lowest, highest = model.range_of(name)
        if lowest < low or highest > high:
            raise ValueError(f"{name} must stay between {low:g} and {high:g}; bound its prior or value.")
        if highest == 0 and name.endswith(("sigma_logP", "sigma_arm", "f_parallax", ".f_OH")):
            raise ValueError(f"{name} must be positive.")


def _check_dependencies(model: Schema) -> None:
    """Check that each table or key has the other tables and keys that it requires."""
    if model.overtones and not model.candle.first_overtone:
        raise ValueError(f"the candle {model.candle.name} has no first_overtone. Remove [overtones].")
    if model.ladder and not model.candle.is_cepheid:
        raise ValueError(f"a [ladder] needs Cepheids, but the candle is {model.candle.name}.")
    if model.sky_errors and not model.galaxy.use_positions:
        raise ValueError("[sky_errors] needs use_positions = true under [galaxy].")
    if model.distance_density == "fitted" and not model.galaxy.use_positions:
        raise ValueError('distance_density = "fitted" needs use_positions = true under [galaxy].')
    if model.sky_errors and model.sky_errors.magnitude in ("parallax", "OH", *model.covariates):
        raise ValueError("sky_errors.magnitude must be a column of magnitudes, such as Gaia's G.")
    for name in model.campaigns if not model.galaxy.use_positions else ():
        metallicity = model.metallicity_of(name)
        for slope in filter(None, (metallicity.gradient, metallicity.gradient_break)):
            if model.range_of(slope) != (0, 0):
                raise ValueError(f"{slope} needs use_positions = true under [galaxy]. Without positions, set it to 0.")
    for name, campaign in model.campaigns.items():
        if campaign.OH_gradient_break and campaign.OH_gradient is None:
            raise ValueError(f"campaigns.{name}.OH_gradient_break needs an OH_gradient, which may be 0.")
        if campaign.f_OH is not None and campaign.metallicity != "noisy":
            raise ValueError(f'campaigns.{name}.f_OH needs metallicity = "noisy". Remove one of them.')
    for cut in (cut for name in model.campaigns for cut in model.cuts_of(name)):
        for table in cut.on.needs:
            if getattr(model, table) is None:
                raise ValueError(f"the cut {cut.at} needs a [{table}] table.")


def _check_anchors_and_clusters(model: Schema) -> None:
    for name, anchor in model.anchors.items():
        if anchor.EBV is not None and model.reddening and not model.reddening.applies_to(name, False):
            raise ValueError(f"anchors.{name}.EBV needs {name} among the `populations` of [reddening].")
        if not model.is_free(f"{name}.mu"):
            raise ValueError(f"anchors.{name}.modulus refers to a fixed number. Give it with its modulus_err.")
    for name in filter(model.has_clusters, model.campaigns):
        if model.likelihood != "conditional":
            raise ValueError(f'[campaigns.{name}.clusters] needs likelihood = "conditional".')
        if model.campaigns[name].effects or any(cut.on.kind == "parallax" for cut in model.cuts_of(name)):
            raise ValueError(f"campaigns.{name}: clusters take neither a cut on parallax nor an effect. Remove it.")


def _check_ladder(model: Schema) -> None:
    if (ladder := model.ladder) is None:
        return
    if HOSTS in model.populations:
        raise ValueError(f"'{HOSTS}' is reserved for the ladder's hosts; rename the population.")
    for cut in model.cuts_of(HOSTS):
        if model.is_free(cut.at) and model.range_of(cut.width)[0] == 0:
            raise ValueError(
                f"ladder.hosts.cuts.{cut.quantity}_max: an inferred threshold needs a width that stays above 0."
            )
    if SUPERNOVAE not in ladder.indicators and ladder.hosts.functions:
        raise ValueError("the rules and effects of [ladder.hosts] are for the hosts of supernovae, and there are none.")
    if ladder.light_curves and SUPERNOVAE in model.populations:
        raise ValueError(f"'{SUPERNOVAE}' is reserved for the ladder's supernovae; rename the population.")
    for limit in ladder.light_curves.limits.values() if ladder.light_curves else ():
        if model.range_of(limit.width)[0] == 0:
            raise ValueError(f"ladder.supernovae: {limit.width} must stay above 0. Use 0.05 or more.")
    if ladder.hosts.first_overtones and not model.overtones:
        raise ValueError("ladder.hosts.first_overtones needs an [overtones] table.")
    if ladder.zero_points and isinstance(model.relation.M_W, str):
        raise ValueError("ladder.zero_points needs relation.M_W to be a prior of its own.")
    if model.is_free("M_W") and not (model.campaigns or model.geometric or ladder.zero_points):
        raise ValueError(
            "nothing calibrates the ladder. Add Milky Way stars, a galaxy with a geometric distance under "
            "[ladder.anchors], or [ladder.zero_points]."
        )
