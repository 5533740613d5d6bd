"""Completes the real ladders for a model: stars for the distance network, and Pantheon+'s supernovae for SH0ES."""

from dataclasses import replace

from cepheid_sbi.data import downloads, h0dn, ladder
from cepheid_sbi.reading.loading import load
from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.repeats.supernova_names import supernova_key
from simulator.catalogue import Catalogue, join, with_notes, with_tables, with_warnings
from simulator.model.description import Model
from simulator.model.ladder import USUAL_REDSHIFTS


def _with_sh0es_stars(catalogue: Catalogue) -> Catalogue:
    stars = with_tables(load(ladder.NAME, None, Options()).catalogue, {})
    joined = with_warnings(join(stars, catalogue), *catalogue.warnings)
    return with_notes(joined, f"The model has stars, so those of '{ladder.NAME}' were added, without its supernovae.")


def _has_sh0es_supernovae(catalogue: Catalogue) -> bool:
    """Return whether the catalogue's light curves are all among those of the SH0ES ladder."""
    if not (catalogue.supernovae and downloads.FILES["rows"].name in catalogue.hashes):
        return False
    real = ladder.upper_rungs().supernovae
    return bool(real and set(catalogue.supernovae["mB"].tolist()) <= set(real["mB"].tolist()))


def _with_pantheon(catalogue: Catalogue, is_raw: bool, is_wider: bool) -> Catalogue:
    """Replace all of SH0ES's supernovae with those of Pantheon+, since the two differ by 0.007 mag."""
    path = downloads.locate(["supernovae"])["supernovae"]
    known = {supernova_key(line.split()[0]) for line in path.read_text("utf-8").splitlines()}
    excluded = [name for name in catalogue._excluded if supernova_key(name) in known]
    columns = ({"mB": "mB", "x1": "x1"} if is_raw else {}) | ({"flow": "1"} if is_wider else {})
    read = load(None, None, Options(supernovae=path, supernova_columns=columns, exclude=excluded)).catalogue
    notes = ["The model standardises the supernovae, so they are Pantheon+'s raw fits.", *read.notes] if is_raw else []
    if is_wider:
        notes.append(
            f"ladder.redshifts reaches beyond SH0ES's {USUAL_REDSHIFTS[0]} to {USUAL_REDSHIFTS[1]}, so all the "
            "supernovae, the hosts' too, are from Pantheon+. Its Hubble flow has galaxies of every type, and SH0ES's "
            "only spirals."
        )
    return with_notes(with_warnings(replace(catalogue, supernovae=read.supernovae), *read.warnings), *notes)


def completed_for(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return a real ladder with the further real data that the model needs. Any other catalogue is unchanged."""
    if not model.ladder:
        return catalogue
    if model.has_stars and not len(catalogue) and h0dn.SOURCE in catalogue.sources:
        return _with_sh0es_stars(catalogue)
    low, high = model.ladder.redshifts
    is_raw, is_wider = bool(model.ladder.light_curves), low < USUAL_REDSHIFTS[0] or high > USUAL_REDSHIFTS[1]
    if (is_raw or is_wider) and _has_sh0es_supernovae(catalogue):
        return _with_pantheon(catalogue, is_raw, is_wider)
    return catalogue
