"""A recording in a table: one row for each step, for each tone, or for each value."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import count

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector
from chanest.channels.files.analyser import trace_columns
from chanest.channels.files.counters import unwrapped
from chanest.channels.files.sheet import Sheet, split_unit
from chanest.channels.files.units import HERTZ, SECONDS, in_si, unit_of
from chanest.channels.files.values import complex_values
from chanest.errors import AxesWarning, ChanestWarning, InputError

_TRACE = ("trace", "user", "link")
_COUNTER = (
    *("step", "packet", "symbol", "snapshot", "frame", "slot", "time_step", "step_index", "counter", "count"),
    *("packet_id", "packet_index", "packet_number", "packet_counter", "pkt", "seq", "seq_num", "sequence"),
    *("sequence_number", "sfn"),
)
_CLOCK = ("time", "t", "timestamp")
_LAST_AXIS = {
    "subcarrier_index": ("subcarrier", "subcarrier_index", "tone", "tone_index", "sc", "k", "bin"),
    "frequency_hz": ("frequency", "freq", "f", "stimulus"),
    "antenna_index": ("antenna", "antenna_index", "element", "ant"),
    "tau": ("delay", "tau"),
    "tap_index": ("tap", "tap_index"),
}
_INDEX = ("", "index", "unnamed: 0")  # as pandas heads it
_ROW_NUMBER = (*_INDEX, "#", "n", "no", "row", "path")


def table_arrays(sheet: Sheet, phase_unit: str | None = None) -> dict[str, Array]:
    """The values as "h", [traces, steps, tones] less any absent axes, and what the table says of the axes.

    An analyser's traces are variables of their own, such as "S21".
    """
    if sheet.names is None:
        return {"h": _without_row_numbers(sheet)}
    sheet = _with_frequencies_once(sheet)
    trace, counter, clock = sheet.find(*_TRACE), sheet.find(*_COUNTER), sheet.find(*_CLOCK)
    axes = {name: column for name, words in _LAST_AXIS.items() if (column := sheet.find(*words)) is not None}
    keys = {trace, counter, clock, *axes.values()} | {
        i for i, n in enumerate(sheet.names or ()) if n in _ROW_NUMBER
    }
    labels, values = complex_values(sheet, [i for i in range(sheet.width) if i not in keys], phase_unit)
    step = clock if counter is None else counter
    if "frequency_hz" in axes and (traces := trace_columns(labels, values)):
        _warn_of_repeats(sheet, labels, traces)
        apart = [_with_axis_columns(sheet, values[:, own], axes, trace, step) for own in traces.values()]
        named = {name: arrays.pop("h") for name, arrays in zip(traces, apart, strict=True)}
        return (named if len(named) > 1 else {"h": named.popitem()[1]}) | apart[0]
    tones = _numbers_in(labels)
    if tones is not None and tones.min() in (0, 1) and np.ptp(tones) == len(tones) - 1:
        values, tones = values[:, np.argsort(tones)], None  # they merely count the columns
    if not axes and step is None and trace is None and (index := _meaningful_index(sheet)) is not None:
        if tones is None and (sheet.column(index) < 0).any():
            axes = {"subcarrier_index": index}
        elif values.shape[1] > 1:
            step = index
            warnings.warn(
                f"{sheet.path}: the index in {sheet.label(index)} is assumed to count steps, and its gaps to "
                "be lost ones. If the rows are tones, head it subcarrier or frequency_hz, or give "
                "--axes subcarrier,time.",
                AxesWarning,
                stacklevel=2,
            )
    if axes:
        return _with_axis_columns(sheet, values, axes, trace, step)
    leading = [] if trace is None else [_codes(sheet, trace)]
    steps, facts = ([], {}) if step is None else _steps(sheet, step, leading)
    if values.shape[1] == 1 and leading + steps:
        raise InputError(f"{sheet.path} has one value in a row, so it needs a subcarrier or antenna column.")
    codes = leading + (steps or [_occurrences(code) for code in leading])
    h = _pivot(sheet, codes, values) if codes else values
    # Headings that are mere numbers do not show that the rows are steps.
    if codes or not all(label.isdecimal() for label in labels):
        facts["step_index"] = np.arange(h.shape[-2])
    return {"h": h, **facts} | ({} if tones is None else {"subcarrier_index": tones})


def _with_frequencies_once(sheet: Sheet) -> Sheet:
    """Some analysers repeat the frequencies before each trace."""
    names = sheet.names or []
    found = [i for i, name in enumerate(names) if split_unit(name)[0] in _LAST_AXIS["frequency_hz"]]
    copies = {i for i in found[1:] if (names[i], sheet.cells(i)) == (names[found[0]], sheet.cells(found[0]))}
    if not copies:
        return sheet
    kept = [[cell for i, cell in enumerate(row) if i not in copies] for row in (names, *sheet.rows)]
    return replace(sheet, names=kept[0], rows=kept[1:])


def _warn_of_repeats(sheet: Sheet, labels: list[str], traces: dict[str, list[int]]) -> None:
    for name, columns in traces.items():
        if len({labels[column] for column in columns}) < len(columns):
            warnings.warn(
                f"{sheet.path}: {name} stands {len(columns)} times with different values, which are assumed "
                "to be successive sweeps. If they are not, add Trc1, Trc2 and so on to the headings.",
                AxesWarning,
                stacklevel=2,
            )


def _with_axis_columns(
    sheet: Sheet, values: Matrix, axes: dict[str, int], trace: int | None, step: int | None
) -> dict[str, Array]:
    """For a table in which a column gives each row's tone, tap, path or antenna."""
    name, column = next(item for item in sorted(axes.items(), key=lambda item: item[0] == "antenna_index"))
    leading = [] if trace is None else [_codes(sheet, trace)]
    facts = {}
    if name != "antenna_index" and "antenna_index" in axes:
        leading.append(_codes(sheet, axes["antenna_index"]))
        facts["antenna_index"] = np.unique(leading[-1])
    positions, places = np.unique(_positions(sheet, name, column), return_inverse=True)
    steps, timing = ([], {}) if step is None else _steps(sheet, step, [*leading, places])
    h = _pivot(sheet, [*leading, *steps, places], values)
    # The values of a row are steps, or traces where the steps have a column.
    h = h[..., 0] if steps and values.shape[1] == 1 else np.moveaxis(h, -1, 0 if steps else -2)
    return {"h": h, name: positions, **facts, **timing}


def _meaningful_index(sheet: Sheet) -> int | None:
    """The column of pandas' index, unless that merely numbers the rows."""
    column = next((i for i, name in enumerate(sheet.names or []) if name in _INDEX), None)
    if column is None or sheet.is_text(column) or not any(sheet.cells(column)):
        return None
    index = sheet.column(column, complete=True)
    counts = index.min() >= 0 and (np.diff(index) == 1).all()
    # Tables that were joined repeat their row numbers.
    return None if counts or len(np.unique(index)) < len(index) else column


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


def _steps(sheet: Sheet, column: int, others: list[Vector]) -> tuple[list[Vector], dict[str, Array]]:
    """Each row's step, and their duration if it is given. Where a count skips, the steps are missing.

    Args:
        others: Each row's place along the other axes.
    """
    codes = _codes(sheet, column)
    if sheet.is_text(column) or not codes.any():
        return [codes], {}
    groups = reduce(lambda joint, code: joint * (code.max() + 1) + code, others, 0 * codes)
    counts, codes = np.unique(unwrapped(sheet.column(column), groups), return_inverse=True)
    gaps = np.diff(counts)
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
