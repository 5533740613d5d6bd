"""What every check returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from validation.findings import Finding

Json = dict[str, Any]  # as it stands in summary.json
AT_SOLAR_IRON = "M_W_at_FeH_0"  # the key there of the zero-point at [Fe/H] = 0


@dataclass(frozen=True)
class Outcome:
    """A problem fails the verdict, a warning qualifies it, and a note only informs."""

    parameters: dict[str, Json]
    diagnostics: Json = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list, kw_only=True)  # one for each question that was asked

    def joined(self, other: "Outcome") -> "Outcome":
        """With the other's findings too; its parameters take the place of those of the same name."""
        return Outcome(
            self.parameters | other.parameters,
            self.diagnostics | other.diagnostics,
            self.problems + other.problems,
            self.notes + other.notes,
            self.warnings + other.warnings,
            findings=self.findings + other.findings,
        )

    def of_part(self, part: str) -> "Outcome":
        """Return a copy whose findings are marked as those of one galaxy or population."""
        return replace(self, findings=[found._replace(part=part) for found in self.findings])

    def as_warnings(self) -> "Outcome":
        """Return a copy in which every failure is only a warning."""
        findings = [found._replace(status="warning") if found.status == "failed" else found for found in self.findings]
        return replace(self, problems=[], warnings=self.problems + self.warnings, findings=findings)


@dataclass(frozen=True)
class MockOutcome(Outcome):
    """`by_mock` holds each quantity's ranks or pulls. `mocks_needed` is set if there were too few to tell."""

    by_mock: dict[str, np.ndarray] = field(default_factory=dict)
    mocks_needed: int | None = None
