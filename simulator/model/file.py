"""Models to and from TOML, and the presets."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from simulator.model.description import Model, build_model, overlay
from simulator.model.priors import Prior, Section
from simulator.model.sections import Cut, ErrorLaw, SkyBox
from simulator.support.errors import InputError, check_format, suggest

FORMAT = 1
_PRESETS = Path(__file__).with_name("presets")
_INLINE = (Prior, Cut, ErrorLaw, SkyBox)


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_model(source: str | Path | Mapping[str, Any] | Model = "baseline", *, as_published: bool = False) -> Model:
    """A model from a preset's name, a TOML file, or a dict laid out like one."""
    if isinstance(source, Model):
        model = source
    elif isinstance(source, Mapping):
        model = build_model(_extended(dict(source), "The model", Path(), ()))
    else:
        model = build_model(_read(_locate(source, Path()), ()), str(source))
    return model.replace({"as_published": True}) if as_published else model


def _locate(source: str | Path, folder: Path) -> Path:
    if source in preset_names():
        return _PRESETS / f"{source}.toml"
    if (folder / source).is_file():
        return (folder / source).resolve()
    if str(source).endswith(".toml"):
        raise InputError(f"The model file {folder / source} does not exist.")
    raise InputError(f"'{source}' is neither a preset nor a file. {suggest(str(source), preset_names())}")


def _read(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    if path in children:
        raise InputError(f"{path} extends itself, directly or through another file.")
    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None
    return _extended(tables, str(path), path.parent, (*children, path))


def _extended(tables: dict[str, Any], source: str, folder: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    check_format(source, tables.pop("format", FORMAT), FORMAT)
    known = ["extends", "format", *(key for key in Model.model_fields if key != "functions")]
    for key in tables:
        if key not in known:
            raise InputError(f"{source}: unknown key '{key}'. {suggest(key, known)}")
    parent = tables.pop("extends", None)
    return tables if parent is None else overlay(_read(_locate(str(parent), folder), children), tables)


def to_toml(model: Model, comments: Mapping[str, str] | None = None) -> str:
    """The whole model as commented TOML. `comments` replaces the comment on the keys that it names."""
    return "\n".join([f"format = {FORMAT}", *_table(model, (), comments or {})]) + "\n"


def _table(node: Section | dict[str, Any], path: tuple[str, ...], comments: Mapping[str, str]) -> Iterator[str]:
    fields = type(node).model_fields if isinstance(node, Section) else {}
    entries = {key: value for key, value in dict(node).items() if value not in (None, ())}
    if not path:
        del entries["functions"]
    tables = {k: v for k, v in entries.items() if isinstance(v, Section | dict) and not isinstance(v, _INLINE)}
    if path and (len(entries) > len(tables) or not entries):
        yield f"\n[{'.'.join(map(_key, path))}]"
    for key, value in entries.items():
        comment = comments.get(".".join((*path, key)), fields[key].description if key in fields else None)
        if key not in tables:
            yield f"{_key(key)} = {_value(value)}" + (f"  # {comment}" if comment else "")
    for key, value in tables.items():
        if value != {} or key not in fields:
            yield from _table(value, (*path, key), comments)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, Section):
        fields = type(value).model_fields
        pairs = (f"{key} = {_value(item)}" for key, item in value if item != fields[key].default)
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
