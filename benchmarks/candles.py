"""The figures of the guide to other candles: `python -m benchmarks.candles GROUP`."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import cepheid_sbi as cs
from benchmarks.accuracy import Mock, proposed, short_fit, study
from benchmarks.galaxies import whole_fit
from cepheid_sbi.reading import for_model
from simulator.support.tasks import stream
from tests.support.gaia_like import gaia_like
from tests.support.old_stars import RR_LYRAE, rr_lyrae
from validation.of_fits.model_check import check_model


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


def _has_two_sequences(stars: cs.Catalogue, rng: np.random.Generator) -> bool:
    model = proposed(stars)
    stars = for_model(stars, model)
    draws, _ = short_fit(stars, model, rng)
    return "two parallel sequences" in check_model(model, stars, draws, rng).message


def sequences() -> None:
    """With the types removed."""
    for label, make, count in (("RR Lyrae", rr_lyrae, 500), ("Cepheids", gaia_like, 600)):
        for share, mocks in ((0.0, 50), (0.2, 20)):
            found = 0
            for number in range(mocks):
                table = make(count, rng := stream(0, f"sequences of {label}", number), overtones=share)
                table.remove_columns({"type", "mode"}.intersection(table.colnames))
                found += _has_two_sequences(cs.read_catalogue(table), rng)
            print(f"{count} {label}, {share:.0%} of them overtones: found in {found} of {mocks}", flush=True)


def scale() -> None:
    """The same short run at each size."""
    for count in (20_000, 200_000):
        stars = cs.read_catalogue(rr_lyrae(count, stream(0, "many"), limit=15.0, tries=120))
        with tempfile.TemporaryDirectory() as folder:
            seconds, memory = whole_fit(stars, Path(folder), "--chains=2", "--draws=100")
            result = cs.load_result(Path(folder, "fit"))
        steps = result.summary["diagnostics"]["leapfrog_steps"]
        print(f"{count:,} stars: {seconds:.0f} s, {memory:.2f} GB, {steps:.1f} steps a draw", flush=True)
        print(*(f"{k} {(result.draws[k].mean() - at) / result.draws[k].std():+.1f}σ" for k, at in RR_LYRAE.items()))
        print(*(f"{row['name']}: {row['status']}" for row in result.summary["checks"]), sep=", ", flush=True)


GROUPS: dict[str, Callable[[], None]] = {group.__name__: group for group in (pulls, run, sequences, scale)}

if __name__ == "__main__":
    if sys.argv[1:] not in [[name] for name in GROUPS]:
        sys.exit(f"Choose one of {', '.join(GROUPS)}.")
    GROUPS[sys.argv[1]]()
