"""Advice names a flag to a user of the command line, and an argument to a caller in Python."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_on_command_line = ContextVar("on_command_line", default=False)
_DICTIONARIES = {"column": "columns", "unit": "units", "covariance": "covariances", "stars": "stars", "truth": "truth"}
_DICTIONARIES |= {"faint-limit": "faint_limit", "metallicity": "metallicity", "reddening": "reddening"}
_DICTIONARIES |= {"supernova-column": "supernova_columns"}
_OF_THE_READER = (
    "column unit covariance wesenheit where exclude include population anchors encoding gaia-zero-point "
    "null table readme names magnitude band keep supernovae supernova-column"
)


@contextmanager
def command_line() -> Iterator[None]:
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def either(in_shell: str, in_python: str) -> str:
    return in_shell if _on_command_line.get() else in_python


def _literal(text: str) -> str:
    if re.fullmatch(r"\d+:\d+", text):
        return f"({text.replace(':', ', ')})"
    return text if re.fullmatch(r"-?[\d.]+", text) else json.dumps(text, ensure_ascii=False)


def option(flag: str, value: str | bool = "") -> str:
    """`option("column", "mW=mh")` is `--column mW=mh`, or `read_catalogue's columns={"mW": "mh"}`.

    A value of True stands for a flag that takes none.
    """
    argument = _DICTIONARIES.get(flag, flag.replace("-", "_"))
    owner = "read_catalogue's " if flag in _OF_THE_READER.split() else ""
    if value is True or not value:
        return either(f"--{flag}", f"{owner}{argument}={value}")
    key, _, entry = value.partition("=")
    literal = f"{{{_literal(key)}: {_literal(entry)}}}" if flag in _DICTIONARIES else _literal(value)
    quoted = f"'{value}'" if re.search(r"[\s!<>()|&;]", value) else value
    return either(f"--{flag} {quoted}", f"{owner}{argument}={literal}")


def command(words: str, **options: object) -> str:
    """For a page, whose reader may use the command line whatever made it."""
    return " ".join(["cepheid-sbi", words, *(f"--{name} {value}".strip() for name, value in options.items())])
