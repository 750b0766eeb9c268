"""Numbers as people, MATLAB, NumPy and spreadsheets write them."""

import re
import unicodedata

_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:j|[+-]{_REAL}?j)?", re.ASCII)
_LEADING_UNIT = re.compile(rf"[ij]\*?({_REAL})$")
_SPACED_SIGN = re.compile(r"\s*([-+*])\s*")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[.,'\u2019\s]\d{3})+(?:[.,]\d+)?")
_IMAGINARY = re.compile(r"j|(?<![fn])i(?!nf)|nani", re.IGNORECASE)  # but not the letters of infinity
_MISSING = frozenset({"", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none"})
_DASHES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-"})


def parse_number(cell: str) -> complex | None:
    """The value of a cell, NaN if it marks a missing one, or None if it is not a number.

    A comma is a decimal mark. The imaginary unit is i or j, before or after its factor.
    """
    text = cell.lower().replace(",", ".")
    if text.endswith(("j)", "i")):  # as NumPy and MATLAB write it, which must be quick
        text = text[1:-1] if text.startswith("(") and text.endswith(")") else text
        text = text[:-1] + "j" if text.endswith("i") else text
    if not _NUMBER.fullmatch(text):
        if re.search("[\u00b2\u00b3\u00b9\u2070-\u209f]", text):  # normalised, a power would become digits
            return None
        text = _SPACED_SIGN.sub(
            r"\1", unicodedata.normalize("NFKC", text).translate(_DASHES).lstrip("'").strip()
        )
        if text in _MISSING:
            return complex("nan")
        if text.startswith("(") and text.endswith(")"):
            # An accountant's (3.5) is negative, so only a complex number may stand in brackets.
            if not text.rstrip(") ").endswith(("i", "j")):
                return None
            text = text[1:-1].strip()
        text = _LEADING_UNIT.sub(r"\1j", text.replace("+-", "-"))
        text = re.sub(r"\s?\*?[ij]$", "j", re.sub(r"(?<=\d)d(?=[+-]?\d)", "e", text))
        if not _NUMBER.fullmatch(text):
            return None
    return complex(text)


def is_number(cell: str) -> bool:
    """Whether a cell is meant as a number, even one that `parse_number` refuses for its grouped digits."""
    return bool(cell) and (parse_number(cell) is not None or may_be_grouped(cell))


def is_complex(cell: str) -> bool:
    """Whether a number is written with an imaginary part, even one of zero."""
    return bool(_IMAGINARY.search(cell)) and parse_number(cell) is not None


def may_be_grouped(cell: str) -> bool:
    """Whether a mark in the cell could separate thousands, as in 1,200 or 1.200,5."""
    return bool(_GROUPED.fullmatch(cell))
