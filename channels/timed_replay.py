"""A recording as a channel at its own speed, interpolated in time and frequency."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from chanest import checks
from chanest.arrays import Array, abs2
from chanest.channels.base import Channel, Geometry, Source
from chanest.channels.files import read_array, variable_names
from chanest.channels.recording import ANTENNA_AXES, Recording
from chanest.channels.sampled import COARSE_ERROR, SampledChannel, coarseness
from chanest.errors import ChanestWarning, InputError
from chanest.metrics import to_db
from chanest.recordings.interpolation import resample

AXES = ("user", "time", "frequency", "antenna", "port")
# Of the power, where the file states the error of interpolating all its samples, as an export does.
STATED_ERROR = 0.01


def timed_source(path: Path, recording: Recording, link: Geometry, trace: int | None) -> Source:
    """Each trial is a random stretch of the recording, with random users of it or with the one in `trace`."""
    if link.station.size == 1 and recording.kind != "array" and recording.array_axis(1, "rx") is None:
        recording = _with_one_port(recording.grouped())
    h, spacing = _on_even_grid(recording, link)
    shape = " x ".join(map(str, h.shape))
    notes = [f"Recorded channel {path.name}: {shape} ({' x '.join(AXES)}). Path loss is normalised away."]
    if "port" not in recording.leading and recording.kind != "array":
        notes.append(f"Its {recording.leading[_port_axis(recording, link)]} axis is the base station's.")
    if trace is not None:
        h = h[None, checks.integer(f"channel.trace of {path.name}", trace, 0, len(h) - 1)]
        notes.append(f"Only user {trace} is played.")
    for axis, needed in ((0, link.users), (3, link.user.size), (4, link.station.size)):
        if h.shape[axis] < needed:
            raise InputError(
                f"{path} has {h.shape[axis]} along its axis {AXES[axis]!r}, but the link needs {needed}."
            )
    if h.shape[3:] != (link.user.size, link.station.size):
        notes.append(f"The link uses its first {link.user.size} antennas and {link.station.size} ports.")
    h = h[..., : link.user.size, : link.station.size]
    heard = np.asarray(h.any(axis=(1, 2, 3, 4)))
    if heard.sum() < link.users:
        raise InputError(f"User {np.argmin(heard)} of {path} has no power on the ports that the link uses.")
    if not heard.all():
        notes.append(f"Users without power are left out: {(~heard).sum()}.")
    h = h[heard]
    power = abs2(h).mean(axis=(1, 2, 3, 4), keepdims=True)
    h = (h / np.sqrt(power)).astype(np.complex64)

    _, recorded, tones = h.shape[:3]
    time_step = _step(path, recording.time_step, "time_step", "time_step_s", recorded)
    frequency_step = _step(path, spacing, "frequency_step", "frequency_step_hz", tones)
    steps = 1 if recorded == 1 else int(np.ceil(link.duration / time_step - 1e-9)) + 1
    if steps > recorded:
        raise InputError(
            f"{path} lasts {(recorded - 1) * time_step * 1e3:g} ms, but a trial needs "
            f"{link.duration * 1e3:g} ms. Lower link.slots."
        )
    if tones > 1 and tones * frequency_step < link.bandwidth * (1 - 1e-9):
        raise InputError(
            f"{path} covers {tones * frequency_step / 1e6:g} MHz, but the link needs "
            f"{link.bandwidth / 1e6:g} MHz. Narrow the link's band."
        )
    if "interpolation_error" in variable_names(path):
        notes.append(_stated_errors(path))
    else:
        for axis in (1, 2):
            _warn_if_coarse(path, h, axis)

    def draw(rng: np.random.Generator) -> list[Channel]:
        start = rng.integers(recorded - steps + 1)
        users = rng.choice(len(h), link.users, replace=False)
        return [
            SampledChannel.centred(h[user, start : start + steps], time_step, frequency_step)
            for user in users
        ]

    notes.append("Trials share the recording's users, so intervals hold for this recording alone.")
    return Source(draw, tuple(notes), has_paths=False)


def _with_one_port(recording: Recording) -> Recording:
    delays = None if recording.delays is None else recording.delays[:, None]
    return replace(recording, h=recording.h[:, None], delays=delays, leading=("trace", "port"))


def _on_even_grid(recording: Recording, link: Geometry) -> tuple[Array, float | None]:
    """The response with all of `AXES` and without gaps, and the Hz between its tones if that is known."""
    if recording.kind == "array":
        others = [axis for axis, role in enumerate(recording.leading) if role in ANTENNA_AXES][:1]
        h = recording.grouped(*others).h if recording.h.ndim > 1 else recording.traces
        h = h if others else h[:, None]
        return checks.finite_array(recording.name, h).swapaxes(1, 2)[:, :, None], None
    ports = _port_axis(recording, link)
    others = [axis for axis, role in enumerate(recording.leading) if role in ANTENNA_AXES and axis != ports]
    recording = recording.grouped(*others[:1], ports).from_taps()
    if recording.delays is not None:
        # Splines need several tones in each turn of the longest delay.
        recording = recording.from_first_arrival()
        assert recording.delays is not None
        count = int(np.ceil(8 * link.bandwidth * np.nanmax(recording.delays))) + 4
        recording = recording.on_subcarriers(np.arange(count) - (count - 1) / 2, link.bandwidth / (count - 2))
    tones = np.sort(recording.tones)
    gap = float(np.median(np.diff(tones))) if len(tones) > 1 else 1.0
    even = tones[0] + gap * np.arange(round(np.ptp(tones) / gap) + 1)
    empty = np.zeros((recording.h.shape[-2], len(even)), complex)
    traces = [
        empty if np.isnan(one).all() else resample(one, recording.tones, even) for one in recording.traces
    ]
    h = np.reshape(traces, (len(recording.h), -1, recording.h.shape[-3], *empty.shape))
    return h.transpose(0, 3, 4, 1, 2), recording.spacing and recording.spacing * gap


def _port_axis(recording: Recording, link: Geometry) -> int:
    """An axis that is too short is returned too, so that the refusal can give its length."""
    for antennas in (link.station.size, 1):
        if (axis := recording.array_axis(antennas, "rx" if link.uplink else "tx")) is not None:
            return axis
    raise InputError(
        f"{recording.name} is {recording.describe()}, but the link needs the base station's ports. In "
        f"channel.axes, name each axis once, from {', '.join(AXES)}; one must be port."
    )


def _step(path: Path, known: float | None, key: str, variable: str, samples: int) -> float:
    """The spacing of an axis. That of a single sample does not matter."""
    if known is None and samples > 1:
        raise InputError(f"{path} has no {variable}; give channel.{key}.")
    return known or 1.0


def _stated_errors(path: Path) -> str:
    """A note on the errors that an export has measured against its true channels."""
    errors = read_array(path, "interpolation_error").ravel()
    if len(errors) != 2 or not (np.isreal(errors) & (errors.real >= 0)).all():
        raise InputError(
            f"{path}: interpolation_error must be two shares of the power, for time and frequency."
        )
    in_time, in_frequency = to_db(np.maximum(errors.real, 1e-10))
    text = (
        f"Between its samples, {path.name} differs from the channels that it was exported from by "
        f"{in_time:.0f} dB in time and {in_frequency:.0f} dB in frequency."
    )
    if errors.real.max() > STATED_ERROR:
        remedy = "a shorter pilots.period" if in_time > in_frequency else "a narrower link.subcarrier_spacing"
        warnings.warn(f"{text} Export it again with {remedy}.", ChanestWarning, stacklevel=2)
    return text


def _warn_if_coarse(path: Path, h: Array, axis: int) -> None:
    """Interpolate the odd samples of a few users from the even ones, to see whether splines will do."""
    error = coarseness(np.moveaxis(h[:32, :65, :65, 0, :2], axis, 0))
    if error > COARSE_ERROR:
        warnings.warn(
            f"{path.name} is sampled coarsely in {AXES[axis]}: interpolating every second sample leaves an "
            f"error of {to_db(error):.0f} dB. The channel between its samples may be wrong.",
            ChanestWarning,
            stacklevel=2,
        )
