"""Today's speed beside that of an earlier commit, in turns: `python -m benchmarks.against_release COMMIT [GROUP ...]`.

Each side runs in processes of its own, with a cache of its own. The times are medians.
"""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import median, quantiles

ROOT = Path(__file__).resolve().parents[1]
_REFIT = """
import time, cepheid_sbi as cs
for seed in range(4):
    model = cs.load_model().replace({"relation": {"Z_W": {"normal": [-0.2, 0.5 - 0.05 * seed]}}})
    start = time.perf_counter()
    cs.fit("sh0es", model, seed=seed, progress=False)
    print(time.perf_counter() - start)
"""

Command = list[str]
Times = dict[str, float]
Group = Callable[[Sequence["Side"]], list[Times]]  # one turn, with each side's times


@dataclass(frozen=True)
class Side:
    source: Path
    folder: Path
    seeds: Iterator[int] = field(default_factory=itertools.count)

    @property
    def environment(self) -> dict[str, str]:
        return os.environ | {"PYTHONPATH": str(self.source), "CEPHEID_SBI_CACHE": str(self.folder / "cache")}

    def python(self, *arguments: object) -> str:
        words = [sys.executable, *map(str, arguments)]
        done = subprocess.run(words, cwd=self.folder, env=self.environment, capture_output=True, text=True)
        if done.returncode > 1 or "Traceback" in done.stderr:
            sys.exit(done.stderr)
        return done.stdout

    def command(self, *arguments: object) -> float:
        start = time.perf_counter()
        self.python("-m", "cepheid_sbi", *arguments)
        return time.perf_counter() - start

    def start(self, command: Command) -> subprocess.Popen[bytes]:
        """In a group of its own, so that its children can be stopped with it."""
        with open(self.folder / "printed.txt", "wb") as log:
            words = [sys.executable, "-m", "cepheid_sbi", *command]
            return subprocess.Popen(
                words, cwd=self.folder, env=self.environment, stdout=log, stderr=log, process_group=0
            )

    @cached_property
    def _waiting(self) -> subprocess.Popen[str]:
        """It ends with this process, when its input closes."""
        words, pipe = [sys.executable, "-P", ROOT / "benchmarks" / "inner_loops.py"], subprocess.PIPE
        return subprocess.Popen(words, cwd=self.folder, env=self.environment, stdin=pipe, stdout=pipe, text=True)

    def burst(self, name: str) -> float:
        print(name, file=self._waiting.stdin, flush=True)
        return float(self._waiting.stdout.readline())


def refit(side: Side) -> dict[str, float]:
    return {"A later fit in one process, with another prior": median(map(float, side.python("-c", _REFIT).split()[1:]))}


def commands(side: Side) -> dict[str, float]:
    """Each turn has another seed, since some seeds need longer chains."""
    rest = "--seed", next(side.seeds), "--overwrite"
    shutil.rmtree(side.folder / "cache", ignore_errors=True)
    (side.folder / "other.toml").write_text('extends = "baseline"\nrelation.Z_W = { normal = [-0.2, 0.4] }')
    models = {"with an empty cache": "baseline", "again": "baseline", "with another prior": "other.toml"}
    return {f"fit sh0es, {key}": side.command("fit", "sh0es", "--model", m, *rest) for key, m in models.items()}


def inner_loops(side: Side) -> dict[str, float]:
    gradient, catalogue = side.burst("gradients") / 3000, side.burst("catalogues") / 1000
    return {"A million gradients of mw": 1e6 * gradient, "A million catalogues from the prior": 1e6 * catalogue}


def _large(side: Side) -> str:
    side.command("simulate", "--model", "mock-gaia", "--stars", "MW=64000", "--out", "large.ecsv", "--overwrite")
    return "large.ecsv"


def reading(side: Side) -> dict[str, float]:
    return {"Reading 64,000 stars": side.command("data", "show", _large(side))}


def large_fit(side: Side) -> Command:
    return ["fit", _large(side), "--model", "mock-gaia", "--chains", "2", "--draws", "100", "--overwrite"]


def _sharing_the_machine(sides: Sequence[Side], commands: Sequence[Command]) -> list[float]:
    """The seconds that each command takes, if one is stopped while the other runs, and they swap every second.

    Two long runs one after the other differ by a third through the machine's drift alone.
    """
    seconds, running, finished = [0.0] * len(sides), {}, set()
    try:
        while len(finished) < len(sides):
            for i in sorted(set(range(len(sides))) - finished):
                start = time.perf_counter()
                running[i] = process = running.get(i) or sides[i].start(commands[i])
                os.killpg(process.pid, signal.SIGCONT)
                try:
                    process.wait(1)
                    finished.add(i)
                except subprocess.TimeoutExpired:
                    os.killpg(process.pid, signal.SIGSTOP)
                seconds[i] += time.perf_counter() - start
    finally:
        for i in running.keys() - finished:
            os.killpg(running[i].pid, signal.SIGKILL)
    for i, side in enumerate(sides):
        if "Wrote" not in (printed := (side.folder / "printed.txt").read_text()):
            sys.exit(f"{commands[i]} failed:\n{printed}")
    return seconds


def _in_turn(measure: Callable[[Side], Times]) -> Group:
    return lambda sides: [measure(side) for side in sides]


def _together(label: str, command: Callable[[Side], Command]) -> Group:
    return lambda sides: [{label: seconds} for seconds in _sharing_the_machine(sides, list(map(command, sides)))]


GROUPS: dict[str, tuple[Group, int]] = {  # with the number of turns
    "refit": (_in_turn(refit), 3),
    "commands": (_in_turn(commands), 9),
    "inner_loops": (_in_turn(inner_loops), 301),
    "reading": (_in_turn(reading), 3),
    "large_fit": (_together("A short fit of 64,000 stars", large_fit), 3),
    "main_job": (_together("run sh0es", lambda _: ["run", "sh0es", "--overwrite"]), 3),
}


def check_out(commit: str, folder: Path) -> Path:
    """Returns the folder of its source."""
    subprocess.run(["git", "archive", "--output", folder / "old.tar", commit], cwd=ROOT, check=True)
    with tarfile.open(folder / "old.tar") as archive:
        archive.extractall(folder / "source", filter="data")
    return folder / "source"


def main(commit: str, *names: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        sides = Side(check_out(commit, Path(folder)), Path(folder, "old")), Side(ROOT, Path(folder, "new"))
        for side in sides:
            side.folder.mkdir()
            side.python("-m", "compileall", "-q", *side.source.glob("[a-z]*/"))
        for group, count in (GROUPS[name] for name in names or GROUPS):
            turns = [group(sides) for _ in range(count)]
            for label in turns[0][0]:
                old, new = (median(turn[i][label] for turn in turns) for i in (0, 1))
                low, _, high = quantiles([then[label] / now[label] for then, now in turns], method="inclusive")
                middle = f"half the pairs lie within {low:.2f} to {high:.2f}"
                print(f"{label}: {old:.2f} s then, {new:.2f} s now, {old / new:.2f} × ({middle})", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
