"""The figures of the guide to other candles: `python -m benchmarks.candles GROUP`."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import cepheid_sbi as cs
from benchmarks.accuracy import Mock, proposed, study
from benchmarks.galaxies import whole_fit
from simulator.support.tasks import stream
from tests.support.gaia_like import gaia_like
from tests.support.old_stars import RR_LYRAE, rr_lyrae


def _mock(number: int) -> Mock:
    catalogue = cs.read_catalogue(rr_lyrae(500, stream(0, "RR Lyrae", number)))
    return catalogue, proposed(catalogue), RR_LYRAE


def pulls() -> None:
    study("RR Lyrae", _mock, 100)


def run() -> None:
    stars, model, _ = _mock(0)
    found = cs.run(stars, model, progress=False)
    print(found)
    for name, row in found["compare"].summary["parameters"].items():
        print(f"  {name}: {row['shift']:+.2f}σ, {row['width_ratio'] - 1:+.0%}")


def sequences() -> None:
    """With the types removed."""
    makers = {
        "500 RR Lyrae": lambda share, rng: rr_lyrae(500, rng, overtones=share),
        "600 Cepheids": lambda share, rng: gaia_like(600, rng, overtones=share),
    }
    for label, make in makers.items():
        for share in (0.0, 0.2):
            found = []
            for number in range(10):
                table = make(share, stream(0, "sequences", label, number))
                stars = cs.read_catalogue(table[[key for key in table.colnames if key not in ("type", "mode")]])
                tests = cs.fit(stars, proposed(stars), draws=200, progress=False).summary["model_check"]["tests"]
                found.append(tests["MW.sequences"] * len(tests) < 0.05)
            print(f"{label}, {share:.0%} of them overtones: found in {np.sum(found)} of {len(found)}", flush=True)


def scale() -> None:
    for count in (20_000, 200_000):
        stars = cs.read_catalogue(rr_lyrae(count, stream(0, "many"), limit=16.0))
        with tempfile.TemporaryDirectory() as folder:
            print("{:,} stars: {:.0f} s, {:.2f} GB".format(count, *whole_fit(stars, Path(folder))), flush=True)
            result = cs.load_result(Path(folder, "fit"))
            print(*(f"{k} {(result.draws[k].mean() - at) / result.draws[k].std():+.1f}σ" for k, at in RR_LYRAE.items()))
            print("Passed" if result.passed else "Failed", *result.summary["problems"], flush=True)


GROUPS: dict[str, Callable[[], None]] = {group.__name__: group for group in (pulls, run, sequences, scale)}

if __name__ == "__main__":
    if sys.argv[1:] not in [[name] for name in GROUPS]:
        sys.exit(f"Choose one of {', '.join(GROUPS)}.")
    GROUPS[sys.argv[1]]()
