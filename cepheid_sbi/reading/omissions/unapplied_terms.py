"""Warnings about stars to which a model's term is not applied, although their columns say that it should be."""

from collections.abc import Iterator

import numpy as np

from cepheid_sbi.reading.identity import some_of
from simulator.catalogue import Catalogue
from simulator.components.reddening import from_pivot_of
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.terms.labels import LabelOffsets, respelt_labels
from simulator.model.terms.reddening import Reddening
from simulator.model.terms.term import Term


def list_galaxies_with_nonzero(stars: Catalogue, values: np.ndarray | float) -> str:
    """List the galaxies in which `values` is somewhere neither zero nor blank."""
    return some_of(stars["population"][np.broadcast_to(np.nan_to_num(values) != 0, len(stars))])


def galaxies_changed_by(term: Term, stars: Catalogue, model: Model) -> str:
    """List the galaxies whose stars a term would change, if it applied to them."""
    columns = {**stars.columns, "from_pivot": from_pivot_of(stars, model)}
    if isinstance(term, Reddening) or term.target == "parallax_offset" or not set(term.reads) <= columns.keys():
        return ""
    return list_galaxies_with_nonzero(
        stars, np.asarray(sum(np.nan_to_num(column) != 0 for column in term.columns(columns).values()))
    )


def _blank_label_warnings(term: LabelOffsets, catalogue: Catalogue, model: Model) -> Iterator[str]:
    """Warn of stars without a label, unless a blank is the only label that has no offset."""
    covered = [name for name in catalogue.counts if term.applies_to(model.owner_of(name), name in model.campaigns)]
    stars = catalogue.select(np.isin(catalogue["population"], covered))
    labels = term.labels_in(stars.columns)
    is_blank = np.isin(labels, ["", "nan"])
    if is_blank.any() and (references := sorted(set(labels[~is_blank].tolist()) - term.offsets.keys())):
        yield (
            f"{is_blank.sum()} stars of {some_of(stars['population'][is_blank])} have no {term.key}, and take no "
            f"offset, as if they were labelled '{references[0]}'. If they are of another kind, give them a label."
        )


def unapplied_term_warnings(catalogue: Catalogue, model: Model) -> Iterator[str]:
    """Warn of unused tables, of terms that skip an anchor by default, and of labels that nearly match a listed one."""
    for table in ("outliers", "sky_errors") if not model.single_stars else ():
        if getattr(model, table):
            yield f"[{table}] is not used, since the model has no Milky Way stars outside clusters. Remove that table."
    anchors = catalogue.select(np.isin(catalogue["population"], list(model.anchors)))
    for path, term in model.term_tables:
        table = ".".join(path)
        is_for_campaigns = term.populations is None and not term.applies_to("", has_parallaxes=False)
        if is_for_campaigns and not term.is_directional and (changed := galaxies_changed_by(term, anchors, model)):
            yield (
                f"[{table}] applies to the Milky Way alone, though it would change {changed}. List its `populations`, "
                "with or without those galaxies."
            )
        if HOSTS in (listed := term.populations or ()):
            others = anchors.select(~np.isin(anchors["population"], listed))
            if changed := galaxies_changed_by(term, others, model):
                yield (
                    f'[{table}] lists "{HOSTS}", which excludes the galaxies under [anchors], though it would change '
                    f"{changed}. To apply it there, add them to its `populations`."
                )
        if isinstance(term, LabelOffsets) and term.key in catalogue.columns:
            yield from _blank_label_warnings(term, catalogue, model)
            labels = dict.fromkeys(term.labels_in(catalogue.columns).tolist())
            for label, known in respelt_labels(labels, term.offsets).items():
                yield (
                    f"[{table}] gives '{known}' an offset, and the stars labelled '{label}' none. If those are one "
                    f"label, spell it one way in the table. If not, give '{label}' an offset of 0.0."
                )
