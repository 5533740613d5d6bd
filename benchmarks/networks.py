"""Networks against NUTS, over five seeds: `python -m benchmarks.networks sh0es|gaia|reddened|FILE [SEED ...]`.

"gaia" is a Gaia-like mock of 600 stars, and "reddened" one with a leak.
They and FILE are fitted with the model that is proposed for them.
"""

import sys
import time

import numpy as np

import cepheid_sbi as cs
from benchmarks.accuracy import proposed
from simulator.support.tasks import stream
from tests.support.gaia_like import INDEX, gaia_like


def worst(exact: cs.Result, raw: cs.Result, names: list[str]) -> str:
    ours, theirs = (
        [np.array([getattr(r.draws[n], key)() for n in names]) for key in ("mean", "std")] for r in (raw, exact)
    )
    shifts, widths = np.abs(ours[0] - theirs[0]) / theirs[1], np.abs(ours[1] / theirs[1] - 1)
    return f"{shifts.max():.2f}σ ({names[shifts.argmax()]}), {widths.max():.0%} ({names[widths.argmax()]})"


def _catalogue(source: str) -> cs.Catalogue:
    rng = stream(0, "Gaia-like", 0)
    if source == "reddened":
        return cs.read_catalogue(gaia_like(600, rng, leak=-0.25), **INDEX)
    return cs.read_catalogue(gaia_like(600, rng) if source == "gaia" else source)


def main(source: str, *seeds: str) -> None:
    stars = _catalogue(source)
    model = cs.load_model() if source == "sh0es" else proposed(stars)
    exact = cs.fit(stars, model, draws=10_000, progress=False)
    for seed in map(int, seeds or range(5)):
        start = time.perf_counter()
        network = cs.train(stars, model, rounds=2 if source == "sh0es" else 1, seed=seed, progress=False)
        seconds, raw = time.perf_counter() - start, cs.infer(stars, network, reweight=False, seed=seed)
        weights = cs.infer(stars, network, seed=seed).summary["diagnostics"]
        print(
            f"Seed {seed}: trained in {seconds:.0f} s; coefficients {worst(exact, raw, model.coefficients)}; "
            f"others {worst(exact, raw, [name for name in raw.draws if name not in model.coefficients])}; "
            f"efficiency {weights.get('efficiency', np.nan):.0%}; misfit p {weights['misfit_p']:.2g}",
            flush=True,
        )
    if source != "sh0es":
        print(cs.validate_coverage(network=network, mocks=500, progress=False))


if __name__ == "__main__":
    main(*sys.argv[1:])
