"""Completes the real ladders for a model: stars for the distance network, and more of Pantheon+ for SH0ES."""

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


def _with_all_of_pantheon(catalogue: Catalogue) -> Catalogue:
    """Replace SH0ES's supernovae with every light curve of Pantheon+, since the two differ by 0.007 mag."""
    path = downloads.locate(["supernovae"])["supernovae"]
    known = {supernova_key(line.split()[0]) for line in path.read_text("utf-8").splitlines()}
    excluded = [name for name in catalogue._excluded if supernova_key(name) in known]
    read = load(None, None, Options(supernovae=path, supernova_columns={"flow": 1}, exclude=excluded)).catalogue
    return with_notes(
        with_warnings(replace(catalogue, supernovae=read.supernovae), *read.warnings),
        f"ladder.redshifts reaches beyond SH0ES's {USUAL_REDSHIFTS[0]} to {USUAL_REDSHIFTS[1]}, so all the supernovae, "
        "the hosts' too, are from Pantheon+. Its Hubble flow has galaxies of every type, and SH0ES's only spirals.",
    )


def completed_for(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return a real ladder with the further real data that the model needs. Any other catalogue is unchanged."""
    if not model.ladder:
        return catalogue
    if model.has_stars and not len(catalogue) and h0dn.SOURCE in catalogue.sources:
        return _with_sh0es_stars(catalogue)
    low, high = model.ladder.redshifts
    if (low < USUAL_REDSHIFTS[0] or high > USUAL_REDSHIFTS[1]) and _has_sh0es_supernovae(catalogue):
        return _with_all_of_pantheon(catalogue)
    return catalogue
