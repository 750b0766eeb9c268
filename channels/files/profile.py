"""Power delay profiles in files."""

import numpy as np

from chanest.arrays import Vector
from chanest.channels.files.formats import is_table, open_variables
from chanest.channels.files.sheet import Sheet, split_unit
from chanest.channels.files.table import read_table
from chanest.channels.files.units import SECONDS, in_si, unit_of
from chanest.channels.profiles import DelayProfile
from chanest.errors import InputError
from chanest.text import PathLike

_DELAY = ("delay", "delays", "tau", "relative_delay", "excess_delay", "path_delay", "tap_delay", "time")
_POWER = ("power", "powers", "pdp", "relative_power", "average_power", "avg_power", "path_power", "tap_power")
_GAIN = ("gain", "gains", "path_gain", "average_gain", "average_path_gain")


def read_profile(path: PathLike) -> DelayProfile:
    """Read a table with columns such as `delay_ns` and `power_db`, or the output of `chanest estimate`.

    An array file holds `delay_s` and the linear `delay_power`. Its first delay is taken as zero.
    """
    delays, powers = _from_table(read_table(path)) if is_table(path) else _from_arrays(path)
    try:
        return DelayProfile(delays, powers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_table(sheet: Sheet) -> tuple[Vector, Vector]:
    unnamed = sheet.names is None and sheet.width == 2
    delay, power = (0, 1) if unnamed else (_column(sheet, _DELAY), _column(sheet, _POWER + _GAIN))
    if delay is None or power is None:
        found = ", ".join(sheet.names) if sheet.names else f"{sheet.width} columns without a header"
        raise InputError(f"{sheet.path} needs columns such as delay_ns and power_db; it has {found}.")
    delays, powers, unit = (
        in_si(sheet, delay, SECONDS),
        sheet.column(power, complete=True),
        unit_of(sheet, power),
    )
    if (delays < 0).any():
        raise sheet.fault(int(np.argmax(delays < 0)), delay, "is negative; delays start at 0.")
    if unit.startswith("db") or (not unit and powers.max() <= 0) or (not unit and powers.min() < 0):
        return delays, 10 ** ((powers - powers.max()) / 10)
    if (powers < 0).any():
        raise sheet.fault(int(np.argmax(powers < 0)), power, "is negative; for dB, call the column power_db.")
    shares = not unit and powers.min() > 0 and powers.max() <= 1 and _column(sheet, _GAIN) is None
    if not unit.startswith("lin") and not shares:
        raise InputError(
            f"{sheet.path}: {sheet.label(power)} could be in dB or linear. Call it power_db or power_linear."
        )
    return delays, powers


def _column(sheet: Sheet, names: tuple[str, ...]) -> int | None:
    """By its name, or else as the one heading that has such a word, like "Excess tap delay [ns]"."""
    if (found := sheet.find(*names)) is not None:
        return found
    words = [set(split_unit(name)[0].split("_")) for name in sheet.names or []]
    holding = [column for column, heading in enumerate(words) if heading & set(names)]
    return holding[0] if len(holding) == 1 else None


def _from_arrays(path: PathLike) -> tuple[Vector, Vector]:
    with open_variables(path) as variables:
        if not {"delay_s", "delay_power"} <= variables.keys():
            raise InputError(
                f"{path} needs the variables delay_s and delay_power; it has {', '.join(variables)}. "
                "`chanest estimate` writes them when it knows the subcarrier spacing."
            )
        delays, powers = (
            variables[name].read(f"{path}: {name}").ravel() for name in ("delay_s", "delay_power")
        )
    if delays.shape == powers.shape and (powers > 0).any():
        delays, powers = delays[powers != 0], powers[powers != 0]
    return delays - delays.min(), powers
