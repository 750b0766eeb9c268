"""A recording as the channel of a simulation."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.channels.recording import LAST_AXES, Recording
from chanest.errors import ChanestWarning, InputError
from chanest.metrics import to_db
from chanest.recordings.alignment import fit_offsets
from chanest.recordings.delay_window import first_arrival
from chanest.recordings.diagnosis import diagnose
from chanest.recordings.interpolation import resample

# One ray-traced user for each kind of link. samples/CREDIT.md gives the source.
SAMPLES = {
    "frequency": Path(__file__).parent / "samples" / "munich_siso.npz",
    "array": Path(__file__).parent / "samples" / "munich_ula.npz",
}

_DIAGNOSED_STEPS = 200


class Replay:
    """Random stretches of a recording. Each trace has unit mean power on the entries that the link uses.

    A recording of one step is a static channel, and is held. Missing entries are interpolated.
    Path delays are counted from the first arrival.

    Args:
        recording: Its steps are played one for each step of the link, whatever their duration.
        trace: The one trace to play. Without it, each stretch is from a random one.
        align: Remove each packet's phase, timing and gain offset. None leaves them, and warns of any.
        array_axis: The leading axis of the recording that holds the base station's antennas. They are then
            played together, and count as one trace.

    Attributes:
        note: What was played, and the path loss that was taken out.
    """

    def __init__(
        self,
        recording: Recording,
        *,
        trace: int | None = None,
        align: bool | None = None,
        array_axis: int | None = None,
    ) -> None:
        self.recording, self._has_array = recording, array_axis is not None
        chosen = _playable(recording.from_taps(), array_axis, trace)
        self._traces = [one for one in chosen if np.nan_to_num(one.h).any() and _power(one) > 0]
        self._played: dict[Hashable, Array] = {}
        if not self._traces:
            raise InputError(f"{recording.name} has no power to play: it is all zero.")
        remarks = [f"Recorded channel {recording.name}: {recording.describe()}.", _path_loss(self._traces)]
        if array_axis is not None:
            remarks.append(f"Its {recording.leading[array_axis]} axis is the base station's array.")
        if trace is not None:
            remarks.append(f"Only trace {trace} is played.")
        antennas = 1 if array_axis is None else recording.h.shape[array_axis]
        if silent := (len(recording.traces) // antennas if trace is None else 1) - len(self._traces):
            remarks.append(f"Traces without power are left out: {silent}.")
        if align:
            self._traces = [_aligned(one) for one in self._traces]
            remarks.append("Each packet's phase, timing and gain offset is removed.")
        elif align is None and (advice := _alignment_advice(self._traces[0])):
            warnings.warn(advice, ChanestWarning, stacklevel=2)
            remarks.append(advice)
        self.note = " ".join(remarks)

    def frequency_response(
        self, rng: np.random.Generator, steps: int, subcarriers: ArrayLike, spacing: float
    ) -> Matrix:
        """[steps, K] on signed subcarrier indices `spacing` Hz apart, within the recorded band.

        Between recorded tones it is a cubic spline. A recording that gives no spacing is taken to have
        the link's; if it gives no indices either and has K tones, they are the link's K subcarriers.
        """
        return self.responses(rng, 1, 1, steps, subcarriers, spacing)[0, 0]

    def responses(
        self,
        rng: np.random.Generator,
        antennas: int,
        users: int,
        steps: int,
        subcarriers: ArrayLike,
        spacing: float,
    ) -> Array:
        """`frequency_response` for each antenna and user, [antennas, users, steps, K].

        A recorded array gives each user its first antennas, and a trace of its own while there are enough.
        Without an array, all are drawn independently.
        """
        self._require("frequency", "paths", "taps")
        wanted, spacing = checks.finite_array("subcarriers", subcarriers), checks.positive("spacing", spacing)
        count = antennas if self._has_array else 1

        def render(trace: Recording) -> Array:
            timed = trace.from_first_arrival()
            return np.array([_on_tones(timed.trace(n), wanted, spacing) for n in range(count)])

        grid = (wanted.tobytes(), spacing, count)
        if not self._has_array:
            drawn = [self._draw(rng, steps, grid, render) for _ in range(antennas * users)]
            return np.reshape(drawn, (antennas, users, steps, -1))
        numbers = rng.choice(len(self._traces), users, replace=users > len(self._traces))
        return np.stack([self._draw(rng, steps, grid, render, int(number)) for number in numbers], axis=1)

    def array_response(self, rng: np.random.Generator, steps: int, antennas: int) -> Matrix:
        """[steps, antennas], from the first elements of the recorded array."""
        self._require("array")
        if checks.integer("antennas", antennas, low=1) > (recorded := len(self.recording.tones)):
            raise InputError(f"{self.recording.name} has {recorded} antennas, but the link needs {antennas}.")
        return self._draw(rng, steps, antennas, lambda one: resample(one.h, one.tones, one.tones[:antennas]))

    def _require(self, *kinds: str) -> None:
        name, kind = self.recording.name, self.recording.kind
        if kind is not None and kind not in kinds:
            raise InputError(f"{name} runs over {LAST_AXES[kind]}, but the link needs {LAST_AXES[kinds[0]]}.")

    def _draw(
        self,
        rng: np.random.Generator,
        steps: int,
        grid: Hashable,
        render: Callable[[Recording], Array],
        number: int | None = None,
    ) -> Array:
        """A random stretch of the trace with this number, or of a random one."""
        name, length = self.recording.name, self._traces[0].h.shape[-2]
        if checks.integer("steps", steps, low=1) > length > 1:
            raise InputError(f"{name} has {length} steps, but a trial needs {steps}. Shorten the trial.")
        number = int(rng.integers(len(self._traces))) if number is None else number
        if (number, grid) not in self._played:
            h = render(self._traces[number])
            if not h.any():
                raise InputError(f"A trace of {name} has no power on the entries that the link uses.")
            self._played[number, grid] = h / np.sqrt(abs2(h).mean())
        rows = np.zeros(steps, int) if length == 1 else rng.integers(length - steps + 1) + np.arange(steps)
        return self._played[number, grid][..., rows, :]


def _playable(recording: Recording, array_axis: int | None, trace: int | None) -> list[Recording]:
    """What one user may get: each trace [steps, K], or each array [antennas, steps, K]."""
    if array_axis is None:
        there = np.flatnonzero(~np.isnan(recording.traces).all(axis=(1, 2))).tolist()
        return [recording.trace(n) for n in (there if trace is None else [trace])]
    whole = recording.grouped(array_axis)
    count = len(whole.h)
    numbers = (
        range(count) if trace is None else [checks.integer(f"trace of {whole.name}", trace, 0, count - 1)]
    )
    return [
        replace(
            whole,
            h=whole.h[n],
            delays=None if whole.delays is None else whole.delays[n],
            gain_db=None if whole.gain_db is None else whole.gain_db.reshape(count, -1)[n],
            leading=whole.leading[1:],
        )
        for n in numbers
        if not np.isnan(whole.h[n]).all()
    ]


def _on_tones(trace: Recording, wanted: Vector, spacing: float) -> Matrix:
    if trace.delays is not None:
        return resample(trace.on_subcarriers(wanted, spacing).h, wanted, wanted)
    if trace.subcarriers is None and trace.spacing in (None, spacing) and len(trace.tones) == len(wanted):
        return resample(trace.h, wanted, wanted)
    scale = spacing / (trace.spacing or spacing)
    recorded = np.round(wanted * scale, 6)
    low, high = trace.tones.min(), trace.tones.max()
    if recorded.min() < low or recorded.max() > high:
        raise InputError(
            f"{trace.name} covers the link's subcarriers {low / scale:g} to {high / scale:g}, but the link "
            f"uses {wanted.min():g} to {wanted.max():g}. Narrow the link's band, or give the recording's "
            "subcarrier_spacing."
        )
    return resample(trace.h, trace.tones, recorded)


def _power(trace: Recording) -> float:
    """Mean power of the response. For paths it is the sum of theirs."""
    if trace.delays is None:
        return float(np.nanmean(abs2(trace.h)))
    present = ~np.isnan(trace.h).all(axis=-1)
    return float(np.nansum(np.where(trace.delays >= 0, abs2(trace.h), 0)) / present.sum())


def _path_loss(traces: list[Recording]) -> str:
    gains = [to_db(_power(one)) + (0 if one.gain_db is None else one.gain_db[0]) for one in traces]
    low, high = (f"{np.round(-gain, 1) + 0:.1f}" for gain in (max(gains), min(gains)))
    return f"A path loss of {low if low == high else f'{low} to {high}'} dB is normalised away."


def _aligned(trace: Recording) -> Recording:
    """Without offsets, and timed as a receiver would: with the first arrival at delay 0."""
    if trace.kind in ("paths", "array"):
        raise InputError(f"align is for frequency responses; {trace.name} runs over {LAST_AXES[trace.kind]}.")
    # One receiver's antennas share their offsets, and the differences between them are the channel's.
    strongest = _strongest(trace)
    factors = fit_offsets(strongest, trace.tones).response(trace.tones)
    early = np.exp(2j * np.pi * trace.tones * first_arrival(strongest / factors, trace.tones))
    return replace(trace, h=trace.h / factors * early)


def _strongest(trace: Recording) -> Matrix:
    return trace.traces[np.argmax(np.nansum(abs2(trace.traces), axis=(1, 2)))]


def _alignment_advice(trace: Recording) -> str:
    if trace.kind in ("paths", "array"):
        return ""
    h = _strongest(trace)[:_DIAGNOSED_STEPS]
    found = diagnose(h, trace.tones, fit_offsets(h, trace.tones), replayed=True)
    return (
        f"{trace.name}: {found.describe()} Set align = true to remove them." if found.needs_alignment else ""
    )
