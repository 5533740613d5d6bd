"""The posterior predictive check, which compares a catalogue with replicates simulated from its posterior."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import kolmogorov

from simulator.catalogue import Catalogue
from simulator.design import Design, make_design
from simulator.generation.mocks import Mocks, batch_size, simulate
from simulator.measurements import SUPERNOVAE
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.usage import is_parallax_space
from simulator.support.errors import InputError
from simulator.support.tasks import Progress, chunk_sizes, no_progress
from simulator.systems.equations import supernovae_of, systems_of, upper_rungs
from simulator.systems.indicators import ladder_section
from validation.findings import finding
from validation.outcome import Outcome

OBSERVABLES = ("mW", "parallax", "logP")
JOINT = "joint"
FALSE_FAILURE_RATE = 0.05
_MAX_POOLED = 100_000

Pools = dict[tuple[str, str], np.ndarray]  # by group of campaigns and observable


@dataclass(frozen=True)
class Prediction(Outcome):
    """The outcome of a predictive check, with the observed and the pooled replicated values for its figure."""

    observed: Pools = field(default_factory=dict)
    predicted: Pools = field(default_factory=dict)


def _empirical_cdfs(stars: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return each row's empirical distribution function on the grid."""
    return np.array([np.searchsorted(row, grid, side="right") for row in np.sort(stars, axis=1)]) / stars.shape[1]


def _kolmogorov_smirnov(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Return the two-sample KS statistic, and its p-value with Stephens's correction.

    scipy.stats is avoided because it takes a second to import.
    """
    grid = np.concatenate([first, np.nextafter(first, -np.inf)])
    distance = float(np.abs(_empirical_cdfs(first[None], grid) - _empirical_cdfs(second[None], grid)).max())
    root = (1 / len(first) + 1 / len(second)) ** -0.5
    return distance, float(kolmogorov((root + 0.12 + 0.11 / root) * distance))


def replicates(
    model: Model,
    design: Design,
    draws: Mapping[str, np.ndarray],
    count: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Iterator[Mocks]:
    """Yield batches of catalogues, each simulated at a posterior draw. Unfilled catalogues are left out."""
    sizes = chunk_sizes(count, batch_size(design))
    for number, size in enumerate(sizes):
        rows = rng.integers(len(next(iter(draws.values()))), size=size)
        mocks = simulate(model, design, {name: value[rows] for name, value in draws.items()}, rng).only_filled()
        if len(mocks):
            yield mocks
        progress("Checking the model", number + 1, len(sizes))


class Marginals:
    """The distributions of magnitude, parallax and period, in a catalogue and in its replicates."""

    def __init__(
        self, model: Model, catalogue: Catalogue, groups: Mapping[str, list[str]], with_hosts: bool = False
    ) -> None:
        """Collect the observed values. `with_hosts` adds the supernova magnitudes of a ladder's hosts."""
        self.groups = groups
        self.same_stars = model.likelihood == "conditional"
        self.observed = {
            (group, key): catalogue[key][np.isin(catalogue["population"], names)]
            for group, names in groups.items()
            for key in (("parallax",) if self.same_stars else OBSERVABLES)
        }
        self._host_weights = None
        if with_hosts:
            systems = systems_of(model, upper_rungs(model, catalogue))
            self._host_weights = systems.by_supernovae.weights[systems.slices[SUPERNOVAE]]
            self.observed[HOSTS, "mB"] = supernovae_of(catalogue)["mB"] @ self._host_weights
        self._grids: Pools = {}
        self._curves: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
        self._pooled: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)

    def add(self, mocks: Mocks, total: int) -> None:
        """Add a batch of replicates. Their expected `total` number sets how much the pooled values are thinned."""
        for group, key in self.observed:
            if key == "mB":
                stars = mocks.stars[HOSTS][key] @ self._host_weights
            else:
                stars = np.hstack([mocks.stars[name][key] for name in self.groups[group]])
            if (group, key) not in self._grids:
                self._grids[group, key] = np.quantile(stars, np.linspace(0, 1, 201))
            self._curves[group, key].append(_empirical_cdfs(stars, self._grids[group, key]))
            step = 1 + total * stars.shape[1] // _MAX_POOLED
            while self.same_stars and math.gcd(step, stars.shape[1]) > 1:  # or the same stars would always be skipped
                step += 1
            self._pooled[group, key].append(stars.ravel()[::step])

    @property
    def predicted(self) -> Pools:
        return {key: np.concatenate(parts) for key, parts in self._pooled.items()}

    def compared(self) -> Iterator[tuple[str, str, dict[str, float]]]:
        """Yield each group and observable with its KS test against the pooled replicates, and a predictive p-value.

        `p_value` is the fraction of catalogues that lie at least as far from the mean distribution as the real one.
        """
        for (group, key), predicted in self.predicted.items():
            values = self.observed[group, key]
            cdfs = np.concatenate([_empirical_cdfs(values[None], self._grids[group, key]), *self._curves[group, key]])
            distances = np.abs(cdfs - cdfs.mean(axis=0)).max(axis=1)
            ks, ks_p = _kolmogorov_smirnov(values, predicted)
            yield group, key, {"ks": ks, "ks_p": ks_p, "p_value": float(np.mean(distances >= distances[0]))}


def check_predictive(
    model: Model,
    catalogue: Catalogue,
    draws: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    progress: Progress = no_progress,
) -> Prediction:
    """Test whether posterior replicates reproduce the distributions of magnitude, parallax and period."""
    with_hosts = bool(
        model.ladder
        and model.ladder.hosts.selection != "flat"
        and systems_of(model, upper_rungs(model, catalogue)).hosts
    )
    if is_parallax_space(model) or not (model.campaigns or with_hosts):
        raise InputError(
            "A predictive check needs a forward or conditional result with a Milky Way campaign, or hosts in a volume."
        )
    if model.ladder and model.ladder.hosts.cuts:  # under that limit, mocks would keep the supernovae to be tested
        model = model.replace({"ladder": {"hosts": {"cuts": False, "limits": False}}})
    checked = [*model.campaigns, *([HOSTS] if with_hosts else [])]
    design = {name: sample for name, sample in make_design(model, catalogue).items() if name in checked}
    groups = {name: [name] for name in model.campaigns}
    groups |= {JOINT: list(groups)} if len(groups) > 1 else {}
    marginals = Marginals(model, catalogue, groups, with_hosts)
    simulated = 0
    wanted = int(np.clip(2_000_000 // max(len(catalogue), 1), 25 * len(marginals.observed) + 100, 1000))
    for mocks in replicates(model, design, draws, wanted, rng, progress):
        marginals.add(mocks, wanted)
        simulated += len(mocks)
    notes = (
        [f"{wanted - simulated} of {wanted} replicates are left out, since too few of their stars passed the cuts."]
        if simulated < wanted
        else []
    )
    if with_hosts and ladder_section(model).hosts.selection != "volume":
        notes.append(
            "The position and width of the hosts' magnitude limit are estimated from the hosts themselves, so only the "
            "shape of their magnitude distribution is tested."
        )
    if simulated < wanted / 2:
        return Prediction(
            {},
            {"replicates": simulated},
            ["For the majority of posterior draws, too few simulated stars pass the cuts to fill a catalogue."],
            notes,
        )
    parameters = {}
    problems = []
    for group, key, row in marginals.compared():
        parameters[f"{group}.{key}"] = row
        if row["p_value"] * len(marginals.observed) < FALSE_FAILURE_RATE:
            problems.append(
                f"The model does not reproduce the distribution of {key} in {group} "
                f"(KS {row['ks']:.2f}, p = {row['p_value']:.1g})."
            )
    corrected_p = min(min(row["p_value"] for row in parameters.values()) * len(parameters), 1)
    overall = finding("predictive", not problems, f"p = {corrected_p:.1g}", f"≥ {FALSE_FAILURE_RATE}")
    return Prediction(
        parameters,
        {"replicates": simulated},
        problems,
        notes,
        [],
        marginals.observed,
        marginals.predicted,
        findings=[overall],
    )
