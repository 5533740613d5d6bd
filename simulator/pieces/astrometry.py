"""A catalogue's parallax in mas: ϖ ~ N(1/d − δ + s(Ω), f_ϖ² σ_ϖ²), with the offset δ and the sky's pattern s."""

from simulator.catalogue import Stars
from simulator.physics import MAS_PER_MICROARCSEC, Array, Values

SKY_AMPLITUDES = "sky amplitudes"  # among the values: one standard normal for each pattern on the sky


def expected_parallax(values: Values, true_parallax: Array) -> Array:
    """1/d − δ, which is the mean over the sky's patterns."""
    return true_parallax - values["parallax_offset"] * MAS_PER_MICROARCSEC


def corrected_parallax(values: Values, stars: Stars) -> Array:
    """ϖ + δ − s(Ω), the estimate of 1/d. The stars' "sky_modes", if they have them, are (modes, stars)."""
    corrected = stars["parallax"] - expected_parallax(values, 0.0)
    if "sky_modes" in stars:
        corrected = corrected - (values[SKY_AMPLITUDES][:, None] * stars["sky_modes"]).sum(axis=0)
    return corrected


def parallax_error(values: Values, stars: Stars) -> Array:
    """f_ϖ σ_ϖ, with any variance that the sky's modes leave out added in quadrature."""
    error = stars["parallax_err"] * values["f_parallax"]
    return (error**2 + stars["sky_variance"]) ** 0.5 if "sky_variance" in stars else error
