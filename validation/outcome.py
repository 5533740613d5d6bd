"""What every check returns."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Outcome:
    """`parameters` and `diagnostics` go into summary.json; `arrays` are what the figures need."""

    parameters: dict[str, dict[str, Any]]
    diagnostics: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    arrays: dict[str, Any] = field(default_factory=dict)
