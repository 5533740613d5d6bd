"""The verdict on mock Gaia samples: `python -m benchmarks.consistency FOLDER [GROUP ...]`.

FOLDER holds Trentin's table, after which half of the mocks are modelled. Each group takes 10 to 30 minutes.
"""

import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path

import numpy as np

import cepheid_sbi as cs
from benchmarks.accuracy import proposed, short_fit
from benchmarks.against_release import ROOT, Side, check_out
from benchmarks.real_samples import TRENTIN
from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.jobs.fit import sample
from cepheid_sbi.reading import for_model
from likelihood.laplace import Laplace, ShiftedPotential
from likelihood.sampling.nuts import Plan
from simulator.model.description import Model
from simulator.support.tasks import Chunk, concatenate, stream, usable_cores
from tests.support.gaia_like import INDEX, TRUTH, gaia_like, like_real_stars
from tests.support.models import without_gaia_terms
from validation.findings import SAMPLER_CHECKS

NAMES = ["M_W", "b_W", "Z_W", "parallax_offset", "leak"]
STARS = 900
COLOUR_SLOPE = -15.0  # µas/mag
# Each moves M_W or Z_W by about 2σ. The label of a star's source is given for every second pair of mocks.
FLAWS = {"faint_dipole": 30.0, "dust_dipole": 0.115, "source_offset": 0.31, "gradient_bend": -0.14}
_AS_STATED = {"campaigns": {"MW": {"f_OH": None, "OH_period_slope": None}}}
_SHORT = Plan(chains=1, draws=250, warmup=(50, 100, 40), acceptance=(0.85,))  # too short for the checks of chains
_BEFORE = "4da0c39"  # the last release without the terms and the test

Mock = tuple[cs.Catalogue, Mapping[str, float]]  # with its truth
Maker = Callable[[np.random.Generator, Mapping[str, float] | None, list[str]], Mock]


@cache
def _trentin(folder: str) -> tuple[cs.Catalogue, dict[str, float]]:
    """Return Trentin's stars of both modes in Gaia's index, and the mode of their posterior."""
    file, columns, _ = TRENTIN
    stars = cs.read_catalogue(Path(folder, file), columns=columns, wesenheit="Gmag,1.90,BPmag,RPmag")
    stars = for_model(stars, model := proposed(stars))
    return stars, {name: float(value) for name, value in Laplace(ShiftedPotential(model, stars)).values.items()}


def like_trentin(folder: str, rng: np.random.Generator, flaws: Mapping[str, float] | None, keep: list[str]) -> Mock:
    stars, fitted = _trentin(folder)
    return cs.read_catalogue(like_real_stars(stars.columns, fitted, rng, flaws), keep=keep, **INDEX), fitted


def plain(rng: np.random.Generator, flaws: Mapping[str, float] | None, keep: list[str]) -> Mock:
    table = gaia_like(STARS, rng, leak=-0.2, flaws=flaws)
    return cs.read_catalogue(table, keep=keep, **INDEX), TRUTH | {"leak": -0.2}


def with_systematics(rng: np.random.Generator, flaws: Mapping[str, float] | None, keep: list[str]) -> Mock:
    """The true offset is that at the colour about which the proposed model writes it."""
    known = {"curvature": -0.12, "colour_slope": COLOUR_SLOPE}
    table = gaia_like(STARS, rng, leak=-0.05, systematics=True, flaws=known | dict(flaws or {}))
    stars = cs.read_catalogue(table, keep=keep, **INDEX)
    offset = TRUTH["parallax_offset"] + COLOUR_SLOPE * (proposed(stars).terms["offset_colour"].at - 1.5)
    return stars, TRUTH | {"leak": -0.05, "parallax_offset": offset}


def _pulls(draws: Mapping[str, np.ndarray], truth: Mapping[str, float]) -> list[float]:
    return [(draws[name].mean() - truth[name]) / draws[name].std() for name in NAMES]


def _judged(mock: Mock) -> Chunk:
    stars, truth = mock
    model = proposed(stars)
    result = sample(
        ExactAnalysis(model, for_model(stars, model), "cpu"), _SHORT, Job(progress=False), log_likelihood=False
    )
    checks = result.summary["checks"]
    failed = [row["name"] for row in checks if row["status"] == "failed" and row["name"] not in SAMPLER_CHECKS]
    consistency = result.summary["consistency"]
    halves = [[half["parameters"][name]["significance"] for name in NAMES] for half in consistency["halves"].values()]
    parts = consistency["Z_W_parts"]
    found = {
        "pulls": _pulls(result.draws, truth),
        "growth": [consistency["errors"][name]["total"] / consistency["errors"][name]["statistical"] for name in NAMES],
        "halves": np.mean(np.square(halves), axis=0),
        "parts": [(parts[key]["mean"] - truth["Z_W"]) / parts[key]["sd"] for key in ("gradient", "star_to_star")],
        "failed": ", ".join(failed),
        "warned": any(row["name"] == "consistency" and row["status"] == "warning" for row in checks),
        "first_term": next(iter(consistency["terms"])) if consistency["conflict"] else "none",
    }
    return {key: np.array([value]) for key, value in found.items()}


def _run(label: str, fit: Callable[[int], Chunk], count: int) -> Chunk:
    found = concatenate(
        Job(jobs=usable_cores(), checkpoint="build/consistency").runner(label, count)(label, fit, count)
    )
    print(f"{label}: {count} mocks; {', '.join(NAMES)}")
    print(f"  mean pull {found['pulls'].mean(axis=0).round(2)}, spread {found['pulls'].std(axis=0, ddof=1).round(2)}")
    return found


def study(label: str, makers: list[Maker], count: int, flaws: Mapping[str, float] | None = None) -> None:
    """Fit mocks from each of the `makers` in turn with the unedited proposal, and print what their verdicts were."""

    def fit(number: int) -> Chunk:
        keep = ["source"] if flaws and number // 2 % 2 else []
        return _judged(makers[number % len(makers)](stream(0, label, number), flaws, keep))

    found = _run(label, fit, count)
    quotable = found["failed"] == ""
    holds = np.abs(found["pulls"][quotable]) < 2 * found["growth"][quotable]
    print(
        f"  failed {dict(Counter(found['failed'][~quotable].tolist()))}; warned of a conflict {found['warned'].sum()}"
    )
    print(f"  rms of the halves' standardised shifts {np.sqrt(found['halves'].mean(axis=0)).round(2)}")
    print(f"  median total / statistical error {np.median(found['growth'], axis=0).round(2)}")
    print(f"  of {quotable.sum()} quotable, within twice the total error {holds.mean(axis=0).round(2)}", end="")
    print(f", and the statistical one {np.mean(np.abs(found['pulls'][quotable]) < 2, axis=0).round(2)}")
    print(
        f"  Z_W's parts: mean pull {found['parts'].mean(axis=0).round(2)}, spread {found['parts'].std(axis=0).round(2)}"
    )
    print(f"  ranked first {Counter(found['first_term'].tolist()).most_common(2)}", flush=True)


def sound(folder: str) -> None:
    study("Sound", [partial(like_trentin, folder), plain], 200)


def systematics(folder: str) -> None:
    def fit(change: Callable[[Model], Model], number: int) -> Chunk:
        stars, truth = with_systematics(rng := stream(0, "Gaia's systematic errors", number), None, [])
        model = change(proposed(stars))
        draws, _ = short_fit(for_model(stars, model), model, rng)
        return {"pulls": np.array([_pulls(draws, truth)])}

    _run("Gaia's systematic errors", partial(fit, lambda model: model), 300)
    _run(
        "The same, without terms for them",
        partial(fit, lambda model: without_gaia_terms(model).replace(_AS_STATED)),
        20,
    )


def flaws(folder: str) -> None:
    for flaw, size in FLAWS.items():
        study(flaw, [partial(like_trentin, folder), with_systematics], 50, {flaw: size})


def speed(folder: str) -> None:
    """Time whole commands on one mock, each version with its own proposal, with an empty cache and then again."""
    with tempfile.TemporaryDirectory() as scratch:
        before, now = Side(check_out(_BEFORE, Path(scratch)), Path(scratch, "old")), Side(ROOT, Path(scratch, "new"))
        table = gaia_like(STARS, stream(0, "speed"), leak=-0.2, systematics=True)
        for side in (before, now):
            side.folder.mkdir()
            table.write(side.folder / "mock.csv")
            side.command("data", "show", "mock.csv", "--wesenheit", INDEX["wesenheit"], "--out", "stars.ecsv")
            side.command("model", "--from", "stars.ecsv", "--out", "model.toml")
            shutil.rmtree(side.folder / "cache", ignore_errors=True)
        for seed, label in enumerate(("With an empty cache", "Again", "And again")):
            fit = "fit", "stars.ecsv", "--model", "model.toml", "--seed", seed, "--out", f"fit-{seed}"
            old, new = (side.command(*fit) for side in (before, now))
            check = now.command("validate", "robustness", f"fit-{seed}")
            print(f"{label}: fit {new:.1f} s, {new / old:.2f} × {_BEFORE}; robustness {check / new:.2f} × that fit")


GROUPS = {group.__name__: group for group in (sound, systematics, flaws, speed)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - GROUPS.keys():
        sys.exit(f"Give the folder of Trentin's table, and any of the groups {', '.join(GROUPS)}.")
    for name in sys.argv[2:] or GROUPS:
        GROUPS[name](sys.argv[1])
