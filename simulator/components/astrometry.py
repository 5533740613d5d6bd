"""A catalogue's parallax in mas: ϖ ~ N(1/d − δ + s(Ω), f_ϖ² σ_ϖ²), with the offset δ and the sky's pattern s."""

from dataclasses import dataclass

from simulator.catalogue import Stars
from simulator.components.line import Line
from simulator.model.terms.term import StarColumns, Term
from simulator.physics import MAS_PER_MICROARCSEC, Array, Number, Values, weighted_sum

SKY_AMPLITUDES = "sky amplitudes"  # among the values: one standard normal for each pattern on the sky


@dataclass(frozen=True)
class ParallaxOffset:
    """δ = Σ coefficient × column, in µas: one offset for all, and any further terms."""

    terms: tuple[Term, ...]
    as_fundamental: Line
    constant: str = "parallax_offset"

    @property
    def coefficients(self) -> list[str]:
        return [self.constant, *(name for term in self.terms for name in term.coefficients())]

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        columns: dict[str, Number] = {self.constant: 1.0}
        for term in self.terms:
            columns |= term.columns({**stars, "from_pivot": self.as_fundamental.from_pivot(stars["logP"])})
        return columns

    def expected(self, values: Values, stars: StarColumns, true_parallax: Number) -> Array:
        """1/d − δ, which is the mean over the sky's patterns."""
        return true_parallax - weighted_sum(self.columns(stars), values) * MAS_PER_MICROARCSEC

    def corrected(self, values: Values, stars: Stars) -> Array:
        """ϖ + δ − s(Ω), the estimate of 1/d. The stars' "sky_modes", if they have them, are (modes, stars)."""
        corrected = stars["parallax"] - self.expected(values, stars, 0.0)
        if "sky_modes" in stars:
            corrected = corrected - (values[SKY_AMPLITUDES][:, None] * stars["sky_modes"]).sum(axis=0)
        return corrected


def parallax_error(values: Values, stars: Stars) -> Array:
    """f_ϖ σ_ϖ, with any variance that the sky's modes leave out added in quadrature."""
    error = stars["parallax_err"] * values["f_parallax"]
    return (error**2 + stars["sky_variance"]) ** 0.5 if "sky_variance" in stars else error
