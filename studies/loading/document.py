"""Study files as text: presets, TOML with helpful errors, `--set` values, and dotted keys."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from chanest.errors import InputError, unknown_name
from chanest.text import PathLike, read_text

PRESETS = Path(__file__).parents[1] / "presets"
MAX_STUDY_BYTES = 2**20

Flat = dict[str, Any]

# Quoted text, or a bare name that is a whole value within a list or a table.
_NAME_OR_TEXT = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|(?<![^\s\[,=])[A-Za-z_][\w.:/-]*(?=\s*[\]},])""")

# Text in quotes and comments, or else what pasting leaves: odd spaces, invisible ones, and Markdown's fences.
_TEXT_OR_DEBRIS = re.compile(
    r"""(?P<text>(?s:"{3}.*?"{3}|'{3}.*?'{3})|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)"""
    r"|(?P<space>[\xa0\u2000-\u200a\u202f\u3000])|[\u200b\u2060\ufeff]|(?m:^[ \t]*```\w*)"
)

# What a line that TOML rejects may look like, and what to say about it.
_SLIPS = {
    r"[\u201c\u201d\u201e\u2018\u2019]": 'It has typographic quotes; use plain ones (").',
    r"[\u2212\u2013\u2014]": "It has a typographic dash; use a plain minus sign (-).",
    r"=\s*[-+]?\d+,\d+(e[-+]?\d+)?\s*$": "Write decimals with a point (0.5), and lists in brackets ([0, 5]).",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r'"[^"]*\\': "In a path, use forward slashes or single quotes.",
    r"(?i)^snr.db\s*=[^\"']*:": 'A range needs quotes, as in snr_db = "0:2:20".',
    r"=[\s\[]*-?[\d.]+:-?[\d.]+": "TOML has no ranges; list the values, as in [0, 5, 10].",
    r"=.*(?<![\w\"'])\.\d": "Write a digit before the decimal point (0.5).",
    r"=\s*\[.*(\d\s+-?\d|;)": "Separate the items of a list with commas.",
    r"=[\s\[]*[A-Za-z]": 'Text needs quotes, as in "km-sbl".',
    r"^[^=\[\]{}\"]*$": "A line is `key = value` or `[table]`; start a title or comment with #.",
}


def preset_names() -> list[str]:
    """The studies that come with chanest."""
    return sorted(file.stem for file in PRESETS.glob("*.toml"))


def preset_file(name: str) -> Path:
    """The file of a preset."""
    if name.lower() not in preset_names():
        raise unknown_name("preset", name, preset_names())
    return PRESETS / f"{name.lower()}.toml"


def locate(source: PathLike) -> Path:
    """The file that a preset's name or a path stands for."""
    name = os.fspath(source)
    if os.path.isfile(name):
        return Path(name)
    if name.lower() in preset_names() or re.fullmatch(r"[\w-]*", name):
        nearby = get_close_matches(name, [file.name for file in Path().glob("*.toml")], n=1)
        if nearby and name.lower() not in preset_names():
            raise InputError(f"{name!r} is neither a preset nor a file. Did you mean {nearby[0]!r}?")
        return preset_file(name)
    return Path(name).expanduser()


def read_document(file: Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    text = read_text(file, max_bytes=MAX_STUDY_BYTES)
    with suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    text = _TEXT_OR_DEBRIS.sub(lambda match: match["text"] or (" " if match["space"] else ""), text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{file} is not a study file: its lists or tables nest too deeply.") from None
    except ValueError as error:
        lines = text.rstrip().split("\n")
        place = re.search(r"at line (\d+)", str(error))
        line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip(" \t")
        code = line.partition("#")[0]
        hint = next((hint for slip, hint in _SLIPS.items() if re.search(slip, code)), "")
        raise InputError(f"{file} is not valid TOML: {error}: {line[:80]!r}. {hint}".strip()) from None


def parse_assignment(text: str) -> tuple[str, Any]:
    """The key and value of `--set KEY=VALUE`. Names may go without quotes, which shells remove."""
    key, equals, value = text.partition("=")
    if not (equals and key.strip() and value.strip()):
        raise InputError(f"--set needs KEY=VALUE, as in trials=20; got {text!r}.")
    return re.sub(r"[\"']", "", key).strip(), _parse_value(value.strip())


def _parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError) as error:
        if items := re.fullmatch(r"\[([^\[\]{}]*)\];?", text):
            return [_parse_value(item.strip()) for item in items[1].split(",") if item.strip()]
        if text[0] not in "[{\"'":
            return text
        with suppress(ValueError, RecursionError):
            return tomllib.loads(f"value = {_NAME_OR_TEXT.sub(_quoted, text)}")["value"]
        raise InputError(f"--set value {text} is not valid TOML: {error}.") from None


def _quoted(match: re.Match[str]) -> str:
    word = match[0]
    return word if word[0] in "\"'" or word in ("true", "false", "inf", "nan") else f'"{word}"'


def plain(value: Any) -> Any:
    """NumPy's numbers and arrays, tuples and ranges, as the types that TOML has."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    return value


def flatten(tables: Mapping[str, Any], prefix: str = "") -> Flat:
    """Nested tables as dotted keys."""
    flat: Flat = {}
    for name, value in tables.items():
        key = f"{prefix}{name}"
        flat |= flatten(value, f"{key}.") if isinstance(value, Mapping) else {key: value}
    return flat


def nest(flat: Flat) -> dict[str, Any]:
    """Dotted keys as nested tables."""
    tables: dict[str, Any] = {}
    for key in sorted(flat, key=lambda key: key.count(".")):
        *path, leaf = key.split(".")
        table = tables
        for part in path:
            if not isinstance(table.get(part), dict):
                table[part] = {}
            table = table[part]
        table[leaf] = flat[key]
    return tables


def to_toml(value: Any) -> str:
    """A value on one line. TOML has no null, so None is "none"."""
    if isinstance(value, Mapping):
        entries = ", ".join(f"{toml_key(key)} = {to_toml(item)}" for key, item in value.items())
        return f"{{ {entries} }}" if entries else "{}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(to_toml, value)) + "]"
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, int):
        return str(value).lower()
    return json.dumps("none" if value is None else str(value), ensure_ascii=False).replace("\x7f", r"\u007f")


def toml_key(key: str) -> str:
    """A key, quoted if it has to be."""
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else to_toml(key)


def write_document(flat: Flat, sweep: Flat) -> str:
    """The text of a study file."""
    sections: dict[str, list[str]] = {"": []}
    for key, value in flat.items():
        table, _, leaf = key.rpartition(".")
        text = to_toml(value)
        if key == "receivers" and len(text) > 90:
            text = "[\n" + "".join(f"    {to_toml(entry)},\n" for entry in value) + "]"
        sections.setdefault(table, []).append(f"{toml_key(leaf)} = {text}")
    if sweep:
        sections["sweep"] = [f"{toml_key(key)} = {to_toml(values)}" for key, values in sweep.items()]
    blocks = ["\n".join([f"[{table}]", *lines] if table else lines) for table, lines in sections.items()]
    return "\n\n".join(blocks) + "\n"
