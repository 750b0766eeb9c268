"""Decide what each axis of a stored array is: as stated, as a known tool has it, or by assumption."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, abs2
from chanest.channels.files import axes as roles_of
from chanest.channels.files.layouts import LAYOUTS, Stored, layout_name, recognised, signs_of_matlab_grid
from chanest.channels.files.rulers import Rulers
from chanest.errors import InputError

_ANTENNA_COUNTS = (1, 2, 4, 8, 16, 32, 64)
_ABRUPT = 0.2  # the power of the change from one step to the next, over that of the channel


class Order(NamedTuple):
    """The values, the role of each axis, and how those are known.

    Attributes:
        h: As stored, unless a layout has changed it.
        roles: None for chanest's own order, whose last axis may be subcarriers or antennas.
        layout: The name of the layout that gave the roles, if one did.
        assumption: A warning, if nothing in the file shows the order.
    """

    h: Array
    roles: list[str] | None
    layout: str | None = None
    assumption: str = ""


class Clues(NamedTuple):
    """What a file shows besides the channel.

    Attributes:
        form: Its format.
        beside: The names of its variables, in lower case and without their structs.
        facts: What those say of the channel.
        tones: The subcarrier indices, if it has them.
        last_axis: The role of the last axis in chanest's own order.
        rulers: Frequencies and times under other names.
    """

    form: str
    beside: set[str]
    facts: dict[str, Array]
    tones: Array | None
    last_axis: str
    rulers: Rulers


def stated_order(stored: Stored, axes: str | None, layout: str | None) -> Order | None:
    """From the arguments, if they say."""
    if axes is not None and layout is not None:
        raise InputError("give either axes or a layout, not both.")
    if axes is not None:
        return Order(stored.h, roles_of.parse_axes(axes, stored.h.shape))
    return None if layout is None else _laid_out(stored, layout_name(layout))


def found_order(stored: Stored, clues: Clues) -> Order:
    """From the file alone."""
    h, (form, beside, facts, tones, *_) = stored.h, clues
    if layout := recognised(stored, beside):
        return _laid_out(stored, layout)
    if "taps" in facts and facts["taps"].size == h.shape[-1] and stored.delays is None:
        return Order(h, _usual_roles(h.ndim, "tap"))
    if form == "touchstone" and h.ndim == 3:
        return Order(h, ["rx", "tx", "subcarrier"])
    if form == "table" and tones is not None and "antennas" in facts:
        return Order(h, [*["trace"] * (h.ndim - 3), "antenna", "time", "subcarrier"])
    if ":" in stored.name and stored.delays is None:
        return _of_stack(stored, clues)
    if stored.delays is None and (order := _by_rulers(stored, clues)):
        return order
    if tones is not None and tones.size in h.shape:
        if roles := roles_of.tone_roles(h.shape, tones.size):
            return Order(h, roles)
    elif stored.delays is not None:
        return Order(h, roles_of.path_roles(h.shape, np.atleast_1d(stored.delays).shape))
    elif (
        form in ("mat", "hdf5") and "chanest_format" not in beside and (signs := signs_of_matlab_grid(stored))
    ):
        if signs > 1:
            return _laid_out(stored, "matlab-5g")
        matlab, usual = ["subcarrier", "time", "rx", "tx"][: h.ndim], _usual_roles(h.ndim, "subcarrier")
        return Order(h, matlab, assumption=_assumption(stored, matlab, usual, "MATLAB's 5G Toolbox"))
    if _is_evident(h, clues):
        return Order(h, None)
    _ask_if_antennas(stored, clues)
    usual = _usual_roles(h.ndim, clues.last_axis)
    keeps_last = h.ndim > 2 and (tones is not None or "antennas" in facts or h.shape[-1] == max(h.shape))
    other = [*usual[:-3], "time", "trace", usual[-1]] if keeps_last else usual[::-1]
    return Order(h, None, assumption=_assumption(stored, usual, other))


def _laid_out(stored: Stored, layout: str) -> Order:
    return Order(*LAYOUTS[layout](stored), layout)


def _usual_roles(count: int, last: str) -> list[str]:
    return [*["trace"] * count, "time", last][-count:]


def _tone_count(clues: Clues) -> int | None:
    if clues.tones is not None:
        return clues.tones.size
    frequencies = clues.rulers.frequencies
    return len(frequencies.values) if frequencies and clues.last_axis == "subcarrier" else None


def _of_stack(stored: Stored, clues: Clues) -> Order:
    """Each cell is a packet, whose longest axis is taken for the subcarriers."""
    sizes, tones, times = stored.h.shape[1:], _tone_count(clues), clues.rulers.times
    last = sizes.index(tones if tones is not None and tones in sizes else max(sizes))
    roles = ["time", *("subcarrier" if axis == last else "trace" for axis in range(len(sizes)))]
    if times and len(times.values) == len(stored.h) and sizes.count(tones or 0) == 1:
        return Order(stored.h, roles)
    return Order(stored.h, roles, assumption=_assumption(stored, roles, ["trace", *roles[1:]]))


def _by_rulers(stored: Stored, clues: Clues) -> Order | None:
    """From the lengths of the frequencies and the times, with a warning where those leave a choice."""
    shape, rulers, tones = stored.h.shape, clues.rulers, _tone_count(clues)
    steps = len(rulers.times.values) if rulers.times else None
    own = clues.tones is None and tones is not None
    if not (own or steps) or "chanest_format" in clues.beside or (tones and tones not in shape):
        return None
    # Of several axes that would do, the last is taken, as in chanest's own order.
    axes = sorted(range(len(shape)), key=lambda axis: (shape[axis] == 1, -axis))
    if tones:
        last = next(axis for axis in axes if shape[axis] == tones)
    else:
        last = next((axis for axis in axes if shape[axis] != steps), axes[0])
    others = [axis for axis in axes if axis != last]
    timed = [axis for axis in others if shape[axis] == steps]
    time = next(iter(timed or others), None)
    if not tones and (not timed or shape[last] == 1 or (last, time) == (len(shape) - 1, len(shape) - 2)):
        return None
    roles = [{last: clues.last_axis, time: "time"}.get(axis, "trace") for axis in range(len(shape))]
    rivals = [axis for axis in others if not tones or shape[axis] == tones]
    unclear = [axis for axis in timed or others if axis != time and shape[axis] > 1]
    if not rivals and not unclear:
        return Order(stored.h, roles)
    other, (one, two) = (
        list(roles),
        ((last, rivals[0]) if rivals else (others[0] if time is None else time, unclear[0])),
    )
    other[one], other[two] = other[two], other[one]
    return Order(stored.h, roles, assumption=_assumption(stored, roles, other))


def _is_evident(h: Array, clues: Clues) -> bool:
    """Whether the file shows that it has chanest's own order, or no other order makes sense."""
    if "chanest_format" in clues.beside or "steps" in clues.facts:
        return True
    if clues.tones is not None or "antennas" in clues.facts:
        return h.ndim < 3 or clues.form == "table" or "time_step" in clues.facts
    is_vector = h.size in h.shape[-2:] if h.ndim < 3 else h.size == h.shape[-1]
    # One or two rows of a table are no frequency response.
    return is_vector or (clues.form == "table" and len(h) < 3)


def _ask_if_antennas(stored: Stored, clues: Clues) -> None:
    """Refuse four axes whose middle two are sized like arrays, if the third does not change as time would."""
    h = stored.h
    if (
        h.ndim != 4
        or clues.facts
        or h.shape[1] not in _ANTENNA_COUNTS
        or h.shape[2] not in _ANTENNA_COUNTS[1:]
    ):
        return
    if np.nansum(abs2(np.diff(h[:64], axis=2))) > _ABRUPT * np.nansum(abs2(h[:64, :, 1:])):
        raise InputError(
            f"is the third axis of {stored.name} {list(h.shape)} time or antennas? It does not change "
            "slowly, as time would. For DeepMIMO's order give --axes user,rx,tx,subcarrier or --layout "
            "deepmimo, and otherwise --axes trace,trace,time,subcarrier. In Python or a study, these are "
            "axes and layout."
        )


def _assumption(stored: Stored, roles: list[str], other: list[str], source: str = "") -> str:
    assumed, instead = ",".join(roles), ",".join(other)
    return (
        f"the axes of {stored.name} {list(stored.h.shape)} are assumed to be {assumed}"
        f"{f', as in {source}' if source else ''}. Confirm that with --axes {assumed}, or change it, as in "
        f'--axes {instead}. In Python or a study, that is axes="{instead}".'
    )
