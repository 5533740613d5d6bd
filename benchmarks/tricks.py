"""Times the command `fit` with and without each optimisation: `python -m benchmarks.tricks [NAME ...]`."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.__main__ import command, measure, python

_TURNS = 3
_SH0ES = ("fit", "sh0es", "--overwrite")
_GAIA = ("fit", "gaia-900.ecsv", "--model", "gaia.toml", "--overwrite")


def _save_in_one_process() -> None:
    from cepheid_sbi.cli import output, posteriors

    posteriors.background_writer = lambda: nullcontext(output._save)


def _collect_garbage_as_usual() -> None:
    from cepheid_sbi import cli

    cli.rare_garbage_collection = nullcontext


def _use_arviz_for_convergence() -> None:
    import arviz
    import numpy as np

    from likelihood.sampling import nuts

    nuts.convergence = lambda draws: tuple(
        np.array([statistic(column) for column in np.moveaxis(draws, -1, 0)]) for statistic in (arviz.rhat, arviz.ess)
    )


def _use_exp_and_log_of_xla() -> None:
    import jax.numpy as jnp

    from likelihood.numerics import elementary

    elementary.exp = lambda x: jnp.exp(jnp.clip(x, -690, 690))
    elementary.log = lambda x: jnp.log(jnp.maximum(x, 1e-307))


def _compile_in_turn() -> None:
    from likelihood.sampling import nuts

    beside = nuts._Run.compile
    nuts._Run.compile = lambda run, _: beside(run, lambda: None)


class Trick(NamedTuple):
    undo: Callable[[], None]
    arguments: tuple[str, ...] = _SH0ES
    empty_cache: bool = False


TRICKS = {
    "writer": Trick(_save_in_one_process),
    "garbage": Trick(_collect_garbage_as_usual),
    "r_hat": Trick(_use_arviz_for_convergence),
    "exp_and_log": Trick(_use_exp_and_log_of_xla, _GAIA),
    "precompiling": Trick(_compile_in_turn, empty_cache=True),
}


def _seconds(name: str, undone: bool) -> float:
    trick = TRICKS[name]
    if trick.empty_cache:
        shutil.rmtree("cache", ignore_errors=True)
    undo = f"from benchmarks.tricks import TRICKS; {f'TRICKS[{name!r}].undo(); ' * undone}"
    return python("-c", f"{undo}from cepheid_sbi.cli import main; main()", *trick.arguments).seconds


def main(*names: str) -> None:
    for name in names or TRICKS:
        if TRICKS[name].arguments == _GAIA:
            measure("write_gaia", 900)
            command("model", "--from", "gaia-900.ecsv", "--out", "gaia.toml", "--overwrite")
        turns = [[_seconds(name, undone) for undone in (False, True)] for _ in range(_TURNS)]
        ratio = median(without / with_it for with_it, without in turns)
        print(f"{name}: {median(turn[0] for turn in turns):.1f} s, and {ratio:.2f} × as long without it", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(CEPHEID_SBI_CACHE=f"{folder}/cache", PYTHONPATH=str(Path(__file__).resolve().parents[1]))
        os.chdir(folder)
        main(*sys.argv[1:])
