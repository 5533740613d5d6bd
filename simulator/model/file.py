"""Reading and writing models and candles as TOML, and the preset models."""

import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from itertools import accumulate
from pathlib import Path

from pydantic import ValidationError

from simulator.model import candles
from simulator.model.candles import Candle
from simulator.model.description import MAX_DEPTH, Model, Tables, as_input_error, build_model, check_depth, overlay
from simulator.model.populations import CutTable, ErrorLaw, SkyBox
from simulator.model.priors import FileTable, Prior
from simulator.support.errors import InputError, check_format, suggest

FORMAT = 1
_PRESETS = Path(__file__).with_name("presets")
_INLINE = (Prior, CutTable, ErrorLaw, SkyBox)
# Printed only when set, so that a model with their defaults prints the same text, and resumes the same jobs.
_OMITTED_IF_DEFAULT = ("distance_density", "misfit", "conditional", "candle", "first_overtones")
_MAX_BYTES = 256_000
_STRINGS_AND_COMMENTS = re.compile(
    r""" "{3}.*?(?:"{3}|\Z) | '{3}.*?(?:'{3}|\Z) | "(?:\\.|[^"\\\n])*"? | '[^'\n]*'? | \#[^\n]* """, re.S | re.X
)

ModelLike = str | Path | Tables | Model


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_model(source: ModelLike = "baseline", *, as_published: bool = False) -> Model:
    """Load a model.

    Parameters
    ----------
    source : str, path, dict or Model, default "baseline"
        A preset's name, a TOML file or its text, or a dict laid out like one.
    as_published : bool, default False
        Use the paper's median errors, and its pivot offset for the anchors.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If there is no such preset or file, or a key is unknown or out of range.

    Examples
    --------
    >>> model = cs.load_model({"extends": "mw", "relation": {"Z_W": -0.2}})
    >>> "Z_W" in model.parameters
    False
    """
    if isinstance(source, Model):
        model = source
    elif isinstance(source, Mapping):
        check_depth(source, "The model")
        model = build_model(_resolve_extends(source, "The model", Path(), ()))
    elif isinstance(source, str) and "\n" in source:
        model = build_model(_resolve_extends(_parse_toml(source, "The model's text"), "The model's text", Path(), ()))
    else:
        model = build_model(_read_model_file(_locate(source, Path()), ()), str(source))
    return model.replace({"as_published": True}) if as_published else model


def load_candle(source: str | Path, folder: Path = Path()) -> Candle:
    """Load a built-in candle by name, or a user's candle file."""
    if source in candles.FILES:
        return candles.built_in(str(source))
    if not os.path.isfile(path := folder / source):
        raise InputError(f"'{source}' is neither a candle nor a file. {suggest(str(source), candles.FILES)}")
    tables = dict(_read_toml(path))
    check_format(str(path), tables.pop("format", candles.FORMAT), candles.FORMAT)
    try:
        return Candle.model_validate(tables)
    except ValidationError as error:
        raise as_input_error(error, str(path)) from None


def _locate(source: str | Path, folder: Path) -> Path:
    if source in preset_names():
        return _PRESETS / f"{source}.toml"
    if os.path.isfile(folder / source):  # unlike Path.is_file, this accepts a name of any length
        return (folder / source).resolve()
    if str(source).endswith(".toml"):
        raise InputError(f"The model file {folder / source} does not exist.")
    raise InputError(f"'{source}' is neither a preset nor a file. {suggest(str(source), preset_names())}")


def _parse_toml(text: str, source: str) -> Tables:
    """Parse TOML, checking its size and depth first: the parser recurses on brackets and is quadratic in key parts."""
    if len(text) > _MAX_BYTES:
        raise InputError(f"{source} is larger than {_MAX_BYTES // 1000} kB, the limit for a model file. Is it one?")
    bare = _STRINGS_AND_COMMENTS.sub("x", text)
    brackets = accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dots = (key.count(".") for key in re.split(r"[=,\n]", bare))
    if max(*brackets, *dots, 0) > MAX_DEPTH:
        raise InputError(f"{source} nests tables or lists more than {MAX_DEPTH} deep. A model needs no more than 6.")
    try:
        tables = tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{source} is not valid TOML in UTF-8: {error}") from None
    check_depth(tables, source)
    return tables


def _read_toml(path: Path) -> Tables:
    try:
        with path.open(encoding="utf-8-sig") as file:
            text = file.read(_MAX_BYTES + 1)
    except UnicodeError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None
    return _parse_toml(text, str(path))


def _read_model_file(path: Path, children: tuple[Path, ...]) -> Tables:
    """Return a file's tables, merged over any that it extends. `children` are the files that extend this one."""
    if path in children:
        raise InputError(f"{path} extends itself, directly or through another file.")
    if len(children) > MAX_DEPTH:
        raise InputError(f"{children[0]} extends a chain of more than {MAX_DEPTH} files. Merge some of them.")
    return _resolve_extends(_read_toml(path), str(path), path.parent, (*children, path))


def model_file_chain(source: str) -> list[Path]:
    """Return the paths of a model file and of every file that it extends."""
    files = [_locate(source, Path())]
    while len(files) <= MAX_DEPTH and (parent := _read_toml(files[-1]).get("extends")):
        files.append(_locate(str(parent), files[-1].parent))
    return files


def _resolve_extends(given: Tables, source: str, folder: Path, children: tuple[Path, ...]) -> Tables:
    """Check the top-level keys, load a named candle, and merge the tables over the model named by `extends`."""
    tables = dict(given)
    check_format(source, tables.pop("format", FORMAT), FORMAT)
    known = ["extends", "format", *(key for key in Model.model_fields if key != "functions")]
    for key in tables:
        if key not in known:
            raise InputError(f"{source}: unknown key '{key}'. {suggest(key, known)}")
    if isinstance(candle := tables.get("candle"), str):  # stored in full, so that a result needs no other file
        tables["candle"] = load_candle(candle, folder).model_dump(exclude_none=True)
    parent = tables.pop("extends", None)
    if parent is None:
        return tables
    merged = overlay(_read_model_file(_locate(str(parent), folder), children), tables)
    return merged | {"candle": tables["candle"]} if isinstance(candle, str) else merged


def to_toml(model: Model, comments: Mapping[str, str] | None = None) -> str:
    """Return the whole model as commented TOML. `comments` overrides the comments of the dotted keys that it names."""
    lines = _table_lines(model, (), comments or {}, model.candle.metallicity.label)
    return "\n".join([f"format = {FORMAT}", *lines]) + "\n"


def _table_lines(
    node: FileTable | Tables, path: tuple[str, ...], comments: Mapping[str, str], metallicity: str
) -> Iterator[str]:
    """Yield the TOML lines of a table and its subtables. `metallicity` replaces "[O/H]" in the comments."""
    fields = type(node).model_fields if isinstance(node, FileTable) else {}
    entries = {key: value for key, value in dict(node).items() if value not in (None, ())}
    if not path:
        del entries["functions"]
    if isinstance(node, Model) and not node.has_stars:  # the keys for stars would only distract
        entries = {key: value for key, value in entries.items() if not _is_default(node, key)}
    for key in (key for key in _OMITTED_IF_DEFAULT if key in fields and key in entries and key not in comments):
        if entries[key] == fields[key].default:
            del entries[key]
    tables = {k: v for k, v in entries.items() if isinstance(v, FileTable | dict) and not isinstance(v, _INLINE)}
    if path and (len(entries) > len(tables) or not entries):
        yield f"\n[{'.'.join(map(_key, path))}]"
    for key, value in entries.items():
        comment = comments.get(".".join((*path, key)), fields[key].description if key in fields else None)
        if comment and "candle" not in path:
            comment = comment.replace("[O/H]", metallicity)
        if key not in tables:
            yield f"{_key(key)} = {_value(value)}" + (f"  # {comment}" if comment else "")
    for key, value in tables.items():
        if value != {} or key not in fields:
            yield from _table_lines(value, (*path, key), comments, metallicity)


def _is_default(table: FileTable, key: str) -> bool:
    return bool(getattr(table, key) == type(table).model_fields[key].get_default(call_default_factory=True))


def as_dotted_keys(changes: Tables) -> list[str]:
    """Return changes to a model's tables as lines of TOML, for a file that `extends` that model."""
    return [f"{_key(table)}.{_key(key)} = {_value(new)}" for table in changes for key, new in changes[table].items()]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object) -> str:
    if isinstance(value, FileTable):
        fields = type(value).model_fields
        pairs = (f"{key} = {_value(item)}" for key, item in value if item != fields[key].default)
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
