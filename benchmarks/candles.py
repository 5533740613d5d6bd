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


def _many(count: int, number: int = 0) -> cs.Catalogue:
    return cs.read_catalogue(rr_lyrae(count, stream(0, "many", number), limit=15.0, tries=120))


def _converged_fit(stars: cs.Catalogue, *options: str) -> cs.Result:
    """Run the command `fit` with the proposed model, and print its cost, its pulls and its verdict."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, memory = whole_fit(stars, Path(folder), *options)
        result = cs.load_result(Path(folder, "fit"))
    steps = result.summary["diagnostics"]["leapfrog_steps"]
    print(f"{len(stars):,} stars {' '.join(options)}: {seconds:.0f} s, {memory:.2f} GB, {steps:.1f} steps a draw")
    print(*(f"{k} {(result.draws[k].mean() - at) / result.draws[k].std():+.1f}σ" for k, at in RR_LYRAE.items()))
    print(*(f"{row['name']}: {row['status']} ({row['value']})" for row in result.summary["checks"]), sep=", ")
    return result


def scale() -> None:
    for number in range(3):
        _converged_fit(_many(200_000, number))


def subsample() -> None:
    """Compare a fit through a subsample with NUTS on all the stars."""
    stars = _many(20_000)
    quick, whole = (_converged_fit(stars, option).draws for option in ("--subsample", "--no-subsample"))
    for name, draws in whole.items():
        shift = (quick[name].mean() - draws.mean()) / draws.std()
        print(f"  {name}: {shift:+.3f}σ, {quick[name].std() / draws.std() - 1:+.1%}")


GROUPS: dict[str, Callable[[], None]] = {group.__name__: group for group in (pulls, run, sequences, scale, subsample)}

if __name__ == "__main__":
    if sys.argv[1:] not in [[name] for name in GROUPS]:
        sys.exit(f"Choose one of {', '.join(GROUPS)}.")
    GROUPS[sys.argv[1]]()
