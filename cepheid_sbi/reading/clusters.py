"""Groups Cepheids into clusters, whose members share one parallax."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.rows import drop_rows
from simulator.catalogue import Catalogue, with_kept, with_notes, with_warnings
from simulator.components.clusters import NUMBER
from simulator.model.description import Model
from simulator.support.errors import MAX_CLUSTER_STARS, InputError, check_count
from simulator.support.spelling import option

SUFFIX = "_clusters"  # the population X_clusters holds the cluster members of X


def cluster_names(catalogue: Catalogue) -> np.ndarray:
    """Return each star's cluster name, or an empty string for a field star."""
    labels = catalogue.columns.get("cluster", np.full(len(catalogue), ""))
    return np.where(np.isnan(labels), "", labels.astype(str)) if labels.dtype.kind == "f" else labels


def _parallax_ids(catalogue: Catalogue) -> np.ndarray:
    """Return an integer ID for each star, shared by the stars with the same parallax and error."""
    return np.unique(catalogue["parallax"] + 1j * catalogue["parallax_err"], return_inverse=True)[1]


def shares_parallaxes(stars: Catalogue) -> bool | None:
    """Return whether each named cluster's stars have one parallax, or None if no cluster has two stars."""
    stars = stars.select((cluster_names(stars) != "") & ~np.isnan(stars["parallax"]))
    labels = cluster_names(stars).tolist()
    if len(set(labels)) == len(labels):
        return None
    return len(set(zip(labels, _parallax_ids(stars).tolist(), strict=True))) == len(set(labels))


def with_cluster_populations(catalogue: Catalogue, populations: Collection[str]) -> Catalogue:
    """Move the cluster members of each population X to X_clusters, if that name is in `populations`."""
    target = np.char.add(catalogue["population"], SUFFIX)
    moved = (cluster_names(catalogue) != "") & np.isin(target, list(populations))
    if not moved.any():
        return catalogue
    columns = {**catalogue.columns, "population": np.where(moved, target, catalogue["population"])}
    return replace(catalogue, columns=columns)


def _cluster_indices(stars: Catalogue) -> np.ndarray:
    """Return each star's cluster index. Stars without a cluster name are grouped by equal parallax and error."""
    labels = cluster_names(stars)
    parallax_ids = _parallax_ids(stars)
    numbers = np.unique(
        np.where(labels == "", np.char.add("\t", parallax_ids.astype(str)), labels), return_inverse=True
    )[1]
    first = np.unique(numbers, return_index=True)[1][numbers]
    for row in np.flatnonzero(parallax_ids != parallax_ids[first])[:1]:
        raise InputError(
            f"{stars['name'][first[row]]} and {stars['name'][row]} are both in {labels[row]}, but their parallaxes or "
            f"errors differ. Point to the cluster's own with {option('column', 'parallax=NAME')}, or remove the "
            "model's [clusters] table if they are the stars' own."
        )
    return numbers


def with_cluster_indices(catalogue: Catalogue, model: Model) -> Catalogue:
    """Add a column of cluster indices, and drop or warn of the stars whose cluster parallax would count twice."""
    for name in model.single_stars if "cluster" in catalogue.columns else ():
        if shares_parallaxes(catalogue.select(catalogue["population"] == name)):
            catalogue = with_warnings(
                catalogue,
                f"Some {name} stars share their cluster's parallax, and the model counts it once for each, which makes "
                f"the errors too small. Give them a campaign with a [clusters] table.",
            )
    member = np.isin(catalogue["population"], list(filter(model.has_clusters, model.campaigns)))
    if not member.any():
        return catalogue
    check_count("The number of stars in clusters", int(member.sum()), 1, MAX_CLUSTER_STARS)
    stars = catalogue.select(member)
    numbers = np.full(len(catalogue), np.nan)
    numbers[member] = cluster_index = _cluster_indices(stars)
    order = np.argsort([list(model.campaigns).index(name) for name in stars["population"]], kind="stable")
    cluster_population = stars["population"][order[np.unique(cluster_index[order], return_index=True)[1]]]
    is_elsewhere = np.zeros(len(catalogue), bool)
    is_elsewhere[member] = stars["population"] != cluster_population[cluster_index]
    note = f"{member.sum()} stars are in {cluster_index.max() + 1} clusters, and each cluster's parallax counts once."
    catalogue = with_notes(with_kept(catalogue, {NUMBER: numbers}), note)
    reasons = {"its cluster's parallax counts in another population": is_elsewhere}
    return drop_rows(catalogue, reasons, lambda row: catalogue["name"][row])
