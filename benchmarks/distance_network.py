"""The figures of the guide to the distance network: `python -m benchmarks.distance_network [GROUP ...]`."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace

import numpy as np

import cepheid_sbi as cs
from benchmarks.groups import run_groups
from simulator.support.tasks import stream
from tests.support import distance_networks as networks
from tests.support.distance_networks import METHODS, VARIANTS, model_for, named_method, short_fit

_DRAWS = 10_000  # a chain; H0's mean then has a Monte Carlo error of 0.004
_OFFSET = 0.15  # mag


def variants() -> None:
    """Compare the preset h0dn-linear with the package's own solver."""
    catalogue = cs.read_catalogue("h0dn")
    for variant in VARIANTS:
        (theirs, error), (mean, sd) = networks.by_their_solver(variant), networks.by_our_fit(variant, catalogue)
        difference = f"{(mean - theirs) / error:+.3f}σ, {sd / error - 1:+.1%}"
        print(f"{variant}: {theirs:.2f} ± {error:.2f}, ours {mean:.2f} ± {sd:.2f}: {difference}", flush=True)


def real() -> None:
    """Go from h0dn-linear to h0dn, one change at a time."""
    without_R22 = {"leave_out": ["jagb", "miras", "B25", "R22"]}
    flat = {"hosts": {"selection": "flat"}}
    linear = cs.load_model("h0dn-linear").model_dump(exclude_none=True)["ladder"]
    tables = {key: linear[key] for key in ("velocity_noise", "moduli", "groups", "secondary")}
    published = cs.read_catalogue("h0dn")
    stars = cs.read_catalogue("sh0es-ladder", where=["population!=C22", "population!=C27"])
    steps = {
        "h0dn-linear": ("h0dn", {"extends": "h0dn-linear"}),
        "SH0ES's Cepheids in place of their moduli": (
            replace(stars, supernovae=published.supernovae, indicators=published.indicators),
            {"extends": "ladder-linear", "ladder": tables | without_R22},
        ),
        "The Milky Way star by star": ("h0dn", {"extends": "h0dn", "ladder": flat}),
        "Hosts in a volume": ("h0dn", {"extends": "h0dn", "ladder": {"hosts": {"selection": "volume"}}}),
        "And a limit on their supernovae": ("h0dn", "h0dn"),
    }
    before = None
    for label, (data, model) in steps.items():
        H0 = cs.fit(data, model, draws=_DRAWS, check=False, progress=False).draws["H0"]
        print(f"{label}: {H0.mean():.2f} ± {H0.std():.2f} ({H0.mean() - (before or H0.mean()):+.2f})", flush=True)
        before = H0.mean()


def pulls(count: int = 200) -> None:
    """Fit sound networks with the hosts' selection and with a flat prior, and count the methods that are named."""
    found: dict[str, list[float]] = {"supernova": [], "flat": []}
    named = 0
    for seed in range(count):
        catalogue = networks.network(stream(0, "sound network", seed)).read()
        for selection, listed in found.items():
            result = short_fit(catalogue, model_for(catalogue, hosts={"selection": selection}), seed)
            listed.append((result.draws["H0"].mean() - networks.H0) / result.draws["H0"].std())
            named += selection == "supernova" and named_method(result) is not None
    for selection, listed in found.items():
        print(f"{selection}: mean pull of H0 {np.mean(listed):+.2f}, spread {np.std(listed, ddof=1):.2f}")
    print(f"A method is named in {named} of {count} sound networks")


def methods(count: int = 120) -> None:
    """Count how often a method that is off is named, for two errors of the TRGB's and the JAGB's calibration."""
    for calibration in (0.02, 0.04):
        is_named, errors = [], []
        for seed in range(count):
            method = METHODS[seed % len(METHODS)]
            offsets = {method: _OFFSET * (-1) ** seed}
            catalogue = networks.network(stream(0, "offset", seed), calibration=calibration, offsets=offsets).read()
            result = short_fit(catalogue, model_for(catalogue), seed, draws=100)
            is_named.append(named_method(result) == method)
            errors.append(result.summary["diagnostics"]["methods"]["offsets"][method]["sd"])
        print(
            f"Calibrations to {calibration} mag: named in {np.mean(is_named):.0%}; offsets to {np.mean(errors):.3f} mag"
        )


def network() -> None:
    """Compare the raw network with NUTS on the real data, and test its coverage."""
    for preset in ("h0dn-linear", "h0dn"):
        start = time.perf_counter()
        trained = cs.train("h0dn", preset, progress=False)
        print(f"{preset}: trained in {time.perf_counter() - start:.0f} s", flush=True)
        exact = cs.fit("h0dn", preset, draws=_DRAWS, check=False, progress=False).draws["H0"]
        result = cs.infer("h0dn", trained, reweight=False, check=False)
        raw = result.draws["H0"]
        print(f"  H0: {(raw.mean() - exact.mean()) / exact.std():+.2f}σ, {raw.std() / exact.std() - 1:+.1%}")
        print("  Misspecification test:", result.summary["diagnostics"]["misfit_p"], *result.summary["problems"])
        summary = cs.validate_coverage(network=trained, mocks=500, progress=False).summary
        print(f"  Coverage: p = {summary['diagnostics']['p_value']:.2g}", *summary["problems"], flush=True)


def speed() -> None:
    """Time whole commands with no compiled code, and then again."""
    commands = (
        "fit sh0es --out sh0es --overwrite",
        "fit h0dn --model h0dn-linear --out linear --overwrite",
        "validate robustness linear --overwrite",
    )
    with tempfile.TemporaryDirectory() as folder:
        for run in ("first", "again"):
            for command in commands:
                start = time.perf_counter()
                words = [sys.executable, "-m", "cepheid_sbi", *command.split()]
                done = subprocess.run(
                    words, cwd=folder, env=os.environ | {"CEPHEID_SBI_CACHE": folder}, capture_output=True
                )
                print(f"{command}, {run}: {time.perf_counter() - start:.1f} s, status {done.returncode}", flush=True)


if __name__ == "__main__":
    run_groups(variants, real, pulls, methods, network, speed)
