"""The likelihood of a whole catalogue. Its data are arguments, so one compilation serves many catalogues."""

from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from likelihood.density import rules
from likelihood.density.campaign import CampaignLikelihood, WithDistances
from likelihood.density.conditional import Conditional
from likelihood.density.detection import Detection
from likelihood.density.forward import Forward
from likelihood.density.groups import anchors, gaussian, shared_errors
from likelihood.density.groups.ladder import LadderLikelihood
from likelihood.density.parallax_space import ChiSquared, Linearised
from likelihood.density.structure import fixed_values, padded, padded_length, star_axes
from likelihood.density.subsample import CORRECTION
from likelihood.density.tractability import require_likelihood
from likelihood.numerics import blocks
from likelihood.numerics.compilation import Compiled, Tree, find_device, in_float64
from simulator.catalogue import UNITS, Catalogue, Stars, stars_of
from simulator.components import clusters, sky_errors
from simulator.components.astrometry import SKY_AMPLITUDES
from simulator.components.bands import band_columns
from simulator.components.density import FROM_REDDENING
from simulator.components.distances import prepare_stars
from simulator.components.population import group_of
from simulator.components.reddening import fiducial_distances
from simulator.design import Design, Sample, make_design
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.moduli import share_errors
from simulator.model.usage import emulated_campaigns, fitted_parameters, is_parallax_space, rule_parameters
from simulator.physics import Array, Values, add_up
from simulator.support.tasks import working_threads

Data = dict[str, Tree]  # Stars by population, and the entries below
_Result = TypeVar("_Result")
# Keys of Data, besides the populations' names.
_FIXED = ""  # the model's fixed values
SHARED_ERRORS = " shared errors"  # the errors that geometric distances share
LATENTS = "latent parameters"  # the key in a set of draws of the array (draws, latents)
_QUANTILE = " quantile"  # the column of the quantile at which each star's distance is drawn
_DISTANCES_AT_ONCE = 1_000_000
_BLOCK = 250  # parameter sets in one compiled call


class Distances(NamedTuple):
    """Posterior draws of the distances of one campaign's stars, and each star's probability of being an outlier."""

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

    A vector of parameters is in the order of `priors`, followed by the `latents`, which have standard normal
    priors: the amplitudes of Gaia's sky errors, and then the moduli of a ladder that is not Gaussian.
    """

    def __init__(self, model: Model, design: Design, device: str = "cpu") -> None:
        require_likelihood(model)
        self.model = model.without_truths()
        self.design = design
        self.device = find_device(device)
        self.priors = fitted_parameters(model)
        self.sky_modes = model.sky_errors.modes if model.sky_errors and model.single_stars else 0
        upper_rungs = design[HOSTS].ladder if model.ladder else None
        self.ladder = LadderLikelihood(self.model, upper_rungs) if upper_rungs else None
        self.latents = [f"sky_{number + 1}" for number in range(self.sky_modes)]
        self.latents += [f"{name}.mu_offset" for name in self.ladder.latents] if self.ladder else []
        self.campaigns = {name: _campaign_likelihood(self.model, name, design[name]) for name in model.campaigns}
        self.rule_parameters = {name: rule_parameters(model)[name] for name in emulated_campaigns(model)}
        self.with_distances = {
            name: campaign for name, campaign in self.campaigns.items() if isinstance(campaign, WithDistances)
        }

    @in_float64
    def prepare(self, catalogue: Catalogue, counted: np.ndarray | None = None) -> Data:
        """Return a catalogue as padded arrays on the device.

        Campaign stars that the mask `counted` leaves out add no term to the likelihood, but shape the distance prior.
        A campaign with rules also needs the nodes that `likelihood.emulation` adds.
        """
        model = self.model
        data = {}
        sky = self._sky_columns(catalogue)
        catalogue_design = make_design(model, catalogue) if model.anchors else {}
        for name in model.populations:
            stars = self._needed_columns(name, stars_of(catalogue, name))
            member = catalogue["population"] == name
            if name in model.anchors:
                sample = self._anchor_sample(name, catalogue_design[name])
                data[name] = self._prepare_anchor(name, prepare_stars(model, name, stars), sample)
            else:
                stars = prepare_stars(model, name, stars) | {key: column[member] for key, column in sky.items()}
                stars["valid"] = np.ones(member.sum()) if counted is None else 1.0 * counted[member]
                data[name] = self._prepare_campaign(name, stars)
        data[_FIXED] = {"values": np.array(list(fixed_values(model).values()))}
        if share_errors(model):
            data[SHARED_ERRORS] = shared_errors.prepare(model)
        if self.ladder:
            data |= self.ladder.prepare(catalogue)
        return jax.device_put(data, self.device)

    def with_fixed_value_moved(self, data: Data, name: str, step: float) -> Data:
        """Return prepared data in which the model's fixed value `name` is larger by `step`."""
        values = [value + step * (key == name) for key, value in fixed_values(self.model).items()]
        return data | {_FIXED: {"values": np.array(values)}}

    def fixed_part(self, data: Data) -> Data:
        """Return the part of the prepared data that `values` reads."""
        return {_FIXED: data[_FIXED]}

    def star_columns(self, name: str, stars: Stars) -> Stars:
        """Return the arrays that a campaign's `log_stars` reads for simulated stars, which have no sky errors."""
        stars = prepare_stars(self.model, name, self._needed_columns(name, stars))
        return stars | self.campaigns[name].columns(stars)

    def _needed_columns(self, name: str, stars: Stars) -> Stars:
        """Return only the columns that the model reads, since others would change the compiled code's arguments."""
        noisy = [key for term in self.model.noisy_columns(name) for key in (term.column, term.errors)]
        needed = {*UNITS, *noisy, *self.model.copied_columns(name), *band_columns(self.model)}
        needed.update(FROM_REDDENING if self.model.models_dust else ())
        if self.model.has_clusters(name):
            needed.add(clusters.NUMBER)
        return {key: column for key, column in stars.items() if key in needed}

    def _prepare_anchor(self, name: str, stars: Stars, sample: Sample) -> Stars:
        fewest, most = self.design[name].stars
        return gaussian.prepare(
            self.model, name, stars, sample, padded_length(len(stars["logP"]), varies=fewest < most)
        )

    def _anchor_sample(self, anchor: str, new: Sample) -> Sample:
        """Return the design's sample if its errors equal those of `new`, to reuse its cached eigensystem."""
        cached = self.design[anchor]
        same = new.errors.keys() == cached.errors.keys() and np.array_equal(cached.correlation, new.correlation)
        return cached if same and np.array_equal(cached.magnitude_errors, new.magnitude_errors) else new

    def _sky_columns(self, catalogue: Catalogue) -> Stars:
        """Return each star's sky-error modes and residual variance, computed for all campaigns together."""
        if not (self.sky_modes and self.model.sky_errors):
            return {}
        member = np.isin(catalogue["population"], self.model.single_stars)
        modes = np.zeros((len(catalogue), self.sky_modes))
        variance = np.zeros(len(catalogue))
        stars = {key: catalogue[key][member] for key in (*self.model.sky_errors.columns, "parallax_err")}
        stars[sky_errors.PHOTOMETRIC_PARALLAX] = 1 / fiducial_distances(catalogue, self.model)[member]
        modes.T[:, member], variance[member] = sky_errors.strongest_modes(self.model.sky_errors, stars)
        return {"sky_modes": modes, "sky_variance": variance}

    def _prepare_campaign(self, name: str, stars: Stars) -> Stars:
        """Return a campaign's arrays, padded to whole SIMD vectors, and further if the number of stars may vary."""
        count = len(stars["logP"])
        sample = self.design[name]
        campaign = self.campaigns[name]
        varies = sample.parent or sample.stars[0] < sample.stars[1]
        slots = np.arange(padded_length(count, bool(varies)))
        columns = stars | campaign.columns(stars)
        unread = {"l", "b"}.difference(*(term.reads for term in self.model.terms_of(name)))
        prepared = padded({key: column for key, column in columns.items() if key not in unread}, len(slots))
        if clusters.NUMBER in prepared:
            prepared[clusters.NUMBER] = np.where(slots < count, prepared[clusters.NUMBER], -slots)
        if self.sky_modes:
            prepared["sky_modes"] = prepared["sky_modes"].T.copy()
        return prepared | campaign.tables(stars)

    def values(self, vector: Array, data: Data) -> Values:
        """Return every model value by name, from a parameter vector and the fixed values in `data`."""
        named = len(self.priors)
        given = dict(zip(self.priors, jnp.unstack(vector[:named]), strict=True))
        if _FIXED in data:
            given |= zip(fixed_values(self.model), jnp.unstack(data[_FIXED]["values"]), strict=True)
        return self.model.values(given | {SKY_AMPLITUDES: vector[named : named + self.sky_modes]})

    def vectors(self, draws: Values) -> np.ndarray:
        """Stack named draws as (draws, parameters). The latents are zero unless `draws` has them."""
        named = np.column_stack([draws[name] for name in self.priors]).astype(float)
        return np.hstack([named, draws.get(LATENTS, np.zeros((len(named), len(self.latents))))])

    def log_likelihood(self, vector: Array, data: Data, differentiated: Collection[str] = ()) -> Array:
        """Return the catalogue's log-likelihood at one parameter vector, in a form that JAX can trace.

        It can be differentiated only with respect to `vector` and to the campaigns' columns `differentiated`.
        """
        model = self.model
        values = self.values(vector, data)

        def summed(log_stars: Callable[[Values, Stars], Array], name: str) -> Array:
            stars = data[name]
            if len(stars["valid"]) > blocks.MAX_UNBLOCKED and _FIXED in data and "axes" not in stars:
                varied = differentiated if name in self.campaigns else ()
                return self._summed_in_blocks(log_stars, vector, stars, data[_FIXED]["values"], varied)
            return jnp.sum(stars["valid"] * log_stars(values, stars))

        total = add_up(summed(partial(anchors.log_stars, model, name), name) for name in model.anchors)
        if SHARED_ERRORS in data:
            total += shared_errors.log_coupling(model, values, data[SHARED_ERRORS])
        if self.ladder:
            total += self.ladder.log_likelihood(values, vector[len(self.priors) + self.sky_modes :], data)
            if raw := self.ladder.raw_supernovae:
                total += add_up(summed(term, key) for key, term in raw.other_terms(data).items())
        for name, campaign in self.campaigns.items():
            total += summed(campaign.log_stars, name)
            count = jnp.sum(data[name]["valid"])
            if name in self.rule_parameters:
                total += rules.log_selection(
                    campaign, self.rule_parameters[name], values, count, data[rules.nodes_key(name)]
                )
            else:
                total -= count * campaign.log_detection_probability(values, data[name])
        return total + data[CORRECTION](vector) if CORRECTION in data else total

    def _summed_in_blocks(
        self,
        log_stars: Callable[[Values, Stars], Array],
        vector: Array,
        stars: Stars,
        fixed: Array,
        differentiated: Collection[str],
    ) -> Array:
        def term(vector: Array, block: Stars) -> Array:
            block_values = self.values(vector, {_FIXED: {"values": block[_FIXED]}})
            return jnp.sum(block["valid"] * log_stars(block_values, block))

        size = blocks.BLOCK_WITH_BANDS if self.model.bands else blocks.BLOCK
        return blocks.sum_in_blocks(term, vector, stars | {_FIXED: fixed}, star_axes(stars), size, differentiated)

    @cached_property
    def value_and_gradient(self) -> Compiled:
        """The compiled log-likelihood and its gradient, which must be called in double precision."""
        return Compiled(jax.value_and_grad(self.log_likelihood), self.device)

    def _compile_over_block(self, function: Callable[[Array, Data], Tree]) -> Compiled:
        return Compiled(lambda block, data: jax.lax.map(lambda vector: function(vector, data), block), self.device)

    def _padded_blocks(self, draws: Values, size: int = _BLOCK) -> Iterator[tuple[np.ndarray, int]]:
        """Yield blocks of parameter vectors padded to `size` rows, each with its number of rows before padding."""
        vectors = self.vectors(draws)
        for start in range(0, len(vectors), size):
            block = vectors[start : start + size]
            yield np.pad(block, ((0, size - len(block)), (0, 0)), mode="edge"), len(block)

    def map_on_threads(self, work: Callable[..., _Result], blocks: Iterable[Tree]) -> list[_Result]:
        """Return `work(*block)` for each block. Each thread enables double precision for itself."""
        task = partial(in_float64(lambda _, block: work(*block)), self)
        with ThreadPoolExecutor(working_threads()) as pool:
            return list(pool.map(task, blocks))

    @cached_property
    def _block_log_likelihoods(self) -> Compiled:
        return self._compile_over_block(self.log_likelihood)

    def evaluate(self, draws: Values, data: Data) -> np.ndarray:
        """Return the log-likelihood at each of `draws`."""
        totals = self._block_log_likelihoods
        blocks = self._padded_blocks(draws)
        return np.concatenate(self.map_on_threads(lambda block, count: np.asarray(totals(block, data))[:count], blocks))

    def log_prior(self, draws: Values) -> np.ndarray:
        return np.sum([prior.log_density(draws[name]) for name, prior in self.priors.items()], axis=0)

    def log_posterior(self, draws: Values, data: Data) -> np.ndarray:
        """Return ln(prior × likelihood) at each of `draws`. The product integrates to the evidence."""
        return self.evaluate(draws, data) + self.log_prior(draws)

    @cached_property
    def _block_star_terms(self) -> Compiled:
        def terms(vector: Array, data: Data) -> Tree:
            model = self.model
            values = self.values(vector, data)
            by_population: Tree = {
                name: campaign.log_parallax(values, data[name]) for name, campaign in self.campaigns.items()
            }
            for name in model.anchors:
                anchor_terms = gaussian.residuals if group_of(model, name).is_gaussian else anchors.log_magnitudes
                by_population[name] = anchor_terms(model, name, values, data[name])
            return by_population

        return self._compile_over_block(terms)

    @property
    def pointwise_name(self) -> str:
        """The name of the data whose density `pointwise` returns."""
        campaign_data = f"{self.model.likelihood}_terms_not_a_density" if is_parallax_space(self.model) else "parallax"
        parts = [campaign_data] if self.campaigns else []
        if self.model.anchors:
            parts.append("anchor_magnitude")
        return "_and_".join(parts)

    def pointwise(self, draws: Values, data: Data, catalogue: Catalogue) -> np.ndarray:
        """Return the log density of each star's parallax or, in an anchor, its magnitude, given all the other data.

        The shape is (draws, stars), in the catalogue's order. The densities of a model's other columns do not enter.
        """
        by_star = self._block_star_terms
        counts = catalogue.counts

        def evaluate_block(block: np.ndarray, count: int) -> np.ndarray:
            rows = np.empty((count, len(catalogue)), np.float32)
            for name, terms in jax.tree.map(np.asarray, by_star(block, data)).items():
                terms = jax.tree.map(itemgetter(np.s_[:count, : counts[name]]), terms)
                if name in self.model.anchors and group_of(self.model, name).is_gaussian:
                    terms = gaussian.log_leave_one_out(terms[0], terms[1], self.design[name])
                rows[:, catalogue["population"] == name] = terms
            return rows

        return np.concatenate(self.map_on_threads(evaluate_block, self._padded_blocks(draws)))

    @in_float64
    def detection_probability(self, name: str, given: Values) -> float:
        """Return the detection probability p(S = 1) of the campaign `name`, at the parameter values `given`."""
        stars = {**self.design[name].errors, **self.design[name].columns}
        values = self.model.values(given)

        def mean_probability(detection: Detection) -> float:
            tables = detection.tables(stars)
            return float(jnp.sum(tables.get("shares", 1.0) * jnp.exp(detection.log_probabilities(values, tables))))

        uncut = Detection(self.model.replace({"campaigns": {name: {"cuts": False}}}), name, 128, {})
        return mean_probability(Detection.sized_for(self.model, name, stars)) / mean_probability(uncut)

    @cached_property
    def _draw_ln_distances(self) -> Compiled:
        def draw(vector: Array, uniforms: Values, data: Data) -> Tree:
            values = self.values(vector, data)

            def of_campaign(name: str) -> Tree:
                stars = data[name] | {_QUANTILE: uniforms[name]}
                return blocks.map_in_blocks(
                    lambda block: self.with_distances[name].draw_ln_distances(values, block, block[_QUANTILE]),
                    stars,
                    star_axes(stars),
                )

            return {name: of_campaign(name) for name in self.with_distances}

        def over_block(vectors: Array, uniforms: Values, data: Data) -> Tree:
            return jax.lax.map(lambda row: draw(row[0], row[1], data), (vectors, uniforms))

        return Compiled(over_block, self.device)

    def draw_moduli(self, draws: Values, catalogue: Catalogue, rng: np.random.Generator) -> dict[str, Array]:
        """Return the distance modulus of each of a ladder's free systems at each draw, or nothing without a ladder."""
        if not self.ladder:
            return {}
        return self.ladder.draw_moduli(
            catalogue, draws, self.vectors(draws)[:, len(self.priors) + self.sky_modes :], rng
        )

    def draw_distances(self, draws: Values, data: Data, rng: np.random.Generator) -> dict[str, Distances]:
        """Draw one distance for each parameter draw and star, in each campaign."""
        valid = {name: np.asarray(data[name]["valid"]) > 0 for name in self.with_distances}
        draw = self._draw_ln_distances
        size = int(np.clip(_DISTANCES_AT_ONCE // sum(map(len, valid.values())), 1, _BLOCK // 10))

        def evaluate_block(block: np.ndarray, count: int, rng: np.random.Generator) -> dict[str, tuple[Array, Array]]:
            """Return the block's distances and its sum of the outlier probabilities, by campaign."""
            uniforms = {name: rng.random((size, len(slots))) for name, slots in valid.items()}
            drawn = jax.tree.map(lambda rows: np.asarray(rows)[:count], draw(block, uniforms, data))
            return {
                name: (np.exp(ln_distances[:, valid[name]]), p_outlier.sum(axis=0)[valid[name]])
                for name, (ln_distances, p_outlier) in drawn.items()
            }

        drawn = self.map_on_threads(
            evaluate_block, ((*block, *rng.spawn(1)) for block in self._padded_blocks(draws, size))
        )
        distances = {}
        for name in valid:
            by_block, sums = zip(*(block.pop(name) for block in drawn), strict=True)
            rows = np.concatenate(by_block)
            distances[name] = Distances(rows, np.sum(sums, axis=0) / len(rows))
        return distances
