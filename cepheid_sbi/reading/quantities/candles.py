"""The candle of a table: as the user says, or else by its types, or else by its periods."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.quantities import types
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.quantities.spellings import FUNDAMENTAL, UNKNOWN, naming, others_than
from simulator.catalogue import Catalogue, candle_of
from simulator.model.candles import CEPHEID, FILES, Candle, built_in
from simulator.support.coded_text import Code, CodedText
from simulator.support.errors import InputError
from simulator.support.spelling import either, option

_NEARLY_ALL = 0.9
# Fewer stars of another candle are strays, which are left out and counted.
_FEWEST_FOR_A_QUESTION = 10
_SHARE_FOR_A_QUESTION = 0.1
_SHARE_BY_PERIOD = 1 / 3  # the Cepheids' own overtones reach into the periods of RR Lyrae


def flag_for(candle: Candle) -> str:
    return option("candle", next((key for key in FILES if built_in(key).name == candle.name), "FILE"))


def has_usual_period(logP: np.ndarray, candle: Candle) -> np.ndarray:
    shortest, longest = np.log10(candle.periods)
    return np.asarray((shortest <= logP) & (logP <= longest))


def _is_named(cells: np.ndarray, candle: Candle) -> np.ndarray:
    return np.isin(cells, naming(set(cells.tolist()), candle))


def told_from(found: Columns, logP: np.ndarray) -> Candle | None:
    """None for Cepheids, which is what any table that has some is read as."""
    columns = [found.raw.text(column) for column in types.label_columns(found, CEPHEID)]
    if any(_is_named(cells, CEPHEID).any() for cells in columns):
        return None
    periods = logP[~np.isnan(logP)]
    for candle in others_than(CEPHEID):
        if any(_is_named(cells, candle).mean() > 0.5 and not types.has_bare_modes(cells) for cells in columns):
            found.raw.notes.append(f"By their types, these stars are {candle.name}.")
            return candle
        if len(periods) and has_usual_period(periods, candle).mean() >= _NEARLY_ALL and types.may_be_fundamental(found):
            found.raw.warnings.append(
                f"By their periods, these stars are taken as {candle.name}. Say so with {flag_for(candle)}, or else "
                f"give {flag_for(CEPHEID)}"
            )
            return candle
    return None


def warn_of_hidden_overtones(found: Columns, candle: Candle, modes: np.ndarray | None) -> None:
    """Cepheids are spared this, since their tables are usually of one mode. The model check looks in any case."""
    if candle.first_overtone and not candle.is_cepheid and not found.raw.header and modes is None:
        warning = (
            "No star's mode is given, so overtones may be hidden among them, which would flatten the slope. Give "
            f"{option('column', 'mode=NAME')}, or confirm that there is none with {option('column', 'mode=F')}"
        )
        found.raw.warnings.append(CodedText.of(Code.UNKNOWN_MODES, warning))


def refuse_several(catalogue: Catalogue) -> None:
    """For a proposal, which must know whose it is."""
    if catalogue._candle or catalogue.truth:
        return
    modes = catalogue.columns.get("mode", np.full(len(catalogue), UNKNOWN))
    taken = np.isin(modes, (FUNDAMENTAL, UNKNOWN))
    for other in others_than(CEPHEID):
        by_type = int(_is_named(modes, other).sum())
        by_period = int(has_usual_period(catalogue["logP"][taken], other).sum())
        share = by_type / len(catalogue)
        if share >= 0.5 or (by_type >= _FEWEST_FOR_A_QUESTION and share >= _SHARE_FOR_A_QUESTION):
            evidence = f"{by_type} of the {len(catalogue)} stars are {other.name} by their types"
        elif by_period >= max(_FEWEST_FOR_A_QUESTION, _SHARE_BY_PERIOD * taken.sum()):
            evidence = f"{by_period} of the {len(catalogue)} stars have the periods of {other.name}"
        else:
            continue
        raise InputError(
            f"Which candle is the model for? {evidence}, and one relation cannot describe two. Say {flag_for(CEPHEID)} "
            f"or {flag_for(other)}, and leave out any untyped stars of the other with {option('where')}"
        )


def as_stars_of(catalogue: Catalogue, candle: Candle, holder: str) -> Catalogue:
    """With its metallicities counted from this candle's pivot. `holder` is what has the candle."""
    own = candle_of(catalogue)
    if own == candle:
        return catalogue
    if own.name != candle.name:
        propose = either("`cepheid-sbi model --from DATA`", "propose_model")
        raise InputError(
            f"The stars were read as the candle {own.name}, and {holder} is for {candle.name}. If they are of that "
            f"kind, read them with {flag_for(candle)}. If not, write a model for them with {propose}."
        )
    OH = catalogue["OH"] + (candle.metallicity.OH_minus_FeH - own.metallicity.OH_minus_FeH)
    return replace(catalogue, columns={**catalogue.columns, "OH": OH}, _candle=candle)
