"""Goodness-of-fit tests of the ladder's upper rungs, on residuals that are Gaussian or have been made so."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, ndtr

from simulator.catalogue import tables_of
from simulator.measurements import GROUPS, MODULI, SUPERNOVAE
from simulator.model.description import Model
from simulator.model.supernovae import LightCurveModel
from simulator.systems.equations import supernovae_of
from simulator.systems.fitted import FittedLadder
from simulator.systems.indicators import STARS, ladder_section
from simulator.systems.reduction import reduction_of
from validation.of_fits.ladder.light_curves import trend_columns

CEPHEIDS = "the ladder's Cepheids"
FLOW = "the Hubble flow"
RAW_SUPERNOVAE = "the supernovae"
_MIN_UNABSORBED = 1e-6  # a trend is dropped if the fitted terms leave a smaller fraction of its information


class LadderResiduals:
    """The residuals of a least-squares fit to the upper rungs alone.

    `scores` are the residuals in σ, and `names` names the object of each.
    """

    def __init__(self, model: Model, fitted: FittedLadder) -> None:
        self.labels = {key: table.label for key, table in ladder_section(model).indicators.items()}
        self.light_curves = ladder_section(model).light_curves
        self.fitted = fitted
        self.systems = systems = fitted.systems
        self.reduction = reduction_of(systems, False)
        self.residuals = self.reduction.residuals(fitted.magnitudes)
        self.weighted = systems.solve(self.residuals[:, None])[:, 0]
        self.scores = self.residuals / np.sqrt(systems.variance)
        tables = tables_of(fitted.catalogue)
        self.names = np.concatenate([fitted.catalogue["name"], *(tables[key]["name"] for key in self.labels)])

    def _test_trend(self, *columns: np.ndarray) -> float:
        """Return the p-value of the decrease in χ² that adding these columns to the fit would give."""
        added = np.column_stack(columns).astype(float)
        weighted = self.systems.solve(added)
        projected = self.reduction.residuals(added.T) @ weighted
        information, axes = np.linalg.eigh((projected + projected.T) / 2)
        is_new = information > _MIN_UNABSORBED * np.max(np.sum(added * weighted, axis=0))
        delta_chi_squared = np.sum((self.residuals @ weighted @ axes[:, is_new]) ** 2 / information[is_new])
        return float(chdtrc(is_new.sum(), delta_chi_squared)) if is_new.any() else 1.0

    def _test_scatter(self, rows: np.ndarray, fitted: int) -> float:
        """Return the p-value of the χ² of `rows`, to which `fitted` parameters were fitted."""
        return float(chdtrc(max(rows.sum() - fitted, 1), max(self.residuals[rows] @ self.weighted[rows], 0)))

    def _test_tails(self, rows: np.ndarray) -> float:
        """Return the Bonferroni-corrected p-value of the largest residual among `rows`."""
        return float(min(2 * rows.sum() * ndtr(-np.abs(self.scores[rows]).max()), 1))

    def _tests_of_stars(self, by_galaxy: list[np.ndarray]) -> Iterator[tuple[str, float]]:
        systems = self.systems
        is_cepheid = systems.indicator == STARS
        from_pivot, OH = (systems.columns[:, systems.names.index(name)] for name in ("b_W", "Z_W"))
        yield "scatter", self._test_scatter(is_cepheid, len(np.unique(systems.system[is_cepheid])))
        yield "tails", self._test_tails(is_cepheid)
        yield "period", self._test_trend(np.maximum(from_pivot, 0), from_pivot**2)
        yield "metallicity", self._test_trend(OH**2, OH * from_pivot)
        # About each galaxy's own mean period, a slope cannot absorb a conflict between its indicators.
        weights = [member * is_cepheid / systems.variance for member in by_galaxy if np.any(member & is_cepheid)]
        yield "slopes", self._test_trend(*((from_pivot - np.average(from_pivot, weights=w)) * (w > 0) for w in weights))

    def _tests_of_standardisation(self, table: LightCurveModel) -> Iterator[tuple[str, float]]:
        for name, columns in trend_columns(table, supernovae_of(self.fitted.catalogue)):
            of_all_rows = np.zeros((len(columns), len(self.residuals)))
            of_all_rows[:, self.systems.slices[SUPERNOVAE]] = columns
            yield name, self._test_trend(*of_all_rows)

    def p_values(self) -> Iterator[tuple[str, str, float]]:
        """Yield the rung, the name and the p-value of each test."""
        systems = self.systems
        by_galaxy = [systems.system == name for name in np.unique(systems.system[~systems.in_flow])]
        if len(self.fitted.catalogue):
            yield from ((CEPHEIDS, *test) for test in self._tests_of_stars(by_galaxy))
        # The fitted magnitudes are independent of the residuals, unlike the measured magnitudes.
        fitted = self.fitted.magnitudes - self.residuals + systems.constant * ~systems.in_flow
        for key, label in self.labels.items():
            if key == SUPERNOVAE and self.light_curves:
                if self.light_curves.functions:  # the residuals allow for no rule or effect
                    continue
                yield from ((RAW_SUPERNOVAE, *test) for test in self._tests_of_standardisation(self.light_curves))
            if (rows := (systems.indicator == key) & ~systems.in_flow).any():
                part = f"the hosts' {label}"
                # A galaxy's published moduli may disagree with each other, so each row gets a shift of its own.
                parts = np.flatnonzero(rows)[:, None] == np.arange(len(rows)) if key == MODULI else by_galaxy
                yield part, "scatter", self._test_trend(*(rows & member for member in parts))
                yield part, "tails", self._test_tails(rows)
                if key != GROUPS:
                    yield part, "distance", self._test_trend((fitted - fitted[rows].mean()) * rows)
            if (rows := (systems.indicator == key) & systems.in_flow).any():
                part = FLOW if key == SUPERNOVAE else f"{FLOW}'s {label}"
                yield part, "scatter", self._test_scatter(rows, 1)
                yield part, "tails", self._test_tails(rows)
                yield part, "distance", self._test_trend((systems.constant - systems.constant[rows].mean()) * rows)
