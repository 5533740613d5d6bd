"""The likelihood of a whole catalogue. Its data are arguments, so one compilation serves many catalogues."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from likelihood.density.campaign import TABLE, CampaignLikelihood, WithDistances
from likelihood.density.conditional import Conditional
from likelihood.density.detection import Detection
from likelihood.density.forward import Forward
from likelihood.density.groups import anchors, gaussian, ladder, shared_errors
from likelihood.density.parallax_space import ChiSquared, Linearised
from likelihood.density.structure import fixed_values, slots_for
from likelihood.density.tractability import require_likelihood
from likelihood.numerics import blocks
from likelihood.numerics.compilation import Compiled, Tree, find_device, in_float64
from simulator.catalogue import UNITS, Catalogue, Stars, stars_of
from simulator.components import clusters, sky_errors
from simulator.components.astrometry import SKY_AMPLITUDES
from simulator.components.density import FROM_REDDENING
from simulator.components.photometry import in_context
from simulator.design import Design, Sample, make_design
from simulator.model.description import Model
from simulator.model.moduli import share_errors
from simulator.model.usage import fitted_parameters, is_simple
from simulator.physics import Array, Values, add_up
from simulator.support.tasks import working_threads

Data = dict[str, Stars]
_Done = TypeVar("_Done")
_FIXED = ""  # among the data, beside the populations: the model's fixed values
SHARED_ERRORS = " shared errors"  # and those of the geometric distances
_LADDER = " ladder"
_BLOCK = 250  # parameter sets in one compiled call


class Distances(NamedTuple):
    """Of one campaign."""

    draws: np.ndarray  # (draws, stars), in kpc
    outlier_probability: np.ndarray


def _campaign_likelihood(model: Model, name: str, sample: Sample) -> CampaignLikelihood:
    if model.likelihood == "forward":
        return Forward(model, name, sample)
    kinds: dict[str, Callable[[Model, str], CampaignLikelihood]]
    kinds = {"conditional": Conditional, "chi2": ChiSquared, "linearised": Linearised}
    return kinds[model.likelihood](model, name)


class Likelihood:
    """A model's likelihood for catalogues of one design.

    A vector of parameters is in the order of `priors`, followed by the amplitudes of `sky_modes` patterns on the sky.
    """

    def __init__(self, model: Model, design: Design, device: str = "cpu") -> None:
        require_likelihood(model)
        self.model = model.without_truths()
        self.design = design
        self.device = find_device(device)
        self.priors = fitted_parameters(model)
        self.sky_modes = model.sky_errors.modes if model.sky_errors and model.single_stars else 0
        self.campaigns = {name: _campaign_likelihood(self.model, name, design[name]) for name in model.campaigns}
        self.with_distances = {name: own for name, own in self.campaigns.items() if isinstance(own, WithDistances)}

    @in_float64
    def prepare(self, catalogue: Catalogue, counted: np.ndarray | None = None) -> Data:
        """A catalogue as arrays. Campaign stars that the mask `counted` leaves out still shape the density."""
        model = self.model
        data = {}
        sky = self._sky_columns(catalogue)
        found = make_design(model, catalogue) if model.anchors else {}
        for name in model.populations:
            stars = self._needed_of(name, stars_of(catalogue, name))
            member = catalogue["population"] == name
            if name in model.anchors:
                sample = self._sample_of(name, found[name])
                data[name] = self._prepare_anchor(name, in_context(model, name, stars), sample)
            else:
                stars = in_context(model, name, stars) | {key: column[member] for key, column in sky.items()}
                stars["valid"] = np.ones(member.sum()) if counted is None else 1.0 * counted[member]
                data[name] = self._prepare_campaign(name, stars)
        data[_FIXED] = {"values": np.array(list(fixed_values(model).values()))}
        if share_errors(model):
            data[SHARED_ERRORS] = shared_errors.prepare(model)
        if model.ladder:
            data[_LADDER] = ladder.prepare(model, catalogue)
        return jax.device_put(data, self.device)

    def _needed_of(self, name: str, stars: Stars) -> Stars:
        """Without the columns that a catalogue only keeps, which would change the compiled code's arguments."""
        noisy = [key for own in self.model.noisy_columns(name) for key in (own.column, own.errors)]
        needed = {*UNITS, *noisy, *self.model.copied_columns(name), *(FROM_REDDENING if self.model.reddening else ())}
        if self.model.has_clusters(name):
            needed.add(clusters.NUMBER)
        return {key: column for key, column in stars.items() if key in needed}

    def _prepare_anchor(self, name: str, stars: Stars, sample: Sample) -> Stars:
        fewest, most = self.design[name].stars
        return gaussian.prepare(self.model, name, stars, sample, slots_for(len(stars["mW"]), varies=fewest < most))

    def _sample_of(self, anchor: str, found: Sample) -> Sample:
        """The design's own if it is the same, since that has its eigensystem already."""
        known = self.design[anchor]
        same = found.errors.keys() == known.errors.keys() and np.array_equal(known.correlation, found.correlation)
        return known if same and np.array_equal(known.errors["mW_err"], found.errors["mW_err"]) else found

    def _sky_columns(self, catalogue: Catalogue) -> Stars:
        """The modes belong to all the campaigns together, which share one sky."""
        if not (self.sky_modes and self.model.sky_errors):
            return {}
        member = np.isin(catalogue["population"], self.model.single_stars)
        modes = np.zeros((len(catalogue), self.sky_modes))
        variance = np.zeros(len(catalogue))
        stars = {key: catalogue[key][member] for key in self.model.sky_errors.columns}
        modes.T[:, member], variance[member] = sky_errors.strongest_modes(self.model.sky_errors, stars)
        return {"sky_modes": modes, "sky_variance": variance}

    def _prepare_campaign(self, name: str, stars: Stars) -> Stars:
        """Padded to whole vectors, and further if the campaign's size may vary."""
        count = len(stars["mW"])
        sample = self.design[name]
        campaign = self.campaigns[name]
        varies = sample.parent or sample.stars[0] < sample.stars[1]
        slots = np.arange(slots_for(count, bool(varies)))
        columns = stars | campaign.columns(stars)
        unread = {"l", "b"}.difference(*(term.reads for term in self.model.terms_of(name)))
        prepared = {key: column[slots % count] for key, column in columns.items() if key not in unread}
        prepared["valid"] *= slots < count
        if clusters.NUMBER in prepared:
            prepared[clusters.NUMBER] = np.where(slots < count, prepared[clusters.NUMBER], -slots)
        if self.sky_modes:
            prepared["sky_modes"] = prepared["sky_modes"].T.copy()
        return prepared | campaign.tables(stars)

    def values(self, vector: Array, data: Data) -> Values:
        named = len(self.priors)
        given = dict(zip(self.priors, jnp.unstack(vector[:named]), strict=True))
        if _FIXED in data:
            given |= zip(fixed_values(self.model), jnp.unstack(data[_FIXED]["values"]), strict=True)
        return self.model.values(given | {SKY_AMPLITUDES: vector[named:]})

    def vectors(self, draws: Values) -> np.ndarray:
        """Named arrays as (draws, parameters). The sky's amplitudes are zero unless they are among them."""
        named = np.column_stack([draws[name] for name in self.priors]).astype(float)
        return np.hstack([named, draws.get(SKY_AMPLITUDES, np.zeros((len(named), self.sky_modes)))])

    def log_likelihood(self, vector: Array, data: Data, in_blocks: bool = True) -> Array:
        """For JAX to trace. A sum `in_blocks` is faster for many stars, but can be differentiated only in `vector`."""
        model = self.model
        values = self.values(vector, data)

        def summed(log_stars: Callable[[Values, Stars], Array], name: str) -> Array:
            stars = data[name]
            if in_blocks and len(stars["valid"]) > blocks.MOST_UNBLOCKED and _FIXED in data and "axes" not in stars:
                return self._summed_in_blocks(log_stars, vector, stars, data[_FIXED]["values"])
            return jnp.sum(stars["valid"] * log_stars(values, stars))

        total = add_up(summed(partial(anchors.log_stars, model, name), name) for name in model.anchors)
        if SHARED_ERRORS in data:
            total += shared_errors.log_coupling(model, values, data[SHARED_ERRORS])
        if model.ladder:
            total += ladder.log_likelihood(model, values, data[_LADDER])
        for name, campaign in self.campaigns.items():
            total += summed(campaign.log_stars, name)
            total -= jnp.sum(data[name]["valid"]) * campaign.log_selected(values, data[name])
        return total

    def _summed_in_blocks(
        self, log_stars: Callable[[Values, Stars], Array], vector: Array, stars: Stars, fixed: Array
    ) -> Array:
        def term(vector: Array, block: Stars) -> Array:
            block_values = self.values(vector, {_FIXED: {"values": block[_FIXED]}})
            return jnp.sum(block["valid"] * log_stars(block_values, block))

        axes = {key: int(key == "sky_modes") for key in stars if not key.startswith(TABLE) and stars[key].ndim}
        return blocks.sum_in_blocks(term, vector, stars | {_FIXED: fixed}, axes)

    @cached_property
    def value_and_gradient(self) -> Compiled:
        """Of `log_likelihood`. Call it in double precision."""
        return Compiled(jax.value_and_grad(self.log_likelihood), self.device)

    def _over_block(self, function: Callable[[Array, Data], Tree]) -> Compiled:
        return Compiled(lambda block, data: jax.lax.map(lambda vector: function(vector, data), block), self.device)

    def _blocks(self, draws: Values, size: int = _BLOCK) -> Iterator[tuple[np.ndarray, int]]:
        """Vectors padded to one shape, and how many of them are real."""
        vectors = self.vectors(draws)
        for start in range(0, len(vectors), size):
            block = vectors[start : start + size]
            yield np.pad(block, ((0, size - len(block)), (0, 0)), mode="edge"), len(block)

    def _on_threads(self, work: Callable[..., _Done], blocks: Iterable[Tree]) -> list[_Done]:
        """`work(*block)` for each block, in double precision, which every thread has to ask for itself."""
        task = partial(in_float64(lambda _, block: work(*block)), self)
        with ThreadPoolExecutor(working_threads()) as pool:
            return list(pool.map(task, blocks))

    @cached_property
    def _totals(self) -> Compiled:
        return self._over_block(self.log_likelihood)

    def evaluate(self, draws: Values, data: Data) -> np.ndarray:
        """The log-likelihood at each entry of the arrays in `draws`."""
        totals = self._totals
        blocks = self._blocks(draws)
        return np.concatenate(self._on_threads(lambda block, real: np.asarray(totals(block, data))[:real], blocks))

    def log_prior(self, draws: Values) -> np.ndarray:
        return np.sum([prior.log_density(draws[name]) for name, prior in self.priors.items()], axis=0)

    def log_posterior(self, draws: Values, data: Data) -> np.ndarray:
        """Prior times likelihood; its integral is the evidence."""
        return self.evaluate(draws, data) + self.log_prior(draws)

    @cached_property
    def _by_star(self) -> Compiled:
        def terms(vector: Array, data: Data) -> Tree:
            model = self.model
            values = self.values(vector, data)
            found: Tree = {name: own.log_parallax(values, data[name]) for name, own in self.campaigns.items()}
            for name, anchor in model.anchors.items():
                of_anchor = gaussian.residuals if anchor.is_gaussian else anchors.log_magnitudes
                found[name] = of_anchor(model, name, values, data[name])
            return found

        return self._over_block(terms)

    @property
    def pointwise_name(self) -> str:
        """Says which data `pointwise` is the density of."""
        of_campaigns = f"{self.model.likelihood}_terms_not_a_density" if is_simple(self.model) else "parallax"
        parts = [of_campaigns] if self.campaigns else []
        if self.model.anchors:
            parts.append("anchor_magnitude")
        return "_and_".join(parts)

    def pointwise(self, draws: Values, data: Data, catalogue: Catalogue) -> np.ndarray:
        """The log density of each star's parallax or, in an anchor, its magnitude, given all the other data.

        As (draws, stars), in the catalogue's order. Which other columns a model describes does not enter.
        """
        by_star = self._by_star
        counts = catalogue.counts

        def of_block(block: np.ndarray, real: int) -> np.ndarray:
            rows = np.empty((real, len(catalogue)), np.float32)
            for name, terms in jax.tree.map(np.asarray, by_star(block, data)).items():
                terms = jax.tree.map(itemgetter(np.s_[:real, : counts[name]]), terms)
                if name in self.model.anchors and self.model.anchors[name].is_gaussian:
                    terms = gaussian.log_given_the_others(terms[0], terms[1], self.design[name])
                rows[:, catalogue["population"] == name] = terms
            return rows

        return np.concatenate(self._on_threads(of_block, self._blocks(draws)))

    @in_float64
    def detection_probability(self, name: str, given: Values) -> float:
        """p(S = 1) of a campaign at one set of parameter values."""
        stars = {**self.design[name].errors, **self.design[name].columns}
        values = self.model.values(given)

        def mean_chance(detection: Detection) -> float:
            tables = detection.tables(stars)
            return float(jnp.sum(tables.get("shares", 1.0) * jnp.exp(detection.log_chances(values, tables))))

        uncut = Detection(self.model.replace({"campaigns": {name: {"cuts": False}}}), name, 128, {})
        return mean_chance(Detection.sized_for(self.model, name, stars)) / mean_chance(uncut)

    @cached_property
    def _draw_ln_distances(self) -> Compiled:
        def draw(vector: Array, uniforms: Values, data: Data) -> Tree:
            values = self.values(vector, data)
            return {n: own.draw_ln_distances(values, data[n], uniforms[n]) for n, own in self.with_distances.items()}

        def over_block(vectors: Array, uniforms: Values, data: Data) -> Tree:
            return jax.lax.map(lambda row: draw(row[0], row[1], data), (vectors, uniforms))

        return Compiled(over_block, self.device)

    def draw_distances(self, draws: Values, data: Data, rng: np.random.Generator) -> dict[str, Distances]:
        """For each campaign, one distance for each draw and star."""
        valid = {name: np.asarray(data[name]["valid"]) > 0 for name in self.with_distances}
        draw = self._draw_ln_distances
        found = {}
        size = _BLOCK // 10

        def of_block(block: np.ndarray, real: int, uniforms: Values) -> Tree:
            return jax.tree.map(lambda rows: np.asarray(rows)[:real], draw(block, uniforms, data))

        def uniforms() -> Values:
            return {name: rng.random((size, len(slots))) for name, slots in valid.items()}

        drawn = self._on_threads(of_block, ((*block, uniforms()) for block in self._blocks(draws, size)))
        for name, slots in valid.items():
            ln_distances, chances = (np.concatenate([rows[name][i][:, slots] for rows in drawn]) for i in (0, 1))
            found[name] = Distances(np.exp(ln_distances), chances.mean(axis=0))
        return found
