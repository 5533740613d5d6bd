"""A Wesenheit magnitude built from a table's bands."""

import re
from collections import defaultdict

import numpy as np

from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.cells import is_number, to_number
from cepheid_sbi.reading.tables.names import error_names, simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.support.errors import InputError
from simulator.support.spelling import option


def weights_of(raw: RawTable, recipe: str) -> dict[int, float]:
    """By column. A band that comes twice, as I does in I − 1.55 (V − I), has one weight, and so one error."""
    parts = [part.strip() for part in recipe.split(",")]
    if len(parts) not in (3, 4) or not is_number(parts[1]):
        raise InputError(
            f"{option('wesenheit')} takes BAND,COEFFICIENT,BLUE,RED or BAND,COEFFICIENT,COLOUR, not '{recipe}'."
        )
    weights: dict[int, float] = defaultdict(float)
    for band, weight in zip([parts[0], *parts[2:]], (1, -to_number(parts[1]), to_number(parts[1])), strict=False):
        weights[raw.find(band)] += weight
    return weights


def wesenheit(found: Columns, recipe: str) -> tuple[np.ndarray, np.ndarray]:
    """`H,0.386,V,I` is H − 0.386 (V − I), and `G,1.9,BP-RP` takes a colour column. Errors add in quadrature."""
    raw, weights, parts = found.raw, weights_of(found.raw, recipe), [part.strip() for part in recipe.split(",")]
    magnitude, variance = np.zeros((2, len(raw)))
    for column, weight in weights.items():
        name, is_colour = raw.names[column], len(parts) == 3 and column == raw.find(parts[2])
        values, errors = raw.measured(column)
        magnitude += weight * found.without_placeholders(column, "colour" if is_colour else "band", values)
        if is_colour and np.any(values == 0):
            mend = option("where", f"{name}!=0")
            raw.warnings.append(
                f"{name} is exactly 0 in {raw.listed(values == 0)}, which may stand for a blank. If so, add {mend}"
            )
        own = [i for i, other in enumerate(raw.names) if simplify(other) in error_names([name])]
        own = [i for i in own if raw.names[i].endswith(name) or raw.names[i].startswith(name)] if len(own) > 1 else own
        if len(own) == 1 and "mW_err" not in found.chosen:
            errors = found.without_placeholders(own[0], "error", raw.numbers(own[0]))
        variance += (weight * errors) ** 2
    found.origins["mW"] = f"{parts[0]} − {parts[1]} ({' − '.join(parts[2:])})"
    if "mW_err" in found.chosen or np.isnan(variance).all():
        return magnitude, found.numbers("mW_err")
    found.origins["mW_err"] = "the bands' errors, taken as independent"
    return magnitude, np.sqrt(variance)


def band_of(found: Columns, recipe: str | None) -> str:
    """From the name of the recipe's first band, or of a column such as W_G. Empty if that does not say."""
    name = simplify(recipe.split(",")[0] if recipe else found.origins.get("mW", ""))
    name = re.sub("phot|mean|mag|average|int|avg", "", name)
    if not recipe:
        name = name.removeprefix("m").replace("w", "", 1)
    return {"f160w": "H", "f814w": "I", "ks": "Ks"}.get(name, name.upper() if name in list("bvrijhkg") else "")
