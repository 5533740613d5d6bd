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

from simulator.model import SHARED

RECIPE_DRAWS = 200  # a chain, after as many of warm-up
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


def gradient() -> None:
    found = measure("gradients")
    print(
        f"Gradient: ours {found['ours'] * 1e6:.1f} µs, recipe {found['recipe'] * 1e3:.2f} ms, "
        f"{found['recipe'] / found['ours']:.0f} ×"
    )


def sampling() -> None:
    runs = {"ours": measure("our_posterior", "mw"), "recipe": measure("recipe_posterior", RECIPE_DRAWS)}
    rates = {
        label: min(run["parameters"][name]["ess"] for name in SHARED) / run["seconds"] for label, run in runs.items()
    }
    for label, run in runs.items():
        posterior = ", ".join(
            f"{run['parameters'][name]['mean']:.3f} ± {run['parameters'][name]['sd']:.3f}" for name in SHARED
        )
        print(
            f"{label}: {rates[label]:.2f} effective samples a second, {run['seconds']:.0f} s, "
            f"{run['memory']}; {posterior}"
        )
    print(
        f"Ratio {rates['ours'] / rates['recipe']:.0f} ×; "
        f"{runs['ours']['diagnostics']['leapfrog_steps']:.1f} leapfrog steps a draw"
    )


def commands() -> None:
    print("--help:", min(command("--help") for _ in range(3)))
    shutil.rmtree(Path(os.environ["CEPHEID_SBI_CACHE"], "jax"), ignore_errors=True)
    first, again = (command("fit", "sh0es", "--overwrite") for _ in range(2))
    print(f"fit sh0es: {first}; again: {again}")
    for model in ("spiral", "extinction-smooth"):
        run = command("fit", "sh0es", "--model", model, "--overwrite")
        print(f"fit sh0es --model {model}: {run}, {run.seconds / first.seconds:.2f} × the baseline")


def simulator() -> None:
    found = measure("simulator")
    print(
        f"Catalogues a second: {found['fiducial']:,.0f} at the fiducial point, {found['prior']:,.0f} "
        f"over the prior, {found['memory']}"
    )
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


def memory() -> None:
    print("A million simulations and one epoch: {seconds:.0f} s, {memory}".format(**measure("training_set", 1_000_000)))


GROUPS = {group.__name__: group for group in (gradient, sampling, commands, simulator, scale, main_job, memory)}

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
