"""A reader of LaTeX tables, which converts them to tab-separated text."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from cepheid_sbi.reading.tables.delimited import NoHeader, read_delimited
from cepheid_sbi.reading.tables.raw import RawTable
from cepheid_sbi.reading.tables.several import joined
from simulator.support.errors import InputError

_GROUP = (
    r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]{0,200}+\}){0,200}+\}){0,2000}+)\}"  # braces, with up to two more levels inside
)
_RULES = re.compile(
    r"\\(?:top|mid|bottom)rule|\\hline|\\tableline|\\ph[nsd]|\\end(?:first)?head|\\end(?:last)?foot|(?<!\\)\$"
    rf"|\\(?:noalign|cline|label|caption|phantom|[vh]space\*?|cmidrule(?:\(\w*\))?){_GROUP}|\\addlinespace(?:\[\w*\])?"
)
_OPENING = re.compile(
    rf"\\startdata|\\begin\{{(?:tabular[x*]?|longtable\*?|supertabular)\}}(?:\[\w*\])?(?:{_GROUP}){{0,2}}"
)
_CONTINUED = re.compile(r"continued|cont(?:'?d|\.)|\\addtocounter\{table\}\{-1\}|\\contcaption", re.IGNORECASE)
_MAX_BLOCKS = 200


def is_latex(text: str) -> bool:
    return _OPENING.search(text) is not None


def _blocks(text: str) -> Iterator[tuple[str, str]]:
    """Yield the rows of each LaTeX table, with the text that precedes the table."""
    end = 0
    for _ in range(_MAX_BLOCKS):
        if not (opening := _OPENING.search(text, end)):
            return
        preamble = text[end : opening.start()]
        is_deluxe = opening[0] == r"\startdata"
        end = stop if (stop := text.find(r"\enddata" if is_deluxe else r"\end{", opening.end())) >= 0 else len(text)
        head = preamble.partition(r"\tablehead")[2].strip()[1:].rpartition("}")[0] + "\\\\" if is_deluxe else ""
        yield head + text[opening.end() : end], preamble
    if _OPENING.search(text, end):
        raise InputError(f"The LaTeX file has more than {_MAX_BLOCKS} tables. Keep only the one that is needed.")


def _tab_separated(block: str) -> str:
    block = re.sub(rf"\\(?:tablenotemark|tablefootmark|textsuperscript|tnote){_GROUP}", r"^{\1}", _RULES.sub("", block))
    block = re.sub(rf"\\multicolumn\{{(\d\d?)\}}{_GROUP}{_GROUP}", lambda m: m[3] + "&" * (int(m[1]) - 1), block)
    block = re.sub(rf"\\(?:colhead|object){_GROUP}", r"\1", block)
    block = re.sub(r"\\(?:textbf|textit|mathrm|text|rm)\{([^{}]*)\}", r"\1", block).replace("~", " ")
    lines = re.split(r"\\\\\*?(?:\s?\[\s?-?[\d.]*\s?(?:pt|ex|em|mm|cm|in)\])?|\\tabularnewline|\\cr\b", block)
    rows = (re.split(r"(?<!\\)&", " ".join(line.split())) for line in lines)
    return "\n".join(re.sub(r"\\([&%_#$])", r"\1", "\t".join(row)) for row in rows)


def read_latex(text: str, source: str, names: Sequence[str]) -> list[RawTable]:
    """Read the tables of a LaTeX file. A table marked as continued, or with no header, joins the previous one."""
    tables: list[RawTable] = []
    blocks = list(_blocks(re.sub(r"(?<!\\)%.*", "", text)))
    for block, preamble in blocks:
        rows = _tab_separated(block)
        continues = bool(_CONTINUED.search(preamble))
        if len(blocks) > 1 and not re.search(r"\d[^\t\n]{0,40}\t[^\n]{0,400}\d", rows):
            continue  # a table of text, without measurements
        try:
            raw = read_delimited(rows, source, names, "\t")
        except NoHeader:
            if not tables:
                raise
            raw = read_delimited(rows, source, tables[-1].names, "\t")
            continues = True
        raw.names = [re.sub(r"\^\{[a-g*]\}$", "", name) for name in raw.names]
        raw.place_word = "table line"
        raw.number = len(tables) + 1
        if continues and tables:
            with suppress(InputError):  # a table with different columns stays separate
                tables[-1] = joined([tables[-1], raw])
                continue
        tables.append(raw)
    return tables
