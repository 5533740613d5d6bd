"""The records that checks return."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from validation.findings import Finding

Json = dict[str, Any]  # an object in summary.json
AT_SOLAR_IRON = "M_W_at_FeH_0"  # the summary's key for the zero-point at [Fe/H] = 0


@dataclass(frozen=True)
class Outcome:
    """The result of some checks. A problem fails the verdict, a warning qualifies it, and a note only informs."""

    parameters: dict[str, Json]
    diagnostics: Json = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list, kw_only=True)  # one for each check

    def joined(self, other: "Outcome") -> "Outcome":
        """Merge two outcomes. Where both have a parameter or diagnostic of the same name, `other` takes precedence."""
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
        return replace(self, findings=[row._replace(part=part) for row in self.findings])

    def as_warnings(self) -> "Outcome":
        """Return a copy in which every failure is only a warning."""
        findings = [row._replace(status="warning") if row.status == "failed" else row for row in self.findings]
        return replace(self, problems=[], warnings=self.problems + self.warnings, findings=findings)


@dataclass(frozen=True)
class MockOutcome(Outcome):
    """The result of a check on mocks.

    `by_mock` holds each quantity's ranks or pulls. `mocks_needed` is set if too few mocks left the check inconclusive.
    """

    by_mock: dict[str, np.ndarray] = field(default_factory=dict)
    mocks_needed: int | None = None
