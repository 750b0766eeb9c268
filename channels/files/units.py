"""Units in the headings of a table."""

import numpy as np

from chanest.arrays import Vector
from chanest.channels.files.sheet import Sheet, split_unit
from chanest.channels.profiles import MAX_DELAY
from chanest.errors import InputError

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}

# No tones lie closer than this many hertz, so closer numbers are in another unit.
FINEST_SPACING = 100.0


def unit_of(sheet: Sheet, column: int) -> str:
    """The unit at the end of a heading, in lower case, or ""."""
    return split_unit(sheet.names[column])[1] if sheet.names else ""


def in_si(sheet: Sheet, column: int, units: dict[str, float]) -> Vector:
    """Delays in `SECONDS` or frequencies in `HERTZ`. Without a unit they must be plausible as SI."""
    values, unit = sheet.column(column, complete=True), unit_of(sheet, column)
    if unit in units:
        return values * units[unit]
    if units is SECONDS:
        plausible, example = np.abs(values).max() <= MAX_DELAY, "delay_ns"
    else:
        plausible, example = (np.diff(np.unique(values)) >= FINEST_SPACING).all(), "frequency_mhz"
    if unit or not plausible:
        raise InputError(
            f"{sheet.path}: the unit of {sheet.label(column)}, which runs from {values.min():g} to "
            f"{values.max():g}, is unclear. Head it like {example}, with one of: {', '.join(units)}."
        )
    return values
