"""Formatting of options in messages: as flags on the command line, and as arguments in Python."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_on_command_line = ContextVar("on_command_line", default=False)
_DICT_FLAGS = {"column": "columns", "unit": "units", "covariance": "covariances", "stars": "stars", "truth": "truth"}
_DICT_FLAGS |= {"faint-limit": "faint_limit", "metallicity": "metallicity", "reddening": "reddening"}
_DICT_FLAGS |= {"supernova-column": "supernova_columns", "moduli-column": "moduli_columns", "indicator": "indicators"}
_READER_FLAGS = (
    "column unit covariance wesenheit where exclude include population anchors encoding gaia-zero-point "
    "null table readme names magnitude band bands computed keep supernovae supernova-column indicator moduli "
    "moduli-column groups"
)


@contextmanager
def command_line() -> Iterator[None]:
    """Format options as command-line flags within this context."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def either(in_shell: str, in_python: str) -> str:
    """Return the wording for the interface in use: the command line or Python."""
    return in_shell if _on_command_line.get() else in_python


def _literal(text: str) -> str:
    """Return an option's value as a Python literal. A range such as `1:5` becomes a tuple."""
    if re.fullmatch(r"\d+:\d+", text):
        return f"({text.replace(':', ', ')})"
    return text if re.fullmatch(r"-?[\d.]+", text) else json.dumps(text, ensure_ascii=False)


def option(flag: str, value: str | bool = "") -> str:
    """Format an option for the interface in use.

    `option("column", "mW=mh")` is `--column mW=mh`, or `read_catalogue's columns={"mW": "mh"}`.
    A value of True stands for a flag that takes no value.
    """
    argument = _DICT_FLAGS.get(flag, flag.replace("-", "_"))
    owner = "read_catalogue's " if flag in _READER_FLAGS.split() else ""
    if value is True or not value:
        return either(f"--{flag}", f"{owner}{argument}={value}")
    key, _, entry = value.partition("=")
    literal = f"{{{_literal(key)}: {_literal(entry)}}}" if flag in _DICT_FLAGS else _literal(value)
    quoted = f"'{value}'" if re.search(r"[\s!<>()|&;]", value) else value
    return either(f"--{flag} {quoted}", f"{owner}{argument}={literal}")


def command(words: str, **options: object) -> str:
    """Format a shell command for a report, whose reader may use the command line even if Python made the report."""
    return " ".join(["cepheid-sbi", words, *(f"--{name} {value}".strip() for name, value in options.items())])
