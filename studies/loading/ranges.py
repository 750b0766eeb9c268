"""Lists of numbers as MATLAB writes them, such as "0:2:20" and "[0:2:10 15 20]"."""

import datetime
import re
from fractions import Fraction
from typing import Any

from chanest.errors import InputError

_NUMBER = r"[-+]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][-+]?\d{1,2})?"
_TERM = re.compile(rf"{_NUMBER}(?::{_NUMBER}){{0,2}}")
_DASHES = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")


def expand_ranges(key: str, items: list[Any], limit: int) -> list[Any]:
    """The items, with the numbers that each text among them stands for in its place."""
    values: list[Any] = []
    for item in items:
        # Without quotes, TOML reads 10:10:30 as a time of day.
        if not isinstance(item, str | datetime.time):
            values.append(item)
            continue
        for term in _terms(key, str(item)):
            values += _values(key, term, limit)
            if len(values) > limit:
                raise InputError(f"{key} has more than {limit:,} values, which is the limit.")
    return values


def _terms(key: str, text: str) -> list[str]:
    """Numbers and ranges. Commas part them only in brackets, since 0,5 may be meant as a half."""
    tidy = ":".join(part.strip() for part in text.translate(_DASHES).split(":")).replace(";", " ").strip()
    if tidy[:1] + tidy[-1:] in ("[]", "()"):
        tidy = tidy[1:-1].replace(",", " ")
    terms = tidy.split()
    if not (terms and all(map(_TERM.fullmatch, terms))):
        raise InputError(
            f'{key} must be a number, a list such as [0, 2.5, 5] or a range such as "0:2.5:20"; '
            f"got {text[:80]!r}."
        )
    return terms


def _values(key: str, term: str, limit: int) -> list[float]:
    """Exact fractions make "0:0.1:1" the very numbers that one would type."""
    start, *rest = map(Fraction, term.split(":"))
    step, stop = rest if len(rest) == 2 else (Fraction(1), rest[0] if rest else start)
    order = "A range is start:stop or start:step:stop"
    if not step or (stop - start) / step < 0:
        raise InputError(f"{key} has the empty range {term}. {order}, and its step must lead to the stop.")
    count = (stop - start) // step + 1
    if count == 1 and start != stop:  # such as Python's start:stop:step
        raise InputError(f"{key} has the range {term}, whose first step passes its stop. {order}.")
    if count > limit:
        raise InputError(f"{key} has the range {term}, with {count:,} values; the limit is {limit:,}.")
    return [float(start + index * step) for index in range(count)]
