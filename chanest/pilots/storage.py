"""The pilot file: JSON, of which only `subcarriers` is required."""

import json
import warnings
from typing import Any

from chanest import checks
from chanest.errors import ChanestWarning, InputError, unknown_name
from chanest.pilots.band import Band
from chanest.pilots.pattern import Pattern
from chanest.text import PathLike, read_text, write_text

FORMAT_VERSION = 1
MAX_BYTES = 2**24

_KEYS = ("version", "subcarriers", "symbols", "powers", "fft_size", "num_subcarriers", "dc_null", "design")


def save_pattern(
    path: PathLike, pattern: Pattern, band: Band | None = None, design: dict[str, Any] | None = None
) -> None:
    """Write a pattern, with the band that it is for. `design` is kept as a record and never read."""
    entries = {
        "version": FORMAT_VERSION,
        "subcarriers": pattern.subcarriers,
        "symbols": pattern.symbols,
        "powers": pattern.powers,
        **({} if band is None else _band_entries(band)),
        "design": design,
    }
    lines = [f'  "{key}": {json.dumps(value)}' for key, value in entries.items() if value is not None]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def load_pattern(path: PathLike, band: Band | None = None) -> Pattern:
    """Read a pattern. Given a band, check that it fits, and warn if it was made for another."""
    text = read_text(path, max_bytes=MAX_BYTES, warn=False)
    try:
        entries = _entries(text)
        pattern = Pattern(entries["subcarriers"], entries.get("symbols"), entries.get("powers"))
        if band is not None:
            pattern.check_fits(None, len(band))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    here = {} if band is None else _band_entries(band)
    if differing := [key for key in here if entries.get(key) not in (None, here[key])]:
        changes = "; ".join(f"{key} is {entries[key]} there and {here[key]} here" for key in differing)
        warnings.warn(f"{path} was designed for another grid: {changes}.", ChanestWarning, stacklevel=2)
    return pattern


def _band_entries(band: Band) -> dict[str, Any]:
    return {
        "fft_size": int(band.fft_size),
        "num_subcarriers": len(band),
        "dc_null": 0 not in band.subcarriers,
    }


def _entries(text: str) -> dict[str, Any]:
    try:
        entries = json.loads(text, object_pairs_hook=_lower_case_keys)
    except json.JSONDecodeError as error:
        raise InputError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}."
        ) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("its lists are nested too deeply, or a number is too long.") from None
    if not isinstance(entries, dict):
        raise InputError('a pilot file looks like {"subcarriers": [0, 10, 20]}.')
    if checks.integer("version", entries.get("version", FORMAT_VERSION), low=1) > FORMAT_VERSION:
        raise InputError(f"version {entries['version']} is from a later chanest; upgrade to read it.")
    if unknown := [key for key in entries if key not in _KEYS]:
        raise unknown_name("key", unknown[0], _KEYS)
    if "subcarriers" not in entries:
        raise InputError('the key "subcarriers" is missing.')
    return entries


def _lower_case_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key.strip().lower() in entries:
            raise InputError(f"the key {key!r} appears twice.")
        entries[key.strip().lower()] = value
    return entries
