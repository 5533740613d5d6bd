"""What today's reader makes of some tables, beside an earlier release's.

    python -m benchmarks.reading COMMIT FILE_OR_FOLDER ...

It exits with status 1 if a table that the release read is now refused, or gives other numbers.
"""

import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.against_release import ROOT, Side, check_out
from tests.support.real_tables import OPTIONS, tables_under

Read = dict[str, np.ndarray] | str  # the columns, or why there are none

_READ_ALL = """
import pickle, sys, cepheid_sbi as cs
found = {}
for path, options in pickle.load(open("asked", "rb")).items():
    try:
        found[path] = dict(cs.read_catalogue(path, **options).columns)
    except (cs.InputError, TypeError) as error:  # the second, for an option that the release lacks
        found[path] = str(error)
pickle.dump(found, open("found", "wb"))
"""


def read_with(source: Path, tables: list[Path]) -> dict[str, Read]:
    with tempfile.TemporaryDirectory() as folder:
        asked = {str(path): OPTIONS.get(path.name, {}) for path in tables}
        Path(folder, "asked").write_bytes(pickle.dumps(asked))
        Side(source, Path(folder)).python("-c", _READ_ALL)
        return pickle.loads(Path(folder, "found").read_bytes())


def difference(before: Read, now: Read) -> tuple[bool, str]:
    """Whether it may break the promise, and what it is."""
    if isinstance(before, str):
        return False, "refused by both" if isinstance(now, str) else "read only now"
    if isinstance(now, str):
        return True, f"now refused: {now}"
    if len(before["mW"]) != len(now["mW"]):
        return True, f"{len(now['mW'])} stars, not {len(before['mW'])}"
    changed = [
        key
        for key, column in before.items()
        if key not in now or not np.array_equal(column, now[key], equal_nan=column.dtype.kind == "f")
    ]
    changed += ["mode"] if "mode" in now and "mode" not in before else []
    return bool(changed), f"other values of {', '.join(changed)}" if changed else "the same"


def main(commit: str, *places: str) -> int:
    paths = [Path(place).resolve() for place in places]
    tables = [table for path in paths for table in (tables_under(path) if path.is_dir() else [path])]
    with tempfile.TemporaryDirectory() as folder:
        before = read_with(check_out(commit, Path(folder)), tables)
    now = read_with(ROOT, tables)
    differences = {path: difference(before[path], now[path]) for path in now}
    for path, (breaks, words) in differences.items():
        print(f"{'LOOK' if breaks else 'ok':5}{Path(path).name}: {words}")
    return int(any(breaks for breaks, _ in differences.values()))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) > 2 else __doc__)
