"""The figures of the guide to several bands: `python -m benchmarks.bands [GROUP ...]`.

The mocks come from an independent generator, whose extinction law is not the model's.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

import cepheid_sbi as cs
from benchmarks.accuracy import proposed, short_fit
from benchmarks.galaxies import whole_fit
from benchmarks.groups import run_groups
from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.jobs.fit import sample
from cepheid_sbi.reading import for_model
from likelihood.sampling.nuts import Plan
from simulator.magnitude import Magnitude
from simulator.support.tasks import Chunk, concatenate, stream, usable_cores
from tests.support import many_bands
from tests.support.many_bands import BANDS, LAWS, TRUTH

ALL = ",".join(BANDS)
MODULUS = 25.0
INDICES = ("I,V,I", "I,1.55,V,I", "H,V,I", "H,0.386,V,I")
_SHORT = Plan(chains=1, draws=300, warmup=(50, 100, 150, 40), acceptance=(0.85,))  # too short for the checks of chains


def _by_a_fixed_index(result: cs.Result, index: str, galaxy: cs.Catalogue) -> tuple[float, float]:
    """Return the bias and the error of a galaxy's modulus from the calibration's relation in a Wesenheit index."""
    magnitude = Magnitude.parse(cs.wesenheit(result, index).summary["relation"]["magnitude"])
    M, b, Z = (magnitude.of({band: result.draws[f"{key}[{band}]"][:, None] for band in BANDS}) for key in "MbZ")
    moduli = magnitude.of(galaxy.columns) - M - b * (galaxy["logP"] - 1) - Z * galaxy["OH"]
    error = np.hypot(moduli.mean(axis=1).std(), moduli.mean(axis=0).std() / len(galaxy) ** 0.5)
    return moduli.mean() - MODULUS, error


def _one_mock(number: int) -> Chunk:
    """Fit a Milky Way sample in all bands and in K alone, and measure a dusty galaxy with the first fit."""
    rng = stream(0, "several bands", number)
    law = list(LAWS)[number % len(LAWS)]
    table = many_bands.milky_way(700, rng, law=law)
    stars = cs.read_catalogue(table, bands=ALL)
    model = proposed(stars)
    exact = ExactAnalysis(model, for_model(stars, model), "cpu")
    result = sample(exact, _SHORT, Job(number, progress=False), check=False, log_likelihood=False)
    in_K = cs.read_catalogue(table, band="Kmag")
    alone, _ = short_fit(for_model(in_K, proposed(in_K)), proposed(in_K), rng)
    galaxy = cs.read_catalogue(many_bands.dusty_galaxy(150, MODULUS, rng, law=law), bands="V,I,H", population="X")
    modulus = cs.distances(result, galaxy, seed=number, progress=False).summary["parameters"]["X.mu"]
    truths = TRUTH | {f"R[{band}]": many_bands.true_ratio(band, law) for band in BANDS}
    found = {name: [result.draws[name].mean() - true, result.draws[name].std()] for name, true in truths.items()}
    found["K alone"] = [alone["M_W"].mean() - TRUTH["M[K]"], alone["M_W"].std()]
    found["Galaxy"] = [modulus["mean"] - MODULUS, modulus["sd"]]
    found |= {f"Galaxy by {index}": list(_by_a_fixed_index(result, index, galaxy)) for index in INDICES}
    return {name: np.array([pair]) for name, pair in found.items()}


def pulls(count: int = 100, jobs: int = usable_cores()) -> None:
    runner = Job(jobs=jobs, checkpoint="build/bands").runner("several bands")
    print(f"{count} mocks: mean pull (spread), mean bias, median error, and the mean pull under {' and '.join(LAWS)}")
    for name, pairs in concatenate(runner("Fitting mocks", _one_mock, count)).items():
        bias, error = pairs.T
        pull = bias / error
        by_law = ", ".join(f"{pull[first :: len(LAWS)].mean():+.2f}" for first in range(len(LAWS)))
        print(
            f"  {name}: {pull.mean():+.2f} ({pull.std(ddof=1):.2f}), {bias.mean():+.3f}, {np.median(error):.4f}", end=""
        )
        print(f"; {by_law}")


def network() -> None:
    """Compare the raw network with NUTS on an independent mock, and test its coverage."""
    stars = cs.read_catalogue(many_bands.milky_way(150, stream(0, "network")), bands=ALL)
    model = proposed(stars)
    trained = cs.train(stars, model, checkpoint="build/bands-network")
    raw, exact = cs.infer(stars, trained, reweight=False, check=False), cs.fit(stars, model, check=False)
    for name in (name for name in TRUTH if name[0] != "Z"):
        shift = (raw.draws[name].mean() - exact.draws[name].mean()) / exact.draws[name].std()
        print(f"  {name}: {shift:+.2f}σ, width {raw.draws[name].std() / exact.draws[name].std() - 1:+.0%}")
    summary = cs.validate_coverage(network=trained, mocks=500).summary
    print(f"Coverage: p = {summary['diagnostics']['p_value']:.2g}", *summary["problems"], *summary["notes"])


def speed() -> None:
    """Time whole commands with no compiled code, and then again."""
    table = many_bands.milky_way(900, stream(0, "speed"))
    samples = {"900 stars in one index": cs.read_catalogue(table, wesenheit="Gmag,1.9,BPmag,RPmag")}
    samples["900 in eight bands"] = cs.read_catalogue(table, bands=ALL)
    for label, stars in samples.items():
        with tempfile.TemporaryDirectory() as folder:
            os.environ["CEPHEID_SBI_CACHE"] = str(Path(folder, "cache"))
            for run in ("first", "again"):
                print("{}, {}: {:.0f} s, {:.2f} GB".format(label, run, *whole_fit(stars, Path(folder))), flush=True)


def scale() -> None:
    """Time whole commands on 900 and 9,000 stars, with chains of one length."""
    for count in (900, 9000):
        stars = cs.read_catalogue(many_bands.milky_way(count, stream(0, "speed")), bands=ALL)
        with tempfile.TemporaryDirectory() as folder:
            os.environ["CEPHEID_SBI_CACHE"] = str(Path(folder, "cache"))
            seconds, memory = whole_fit(stars, Path(folder), "--chains", "2", "--draws", "100")
            print(f"{count} in eight bands: {seconds:.0f} s, {memory:.2f} GB", flush=True)


if __name__ == "__main__":
    run_groups(pulls, network, speed, scale)
