"""Prints every figure of docs/speed.md. Name groups to run only those: `python -m benchmarks gradient scale`."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.measurements import OPTIONS
from likelihood.density.tractability import intractable_terms
from simulator.model.file import load_model, preset_names
from simulator.model.schema import SHARED

RECIPE_DRAWS, LATENT_DRAWS = 500, 8000  # a chain, after as many of warm-up
MODELS = ("baseline", "spiral", "extinction-smooth")
HERE = Path(__file__).parent


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.gigabytes:.2f} GB"


def python(*arguments: Any, fails: bool = False) -> Run:
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, stderr=errors, text=True
        )
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        errors.seek(0)
        if os.waitstatus_to_exitcode(status) != fails:
            print(f"  exit {os.waitstatus_to_exitcode(status)}: {arguments}\n{output[-600:]}{errors.read()[-600:]}")
    return Run(time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6), output)


def command(*arguments: Any, fails: bool = False) -> Run:
    return python("-m", "cepheid_sbi", *arguments, fails=fails)


def measure(*arguments: Any) -> dict[str, Any]:
    run = python("-m", "benchmarks.measurements", *arguments)
    return json.loads(run.output) | {"memory": f"{run.gigabytes:.2f} GB"}


def forget_compilations() -> None:
    shutil.rmtree(Path(os.environ["CEPHEID_SBI_CACHE"], "compiled"), ignore_errors=True)


def gradient() -> None:
    presets = [name for name in preset_names() if not intractable_terms(load_model(name)) and name != "extinction"]
    presets = [name for name in presets if name != "mw-q-colour" and not load_model(name).ladder]
    found = measure("gradients", *presets, *OPTIONS)
    ours = found["ours"]
    print(f"Gradient of mw: {ours * 1e6:.1f} µs; {found['memory']} with the recipe's")
    for label in ("recipe", "tuned recipe"):
        print(f"  {label}: {found[label] * 1e3:.2f} ms, {found[label] / ours:.0f} × ours")
    for name in (*presets, *OPTIONS):
        print(f"  {name}: {found[name] / ours:.1f} × that of mw")


def sampling() -> None:
    _side_by_side({"ours": measure("our_posterior", "mw"), "recipe": measure("recipe_posterior", RECIPE_DRAWS)})


def conditional() -> None:
    def ours() -> dict[str, Any]:
        forget_compilations()
        return measure("our_conditional", 900)

    before, recipe = [ours(), ours()], measure("latent_conditional", 900, LATENT_DRAWS)
    runs = sorted([*before, ours(), ours(), ours()], key=lambda run: run["seconds"])  # the machine drifts meanwhile
    _side_by_side({"ours": runs[2], "recipe": recipe})


def conditional_scale() -> None:
    for stars in (900, 3000, 30_000):
        measure("write_gaia", stars)
        command("model", "--from", catalogue := f"gaia-{stars}.ecsv", "--out", "gaia.toml", "--overwrite")
        forget_compilations()
        print(f"{stars:,} stars, as proposed:", command("fit", catalogue, "--model", "gaia.toml", "--overwrite"))


def checking() -> None:
    for stars in (64, 6400):
        print(
            f"{stars:,} stars:",
            "the model check takes {check:.2f} s, and the fit {fit:.1f} s".format(**measure("model_check", stars)),
        )


def _side_by_side(runs: dict[str, dict[str, Any]]) -> None:
    rates = {}
    for label, run in runs.items():
        effective = min(run["parameters"][name]["ess"] for name in SHARED)
        rates[label] = effective / run["seconds"]
        print(
            f"{label}: {effective:,.0f} effective samples in {run['seconds']:.1f} s, {rates[label]:.2f} a second; "
            f"R-hat {max(run['parameters'][name]['r_hat'] for name in SHARED):.3f}; "
            f"{run['diagnostics']['leapfrog_steps']:.1f} leapfrog steps a draw; {run['memory']}"
        )
    print(f"Ratio {rates['ours'] / rates['recipe']:,.0f} ×")
    for name in SHARED:
        ours, theirs = (run["parameters"][name] for run in runs.values())
        print(
            f"  {name}: ours {ours['mean']:.3f} ± {ours['sd']:.3f}, recipe {theirs['mean']:.3f} ± {theirs['sd']:.3f}, "
            f"shift ({(theirs['mean'] - ours['mean']) / ours['sd']:+.2f} ± {theirs['ess'] ** -0.5:.2f})σ"
        )


def commands() -> None:
    print("--help:", min(command("--help") for _ in range(3)))
    rounds = []
    for _ in range(3):
        forget_compilations()
        rounds.append(
            [command("fit", "sh0es", "--model", m, "--overwrite") for m in MODELS for _ in ("first", "again")]
        )
    medians = [sorted(runs)[1] for runs in zip(*rounds, strict=True)]
    for model, first, again in zip(MODELS, medians[::2], medians[1::2], strict=True):
        print(
            f"fit sh0es --model {model}: {first} ({first.seconds / medians[0].seconds:.2f} ×); "
            f"again: {again} ({again.seconds / medians[1].seconds:.2f} ×)"
        )


def simulator() -> None:
    found = measure("simulator")
    print(
        f"Catalogues a second: {found['fiducial']:,.0f} at the fiducial point, {found['prior']:,.0f} "
        f"over the prior, {found['memory']}"
    )
    print(f"simulate_many: {found['public'] / found['prior']:.0%} of the rate over the prior")
    print(f"Plain rejection at the fiducial point: {found['plain']:,.0f}, {found['fiducial'] / found['plain']:.0f} ×")


def scale() -> None:
    model, short = ["--model", "mock-gaia"], ["--chains", 2, "--draws", 100]  # the same short run at every size
    command("train", *model, "--stars", "MW=10:64000", "--simulations", 500, "--epochs", 1, "--out", "network")
    for stars in (640, 6400, 64_000):
        catalogue = f"{stars}.ecsv"
        print(f"{stars:,} stars. simulate:", command("simulate", *model, "--stars", f"MW={stars}", "--out", catalogue))
        print("  read:", command("data", "show", catalogue))
        print("  infer, once loaded: {seconds:.2f} s, {memory}".format(**measure("loaded_infer", "network", catalogue)))
        print("  fit:", command("fit", catalogue, *model, *short, "--overwrite", fails=True))
    print("fit to convergence, 6,400 stars:", command("fit", "6400.ecsv", *model, "--overwrite"))


def main_job() -> None:
    run = command("run", "sh0es")
    print(f"run sh0es: {run}\n{run.output}")
    print(Path("results/run/compare/table.csv").read_text())


def refits() -> None:
    print("Peak memory in MB, by the number of fits in one process:", measure("refits"))


def memory() -> None:
    print("A million simulations and one epoch: {seconds:.0f} s, {memory}".format(**measure("training_set", 1_000_000)))


_GROUPS = (
    gradient,
    sampling,
    conditional,
    conditional_scale,
    checking,
    commands,
    simulator,
    scale,
    main_job,
    refits,
    memory,
)
GROUPS = {group.__name__: group for group in _GROUPS}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - GROUPS.keys():
        sys.exit(f"No group {', '.join(unknown)}. Choose from {', '.join(GROUPS)}.")
    from cepheid_sbi import fetch_data

    with tempfile.TemporaryDirectory() as folder:
        data = fetch_data(covariance=False).resolve()
        os.environ.update(CEPHEID_SBI_DATA=str(data), CEPHEID_SBI_CACHE=folder, PYTHONPATH=str(HERE.resolve().parent))
        os.chdir(folder)
        for name in sys.argv[1:] or GROUPS:
            GROUPS[name]()
