"""Determines a table's standard candle: from the user's choice, or else the stars' types, or else their periods."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.quantities import types
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.quantities.spellings import FUNDAMENTAL, UNKNOWN, labels_specific_to, other_candles
from simulator.catalogue import Catalogue, candle_of
from simulator.model.candles import CEPHEID, FILES, Candle, built_in
from simulator.support.coded_text import Code, CodedText
from simulator.support.errors import InputError
from simulator.support.spelling import either, option

_NEARLY_ALL = 0.9
# Below these limits, stars of another candle are contaminants, which are left out and counted.
_FEWEST_FOR_A_MIXTURE = 10
_SHARE_BY_TYPE = 0.1
_SHARE_BY_PERIOD = 1 / 3  # the Cepheids' own overtones reach into the periods of RR Lyrae


def flag_for(candle: Candle) -> str:
    """Return the option that selects `candle`, for use in a message."""
    return option("candle", next((key for key in FILES if built_in(key).name == candle.name), "FILE"))


def has_usual_period(logP: np.ndarray, candle: Candle) -> np.ndarray:
    shortest, longest = np.log10(candle.periods)
    return np.asarray((shortest <= logP) & (logP <= longest))


def _is_named(cells: np.ndarray, candle: Candle) -> np.ndarray:
    """Mark the cells whose label is specific to `candle`."""
    return np.isin(cells, labels_specific_to(set(cells.tolist()), candle))


def infer_candle(reader: Columns, logP: np.ndarray) -> Candle | None:
    """Infer the candle from the stars' types or periods. None means Cepheids, as for any table that labels some."""
    columns = [reader.raw.text(column) for column in types.label_columns(reader, CEPHEID)]
    if any(_is_named(cells, CEPHEID).any() for cells in columns):
        return None
    periods = logP[~np.isnan(logP)]
    for candle in other_candles(CEPHEID):
        if any(_is_named(cells, candle).mean() > 0.5 and not types.has_bare_modes(cells) for cells in columns):
            reader.raw.notes.append(f"By their types, these stars are {candle.name}.")
            return candle
        if (
            len(periods)
            and has_usual_period(periods, candle).mean() >= _NEARLY_ALL
            and types.may_be_fundamental(reader)
        ):
            reader.raw.warnings.append(
                f"By their periods, these stars are taken as {candle.name}. Say so with {flag_for(candle)}, or else "
                f"give {flag_for(CEPHEID)}"
            )
            return candle
    return None


def warn_of_hidden_overtones(reader: Columns, candle: Candle, modes: np.ndarray | None) -> None:
    """Warn if a table gives no modes, so that overtones may be hidden among its stars.

    Cepheids are exempt, since their tables are usually of one mode. The model check tests for overtones in any case.
    """
    if candle.first_overtone and not candle.is_cepheid and not reader.raw.header and modes is None:
        warning = (
            "No star's mode is given, so overtones may be hidden among them, which would flatten the slope. Give "
            f"{option('column', 'mode=NAME')}, or confirm that there is none with {option('column', 'mode=F')}"
        )
        reader.raw.warnings.append(CodedText.of(Code.UNKNOWN_MODES, warning))


def refuse_mixed_candles(catalogue: Catalogue) -> None:
    """Refuse a catalogue that seems to mix candles and states none, since a proposed model describes only one."""
    if catalogue._candle or catalogue.truth:
        return
    modes = catalogue.columns.get("mode", np.full(len(catalogue), UNKNOWN))
    is_fundamental = np.isin(modes, (FUNDAMENTAL, UNKNOWN))
    for other in other_candles(CEPHEID):
        by_type = int(_is_named(modes, other).sum())
        by_period = int(has_usual_period(catalogue["logP"][is_fundamental], other).sum())
        share = by_type / len(catalogue)
        if share >= 0.5 or (by_type >= _FEWEST_FOR_A_MIXTURE and share >= _SHARE_BY_TYPE):
            evidence = f"{by_type} of the {len(catalogue)} stars are {other.name} by their types"
        elif by_period >= max(_FEWEST_FOR_A_MIXTURE, _SHARE_BY_PERIOD * is_fundamental.sum()):
            evidence = f"{by_period} of the {len(catalogue)} stars have the periods of {other.name}"
        else:
            continue
        raise InputError(
            f"Which candle is the model for? {evidence}, and one relation cannot describe two. Say {flag_for(CEPHEID)} "
            f"or {flag_for(other)}, and leave out any untyped stars of the other with {option('where')}"
        )


def with_candle(catalogue: Catalogue, candle: Candle, holder: str) -> Catalogue:
    """Return the catalogue with metallicities relative to `candle`'s pivot, and refuse stars of another candle.

    `holder` names the owner of `candle` in the error, as in "the model".
    """
    current = candle_of(catalogue)
    if current == candle:
        return catalogue
    if current.name != candle.name:
        propose = either("`cepheid-sbi model --from DATA`", "propose_model")
        raise InputError(
            f"The stars were read as the candle {current.name}, and {holder} is for {candle.name}. If they are of that "
            f"kind, read them with {flag_for(candle)}. If not, write a model for them with {propose}."
        )
    OH = catalogue["OH"] + (candle.metallicity.OH_minus_FeH - current.metallicity.OH_minus_FeH)
    return replace(catalogue, columns={**catalogue.columns, "OH": OH}, _candle=candle)
