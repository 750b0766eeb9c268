"""A recording in a table: one row for each step, for each tone, or for each value."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector
from chanest.channels.files.sheet import Sheet
from chanest.channels.files.units import HERTZ, SECONDS, in_si, unit_of
from chanest.channels.files.values import complex_values
from chanest.errors import ChanestWarning, InputError

_TRACE = ("trace", "user", "link")
_COUNTER = ("step", "packet", "symbol", "snapshot", "frame", "slot", "time_step", "step_index")
_CLOCK = ("time", "t", "timestamp")
_LAST_AXIS = {
    "subcarrier_index": ("subcarrier", "subcarrier_index", "tone", "tone_index", "sc", "k", "bin"),
    "frequency_hz": ("frequency", "freq", "f"),
    "antenna_index": ("antenna", "antenna_index", "element", "ant"),
    "tau": ("delay", "tau"),
}
_ROW_NUMBER = ("", "#", "index", "n", "no", "row", "unnamed: 0", "path")


def table_arrays(sheet: Sheet) -> dict[str, Array]:
    """The values as "h", [traces, steps, tones] less any absent axes, and what the table says of the axes."""
    if sheet.names is None:
        return {"h": _without_row_numbers(sheet)}
    trace, counter, clock = sheet.find(*_TRACE), sheet.find(*_COUNTER), sheet.find(*_CLOCK)
    axes = {name: column for name, words in _LAST_AXIS.items() if (column := sheet.find(*words)) is not None}
    keys = {trace, counter, clock, *axes.values()} | {
        i for i, n in enumerate(sheet.names) if n in _ROW_NUMBER
    }
    labels, values = complex_values(sheet, [i for i in range(sheet.width) if i not in keys])
    tones = _numbers_in(labels)
    if tones is not None and tones.min() in (0, 1) and np.ptp(tones) == len(tones) - 1:
        values, tones = values[:, np.argsort(tones)], None  # they merely count the columns
    leading = [] if trace is None else [_codes(sheet, trace)]
    step = clock if counter is None else counter
    steps, facts = ([], {}) if step is None else _steps(sheet, step)
    if not axes:
        if values.shape[1] == 1 and leading + steps:
            raise InputError(
                f"{sheet.path} has one value in a row, so it needs a subcarrier or antenna column."
            )
        codes = leading + (steps or [_occurrences(code) for code in leading])
        facts |= {} if tones is None else {"subcarrier_index": tones}
        return {"h": _pivot(sheet, codes, values) if codes else values, **facts}
    name, column = next(iter(axes.items()))
    if name != "antenna_index" and "antenna_index" in axes:
        leading.append(_codes(sheet, axes["antenna_index"]))
    positions, places = np.unique(_positions(sheet, name, column), return_inverse=True)
    h = _pivot(sheet, [*leading, *steps, places], values)
    # The values of a row are steps, or traces where the steps have a column.
    h = h[..., 0] if steps and values.shape[1] == 1 else np.moveaxis(h, -1, 0 if steps else -2)
    return {"h": h, name: positions, **facts}


def _without_row_numbers(sheet: Sheet) -> Matrix:
    columns = [sheet.column(i) for i in range(sheet.width)]
    counts = np.isrealobj(columns[0]) and len(columns[0]) > 2 and (np.diff(columns[0]) > 0).all()
    if counts and len(columns) > 1 and all(map(np.iscomplexobj, columns[1:])):
        raise InputError(
            f"{sheet.path}: column 1 is real and rises, so it may be an index or a tone. "
            "Add a header that names it step, subcarrier or frequency_hz, or write its values as complex."
        )
    return np.column_stack(columns)


def _positions(sheet: Sheet, axis: str, column: int) -> Vector:
    if axis == "tau":
        return in_si(sheet, column, SECONDS)
    return in_si(sheet, column, HERTZ) if axis == "frequency_hz" else sheet.column(column, complete=True)


def _codes(sheet: Sheet, column: int) -> Vector:
    """Each row's place along an axis: numbers by size, and labels such as dates as they first appear."""
    if sheet.is_text(column):
        order: dict[str, int] = {}
        return np.array([order.setdefault(cell.casefold(), len(order)) for cell in sheet.cells(column)])
    return np.unique(sheet.column(column, complete=True), return_inverse=True)[1]


def _steps(sheet: Sheet, column: int) -> tuple[list[Vector], dict[str, Array]]:
    """Each row's step, and their duration if it is given. Where a count skips, the steps are missing."""
    codes = _codes(sheet, column)
    if sheet.is_text(column) or not codes.any():
        return [codes], {}
    gaps = np.diff(np.unique(sheet.column(column)))
    usual = np.quantile(gaps, 0.5, method="lower")
    strides = np.round(gaps / usual)
    if np.abs(gaps / usual - strides).max() > 0.3 or strides.min() < 1 or strides.mean() > 10:
        warnings.warn(
            f"{sheet.path}: {sheet.label(column)} is unevenly spaced, and counts as successive steps.",
            ChanestWarning,
            stacklevel=2,
        )
        return [codes], {}
    seconds = SECONDS.get(unit_of(sheet, column))
    facts = {"time_step_s": np.array(seconds * gaps.sum() / strides.sum())} if seconds else {}
    return [np.r_[0, np.cumsum(strides)].astype(int)[codes]], facts


def _occurrences(codes: Vector) -> Vector:
    """How many earlier rows have the same code."""
    counters: defaultdict[int, Iterator[int]] = defaultdict(count)
    return np.array([next(counters[code]) for code in codes])


def _pivot(sheet: Sheet, codes: list[Vector], values: Matrix) -> Array:
    shape = [int(code.max()) + 1 for code in codes]
    checks.size(str(sheet.path), (*shape, values.shape[1]))
    places = np.ravel_multi_index(codes, shape)
    order = np.argsort(places, kind="stable")
    if (repeated := np.flatnonzero(np.diff(places[order]) == 0)).size:
        first, second = (sheet.lines[row] for row in order[repeated[0] : repeated[0] + 2])
        raise InputError(
            f"{sheet.path}: lines {first} and {second} are for the same place. "
            "Remove one, or add a step or trace column that tells them apart."
        )
    h = np.full((*shape, values.shape[1]), np.nan, values.dtype)
    h[tuple(codes)] = values
    return h


def _numbers_in(labels: list[str]) -> Vector | None:
    """The numbers in headings such as "sc-28", if each has one of its own."""
    numbers = [re.findall(r"-?\d+", label) for label in labels]
    if len(labels) < 2 or any(len(found) != 1 for found in numbers):
        return None
    tones = np.array([int(found[0]) for found in numbers])
    if all(re.search(r"[^\W\d_]_?-\d", label) for label in labels) and tones[0] > tones[-1]:
        tones = -tones  # h-1, h-2, ...: the dashes are hyphens
    return tones if len(set(tones)) == len(tones) else None
