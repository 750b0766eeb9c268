"""Option values that `chanest pilots` and `chanest estimate` share, and their tables."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from chanest.errors import InputError
from chanest.text import check_writable

MAX_POSITION = 1_000_000
FIGURE_SUFFIXES = (".png", ".pdf")


def positions(option: str, text: str | None) -> list[int]:
    """The whole numbers in a text such as "0-5,128"."""
    found: set[int] = set()
    for part in re.findall(r"[^,;\s]+", re.sub(r"\s*-\s*", "-", (text or "").strip("[] "))):
        match = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
        if not first <= last <= MAX_POSITION:
            raise InputError(
                f'{option} takes positions from 0 and ascending ranges, as in "0-5,128"; got {part!r}.'
            )
        found.update(range(first, last + 1))
    return sorted(found)


def array_shape(option: str, text: str) -> tuple[int, ...]:
    """The axes in "128" or "4x8"."""
    if not re.fullmatch(r"\d{1,6}([x,]\d{1,6})?", text.lower().replace(" ", "")):
        raise InputError(f"{option} takes a number of antennas, or rows and columns as in 4x8; got {text!r}.")
    return tuple(map(int, re.findall(r"\d+", text)))


def spare_inputs(out: Path, inputs: Iterable[str | Path | None]) -> None:
    """Refuse an output, or the figures beside it, that would replace an input or each other.

    An output that cannot be written is refused too.
    """
    if not out.name or os.path.isdir(out) or out.suffix.lower() in FIGURE_SUFFIXES:
        raise InputError(f"--out must name the result file, not a folder or a figure; got {out}.")
    check_writable(out)
    sources = [os.path.expanduser(source) for source in inputs if source]
    for target in (os.path.expanduser(out.with_suffix(suffix)) for suffix in (out.suffix, *FIGURE_SUFFIXES)):
        if os.path.exists(target) and any(os.path.exists(s) and os.path.samefile(s, target) for s in sources):
            raise InputError(f"{target} is an input, and would be overwritten. Choose another --out.")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Names on the left, and figures aligned right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for name, *figures in lines:
        print(name.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), sep="   ")
    print()
