"""Progress on standard error: a bar in a terminal, and an occasional line in a log."""

import sys
import time
from typing import TYPE_CHECKING

from simulator.support.tasks import Progress, no_progress

if TYPE_CHECKING:
    from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 15


class _Display:
    def __init__(self) -> None:
        self.label = ""
        self.last_printed = 0.0
        self.bar: tqdm | None = None

    def __call__(self, label: str, done: int, total: int) -> None:
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            self._draw(label, done, total)
        elif label != self.label or time.monotonic() - self.last_printed > _SECONDS_BETWEEN_LINES:
            print(f"{label}: {done / total:.0%}", file=sys.stderr, flush=True)
            self.last_printed = time.monotonic()
        self.label = label

    def _draw(self, label: str, done: int, total: int) -> None:
        from tqdm import tqdm

        if self.bar is None or self.bar.disable or label != self.label:
            self.bar = tqdm(
                desc=label, total=total, initial=done, leave=False, bar_format="{l_bar}{bar}| {remaining} left"
            )
        self.bar.total = total
        self.bar.update(done - self.bar.n)
        if done >= total:
            self.bar.close()


def display(enabled: bool) -> Progress:
    return _Display() if enabled else no_progress
