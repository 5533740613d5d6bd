"""The results of Stiskalek et al. (2026), by the preset that reproduces each, and the tolerances for agreement."""

from collections.abc import Mapping

import numpy as np

from simulator.catalogue import Stars
from simulator.components.line import line_of
from simulator.model.candles import CEPHEID
from simulator.model.schema import SHARED
from validation.outcome import Json

CITATION = "Stiskalek, Riess, Desmond, Lavaux & Scolnic 2026, Forward-modelling Milky Way Cepheids"
SH0ES_RELATION = {"M_W": -5.894, "b_W": -3.299, "Z_W": -0.217}  # Riess et al. 2022
DISTANCE_RESIDUALS = {"C22": (0.004, 0.042), "C27": (0.025, 0.030)}  # mean and scatter about that relation [mag]

# The values are kept as printed, since the digits show the rounding. The columns are named in _COLUMNS.
_ROWS = {
    "baseline": "-5.909±0.022 -3.307±0.030 -0.22±0.08 -12.4±5.3 0.071±0.022 0.040±0.016",
    "mw": "-5.889±0.040 -3.269±0.064 -0.27±0.18 -9.9±6.1 0.071±0.022 0.043±0.016",
    "spiral": "-5.910±0.022 -3.307±0.030 -0.23±0.08 -12.8±5.3 0.070±0.022 0.040±0.015",
    "mw-shared-scatter": "-5.888±0.039 -3.262±0.064 -0.24±0.18 -8.5±6.4",
    "wide-offset": "-5.922±0.023 -3.315±0.031 -0.24±0.08 -17.2±6.0 0.068±0.022 0.040±0.015",
    "volume-no-selection-wide": "-5.982±0.023 -3.360±0.031 -0.33±0.09 -36.3±6.1 0.075±0.022 0.041±0.015",
    "volume-no-selection": "-5.954±0.021 -3.341±0.030 -0.28±0.08 -26.4±5.1 0.070±0.021 0.039±0.015",
    "mw-volume-no-selection": "-5.984±0.039 -3.408±0.065 -0.22±0.17 -30.1±6.2 0.075±0.021 0.037±0.015",
    "no-selection": "-5.938±0.021 -3.328±0.030 -0.26±0.08 -22.3±5.0 0.068±0.021 0.039±0.015",
    "mw-no-selection": "-5.950±0.039 -3.353±0.063 -0.23±0.17 -23.6±6.0 0.070±0.021 0.039±0.015",
    "mw-chi2": "-5.904±0.035 -3.277±0.066 -0.19±0.13 -14.0±6.3",
    "chi2": "-5.911±0.022 -3.309±0.030 -0.19±0.08 -15.3±5.3",
    "c22": "-5.865±0.026 -3.309±0.032 -0.08±0.11 -6±6",
    "c22-no-selection": "-5.905±0.027 -3.320±0.032 -0.19±0.12 -17±6",
    "c22-chi2": "-5.878±0.027 -3.313±0.032 -0.10±0.11 -11±6",
    "c27": "-5.916±0.024 -3.335±0.033 -0.15±0.09 2±9",
    "c27-no-selection": "-5.924±0.024 -3.336±0.033 -0.18±0.09 -4±9",
    "c27-chi2": "-5.912±0.024 -3.328±0.033 -0.13±0.09 2±9",
}
_COLUMNS = (*SHARED, "C22.sigma_int", "C27.sigma_int")
PUBLISHED = {preset: dict(zip(_COLUMNS, row.split(), strict=False)) for preset, row in _ROWS.items()}
# The following values come from the paper's text.
PUBLISHED["mw-shared-scatter"] |= {"sigma_int": "0.039±0.016", "f_parallax": "1.23±0.16"}
PUBLISHED["anchor-scatter"] = {
    "sigma_int_anchors": "0.070±0.010",
    "C22.sigma_int": "0.071±0.022",
    "C27.sigma_int": "0.041±0.015",
}
PUBLISHED["one-scatter"] = {"sigma_int": "0.063±0.009"}

MAX_WIDTH_ERROR = 0.12


def _allowed_shift(name: str, anchored: bool) -> float:
    """Return the tolerance on a mean, in σ. It is wider with anchors, whose covariance may be the approximate one."""
    if not anchored:
        return 0.2
    return {"b_W": 0.6, "Z_W": 0.6, "sigma_int_anchors": 0.5, "sigma_int": 0.5}.get(name, 0.3)


def against_paper(preset: str, ours: Mapping[str, Json], anchored: bool) -> dict[str, Json]:
    """Return our shift and width ratio for each published value, and whether both agree given the paper's rounding."""
    rows = {}
    for name, printed in PUBLISHED[preset].items():
        mean, sd = map(float, printed.split("±"))
        rounding = 0.5 * 10.0 ** -len(printed.split("±")[1].partition(".")[2])
        difference = ours[name]["mean"] - mean
        width = ours[name]["sd"]
        means_agree = abs(difference) <= _allowed_shift(name, anchored) * sd + rounding
        widths_agree = (1 - MAX_WIDTH_ERROR) * (sd - rounding) <= width <= (1 + MAX_WIDTH_ERROR) * (sd + rounding)
        rows[name] = {
            "published_mean": mean,
            "published_sd": sd,
            "published_text": printed.replace("±", " ± "),
            "mean": ours[name]["mean"],
            "sd": width,
        }
        rows[name] |= {
            "shift": difference / sd,
            "width_ratio": width / sd,
            "agrees": bool(means_agree and widths_agree),
        }
    return rows


def sh0es_modulus(stars: Stars) -> np.ndarray:
    """Return the stars' photometric distance moduli under the SH0ES relation, in mag."""
    return stars["mW"] - line_of(CEPHEID).at(SH0ES_RELATION, stars["logP"]) - SH0ES_RELATION["Z_W"] * stars["OH"]
