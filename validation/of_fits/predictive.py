"""Posterior predictive check: do catalogues simulated from the posterior look like the real one?"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy.special import kolmogorov

from simulator.catalogue import Catalogue
from simulator.design import make_design
from simulator.generation.mocks import batch_size, simulate
from simulator.model.description import Model
from simulator.support.errors import InputError
from simulator.support.tasks import Progress, chunk_sizes, no_progress
from validation.outcome import Outcome

OBSERVABLES = ("mW", "parallax", "logP")
JOINT = "joint"
FALSE_FAILURE_RATE = 0.05
_MOST_POOLED = 100_000


def _distributions(stars: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Each row's empirical distribution function on the grid."""
    return np.array([np.searchsorted(row, grid, side="right") for row in np.sort(stars, axis=1)]) / stars.shape[1]


def _kolmogorov_smirnov(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The two-sample statistic, and its p-value with Stephens's correction. scipy.stats takes a second to import."""
    grid = np.concatenate([first, np.nextafter(first, -np.inf)])
    distance = float(np.abs(_distributions(first[None], grid) - _distributions(second[None], grid)).max())
    root = (1 / len(first) + 1 / len(second)) ** -0.5
    return distance, float(kolmogorov((root + 0.12 + 0.11 / root) * distance))


def check_predictive(
    model: Model,
    catalogue: Catalogue,
    draws: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    progress: Progress = no_progress,
) -> Outcome:
    """The discrepancy is the KS distance to the pooled replicates; `p_value` ranks it among the replicates' own."""
    if model.likelihood != "forward" or not model.campaigns:
        raise InputError("A predictive check needs a forward-model result with a Milky Way campaign.")
    design = {name: sample for name, sample in make_design(model, catalogue).items() if name in model.campaigns}
    groups = {name: [name] for name in design} | ({JOINT: list(design)} if len(design) > 1 else {})
    observed = {
        (g, key): catalogue[key][np.isin(catalogue["population"], names)]
        for g, names in groups.items()
        for key in OBSERVABLES
    }
    grids: dict[tuple[str, str], np.ndarray] = {}
    wanted = int(np.clip(2_000_000 // len(catalogue), 25 * len(observed) + 100, 1000))
    curves, pooled = defaultdict(list), defaultdict(list)
    sizes, made = chunk_sizes(wanted, batch_size(design)), 0
    for number, size in enumerate(sizes):
        rows = rng.integers(len(next(iter(draws.values()))), size=size)
        mocks = simulate(model, design, {name: value[rows] for name, value in draws.items()}, rng).only_filled()
        made += len(mocks)
        for group, key in observed if len(mocks) else ():
            stars = np.hstack([mocks.stars[name][key] for name in groups[group]])
            grid = grids.setdefault((group, key), np.quantile(stars, np.linspace(0, 1, 201)))
            curves[group, key].append(_distributions(stars, grid))
            pooled[group, key].append(stars.ravel()[:: 1 + wanted * stars.shape[1] // _MOST_POOLED])
        progress("Replicating", number + 1, len(sizes))
    notes = [f"{wanted - made} of {wanted} posterior draws could not fill a catalogue."] if made < wanted else []
    if made < wanted / 2:
        return Outcome({}, {"replicates": made}, ["Most posterior draws cannot fill a catalogue."], notes)
    parameters, problems, predicted = {}, [], {key: np.concatenate(parts) for key, parts in pooled.items()}
    for (group, key), values in observed.items():
        every = np.concatenate([_distributions(values[None], grids[group, key]), *curves[group, key]])
        distances = np.abs(every - every.mean(axis=0)).max(axis=1)
        ks, ks_p = _kolmogorov_smirnov(values, predicted[group, key])
        p_value = float(np.mean(distances >= distances[0]))
        parameters[f"{group}.{key}"] = {"ks": ks, "ks_p": ks_p, "p_value": p_value}
        if p_value * len(observed) < FALSE_FAILURE_RATE:
            problems.append(f"The model does not reproduce {key} in {group} (KS {ks:.2f}, p = {p_value:.1g}).")
    return Outcome(parameters, {"replicates": made}, problems, notes, {"observed": observed, "predicted": predicted})
