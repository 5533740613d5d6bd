"""Posterior sampling: find the mode, learn a transport map during warm-up, then run NUTS."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import numpy as np
from scipy.special import softmax

from likelihood.numerics.compilation import Compiled, Tree, in_float64
from likelihood.sampling import kernel, transport
from likelihood.sampling.diagnostics import convergence
from likelihood.sampling.mode import Mapper
from likelihood.sampling.other_modes import Mode, dips_along_axes, search_for_modes
from simulator.physics import Array
from simulator.support.errors import InputError
from simulator.support.tasks import Progress, no_progress, usable_cores

MAX_R_HAT = 1.01
MIN_ESS = 5000
MAX_DIVERGENT = 0.001
_MAX_DRAWS = 20_000  # per chain, when the sampler chooses the number
_SCANNED = ("M_W", "b_W", "M_B")  # the coefficients along which to scan for other modes
MIN_MODE_MASS = 0.001  # the fraction of the posterior mass at which another mode matters
_GOOD_MISMATCH = 0.3  # a standard deviation of the mismatch that learning from a few hundred draws would not reduce
_DIVERGENT_WHILE_TUNING = 0.01  # trial step sizes cause up to this fraction of divergences
_WORSE_MAP = 1.25  # a learnt map is dropped if it lengthens the trajectories by this factor


class Target(Protocol):
    """A posterior for NUTS to sample, in unconstrained coordinates x.

    A parameter vector holds the parameters `names`, followed by `latents` unnamed ones such as sky-mode amplitudes.
    """

    device: jax.Device
    names: list[str]
    judged: list[str]  # the names that need the plan's effective samples
    latents: int

    def to_parameters(self, x: Array, constants: Tree) -> tuple[Array, Array]:
        """Return the parameter vector at x, and the log prior density of x."""

    def log_likelihood(self, vector: Array, data: Tree) -> Array: ...


class Problem(NamedTuple):
    """The inputs of a Target for one data set: a starting point x, the coordinate map's constants, and the data."""

    start: np.ndarray
    constants: Tree
    data: Tree


class Transitions(NamedTuple):
    """The draws and sampler statistics of every transition, as (chains, transitions, ...)."""

    x: np.ndarray
    vectors: np.ndarray
    log_likelihood: np.ndarray
    steps: np.ndarray
    diverging: np.ndarray
    energy: np.ndarray


class Steps(NamedTuple):
    """The settings of one call of the kernel. A `target` acceptance rate above zero adapts the step size."""

    transitions: int
    step_size: float
    depth: int
    target: float


_ONLY_EVALUATE = Steps(transitions=0, step_size=1.0, depth=1, target=0.0)


class Plan(NamedTuple):
    """The sampler's settings. `draws` is per chain; None samples until the convergence targets are met."""

    chains: int = 4
    draws: int | None = None
    warmup: tuple[int, ...] = (50, 100, 200, 100)  # the map is learnt again between these stages
    acceptance: tuple[float, ...] = (0.85, 0.95, 0.99)  # tried in turn while there are too many divergences
    min_draws: int = 0  # the least total of draws over all chains, when `draws` is None
    min_ess: int = MIN_ESS  # the effective sample size that each judged parameter needs
    searches: int = 0  # the number of searches for other modes, each from a different start

    @property
    def first_draws(self) -> int:
        """The draws of each chain before convergence is first judged."""
        return self.draws or int(np.ceil(max(self.min_draws, self.min_ess) / self.chains))


class MissedMode(NamedTuple):
    """A mode of the posterior that no chain visited."""

    vector: np.ndarray  # the parameters at the mode
    share: float  # the approximate fraction of the posterior mass


@dataclass
class Chains:
    """The output of NUTS, with each named parameter's R-hat and effective sample size."""

    names: list[str]
    judged: list[str]
    rows: Transitions
    acceptance: float
    min_ess: int = MIN_ESS
    missed: list[MissedMode] = field(default_factory=list)
    r_hat: np.ndarray = field(init=False)
    ess: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.r_hat, self.ess = convergence(self.draws)

    @property
    def draws(self) -> np.ndarray:
        """The draws of the named parameters, as (chains, draws, parameters)."""
        return self.rows.vectors[..., : len(self.names)]

    @property
    def too_divergent(self) -> bool:
        return bool(self.rows.diverging.mean() >= MAX_DIVERGENT)

    @property
    def growth_needed(self) -> float:
        """The factor by which to lengthen unconverged chains. Only the effective sample size can be extrapolated."""
        ess = self.ess[np.isin(self.names, self.judged)].min(initial=self.min_ess)
        return 1.1 * self.min_ess / ess if self.r_hat.max() < MAX_R_HAT and ess > 0.8 * self.min_ess else 1.4

    @property
    def converged_apart_from_divergences(self) -> bool:
        return not self._convergence_problems()

    def _convergence_problems(self) -> list[str]:
        problems = []
        for name, r_hat, ess in zip(self.names, self.r_hat, self.ess, strict=True):
            if not r_hat < MAX_R_HAT:
                problems.append(f"{name} has R-hat {r_hat:.3f}, not under {MAX_R_HAT}.")
            if name in self.judged and not ess >= self.min_ess:
                problems.append(f"{name} has {ess:,.0f} effective samples, fewer than {self.min_ess:,}.")
        return problems

    def problems(self) -> list[str]:
        """Return a message for each convergence target that was missed."""
        problems = self._convergence_problems()
        if self.too_divergent:
            problems.append(f"{self.rows.diverging.mean():.2%} of the draws diverged, not under {MAX_DIVERGENT:.1%}.")
        return problems


class Sampler:
    """NUTS for one Target, compiled once per shape of data. Chains run on threads, which need no global JAX setting."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.device = target.device
        self._advance = Compiled(kernel.transitions(self._potential), self.device)
        self._convert = Compiled(jax.vmap(self._to_parameters, (0, None, None)), self.device)

    def _to_parameters(self, z: Array, mapping: transport.Transport, constants: Tree) -> tuple[Array, Array, Array]:
        x, log_jacobian = transport.push_forward(mapping, z)
        vector, log_prior = self.target.to_parameters(x, constants)
        return x, vector, log_jacobian + log_prior

    def _potential(self, z: Array, arguments: tuple[transport.Transport, Tree, Tree]) -> Array:
        _, vector, log_prior = self._to_parameters(z, *arguments[:2])
        return -log_prior - self.target.log_likelihood(vector, arguments[2])

    @in_float64
    def advance(self, z: Array, arguments: Tree, noise: kernel.Noise, steps: Steps) -> kernel.Trace:
        """Run one chain from z for up to one block of transitions."""
        trace = self._advance(z, arguments, noise, *steps)
        tables = (np.asarray(table)[: steps.transitions] for table in trace[4:])
        return kernel.Trace(*map(np.asarray, trace[:4]), *tables)

    @in_float64
    def lower(self, z: Array, arguments: Tree) -> None:
        self._advance.lower(z, arguments, kernel.Noise.none(len(z)), *_ONLY_EVALUATE)

    @in_float64
    def convert(self, z: np.ndarray, arguments: Tree) -> list[np.ndarray]:
        """Return the coordinates x, the parameters and the log prior of z, for up to one block of draws."""
        converted = self._convert(np.pad(z, ((0, kernel.BLOCK - len(z)), (0, 0))), *arguments[:2])
        return [np.asarray(part)[: len(z)] for part in converted]

    @in_float64
    def place(self, *arguments: Tree) -> Tree:
        """Put arrays on the sampler's device."""
        return jax.device_put(arguments, self.device)

    def modes(self, problem: Problem, searches: int, rng: np.random.Generator) -> list[Mode]:
        """Return the mode nearest the start and any that the `searches` find, by decreasing mass."""
        with ThreadPoolExecutor(usable_cores()) as pool:
            run = _Run(self, problem, Plan(chains=1, searches=searches), rng.spawn(1)[0], map, no_progress)
            return run.find_modes(pool.map)

    def at_coordinates(self, problem: Problem, x: np.ndarray) -> np.ndarray:
        """Return the parameter vector of each row of x."""
        arguments = self.place(self.identity(x.shape[1]), problem.constants)
        blocks = np.array_split(x, -(-len(x) // kernel.BLOCK))
        return np.concatenate([self.convert(block, arguments)[1] for block in blocks])

    def identity(self, size: int) -> transport.Transport:
        return transport.linear(np.zeros(size), np.eye(size), self.target.latents)

    def approximate(self, problem: Problem, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Mode]:
        """Return antithetic draws from the Laplace approximation at the mode nearest the start, and that mode."""
        run = _Run(self, problem, Plan(chains=1), rng, map, no_progress)
        mode = Mode.near(run.evaluate, problem.start)
        centre = mode.x - mode.covariance @ run.evaluate(mode.x)[1]  # the search stops a little short
        steps = rng.standard_normal((count // 2, len(centre))) @ np.linalg.cholesky(mode.covariance).T
        return self.at_coordinates(problem, centre + np.vstack([steps, -steps])), mode

    def responses(self, problem: Problem, other_data: Iterable[Tree]) -> np.ndarray:
        """Return how the parameters at the mode move, to first order, when the data are each of `other_data`."""
        run = _Run(self, problem, Plan(chains=1), np.random.default_rng(0), map, no_progress)
        mode = Mode.near(run.evaluate, problem.start)
        gradient = run.evaluate(mode.x)[1]
        points = [mode.x]
        for data in other_data:
            run.arguments = (*run.arguments[:2], *self.place(data))
            points.append(mode.x - mode.covariance @ (run.evaluate(mode.x)[1] - gradient))
        vectors = self.at_coordinates(problem, np.array(points))
        return vectors[1:] - vectors[0]

    def sample(
        self,
        problem: Problem,
        plan: Plan,
        rng: np.random.Generator,
        progress: Progress = no_progress,
        while_compiling: Callable[[], object] = lambda: None,
    ) -> Chains:
        """Warm up and sample, retrying with smaller steps while there are too many divergences.

        `while_compiling` runs on a spare core while the sampler compiles.
        """
        with ThreadPoolExecutor(min(plan.chains, usable_cores())) as pool:
            run = _Run(self, problem, plan, rng, pool.map if plan.chains > 1 else map, progress)
            run.compile(while_compiling)
            run.warm_up()
            for acceptance in plan.acceptance:
                chains = run.draw(acceptance, last=acceptance == plan.acceptance[-1])
                if not chains.too_divergent:
                    break
            chains.missed = run.missed_modes(chains)
            return chains


class _Run:
    """The state of the chains while one Problem is sampled."""

    def __init__(
        self,
        sampler: Sampler,
        problem: Problem,
        plan: Plan,
        rng: np.random.Generator,
        mapper: Mapper,
        progress: Progress,
    ) -> None:
        self.sampler = sampler
        self.plan = plan
        self.rng = rng
        self.map = mapper
        self.progress = progress
        self.problem = problem
        self.start = problem.start
        size = len(problem.start)
        self.latents = sampler.target.latents
        self.no_noise = kernel.Noise.none(size)
        self.arguments = sampler.place(sampler.identity(size), problem.constants, problem.data)
        self.z = 0.5 * rng.standard_normal((plan.chains, size))
        self.step_size = 0.3

    def compile(self, while_compiling: Callable[[], object]) -> None:
        """Make the first calls in parallel. The kernel is lowered beforehand, since lowering holds the GIL."""
        self.progress("Compiling", 0, 1)
        sampler = self.sampler
        start = self.start
        sampler.lower(start, self.arguments)
        first_calls = [
            lambda: self.evaluate(start)[0],
            lambda: sampler.convert(start[None], self.arguments),
            while_compiling,
        ]
        potential, *_ = self.map(lambda call: call(), first_calls)
        if not potential < 1e299:
            raise InputError("The likelihood is zero at the middle of the priors. Check the model's cuts and priors.")
        self.progress("Compiling", 1, 1)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the potential (−log posterior) and its gradient."""
        trace = self.sampler.advance(x, self.arguments, self.no_noise, _ONLY_EVALUATE)
        return float(trace.potential), trace.gradient

    def _log_prior(self, x: np.ndarray) -> float:
        return float(self.sampler.convert(x[None], self.arguments)[2][0])

    def _set_transport(self, mapping: transport.Transport) -> None:
        self.arguments = (*self.sampler.place(mapping), *self.arguments[1:])

    def _advance_chains(
        self, count: int, target: float = 0.0, depth: int = kernel.MAX_DEPTH
    ) -> tuple[Transitions, float]:
        """Advance every chain by `count` transitions. Return the transitions and the transport map's mismatch.

        The mismatch is the standard deviation of ln(standard normal / posterior of z), which is 0 for a perfect map.
        """
        steps = Steps(int(count), self.step_size, depth, float(target))

        def one_chain(z: np.ndarray, noise: kernel.Noise) -> tuple[kernel.Trace, Transitions]:
            trace = self.sampler.advance(z, self.arguments, noise, steps)
            x, vectors, log_prior = self.sampler.convert(trace.positions, self.arguments)
            log_likelihood = -trace.potentials - log_prior
            return trace, Transitions(x, vectors, log_likelihood, trace.steps, trace.diverging, trace.energies)

        noises = [kernel.Noise.drawn(len(z), self.rng) for z in self.z]
        traces, by_chain = zip(*self.map(one_chain, self.z, noises), strict=True)
        self.z = np.array([trace.z for trace in traces])
        self.step_size = float(np.exp(np.log([trace.step_size for trace in traces]).mean()))
        mismatch = np.std([trace.potentials - np.sum(trace.positions**2, axis=1) / 2 for trace in traces])
        return Transitions(*map(np.array, zip(*by_chain, strict=True))), float(mismatch)

    def find_modes(self, mapper: Mapper = map) -> list[Mode]:
        """Return the modes by decreasing mass. Most searches start about as far apart as the priors are wide."""
        self.progress("Finding the mode", 0, 2)
        first = Mode.near(self.evaluate, self.start, mapper)
        if not self.plan.searches:
            return [first]
        self.progress("Finding the mode", 1, 2)
        named = len(self.start) - self.latents
        steps = self.rng.spawn(1)[0].standard_normal((self.plan.searches // 2, named))
        starts = self.start + np.pad(np.vstack([steps, -steps]), ((0, 0), (0, self.latents)))
        axes = [axis for axis, name in enumerate(self.sampler.target.names) if name in _SCANNED]
        starts = np.array([*dips_along_axes(self.evaluate, first, axes), *starts])
        return sorted(search_for_modes(self.evaluate, self._log_prior, first, starts), key=lambda mode: -mode.log_mass)

    def missed_modes(self, chains: Chains) -> list[MissedMode]:
        """Return the modes that hold appreciable posterior mass and lie outside the range of the draws."""
        if len(self.modes) == 1:
            return []
        x = chains.rows.x.reshape(-1, len(self.start))
        low = x.min(axis=0) - x.std(axis=0)
        high = x.max(axis=0) + x.std(axis=0)
        shares = softmax([mode.log_mass for mode in self.modes])
        return [
            MissedMode(self.sampler.at_coordinates(self.problem, mode.x[None])[0], float(share))
            for mode, share in zip(self.modes, shares, strict=True)
            if share > MIN_MODE_MASS and np.any((mode.x < low) | (mode.x > high))
        ]

    def warm_up(self) -> None:
        """Start from the linear map at the mode, and learn a better one between the stages.

        With many parameters, the few draws can teach a worse map. The linear one is then restored, if it was sound.
        """
        self.modes = self.find_modes()
        self._set_transport(transport.linear(self.modes[0].x, self.modes[0].covariance, self.latents))
        linear = self.arguments
        with_linear_map = None
        max_steps = np.inf
        history: list[np.ndarray] = []
        stages = len(self.plan.warmup) - 1
        for stage, count in enumerate(self.plan.warmup[:-1]):
            self.progress("Warming up", stage, stages)
            depth = 5 + 2 * stage
            rows, mismatch = self._advance_chains(count, target=0.8, depth=depth)
            if mismatch < _GOOD_MISMATCH and not rows.diverging.any():
                break
            if self.arguments is linear:
                is_sound = rows.diverging.mean() < _DIVERGENT_WHILE_TUNING and rows.steps.mean() < 2 ** (depth - 1)
                with_linear_map = (linear, self.z, self.step_size) if is_sound else None
                max_steps = _WORSE_MAP * rows.steps.mean()
            elif with_linear_map and rows.steps.mean() > max_steps:
                self.arguments, self.z, self.step_size = with_linear_map
                break
            history = [*history[-1:], rows.x]
            self._learn_transport(np.concatenate(history, axis=1))
        self.progress("Warming up", stages, stages)

    def _learn_transport(self, x: np.ndarray) -> None:
        flat = x.reshape(-1, x.shape[-1])
        if len(np.unique(flat[:, 0])) >= 5 * (x.shape[-1] - self.latents):  # fewer draws cannot improve the map
            mapping, z = transport.learn(flat, self.arguments[0])
            self._set_transport(mapping)
            self.z = z.reshape(x.shape)[:, -1]

    def draw(self, acceptance: float, last: bool) -> Chains:
        """Tune the step size, then sample. Stop early on divergences, unless this is the `last` attempt."""
        self._advance_chains(self.plan.warmup[-1], target=acceptance)
        blocks: list[Transitions] = []
        done = 0
        goal = self.plan.first_draws
        while True:
            while done < goal:
                blocks.append(self._advance_chains(min(kernel.BLOCK, goal - done))[0])
                done += blocks[-1].x.shape[1]
                self.progress("Sampling", done, goal)
            rows = Transitions(*(np.concatenate(part, axis=1) for part in zip(*blocks, strict=True)))
            chains = Chains(self.sampler.target.names, self.sampler.target.judged, rows, acceptance, self.plan.min_ess)
            if chains.too_divergent and not last:
                self._learn_transport(rows.x)
                return chains
            if self.plan.draws or done >= _MAX_DRAWS or chains.converged_apart_from_divergences:
                return chains
            goal = min(int(chains.growth_needed * done), _MAX_DRAWS)
