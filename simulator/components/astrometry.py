"""The measured parallax in mas: ϖ ~ N(1/d − δ + s(Ω), f_ϖ² σ_ϖ²), with offset δ and correlated sky error s."""

from dataclasses import dataclass

from simulator.catalogue import Stars
from simulator.components.line import Line
from simulator.model.terms.term import StarColumns, Term
from simulator.physics import MAS_PER_MICROARCSEC, Array, Number, Values, weighted_sum

SKY_AMPLITUDES = "sky amplitudes"  # key in `values` of the sky modes' amplitudes, each a standard normal


@dataclass(frozen=True)
class ParallaxOffset:
    """The parallax offset δ = Σ coefficient × column, in µas: a constant plus any further terms."""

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
        """Return the expected measured parallax 1/d − δ in mas, averaged over the correlated sky errors."""
        return true_parallax - weighted_sum(self.columns(stars), values) * MAS_PER_MICROARCSEC

    def corrected(self, values: Values, stars: Stars) -> Array:
        """Return ϖ + δ − s(Ω), the estimate of 1/d in mas. The optional column "sky_modes" is (modes, stars)."""
        corrected = stars["parallax"] - self.expected(values, stars, 0.0)
        if "sky_modes" in stars:
            corrected = corrected - (values[SKY_AMPLITUDES][:, None] * stars["sky_modes"]).sum(axis=0)
        return corrected


def parallax_error(values: Values, stars: Stars) -> Array:
    """Return the parallax error f_ϖ σ_ϖ in mas, adding in quadrature any sky error that the modes leave out."""
    error = stars["parallax_err"] * values["f_parallax"]
    return (error**2 + stars["sky_variance"]) ** 0.5 if "sky_variance" in stars else error
