"""The figures for users' effects: `python -m benchmarks.effects GROUP [SEED ...]`, with seeds 0, 1 and 2 by default."""

import sys
import time
from collections.abc import Callable, Sequence

import numpy as np

import cepheid_sbi as cs
from simulator import physics
from simulator.model.description import Tables
from simulator.model.usage import without_effects
from tests.support import effects

_SHARED = ("M_W", "b_W", "Z_W", "parallax_offset")
_CHANGE = {"normal": [0, 0.5], "truth": 0.4}
_STEP = {"normal": [0, 20], "truth": 15}
_OUTLIERS = {"share": {"uniform": [0, 0.3], "truth": 0.1}, "scatter": {"uniform": [0.2, 1.0], "truth": 0.5}}


def _trained(stars: cs.Catalogue | None, model: cs.Model, seed: int) -> cs.Network:
    start = time.perf_counter()
    network = cs.train(stars, model, seed=seed, progress=False)
    print(f"Seed {seed}: trained in {time.perf_counter() - start:.0f} s", flush=True)
    return network


def _coverage(network: cs.Network) -> None:
    summary = cs.validate_coverage(network=network, mocks=500, progress=False).summary
    print(f"  coverage p = {summary['diagnostics']['p_value']:.2g}", *summary["problems"], flush=True)


def _survey(likelihood: str) -> cs.Model:
    """One campaign of 640 stars, cut on magnitude and period."""
    campaign = {"stars": 640, "cuts": {"parallax_min": False}, "mu_logP": {"uniform": [0.6, 1.0]}}
    return cs.load_model("mw").replace({"likelihood": likelihood, "campaigns": {"C27": False, "C22": campaign}})


def _against_nuts(
    plain: cs.Model, built_in: Tables, own: cs.Model, names: dict[str, str], seeds: Sequence[int]
) -> None:
    model = plain.replace(built_in)
    stars = cs.simulate(model)
    stars = cs.simulate(model, like=stars) if model.likelihood == "conditional" else stars
    exact = cs.fit(stars, model, draws=5000, check=False, progress=False).draws
    for seed in seeds:
        raw = cs.infer(stars, _trained(stars, own, seed), check=False, seed=seed).draws
        for name, twin in ({name: name for name in _SHARED} | names).items():
            shift = (raw[name].mean() - exact[twin].mean()) / exact[twin].std()
            print(f"  {name}: {shift:+.2f}σ, {raw[name].std() / exact[twin].std() - 1:+.0%}", flush=True)


def _built_in_terms(likelihood: str, seeds: Sequence[int]) -> None:
    """All three at once."""
    plain = _survey(likelihood)
    step = {"column": "mW", "adds_to": "parallax_offset", "shape": "step", "at": 7.0, "coefficient": _STEP}
    built_in = {"slope_break": {"change": _CHANGE}, "terms": {"step": step}, "outliers": _OUTLIERS}
    own = plain.with_effect("C22", effects.broken_slope, change=_CHANGE)
    own = own.with_effect("C22", effects.parallax_step, step=_STEP).with_effect("C22", effects.outliers, **_OUTLIERS)
    twins = {"change": "b_W_break", "step": "step", "share": "outlier_share", "scatter": "outlier_scatter"}
    _against_nuts(plain, built_in, own, {f"C22.{key}": twin for key, twin in twins.items()}, seeds)


def conditional(seeds: Sequence[int]) -> None:
    _built_in_terms("conditional", seeds)


def forward(seeds: Sequence[int]) -> None:
    _built_in_terms("forward", seeds)


def _least_squares_errors(stars: cs.Catalogue, columns: dict[str, np.ndarray], priors: list[float]) -> np.ndarray:
    """Of the effects' amplitudes, in a fit in parallax that knows their forms and has the same priors."""
    lever = physics.LN_DISTANCE_PER_MAG * stars["parallax"]
    error = np.hypot(stars["parallax_err"], lever * np.hypot(stars["mW_err"], 0.06))
    by_magnitude = [*columns.values(), np.ones(len(stars)), stars["logP"] - 1, stars["OH"]]
    design = np.array([*(lever * column for column in by_magnitude), np.full(len(stars), 1e-3)]) / error
    precision = design @ design.T + np.diag(np.array([*priors, 0.5, 0.5, 0.5, 10.0]) ** -2)
    return np.sqrt(np.diag(np.linalg.inv(precision)))[: len(columns)]


def _papers_stars() -> cs.Catalogue:
    return cs.read_catalogue("sh0es", where=["population!=LMC", "population!=N4258"])


def forms(seeds: Sequence[int]) -> None:
    """On the paper's stars, with both campaigns sharing each effect."""
    stars = _papers_stars()
    model = cs.load_model("mw").replace({"shared": {"depth": {"normal": [0, 0.5]}, "tilt": {"normal": [0, 3]}}})
    for name in model.campaigns:
        model = model.with_effect(name, effects.crowding, depth="depth")
        model = model.with_effect(name, effects.metal_rich_and_long, tilt="tilt")
    columns = {"depth": np.exp(-np.abs(stars["b"]) / 2), "tilt": (stars["logP"] - 1) * stars["OH"]}
    errors = _least_squares_errors(stars, columns, [0.5, 3.0])
    for seed in seeds:
        network = _trained(stars, model, seed)
        draws = cs.infer(stars, network, check=False).draws
        for name, error in zip(columns, errors, strict=True):
            print(f"  {name}: {draws[name].std() / error:.2f} times the width of least squares, {error:.3f}")
        _coverage(network)


def _with_companions() -> cs.Model:
    model = cs.load_model("mw").replace({"campaigns": {"C27": False, "C22": {"stars": 64}}})
    priors = {"share": {"uniform": [0, 0.6], "truth": 0.3}, "wobble": {"uniform": [0, 0.15], "truth": 0.05}}
    return model.with_effect("C22", effects.companions, **priors)


def companions(seeds: Sequence[int]) -> None:
    for seed in seeds:
        _coverage(_trained(None, _with_companions(), seed))


def ignored(seeds: Sequence[int]) -> None:
    print(cs.validate_bias(_with_companions(), mocks=100, seed=seeds[0], progress=False))


def plain(seeds: Sequence[int]) -> None:
    """The times without the effects, for `conditional`, `forms` and `companions` in turn."""
    _trained(cs.simulate(_survey("conditional")), _survey("conditional"), seeds[0])
    _trained(_papers_stars(), cs.load_model("mw"), seeds[0])
    _trained(None, without_effects(_with_companions()), seeds[0])


GROUPS: dict[str, Callable[[Sequence[int]], None]]
GROUPS = {group.__name__: group for group in (conditional, forward, forms, companions, ignored, plain)}

if __name__ == "__main__":
    if sys.argv[1:2] not in [[name] for name in GROUPS]:
        sys.exit(f"Choose one of {', '.join(GROUPS)}.")
    GROUPS[sys.argv[1]](list(map(int, sys.argv[2:])) or range(3))
