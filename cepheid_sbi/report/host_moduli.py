"""The fitted distance moduli of a ladder's galaxies and their covariance, for papers and for other programs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import latex, tables, verdict
from cepheid_sbi.storage.catalogue_file import as_ecsv

STEM = "host-moduli"
MEANING = (
    "These moduli are from the whole fit, so they include its supernovae and other secondary indicators. Do not "
    "combine them with those data again."
)
_COVARIANCE_UNIT = 1e-5  # mag², in the LaTeX table


class HostModuli(NamedTuple):
    names: list[str]
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, result: Fitted) -> "HostModuli | None":
        """Return the moduli of the galaxies and groups that are no anchors, or None if the result has none."""
        draws = result.draws
        names = [name for name in result.summary.get("ladder", {}).get("galaxies", ()) if f"{name}.mu" in draws]
        if not names:
            return None
        moduli = np.array([draws[f"{name}.mu"] for name in names])
        return cls(names, moduli.mean(axis=1), np.atleast_2d(np.cov(moduli, bias=True)))

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def table(self) -> tables.Table:
        estimates = map(tables.Estimate, self.mean.tolist(), self.sd.tolist())
        rows: list[list[tables.Cell]] = [[name, one] for name, one in zip(self.names, estimates, strict=True)]
        return tables.Table(["Galaxy", "Distance modulus [mag]"], rows, MEANING)

    def covariance_table(self) -> tables.Table:
        scaled = np.round(self.covariance / _COVARIANCE_UNIT).astype(int).tolist()
        rows: list[list[tables.Cell]] = [[name, *scaled[i][: i + 1]] for i, name in enumerate(self.names)]
        rows = [row + [None] * (len(self.names) + 1 - len(row)) for row in rows]
        return tables.Table(["Galaxy", *self.names], rows, f"Covariances, in {_COVARIANCE_UNIT:g} mag². {MEANING}")


def write(folder: Path, result: Fitted) -> None:
    """Write a ladder's moduli and their covariance as ECSV, and the covariance as LaTeX. The report writes the rest."""
    if (moduli := HostModuli.of(result)) is None:
        return
    columns = {"host": np.array(moduli.names), "modulus": moduli.mean, "modulus_err": moduli.sd}
    covariances = {f"cov_{name}": row for name, row in zip(moduli.names, moduli.covariance, strict=True)}
    units = {"modulus": "mag", "modulus_err": "mag"} | dict.fromkeys(covariances, "mag2")
    header = {"description": MEANING} | ({"verdict": caveat} if (caveat := verdict.caveat(result.summary)) else {})
    (folder / f"{STEM}.ecsv").write_bytes(as_ecsv(columns | covariances, units, header))
    (folder / f"{STEM}-covariance.tex").write_text(latex.as_latex(moduli.covariance_table(), result.summary), "utf-8")
