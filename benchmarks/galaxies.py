"""The figures of the guide to distances: `python -m benchmarks.galaxies [GROUP ...]`."""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

import cepheid_sbi as cs
from benchmarks.accuracy import Mock, proposed, study
from benchmarks.groups import run_groups
from cepheid_sbi.execution.runner import Job
from cepheid_sbi.reading import for_model
from likelihood.density.exact import Likelihood
from likelihood.posterior import ExactPosterior
from simulator.design import make_design
from simulator.support.tasks import Chunk, concatenate, stream
from tests.support import galaxies
from tests.support.gaia_like import TRUTH, gaia_like
from validation.of_fits.geometry import check_geometry

BAND = {"magnitude": "G,1.9,BP,RP"}
_OF_THE_RELATION = ("M_W", "b_W", "Z_W")


def _calibration() -> cs.Result:
    stars = cs.read_catalogue(gaia_like(600, stream(0, "calibration")), **BAND)
    return cs.fit(stars, proposed(stars), progress=False)


def _exactly_known(result: cs.Result) -> cs.Result:
    """With the true relation and no error, so that the pulls are those of the galaxy's own stars."""
    exact = {name: np.full_like(result._by_chain[name], TRUTH[name]) for name in _OF_THE_RELATION}
    return replace(result, _by_chain=result._by_chain | exact)


def _pulls(label: str, result: cs.Result, count: int, *, declared: bool = False, **options: float) -> None:
    """Each galaxy follows a relation drawn from the calibration's posterior."""

    def one(number: int) -> Chunk:
        rng = stream(0, repr(options), number)
        row = rng.integers(len(result.draws["M_W"]))
        truth = {name: result.draws[name][row] for name in _OF_THE_RELATION}
        table, limit = galaxies.galaxy("X", 150, 25.0, -0.1, rng, truth=truth, **options)
        stated = {"faint_limit": limit if declared else None, "metallicity": (-0.16, 0.0)}
        found = cs.distances(result, table, seed=number, progress=False, **stated, **BAND).summary
        modulus = found["parameters"]["X.mu"]
        pull = (modulus["mean"] - 25) / modulus["sd"]
        return {"rows": np.array([[pull, "incomplete" in " ".join(found["warnings"]), not found["passed"]]])}

    pulls, warned, failed = concatenate(Job(progress=False).runner()(label, one, count))["rows"].T
    print(f"{label}: pull {pulls.mean():+.2f} ({pulls.std(ddof=1):.2f}); {warned.sum():.0f} of {count} are", end=" ")
    print(f"called incomplete, and {failed.sum():.0f} fail", flush=True)


def pulls() -> None:
    fitted = _calibration()
    exact = _exactly_known(fitted)
    _pulls("Blends", exact, 200, blends=0.08)
    _pulls("A sharp limit", exact, 200, lost=1 / 3, declared=True)
    _pulls("The same, ignored", exact, 200, lost=1 / 3)
    _pulls("A soft limit", exact, 100, lost=1 / 3, softness=0.15, declared=True)
    _pulls("The same, ignored", exact, 100, lost=1 / 3, softness=0.15)
    _pulls("Blends, with the calibration's errors", fitted, 200, blends=0.08)


def _verdicts(label: str, result: cs.Result, count: int, stars: int, shifts: list[float], **options: float) -> None:
    """Move each star by one of the `shifts` in magnitude, and count the worst status of the galaxy's own checks."""

    def one(number: int) -> Chunk:
        rng = stream(0, label, number)
        table, _ = galaxies.galaxy("X", stars, 25.0, -0.1, rng, **options)
        table["mW"] += rng.choice(shifts, stars)
        checks = cs.distances(result, table, metallicity=-0.16, seed=number, progress=False, **BAND).summary["checks"]
        found = {row["status"] for row in checks if row["name"] in ("outliers", "scatter", "sequences")}
        return {"status": np.array([next(own for own in ("failed", "warning", "passed") if own in found)])}

    statuses = concatenate(Job(progress=False).runner()(label, one, count))["status"]
    print(f"{label}: {dict(Counter(statuses.tolist()))}", flush=True)


def sequences() -> None:
    exact = _exactly_known(_calibration())
    _verdicts("One population with blends", exact, 100, 150, [0.0], blends=0.08)
    _verdicts("The same, of 24 stars", exact, 100, 24, [0.0], blends=0.08)
    for scatter in (0.08, 0.15):
        _verdicts(f"Half are overtones, scatter {scatter}", exact, 30, 150, [0.0, -0.5], scatter=scatter)
        _verdicts(f"Four fifths are, scatter {scatter}", exact, 30, 150, [0.0, *[-0.5] * 4], scatter=scatter)
    _verdicts("Three galaxies, 0.6 mag apart", exact, 30, 150, [-0.6, 0.0, 0.6])
    _verdicts("Two galaxies of 12 stars, 1.2 mag apart", exact, 30, 24, [0.0, 1.2])


def joint() -> None:
    result = _calibration()
    table = galaxies.galaxy("X", 40, 25.0, -0.1, stream(0, "joint"), scatter=0.25, blends=0.08)[0]
    far = cs.read_catalogue(table, columns={"OH": -0.1, "OH_err": 0.05}, **BAND)
    both = cs.join_catalogues([result.catalogue, far])
    together = cs.fit(both, proposed(both), progress=False).summary["parameters"]["X.mu"]
    apart = cs.distances(result, far, progress=False).summary["parameters"]["X.mu"]
    shift = (apart["mean"] - together["mean"]) / together["sd"]
    print(f"Against a joint fit: {shift:+.2f}σ, and a width {apart['sd'] / together['sd'] - 1:+.1%}")


def _with_clouds(number: int, near: int, each: int, wrong: dict[str, float]) -> cs.Catalogue:
    rng = stream(0, f"Clouds {wrong}", number)
    return cs.join_catalogues([(gaia_like(near, rng), BAND), (galaxies.clouds(each, rng, wrong=wrong)[0], BAND)])


def _conflicts(wrong: dict[str, float], count: int) -> None:
    def one(number: int) -> Chunk:
        stars = _with_clouds(number, 300, 200, wrong)
        model = proposed(stars)
        stars = for_model(stars, model)
        posterior = ExactPosterior(Likelihood(model, make_design(model, stars)))
        data = posterior.likelihood.prepare(stars)
        rng = stream(1, "conflicts", number)
        outcome = check_geometry(model, lambda name: posterior.without_geometry_of(name, stars, data, rng))
        named = [problem.split()[4] for problem in outcome.problems]
        return {"verdict": np.array([f"failed, naming {named[0]}" if named else outcome.findings[0].status])}

    verdicts = concatenate(Job(progress=False).runner()("", one, count))["verdict"]
    print(f"Wrong by {wrong}: {dict(Counter(verdicts.tolist()))}", flush=True)


def conflicts() -> None:
    _conflicts({}, 200)
    _conflicts({"SMC": 0.5}, 50)
    _conflicts({"LMC": -0.5}, 50)


def clusters() -> None:
    def make(number: int) -> Mock:
        rng = stream(0, "clusters", number)
        members = galaxies.clusters(30, rng)[:72]
        stars = cs.join_catalogues([(gaia_like(150, rng), BAND), (members, BAND | {"population": "OC"})])
        return stars, proposed(stars), TRUTH | {"OC.parallax_offset": galaxies.CLUSTER_OFFSET}

    study("Clusters with field stars", make, 100, check=False)


def twice() -> None:
    """Coverage with clusters alone, where a parallax that counts for each of its Cepheids shows most."""
    stars = cs.read_catalogue(galaxies.clusters(30, stream(0, "twice")), population="OC")
    known = {"sigma_int": 0.06, "mu_OH": 0.1, "sigma_OH": 0.12, "clusters": {"parallax_offset": 0.0}}
    relation = {"M_W": {"normal": [-6, 0.2]}, "b_W": {"normal": [-3.3, 0.2]}, "Z_W": -0.4}
    model = proposed(stars).replace({"relation": relation, "campaigns": {"OC": known}})
    for label, fitted in {"Once": model, "Twice": model.replace({"campaigns": {"OC": {"clusters": False}}})}.items():
        summary = cs.validate_coverage(model, fit_model=fitted, like=stars, mocks=200, progress=False).summary
        print(f"{label}: coverage p = {summary['diagnostics']['p_value']:.2g}", *summary["problems"], flush=True)


def whole_fit(stars: cs.Catalogue, folder: Path, *options: str) -> tuple[float, float]:
    """Seconds and GB."""
    cs.write_catalogue(stars, folder / "stars.ecsv", overwrite=True)
    (folder / "model.toml").write_text(cs.propose_model(stars), "utf-8")
    arguments = ["fit", "stars.ecsv", "--model", "model.toml", "--out", "fit", "--overwrite", *options]
    measure = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], capture_output=True); "
    measure += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6)"
    start = time.perf_counter()
    command = [sys.executable, "-c", measure, sys.executable, "-m", "cepheid_sbi", *arguments]
    memory = float(subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout)
    assert len(cs.load_result(folder / "fit").catalogue) == len(stars)
    return time.perf_counter() - start, memory


def scale() -> None:
    both = _with_clouds(0, 900, 3500, {})
    samples = {"900 alone": both.select(both["population"] == "MW"), "with 7,000": both}
    samples["with 70,000"] = _with_clouds(0, 900, 35_000, {})
    for label, stars in samples.items():
        with tempfile.TemporaryDirectory() as folder:
            print("{}: {:.0f} s, {:.2f} GB".format(label, *whole_fit(stars, Path(folder))), flush=True)


def speed() -> None:
    result = _calibration()
    table = galaxies.galaxy("X", 100_000, 25.0, -0.1, stream(0, "many"), blends=0.05)[0]
    with tempfile.TemporaryDirectory() as folder:
        for label, modulus in (("One galaxy", 0), ("The Milky Way", -13)):
            table["mW"] += modulus
            table.replace_column("population", np.full(len(table), "MW" if modulus else "X"))
            table.write(path := Path(folder, "stars.csv"), overwrite=True)
            cs.distances(result, path, progress=False, **BAND)
            start = time.perf_counter()
            cs.read_catalogue(path, **BAND)
            read = time.perf_counter()
            cs.distances(result, path, progress=False, **BAND)
            ratio = (time.perf_counter() - read) / (read - start)
            print(f"{label}: reading takes {read - start:.1f} s, and reading and distances {ratio:.1f} times that")


if __name__ == "__main__":
    run_groups(pulls, sequences, joint, conflicts, clusters, twice, scale, speed)
