"""The figures of the guide to raw supernovae: `python -m benchmarks.supernovae [GROUP ...]`. Set CEPHEID_SBI_DATA."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import cepheid_sbi as cs
from benchmarks.galaxies import whole_fit
from benchmarks.groups import run_groups
from cepheid_sbi.data.downloads import data_folder
from simulator.support.tasks import stream
from tests.support import light_curves as mocks

_WITHOUT_A_LIMIT = {"limit": None, "limit_width": None}


def pulls(count: int = 200, controls: int = 30) -> None:
    """Fit mocks from the independent generator, and the first few of them again without their limit."""
    for label, changes, size in (("With the limit", {}, count), ("Without it", _WITHOUT_A_LIMIT, controls)):
        by_name = mocks.pulls(size, changes)
        print(
            label,
            *(f"{name} {np.mean(one):+.2f} ({np.std(one, ddof=1):.2f})" for name, one in by_name.items()),
            flush=True,
        )


def _report(steps: dict[str, tuple[object, object]]) -> None:
    before = None
    for label, (data, model) in steps.items():
        draws = cs.fit(data, model, draws=1500, check=False, progress=False).draws  # type: ignore[arg-type]
        H0, slopes = (
            draws["H0"],
            (f"{key} = {draws[key].mean():.3f} ± {draws[key].std():.3f}" for key in ("alpha", "beta") if key in draws),
        )
        print(
            f"{label}: {H0.mean():.2f} ± {H0.std():.2f} ({H0.mean() - (before or H0.mean()):+.2f})", *slopes, flush=True
        )
        before = H0.mean()


def sh0es() -> None:
    """Go from Pantheon+'s m_b_corr to its raw fits, one change at a time."""
    corrected = cs.read_catalogue("sh0es-ladder", supernovae=data_folder() / "Pantheon+SH0ES.dat")
    raw = cs.load_model("ladder-raw")
    unlimited = _WITHOUT_A_LIMIT | {"surveys": False}
    one_population = unlimited | {"calibrators": False, "delta_beta": None}
    changes = {
        "Raw fits, with the measured values as regressors": one_population | {"population": False},
        "One population of true stretches and colours": one_population,
        "Calibrators of their own, and a slope for the dust": unlimited,
        "The flow's limits": {},
    }
    steps = {label: ("sh0es-ladder", raw.replace({"ladder": {"supernovae": keys}})) for label, keys in changes.items()}
    _report({"m_b_corr": (corrected, "ladder"), **steps})


def csp() -> None:
    """Go from the CSP's own assumptions to the proposed model."""
    catalogue = mocks.csp(data_folder().parent / "more-samples")
    theirs = cs.load_model(mocks.CSP_ASSUMPTIONS)
    ours = cs.load_model(cs.propose_model(catalogue))
    selected = theirs.replace({"ladder": {"hosts": {"selection": "supernova"}}})
    steps = {
        "Their assumptions": theirs,
        "Hosts in a volume, with a limit": selected,
        "A flow from z = 0.023": selected.replace({"ladder": {"redshifts": [0.023, 0.15], "q0": -0.55}}),
        "The proposed model": ours,
    }
    _report({label: (catalogue, model) for label, model in steps.items()})


def simulated() -> None:
    """Fit SNANA's simulation of Pantheon+, with the true distances below z = 0.015 as calibrators."""
    catalogue = mocks.snana_simulation(data_folder().parent / "more-samples")
    result = cs.fit(catalogue, cs.propose_model(catalogue), progress=False)
    print(f"H0 = {result.draws['H0'].mean():.2f} ± {result.draws['H0'].std():.2f}", *result.summary["problems"])


def _check_network(catalogue: cs.Catalogue, model: cs.Model) -> cs.Network:
    start = time.perf_counter()
    trained = cs.train(catalogue, model, progress=False)
    print(f"Trained in {time.perf_counter() - start:.0f} s", *trained.summary["warnings"], flush=True)
    summary = cs.validate_coverage(network=trained, mocks=500, progress=False).summary
    print(f"  Coverage: p = {summary['diagnostics']['p_value']:.2g}", *summary["problems"], flush=True)
    return trained


def network() -> None:
    """Compare the raw network with NUTS on mocks from the independent generator, and test its coverage."""
    catalogue = mocks.catalogue()
    model = mocks.model_for(catalogue)
    raw = cs.infer(catalogue, _check_network(catalogue, model), reweight=False, check=False).draws
    exact = cs.fit(catalogue, model, check=False, progress=False).draws
    for name in ("H0", "alpha", "beta"):
        shift = (raw[name].mean() - exact[name].mean()) / exact[name].std()
        print(f"  {name}: {shift:+.2f}σ, {raw[name].std() / exact[name].std() - 1:+.1%}", flush=True)


def rule() -> None:
    """Train with a rule on colour, which has no likelihood, and test the coverage."""
    catalogue = mocks.catalogue(rule=lambda table: mocks.misses_red(table, 4.0))
    model = mocks.model_for(catalogue).with_rule("supernovae", mocks.misses_red, steepness={"uniform": [0, 10]})
    draws = cs.infer(catalogue, _check_network(catalogue, model), check=False).draws
    print(
        *(f"  {name} = {draws[name].mean():.2f} ± {draws[name].std():.2f}" for name in ("H0", "supernovae.steepness"))
    )


def speed() -> None:
    """Time whole commands with no compiled code, and then again."""
    with tempfile.TemporaryDirectory() as folder:
        for run in ("first", "again"):
            for preset in ("ladder", "ladder-raw"):
                start = time.perf_counter()
                words = f"-m cepheid_sbi fit sh0es-ladder --model {preset} --out {preset} --overwrite".split()
                environment = os.environ | {"CEPHEID_SBI_CACHE": folder}
                done = subprocess.run([sys.executable, *words], cwd=folder, env=environment, capture_output=True)
                print(f"{preset}, {run}: {time.perf_counter() - start:.1f} s, status {done.returncode}", flush=True)


def scale() -> None:
    """Time whole commands on large flows, with chains of one length."""
    for count in (3000, 30_000):
        catalogue = cs.read_catalogue(supernovae=mocks.tables(stream(0, "many supernovae"), flow=count))
        with tempfile.TemporaryDirectory() as folder:
            os.environ["CEPHEID_SBI_CACHE"] = str(Path(folder, "cache"))
            seconds, memory = whole_fit(catalogue, Path(folder), "--chains", "2", "--draws", "250")
            H0 = cs.load_result(Path(folder, "fit")).draws["H0"]
            print(f"{count}: {seconds:.0f} s, {memory:.2f} GB, H0 = {H0.mean():.2f} ± {H0.std():.2f}", flush=True)


if __name__ == "__main__":
    run_groups(pulls, sh0es, csp, simulated, network, rule, speed, scale)
