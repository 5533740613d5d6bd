"""The figures for the whole ladder: `python -m benchmarks.ladder GROUP`. Set CEPHEID_SBI_DATA first."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import emcee
import numpy as np
from scipy import linalg

import cepheid_sbi as cs
from benchmarks.galaxies import whole_fit
from cepheid_sbi.data.downloads import data_folder
from tests.support import ladders
from validation.findings import SAMPLER_CHECKS

_DRAWS = 25_000  # a chain; H0's mean then has a Monte Carlo error of 0.003
_WALKERS = 128
_EMCEE_STEPS = 60_000
_TIMED_STEPS = 5
_CHECKED_MOCKS = 20  # the checks take twice as long as the fit


def _fit(stars: cs.Catalogue, changes: dict[str, object], preset: str = "ladder-linear") -> dict[str, np.ndarray]:
    return cs.fit(stars, {"extends": preset, "ladder": changes}, draws=_DRAWS, check=False, progress=False).draws


def real() -> None:
    stars = cs.read_catalogue("sh0es-ladder")
    linear = _fit(stars, {})
    expected = ladders.least_squares(data_folder(), ladders.approximate_covariance(data_folder()))[0]
    shift = max(abs(linear[name].mean() - mean) / sd for name, (mean, sd) in expected.items())
    width = max(abs(linear[name].std() / sd - 1) for name, (_, sd) in expected.items())
    print(f"Least squares give H0 = {expected['H0'][0]:.2f} ± {expected['H0'][1]:.2f}")
    print(f"  and the worst of {len(expected)} parameters differs by {shift:.3f}σ and {width:.1%}")
    for label, (zero_points, published) in ladders.VARIANTS.items():
        moved = _fit(stars, {"zero_points": zero_points})["H0"].mean() - linear["H0"].mean()
        print(f"{label}: {moved:+.2f}, and in the paper {published:+.2f}")
    steps = {
        "ladder-linear": linear,
        "Without the HST parallaxes": _fit(stars, {"zero_points": {"HST": False}}),
        "The Milky Way star by star": _fit(stars, {"hosts": {"selection": "flat"}}, "ladder"),
        "Hosts in a volume": _fit(stars, {"hosts": {"selection": "volume"}}, "ladder"),
        "And a limit on their supernovae": _fit(stars, {}, "ladder"),
    }
    before = linear["H0"].mean()
    for label, draws in steps.items():
        print(f"{label}: {draws['H0'].mean():.2f} ± {draws['H0'].std():.2f} ({draws['H0'].mean() - before:+.2f})")
        before = draws["H0"].mean()


def pulls() -> None:
    for rule, by_name in ladders.pulls(200, ["supernova", "volume", "flat"]).items():
        print(rule, *(f"{name} {np.mean(own):+.2f} ({np.std(own, ddof=1):.2f})" for name, own in by_name.items()))


def dusty() -> None:
    """Fit single-band ladders with dust, blends and a magnitude limit, and then again while ignoring each of those."""
    for ignored, count in {None: 100, "dust": 10, "blends": 10, "limit": 10}.items():
        checked = 0 if ignored else _CHECKED_MOCKS
        fits = [ladders.dusty_fit(seed, ignored, chains=1, draws=400, check=seed < checked) for seed in range(count)]
        by_name = {name: [found[name] for found, _ in fits] for name in fits[0][0]}
        print(f"{count} mocks, ignoring {ignored or 'nothing'}:")
        print(*(f"  {name} {np.mean(own):+.2f} ({np.std(own, ddof=1):.2f})" for name, own in by_name.items()))
        rows = (row for _, summary in fits[:checked] for row in summary["checks"] if row["name"] not in SAMPLER_CHECKS)
        print("  ", Counter((row["name"], row["status"]) for row in rows if row["status"] in ("warning", "failed")))


def network() -> None:
    stars = cs.read_catalogue("sh0es-ladder")
    start = time.perf_counter()
    trained = cs.train(stars, "ladder", progress=False)
    print(f"Trained in {time.perf_counter() - start:.0f} s", flush=True)
    exact = cs.fit(stars, "ladder", draws=10_000, check=False, progress=False)
    raw = cs.infer(stars, trained, reweight=False, check=False)
    print("Alarm:", raw.summary["diagnostics"]["misfit_p"], *raw.summary["problems"])
    compared = cs.compare(exact, raw).summary["parameters"]
    for name in exact.model.coefficients:
        print(f"  {name}: {compared[name]['shift']:+.2f}σ, {compared[name]['width_ratio'] - 1:+.0%}", flush=True)
    summary = cs.validate_coverage(network=trained, mocks=500, progress=False).summary
    print(f"Coverage p = {summary['diagnostics']['p_value']:.2g}", *summary["problems"])


def _command(*arguments: str) -> tuple[float, float, cs.Result]:
    """The seconds and the GB of a whole `fit`, with nothing compiled beforehand."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "cepheid_sbi", "fit", *arguments, "--out", f"{folder}/fit"]
        start = time.perf_counter()
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(command, env=os.environ | {"CEPHEID_SBI_CACHE": folder}, stdout=quiet, stderr=quiet)
        usage = os.wait4(process.pid, 0)[2]
        return time.perf_counter() - start, usage.ru_maxrss / 2**20, cs.load_result(f"{folder}/fit")


def _emcee_rate() -> float:
    """Effective samples of H0 a second, with no time for its burn-in.

    A chain long enough to measure would take hours. So the time is that of a few real steps, and the autocorrelation
    is from a long chain on the same posterior, written as its 47-dimensional Gaussian.
    """
    y, design = ladders.matrices(data_folder())
    factor = linalg.cho_factor(ladders.approximate_covariance(data_folder()))
    precision = design.T @ linalg.cho_solve(factor, design)
    best = np.linalg.solve(precision, design.T @ linalg.cho_solve(factor, y))
    start = np.random.default_rng(0).multivariate_normal(best, np.linalg.inv(precision), _WALKERS)

    def dense(vector: np.ndarray) -> float:
        residual = y - design @ vector
        return -residual @ linalg.cho_solve(factor, residual, check_finite=False) / 2

    def reduced(vectors: np.ndarray) -> np.ndarray:
        return -np.sum((vectors - best) @ precision * (vectors - best), axis=1) / 2

    sampler = emcee.EnsembleSampler(_WALKERS, len(best), dense)
    state = sampler.run_mcmc(start, 1)
    began = time.perf_counter()
    sampler.run_mcmc(state, _TIMED_STEPS)
    seconds = (time.perf_counter() - began) / _TIMED_STEPS
    sampler = emcee.EnsembleSampler(_WALKERS, len(best), reduced, vectorize=True)
    sampler.run_mcmc(start, _EMCEE_STEPS // 50, thin_by=50)
    steps = 50 * emcee.autocorr.integrated_time(sampler.get_chain()[..., -1])[0]
    print(f"emcee: {seconds:.2f} s a step of {_WALKERS} walkers, and {steps:.0f} steps to an independent one")
    return _WALKERS / (steps * seconds)


def speed() -> None:
    plain, _, _ = _command("sh0es")
    baseline = _emcee_rate()
    for preset in ("ladder-linear", "ladder"):
        seconds, memory, result = _command("sh0es-ladder", "--model", preset)
        rate = result.summary["parameters"]["H0"]["ess"] / seconds
        print(f"{preset}: {seconds:.1f} s, {seconds / plain:.2f} × `fit sh0es`, {memory:.2f} GB in its largest process")
        print(f"  {rate:.0f} effective samples of H0 a second, {rate / baseline:.0f} × emcee's {baseline:.2f}")


def memory() -> None:
    """A ladder with nearly 10,000 supernovae and no covariance matrix."""
    catalogue = ladders.mock(np.random.default_rng(0), flow=9900)[0]
    with tempfile.TemporaryDirectory() as folder:
        seconds, gigabytes = whole_fit(catalogue, Path(folder))
    print(f"{len(catalogue.supernovae):,} supernovae: {seconds:.0f} s, {gigabytes:.2f} GB")


GROUPS: dict[str, Callable[[], None]] = {
    group.__name__: group for group in (real, pulls, dusty, network, speed, memory)
}

if __name__ == "__main__":
    if sys.argv[1:] not in [[name] for name in GROUPS]:
        sys.exit(f"Choose one of {', '.join(GROUPS)}.")
    GROUPS[sys.argv[1]]()
