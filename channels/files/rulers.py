"""Frequencies and times that stand beside a channel under names of the user's own, such as freq_range.

A name alone proves little. So a vector counts only if it is as long as an axis, and rises or falls all along.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from chanest.arrays import Vector
from chanest.channels.files.units import FINEST_SPACING, HERTZ, SECONDS
from chanest.channels.files.variables import Variables, split
from chanest.channels.recording import Recording
from chanest.errors import ChanestWarning
from chanest.text import PathLike

_FILLER = r"(vec|vector|axis|range|list|points|pts|grid|array|arr|vals|values)?"
_FREQUENCY = re.compile(rf"(f|fr|frq|freqs?|frequenc(y|ies)|stimulus){_FILLER}")
_TIME = re.compile(rf"(t|ts|times?|(time)?stamps?|clock|elapsed|datenum){_FILLER}")
_OTHER_QUANTITY = {"doppler", "offset", "error", "err", "shift", "carrier", "sampling", "delay", "flight"}
_FIRST, _LAST = {"start", "min", "first", "low"}, {"stop", "max", "last", "end", "high"}
_SPELT_OUT = {"sec": "s", "secs": "s", "seconds": "s", "msec": "ms", "usec": "us", "nsec": "ns"}
_JITTER = 0.3  # of a step, beyond which times are unevenly spaced
_DATENUMS, _DAY = (7e5, 8e5), 86400.0  # MATLAB counts days from the year 0


class Ruler(NamedTuple):
    """Positions along an axis.

    Attributes:
        name: Of the variable, within its struct.
        values: As stored.
        scale: The Hz or seconds in their unit, or None if that is not known.
    """

    name: str
    values: Vector
    scale: float | None


class Rulers(NamedTuple):
    """The frequency of each tone, the first and last frequency alone, and the time of each step."""

    frequencies: Ruler | None = None
    band: Ruler | None = None
    times: Ruler | None = None


def rulers_of(path: PathLike, variables: Variables, chosen: str) -> Rulers:
    """Of each kind, the one that is nearest to the channel in the file's tree."""
    shape = variables[chosen].shape
    found: dict[str, Ruler] = {}
    ends: dict[int, Ruler] = {}
    for name, values in _neighbours(path, variables, chosen):
        words, steps = _words(name), np.diff(values)
        along = len(values) in shape and len(values) > 2
        if any(map(_FREQUENCY.fullmatch, words)):
            scale = _scale(words, HERTZ)
            if len(values) == 1:
                for end, names in enumerate((_FIRST, _LAST)):
                    if names & set(words):
                        ends.setdefault(end, Ruler(name, values * (scale or 1), scale))
            elif (along or len(values) == 2) and ((steps > 0).all() or (steps < 0).all()):
                in_hertz = 1.0 if np.abs(steps).min() >= FINEST_SPACING else None
                found.setdefault("frequencies" if along else "band", Ruler(name, values, scale or in_hertz))
        elif any(map(_TIME.fullmatch, words)) and along and (steps >= 0).all() and steps.any():
            found.setdefault("times", Ruler(name, values, _scale(words, SECONDS) or _clock_unit(values)))
    if len(ends) == 2 and ends[1].values - ends[0].values >= FINEST_SPACING:
        name, values = f"{ends[0].name}, {ends[1].name}", np.r_[ends[0].values, ends[1].values]
        found.setdefault("band", Ruler(name, values, 1.0))
    return Rulers(**found)


def with_rulers(path: PathLike, recording: Recording, rulers: Rulers) -> Recording:
    """With the tones, spacing and time step that it lacked, from the rulers that fit its axes."""
    _, steps, width = recording.traces.shape
    used = [recording.origin] if recording.origin else []
    ruler = rulers.frequencies or rulers.band
    fits = ruler and (ruler is rulers.band or len(ruler.values) == width) and width > 1
    if ruler and fits and recording.kind in (None, "frequency") and recording.subcarriers is None:
        values = ruler.values
        if ruler is rulers.band:
            values = np.linspace(values[0], values[-1], width)
        # Tones that count up from 0 Hz are numbered about their middle, like any others.
        tones, spacing = tones_of(values + (values.min() == 0) * np.ptp(values), None)
        if ruler.scale is None and recording.spacing is None:
            _warn(path, f"the unit of {ruler.name} is unclear. Give --spacing, or a name like frequency_ghz.")
        recording = replace(
            recording,
            subcarriers=None if np.array_equal(tones, recording.tones) else tones,
            spacing=recording.spacing or (ruler.scale and ruler.scale * spacing),
        )
        used.append(ruler.name)
    if (times := rulers.times) and len(times.values) == steps and recording.time_step is None:
        gaps = np.diff(times.values)
        if np.abs(gaps / gaps.mean() - 1).max() > _JITTER:
            _warn(path, f"{times.name} is unevenly spaced, and counts as successive steps.")
        elif times.scale:
            recording = replace(recording, time_step=float(times.scale * gaps.mean()))
        used.append(times.name)
    return replace(recording, origin=", ".join(used))


def tones_of(frequencies: Vector, spacing: float | None) -> tuple[Vector, float]:
    """Subcarrier indices about the middle tone or about 0 Hz, and their spacing, unless that is given."""
    ordered = np.unique(frequencies)
    gaps = np.diff(ordered)
    # Printed frequencies are rounded, so the spacing comes from all the narrowest gaps.
    spacing = float(gaps[gaps < 1.1 * gaps.min()].mean()) if spacing is None else spacing
    baseband = ordered[0] <= 0 <= ordered[-1]
    tones = (frequencies - (0 if baseband else ordered[len(ordered) // 2])) / spacing
    return np.round(tones) if np.abs(tones - np.round(tones)).max() < 0.05 else tones, spacing


def _warn(path: PathLike, text: str) -> None:
    warnings.warn(f"{path}: {text}", ChanestWarning, stacklevel=4)


def _neighbours(path: PathLike, variables: Variables, chosen: str) -> Iterator[tuple[str, Vector]]:
    """The real vectors and numbers that may belong to the channel, nearest first, by their last names."""
    entries = [split(name)[0] for name in variables[chosen].entries or [chosen]]
    home, stacked = entries[0], len(set(entries)) > 1
    # What stands with another channel describes that one.
    taken = {split(name)[0] for name, v in variables.items() if v.kind == "complex" and v.size > 1}
    taken = {place for place in taken if not home.startswith(place)}
    near = [
        name
        for name, v in variables.items()
        if v.kind == "real" and v.size in (1, 2, *variables[chosen].shape) and v.size in (1, *v.shape)
        if name != chosen and _may_be_ruler(split(name)[1])
        if not any(name[: cut.end()] in taken for cut in re.finditer("[./]", name))
    ]
    for name in sorted(
        near, key=lambda name: (not name.startswith(home), not home.startswith(split(name)[0]))
    ):
        place, leaf = split(name)
        values = variables[name].read(f"{path}: {name}").ravel()
        if stacked and place == home and len(values) == 1 and len(entries) == variables[chosen].shape[0]:
            # Each entry of a struct array has its own time.
            own = [variables.get(entry + leaf) for entry in entries]
            numbers = [
                v.read(f"{path}: {leaf}").item() for v in own if v and v.kind == "real" and v.size == 1
            ]
            values = np.array(numbers) if len(set(numbers)) > 1 else values
        if np.isfinite(values).all():
            yield leaf, values


def _may_be_ruler(name: str) -> bool:
    words = _words(name)
    return not _OTHER_QUANTITY & set(words) and any(
        _FREQUENCY.fullmatch(w) or _TIME.fullmatch(w) for w in words
    )


def _words(name: str) -> list[str]:
    """From freqGHz, freq_ghz or fstart to the lower-case words."""
    apart = re.sub(r"([kMG]?Hz)", r"_\1_", name)
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])(?!Hz)", "_", apart).lower()
    apart = re.sub(r"^(f|freq)(start|stop|min|max|[kmg]?hz)", r"\1_\2_", apart)
    return [_SPELT_OUT.get(word, word) for word in re.findall("[a-z]+", apart)]


def _scale(words: list[str], units: dict[str, float]) -> float | None:
    return next((units[word] for word in words if word in units), None)


def _clock_unit(times: Vector) -> float | None:
    """Whole numbers are the ticks of some clock. Others are seconds, unless they are MATLAB's dates."""
    if (times % 1 == 0).all():
        return None
    return _DAY if _DATENUMS[0] < times[0] < _DATENUMS[1] else 1.0
