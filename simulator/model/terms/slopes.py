"""Terms that change the period slope: a break at a fixed period, and a dependence on metallicity."""

import math

from simulator.model.sections import Quantity, Setting, about
from simulator.model.terms.term import StarColumns, Term
from simulator.physics import Number


class SlopeBreak(Term):
    """A broken slope. M_W and b_W hold at the pivot; on the far side of the break the slope is b_W + b_W_break."""

    change: Setting = about("change of slope on the side of the break away from the pivot [mag/dex]")
    period: float = about("period of the break [days]", 10.0, gt=0)

    @property
    def kinks(self) -> dict[str, float]:
        return {"from_pivot": math.log10(self.period) - self._pivot}

    def coefficients(self) -> dict[str, Quantity]:
        return {"b_W_break": Quantity(self.change, "mag/dex")}

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        kink = self.kinks["from_pivot"]
        beyond = stars["from_pivot"] - kink
        is_beyond = beyond > 0 if kink >= 0 else beyond < 0
        return {"b_W_break": beyond * is_beyond}

    def equation_text(self) -> dict[str, str]:
        return {"b_W_break": f"{'max' if self.kinks['from_pivot'] >= 0 else 'min'}(0, log(P / {self.period:g} d))"}


class MetallicitySlope(Term):
    """A period slope that depends on metallicity, as b_W + b_W_OH × [O/H]."""

    coefficient: Setting = about("the change of the slope with [O/H] [mag/dex²]")

    def coefficients(self) -> dict[str, Quantity]:
        return {"b_W_OH": Quantity(self.coefficient, "mag/dex²")}

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        return {"b_W_OH": stars["from_pivot"] * stars["OH"]}

    def equation_text(self) -> dict[str, str]:
        return {"b_W_OH": "from_pivot OH"}
