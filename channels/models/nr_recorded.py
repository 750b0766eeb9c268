"""A measured, ray-traced or exported channel on the NR downlink."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.channels.downlink import DownlinkChannel, DownlinkGeometry, DownlinkSource
from chanest.channels.files import load, read_array, variable_names
from chanest.channels.recording import ANTENNA_AXES, Recording
from chanest.channels.replay import SAMPLES
from chanest.errors import AxesWarning, ChanestWarning, InputError
from chanest.metrics import to_db
from chanest.recordings.interpolation import resample
from chanest.table import Table

AXES = ("user", "time", "frequency", "antenna", "port")
# Of the power, when every second sample is interpolated from the rest. With all samples it is far less.
COARSE_ERROR = 0.1
# Of the power, where the file states the error of interpolating all its samples, as an export does.
STATED_ERROR = 0.01


def _spline_weights(count: int, positions: Vector) -> Matrix:
    """From `count` samples to their cubic spline at these fractional indices, [positions, count]."""
    return _spline(np.eye(count, dtype=np.float32), positions).astype(np.complex64)


def _spline(samples: Array, positions: Vector) -> Array:
    """Along the first axis. A single sample is held."""
    from scipy.interpolate import CubicSpline

    if len(samples) == 1:
        return np.repeat(samples, len(positions), axis=0)
    return CubicSpline(np.arange(len(samples)), samples)(positions)


@dataclass(frozen=True)
class SampledChannel(DownlinkChannel):
    """Cubic splines through h [times, tones, antennas, ports], whose tones are centred on the carrier."""

    h: Array
    time_step: float
    frequency_step: float

    def gains(self, times: Vector) -> Array:
        # A sample's weight in a spline falls by a factor of 3.7 with each step, so 8 steps are enough.
        positions = np.minimum(times / self.time_step, len(self.h))
        first = max(int(positions.min()) - 8, 0)
        near = self.h[first : int(positions.max()) + 10]
        return np.tensordot(_spline_weights(len(near), positions - first), near, axes=1)

    def basis(self, frequencies: Vector) -> Matrix:
        tones = self.h.shape[1]
        return _spline_weights(tones, frequencies / self.frequency_step + (tones - 1) / 2)


class NrRecordedChannel(Table):
    """Random stretches of a measured, ray-traced or exported channel, interpolated in time and frequency."""

    model: Literal["recorded"] = "recorded"
    """A channel from a file."""
    file: Path | None = None
    """A .npy, .npz, .mat or HDF5 file. Without it, the ray-traced linear array that ships with chanest, which
    has one user with one antenna, and one tone."""
    variable: str | None = None
    """The array that holds the channel. By default h, or the only one."""
    axes: str | None = None
    """The stored axes, by default "user,time,frequency,antenna,port". Any but port may be left out, rx and
    tx may stand for antenna and port, and tap or path for frequency."""
    layout: str | None = None
    """In place of axes, the tool that saved the file: matlab-5g, quadriga, deepmimo or sionna."""
    time_step: float | None = Field(default=None, gt=0)
    """In seconds. By default the file's time_step_s."""
    frequency_step: float | None = Field(default=None, gt=0)
    """From one tone to the next, in Hz. By default the file's frequency_step_hz."""

    def downlink_source(self, link: DownlinkGeometry) -> DownlinkSource:
        path = self.file or SAMPLES["array"]
        recording = self._read(path)
        h, spacing = _on_even_grid(recording, link)
        shape = " x ".join(map(str, h.shape))
        notes = [f"Recorded channel {path.name}: {shape} ({' x '.join(AXES)}). Path loss is normalised away."]
        if "port" not in recording.leading and recording.kind != "array":
            notes.append(f"Its {recording.leading[_port_axis(recording, link)]} axis is the base station's.")
        for axis, needed in ((0, link.users), (3, link.antennas), (4, link.num_ports)):
            if h.shape[axis] < needed:
                raise InputError(
                    f"{path} has {h.shape[axis]} along its axis {AXES[axis]!r}, but the link needs {needed}."
                )
        if h.shape[3:] != (link.antennas, link.num_ports):
            notes.append(f"The link uses its first {link.antennas} antennas and {link.num_ports} ports.")
        h = h[..., : link.antennas, : link.num_ports]
        heard = np.asarray(h.any(axis=(1, 2, 3, 4)))
        if heard.sum() < link.users:
            raise InputError(
                f"User {np.argmin(heard)} of {path} has no power on the ports that the link uses."
            )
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
                f"{link.bandwidth / 1e6:g} MHz. Lower link.prbs."
            )
        if "interpolation_error" in variable_names(path):
            notes.append(_stated_errors(path))
        else:
            for axis in (1, 2):
                _warn_if_coarse(path, h, axis)

        def draw(rng: np.random.Generator) -> list[DownlinkChannel]:
            start = rng.integers(recorded - steps + 1)
            users = rng.choice(len(h), link.users, replace=False)
            return [
                SampledChannel(h[user, start : start + steps], time_step, frequency_step) for user in users
            ]

        notes.append("Trials share the recording's users, so intervals hold for this recording alone.")
        return DownlinkSource(draw, tuple(notes))

    def _read(self, path: Path) -> Recording:
        variable = self.variable or ("h" if "h" in variable_names(path) else None)
        read = partial(load, path, variable, spacing=self.frequency_step, time_step=self.time_step)
        if self.axes or self.layout or not self.file:
            return read(axes=self.axes if self.file else self.axes or "time,port", layout=self.layout)
        if read_array(path, variable).ndim != len(AXES):
            return read()
        # Five axes are the link's own, unless the file shows that they are another tool's.
        with warnings.catch_warnings(), suppress(InputError):
            warnings.simplefilter("ignore", AxesWarning)
            if (recording := read()).leading:
                return recording
        return read(axes=",".join(AXES))


def _on_even_grid(recording: Recording, link: DownlinkGeometry) -> tuple[Array, float | None]:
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


def _port_axis(recording: Recording, link: DownlinkGeometry) -> int:
    """An axis that is too short is returned too, so that the refusal can give its length."""
    for antennas in (link.num_ports, 1):
        if (axis := recording.array_axis(antennas, "tx")) is not None:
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
    samples = np.moveaxis(h[:32, :65, :65, 0, :2], axis, 0)
    if len(samples) < 5:
        return
    even, odd = samples[::2], samples[1:-1:2]
    error = abs2(_spline(even, np.arange(len(odd)) + 0.5) - odd).sum() / abs2(odd).sum()
    if error > COARSE_ERROR:
        warnings.warn(
            f"{path.name} is sampled coarsely in {AXES[axis]}: interpolating every second sample leaves an "
            f"error of {to_db(error):.0f} dB. The channel between its samples may be wrong.",
            ChanestWarning,
            stacklevel=2,
        )
