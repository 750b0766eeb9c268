"""A recording in a table: one row for each step, for each tone, or for each value."""

import re
import warnings

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector
from chanest.channels.files.cells import is_number
from chanest.channels.files.table import Sheet, split_unit
from chanest.channels.files.units import HERTZ, SECONDS, in_si
from chanest.channels.files.variables import complex_part, join_parts
from chanest.errors import ChanestWarning, InputError

_TRACE = ("trace", "user", "link")
_STEP = ("step", "time", "t", "packet", "symbol", "snapshot", "frame", "timestamp", "time_step", "step_index")
_LAST_AXIS = {
    "subcarrier_index": ("subcarrier", "subcarrier_index", "tone", "tone_index", "sc", "k", "bin"),
    "frequency_hz": ("frequency", "freq", "f"),
    "antenna_index": ("antenna", "antenna_index", "element", "ant"),
    "tau": ("delay", "tau"),
}
_ROW_NUMBER = ("", "#", "index", "n", "no", "row", "unnamed: 0", "path")
_MAGNITUDE, _PHASE = ("magnitude", "mag", "amplitude", "abs"), ("phase", "angle", "arg")


def table_arrays(sheet: Sheet) -> dict[str, Array]:
    """The values as "h", [traces, steps, tones] less any absent axes, and the tones' positions."""
    if sheet.names is None:
        return {"h": _without_row_numbers(sheet)}
    trace, step = sheet.find(*_TRACE), sheet.find(*_STEP)
    axes = {name: column for name, words in _LAST_AXIS.items() if (column := sheet.find(*words)) is not None}
    keys = {trace, step, *axes.values()} | {i for i, name in enumerate(sheet.names) if name in _ROW_NUMBER}
    labels, values = _values(sheet, [i for i in range(sheet.width) if i not in keys])
    leading = [_codes(sheet, column) for column in (trace, step) if column is not None]
    if not axes:
        if values.shape[1] == 1 and leading:
            raise InputError(
                f"{sheet.path} has one value in a row, so it needs a subcarrier or antenna column."
            )
        if trace is not None and step is None:
            leading.append(
                np.array([np.count_nonzero(leading[0][:i] == t) for i, t in enumerate(leading[0])])
            )
        return {"h": _pivot(sheet, leading, values) if leading else values, **_numbered_tones(labels)}
    name, column = next(iter(axes.items()))
    if name != "antenna_index" and "antenna_index" in axes:
        leading.insert(int(trace is not None), _codes(sheet, axes["antenna_index"]))
    positions, codes = np.unique(_positions(sheet, name, column), return_inverse=True)
    h = _pivot(sheet, [*leading, codes], values)
    if values.shape[1] > 1:
        # Several values in a row are steps, or traces where the steps have a column.
        h = np.moveaxis(h, -1, -2 if step is None else 0)
    else:
        h = h[..., 0, None].swapaxes(-1, -2) if step is None else h[..., 0]
    return {"h": h, name: positions}


def _without_row_numbers(sheet: Sheet) -> Matrix:
    columns = [sheet.column(i) for i in range(sheet.width)]
    counts = np.isrealobj(columns[0]) and len(columns[0]) > 2 and (np.diff(columns[0]) > 0).all()
    if counts and len(columns) > 1 and all(map(np.iscomplexobj, columns[1:])):
        raise InputError(
            f"{sheet.path}: column 1 is real and rises, so it may be an index or a tone. "
            "Add a header that names it step, subcarrier or frequency_hz, or write its values as complex."
        )
    return np.column_stack(columns)


def _values(sheet: Sheet, columns: list[int]) -> tuple[list[str], Matrix]:
    """The label of each complex value in a row, and the values, [rows, labels]."""
    names = sheet.names or []
    parts: dict[str, tuple[list[int], list[int]]] = {}
    for column in columns:
        if part := complex_part(names[column]):
            parts.setdefault(part[0], ([], []))[part[1]].append(column)
    # A lone i or q is some index, and not half a value.
    parts = {rest: two for rest, two in parts.items() if all(two) or len(names[max(two)[0]]) > 1}
    magnitude, phase = sheet.find(*_MAGNITUDE), sheet.find(*_PHASE)
    found: list[tuple[str, Vector]] = []
    if parts:
        used = [column for real, imaginary in parts.values() for column in real + imaginary]
        for rest, (real, imaginary) in parts.items():
            if len(real) != len(imaginary):
                lone = sheet.label(max(real, imaginary, key=len)[-1])
                raise InputError(f"{sheet.path}: {lone} has no matching real or imaginary column.")
            found += [(rest, _join(sheet, a, b)) for a, b in zip(real, imaginary, strict=True)]
    elif magnitude is not None and phase is not None:
        used, found = [magnitude, phase], [("h", _from_polar(sheet, magnitude, phase))]
    else:
        numeric = {i: sheet.column(i) for i in columns if not _is_text(sheet, i)}
        stems = {_stem(names[i]) for i, values in numeric.items() if np.iscomplexobj(values)}
        used = [i for i in numeric if not stems or _stem(names[i]) in stems]
        found = [(names[i], numeric[i]) for i in used]
    if not found:
        raise InputError(f"{sheet.path} has no column of channel values. Its columns: {', '.join(names)}.")
    if unused := [sheet.label(column) for column in columns if column not in used]:
        warnings.warn(f"{sheet.path}: left out {', '.join(unused)}.", ChanestWarning, stacklevel=2)
    return [label for label, _ in found], np.column_stack([values for _, values in found])


def _is_text(sheet: Sheet, column: int) -> bool:
    return any(sheet.cells(column)) and not any(map(is_number, sheet.cells(column)))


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


def _from_polar(sheet: Sheet, magnitude: int, phase: int) -> Vector:
    scale, unit = (split_unit((sheet.names or [])[column])[1] for column in (magnitude, phase))
    if unit not in ("deg", "rad"):
        raise InputError(f"{sheet.path}: {sheet.label(phase)} has no unit. Call it phase_deg or phase_rad.")
    size, angle = sheet.column(magnitude), sheet.column(phase)
    if scale.startswith("db"):
        size = 10 ** (size / 20)
    elif (size < 0).any():
        raise sheet.fault(int(np.argmax(size < 0)), magnitude, "is negative. For dB, call it magnitude_db.")
    return size * np.exp(1j * (np.deg2rad(angle) if unit == "deg" else angle))


def _positions(sheet: Sheet, axis: str, column: int) -> Vector:
    if axis == "tau":
        return in_si(sheet, column, SECONDS)
    return in_si(sheet, column, HERTZ) if axis == "frequency_hz" else sheet.column(column, complete=True)


def _codes(sheet: Sheet, column: int) -> Vector:
    """Each row's place along an axis: numbers by size, and labels such as dates as they first appear."""
    if _is_text(sheet, column):
        order: dict[str, int] = {}
        return np.array([order.setdefault(cell.casefold(), len(order)) for cell in sheet.cells(column)])
    values, codes = np.unique(sheet.column(column, complete=True), return_inverse=True)
    gaps = np.diff(values)
    if gaps.size and np.median(gaps) == 1 and (gaps % 1 == 0).all() and gaps.sum() < 10 * len(values):
        # A counter that skips marks missing steps, which keep their place in time.
        return (values - values[0]).astype(int)[codes]
    return codes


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


def _numbered_tones(labels: list[str]) -> dict[str, Array]:
    """The subcarrier numbers in headings such as "sc-28", unless they merely count the columns."""
    numbers = [re.findall(r"-?\d+", label) for label in labels]
    if any(len(found) != 1 for found in numbers):
        return {}
    tones = np.array([int(found[0]) for found in numbers])
    if all(re.search(r"[^\W\d_]_?-\d", label) for label in labels):
        tones = -tones  # h-1, h-2, ...: the dashes are hyphens
    counting = tones[0] in (0, 1) and (np.diff(tones) == 1).all()
    return {} if counting or len(set(tones)) < len(tones) else {"subcarrier_index": tones}
