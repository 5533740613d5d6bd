"""Applies a calibration's label and metallicity offsets to new stars, and reports the terms that cannot be applied."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.jobs.distance_estimation.calibration import Calibration
from cepheid_sbi.reading.identity import renamed, some_of
from cepheid_sbi.reading.tables.flags import parse_flags
from simulator.catalogue import Catalogue, with_kept
from simulator.gaia import gaia_columns
from simulator.model.ladder import GROUND_OFFSET, HOSTS
from simulator.model.terms.labels import LabelOffsets, respelt_labels
from simulator.physics import weighted_sum
from simulator.support.errors import InputError
from simulator.support.spelling import option
from simulator.systems.indicators import GROUND
from validation.findings import finding
from validation.outcome import Outcome


def _with_known_labels(
    calibration: Calibration, term: LabelOffsets, name: str, stars: Catalogue, outcome: Outcome
) -> Catalogue:
    """Return the stars with their labels spelt as in the calibration, and warn of labels with no fitted offset."""
    table = f"[labels.{term.key}]"
    fitted = calibration.result.catalogue
    known = {*term.offsets, *(term.labels_in(fitted.columns).tolist() if term.key in fitted.columns else [""])}
    quantity, unit = ("magnitudes", "mag") if term.target == "magnitude" else ("metallicities", "dex")
    largest = max(abs(float(calibration.means[coefficient])) for coefficient in term.coefficients())
    risk = (
        f"take no offset from the calibration's {table}, which moves {quantity} by up to {largest:.2f} {unit}. Label "
        f"them as one of {some_of(sorted(filter(None, known)))}."
    )
    if term.key not in stars.columns:
        outcome.warnings.append(f"The table has no column {term.key}, so the stars of {name} {risk}")
        return stars
    given = term.labels_in(stars.columns)
    respelt = respelt_labels(dict.fromkeys(given.tolist()), known)
    outcome.notes.extend(f"In {term.key}, '{label}' is taken as '{spelling}'." for label, spelling in respelt.items())
    labels = renamed(given, respelt)
    is_unknown = ~np.isin(labels, list(known)) & ((term.target == "magnitude") | ~np.isnan(stars["OH"]))
    if is_unknown.any():
        listed = some_of(f"'{label}'" for label in labels[is_unknown])
        outcome.warnings.append(f"{is_unknown.sum()} stars of {name} have a new {term.key} ({listed}), and {risk}")
    return with_kept(stars, {term.key: labels})


def _with_ground_flags(calibration: Calibration, name: str, stars: Catalogue, outcome: Outcome) -> Catalogue:
    """Convert the column `ground`, which flags ground-based photometry, to 0 and 1, or note that it is absent."""
    if (flags := stars.columns.get(GROUND)) is None:
        outcome.notes.append(
            f"The table has no column {GROUND}, so the stars of {name} take no {GROUND_OFFSET} "
            f"({calibration.means[GROUND_OFFSET]:+.3f} mag). Set it to 1 for those measured from the ground."
        )
        return stars
    is_set = parse_flags(flags, GROUND, lambda row: stars["name"][row])
    return with_kept(stars, {GROUND: 1.0 * is_set})


def _with_gaia_magnitude(
    calibration: Calibration, name: str, stars: Catalogue, is_galaxy: bool, outcome: Outcome
) -> Catalogue:
    """Return the stars with Gaia's G under the calibration's column name, if a term of the calibration reads G."""
    wanted = calibration.magnitude_column
    terms = (term for _, term in calibration.model.term_tables if term.target == "magnitude" and wanted in term.reads)
    terms_in_g = [term.key for term in terms if calibration.applies(term, name, is_galaxy=is_galaxy)]
    if not terms_in_g or (
        wanted in stars.columns and stars[wanted].dtype.kind == "f" and not np.isnan(stars[wanted]).all()
    ):
        return stars
    if not (g_column := gaia_columns(stars).magnitude):
        raise InputError(
            f"The calibration's [terms.{terms_in_g[0]}] needs Gaia's G, and the {name} stars have none. Add it to the "
            f"table as a column {wanted}, or fit the calibration again without that term."
        )
    outcome.notes.append(f"The column {g_column} is taken as the calibration's {wanted}.")
    return with_kept(stars, {wanted: stars[g_column]})


def _report_effects(calibration: Calibration, name: str, is_galaxy: bool, outcome: Outcome) -> None:
    """Report each user-defined effect as not applied: a problem if it acts on this population, else a warning."""
    model = calibration.model
    acting_here = {calibration.owner_of(name)} if is_galaxy else set(model.campaigns)
    for owner, table in model.populations_and_hosts.items():
        for effect in table.effects:
            fault = f"The calibration has the effect '{effect}' on {owner}, and it is not applied to {name}."
            remedy = "Fit these stars together with the calibration's, with that effect on them too."
            if owner in acting_here:
                outcome.problems.append(f"{fault} The distances lack its shift of the magnitudes. {remedy}")
            else:
                outcome.warnings.append(f"{fault} If it acts there too, the distances are wrong. {remedy}")


def _report_confined_terms(calibration: Calibration, name: str, is_galaxy: bool, outcome: Outcome) -> None:
    """Report the terms that are confined to other populations, with a warning if they may hold for this one."""
    model = calibration.model
    is_unnamed_campaign = not is_galaxy and calibration.name_for(name) not in model.campaigns
    for path, term in model.term_tables:
        if term.target == "parallax_offset" or calibration.applies(term, name, is_galaxy=is_galaxy):
            continue
        if is_galaxy and term.is_directional:
            outcome.notes.append(
                f"The calibration's [{'.'.join(path)}] is a dipole over the Milky Way, and is not applied to {name}."
            )
        else:
            owners = term.populations or ()
            message = f"The calibration's [{'.'.join(path)}] is for {', '.join(owners)}, and is not applied to {name}."
            if is_galaxy and HOSTS in owners:
                outcome.warnings.append(
                    f"{message} If it holds there too, list {name} in its `populations` and fit again."
                )
            elif is_unnamed_campaign and model.campaigns.keys() & owners:
                outcome.warnings.append(f"{message} To apply it, give {option('population', owners[0])}")
            else:
                outcome.notes.append(message)
    for owner in model.campaigns if is_unnamed_campaign else [calibration.name_for(name)]:
        if offset := calibration.means.get(f"{owner}.photometric_offset"):
            outcome.warnings.append(
                f"The calibration has a photometric_offset of {offset:+.3f} mag for {owner}, and it is not applied to "
                f"{name}. If these magnitudes are from the same source, subtract it from them."
            )


def on_the_calibrations_scale(
    calibration: Calibration, name: str, stars: Catalogue, *, is_galaxy: bool, reads_metallicities: bool = True
) -> tuple[Catalogue, Outcome]:
    """Return the stars on the calibration's label and metallicity scales, and a report of unapplied terms."""
    outcome = Outcome({})
    has_metallicities = reads_metallicities and not np.isnan(stars["OH"]).all()
    for term in calibration.label_terms(name, is_galaxy=is_galaxy):
        if term.target == "magnitude" or has_metallicities:
            stars = _with_known_labels(calibration, term, name, stars, outcome)
    offsets = weighted_sum(calibration.metallicity_labels(name, stars), calibration.means)
    stars = replace(stars, columns={**stars.columns, "OH": stars["OH"] - offsets})
    stars = _with_gaia_magnitude(calibration, name, stars, is_galaxy, outcome)
    if GROUND_OFFSET in calibration.means:
        stars = _with_ground_flags(calibration, name, stars, outcome)
    if has_metallicities and any(campaign.f_OH is not None for campaign in calibration.model.campaigns.values()):
        outcome.notes.append("The calibration's f_OH is for its own catalogue. These stars keep their stated errors.")
    _report_effects(calibration, name, is_galaxy, outcome)
    _report_confined_terms(calibration, name, is_galaxy, outcome)
    outcome.findings.append(finding("calibration", not outcome.problems, "", "", doubtful=outcome.warnings))
    return stars, outcome
