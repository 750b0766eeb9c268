"""The complex values in the columns of a table: whole, as real and imaginary parts, or in polar form."""

import re
import warnings
from contextlib import suppress

import numpy as np

from chanest.arrays import Matrix, Vector
from chanest.channels.files.analyser import parameter_of
from chanest.channels.files.polar import polar_values
from chanest.channels.files.sheet import Sheet
from chanest.channels.files.variables import complex_part, join_parts
from chanest.errors import ChanestWarning, InputError


def complex_values(sheet: Sheet, columns: list[int], phase_unit: str | None) -> tuple[list[str], Matrix]:
    """The label of each complex value in a row, and the values, [rows, labels]."""
    names = sheet.names or []
    parts: dict[str, tuple[list[int], list[int]]] = {}
    for column in columns:
        if part := complex_part(names[column]):
            parts.setdefault(part[0], ([], []))[part[1]].append(column)
    # A lone i or q is some index, and not half a value.
    parts = {rest: two for rest, two in parts.items() if all(two) or len(names[max(two)[0]]) > 1}
    found: list[tuple[str, Vector]] = []
    if parts:
        used = [column for real, imaginary in parts.values() for column in real + imaginary]
        for rest, (real, imaginary) in parts.items():
            if len(real) != len(imaginary):
                lone = sheet.label(max(real, imaginary, key=len)[-1])
                raise InputError(f"{sheet.path}: {lone} has no matching real or imaginary column.")
            found += [(rest, _join(sheet, a, b)) for a, b in zip(real, imaginary, strict=True)]
        # Each trace of an analyser has a format of its own.
        traces = [column for column in columns if column not in used and parameter_of(names[column])]
        with suppress(InputError):  # they are then named as left out
            paired, in_polar_form = polar_values(sheet, traces, phase_unit)
            used, found = used + paired, found + in_polar_form
    elif (polar := polar_values(sheet, columns, phase_unit))[0]:
        used, found = polar
    else:
        numeric = {i: sheet.column(i) for i in columns if not sheet.is_text(i)}
        stems = {_stem(names[i]) for i, values in numeric.items() if np.iscomplexobj(values)}
        used = [i for i in numeric if not stems or _stem(names[i]) in stems]
        found = [(names[i], numeric[i]) for i in used]
    if not found:
        raise InputError(f"{sheet.path} has no column of channel values. Its columns: {', '.join(names)}.")
    if unused := [sheet.label(column) for column in columns if column not in used]:
        warnings.warn(f"{sheet.path}: left out {', '.join(unused)}.", ChanestWarning, stacklevel=2)
    return [label for label, _ in found], np.column_stack([values for _, values in found])


def _stem(name: str) -> str:
    return re.sub(r"[-+]?\d+", "", name)


def _join(sheet: Sheet, real: int, imaginary: int) -> Vector:
    parts = sheet.column(real), sheet.column(imaginary)
    for column, values in zip((real, imaginary), parts, strict=True):
        if np.iscomplexobj(values):
            raise sheet.fault(
                int(np.argmax(values.imag != 0)), column, "must be real: it is one part of a value."
            )
    return join_parts(*parts)
