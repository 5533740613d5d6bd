"""Warnings and notes that the program acts on. Each carries a code, so that no logic depends on its wording."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Self


class Code(StrEnum):
    """The identifier of a warning or note. The values are stored in catalogue files."""

    APPROXIMATE_LADDER = "approximate_ladder_covariance"
    APPROXIMATE_SUPERNOVAE = "approximate_supernova_covariance"
    UNKNOWN_MODES = "unknown_modes"
    NO_PARALLAXES = "no_parallaxes"


class CodedText(str):
    """A sentence for the user, with a code for the program."""

    code: Code

    @classmethod
    def of(cls, code: Code, text: str) -> Self:
        coded = cls(text)
        coded.code = code
        return coded


def code_of(text: str) -> Code | None:
    return text.code if isinstance(text, CodedText) else None


def has_code(texts: Iterable[str], code: Code) -> bool:
    return code in map(code_of, texts)
