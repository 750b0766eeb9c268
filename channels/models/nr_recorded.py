"""A measured, ray-traced or exported channel on the NR downlink."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.channels.downlink import DownlinkChannel, DownlinkGeometry, DownlinkSource
from chanest.channels.files import read_array, variable_names
from chanest.channels.replay import SAMPLES
from chanest.errors import ChanestWarning, InputError
from chanest.metrics import to_db
from chanest.table import Table

AXES = ("user", "time", "frequency", "antenna", "port")
# Of the power, when every second sample is interpolated from the rest. With all samples it is far less.
COARSE_ERROR = 0.1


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
    """The stored axes, by default "user,time,frequency,antenna,port". Any but port may be left out."""
    time_step: float | None = Field(default=None, gt=0)
    """In seconds. By default the file's time_step_s."""
    frequency_step: float | None = Field(default=None, gt=0)
    """From one tone to the next, in Hz. By default the file's frequency_step_hz."""

    def downlink_source(self, link: DownlinkGeometry) -> DownlinkSource:
        path = self.file or SAMPLES["array"]
        h = self._read(path)
        shape = " x ".join(map(str, h.shape))
        notes = [f"Recorded channel {path.name}: {shape} ({' x '.join(AXES)}). Path loss is normalised away."]
        for axis, needed in ((0, link.users), (3, link.antennas), (4, link.num_ports)):
            if h.shape[axis] < needed:
                raise InputError(
                    f"{path} has {h.shape[axis]} along its axis {AXES[axis]!r}, but the link needs {needed}."
                )
        if h.shape[3:] != (link.antennas, link.num_ports):
            notes.append(f"The link uses its first {link.antennas} antennas and {link.num_ports} ports.")
        h = h[..., : link.antennas, : link.num_ports]
        power = abs2(h).mean(axis=(1, 2, 3, 4), keepdims=True)
        if not power.all():
            raise InputError(
                f"User {np.argmin(power)} of {path} has no power on the ports that the link uses."
            )
        h = (h / np.sqrt(power)).astype(np.complex64)

        _, recorded, tones = h.shape[:3]
        time_step = self._step(path, "time_step", "time_step_s", recorded)
        frequency_step = self._step(path, "frequency_step", "frequency_step_hz", tones)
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

    def _read(self, path: Path) -> Array:
        """With all of `AXES`, in their order."""
        variable = self.variable or ("h" if "h" in variable_names(path) else None)
        h = checks.finite_array(str(path), read_array(path, variable))
        usual = ",".join(AXES) if self.file else ",".join([*AXES[3 - h.ndim : 2], "port"])
        stored = [name.strip().lower() for name in (self.axes or usual).split(",")]
        if not {"port"} <= set(stored) <= set(AXES) or not len(set(stored)) == len(stored) == h.ndim:
            raise InputError(
                f"{path} has shape {list(h.shape)}, which does not fit the axes {','.join(stored)!r}. In "
                f"channel.axes, name each axis once, from {', '.join(AXES)}; one must be port."
            )
        absent = [name for name in AXES if name not in stored]
        return h.reshape(h.shape + (1,) * len(absent)).transpose([[*stored, *absent].index(a) for a in AXES])

    def _step(self, path: Path, key: str, variable: str, samples: int) -> float:
        """The spacing of an axis. That of a single sample does not matter."""
        if (stated := getattr(self, key)) is not None or samples == 1:
            return stated or 1.0
        if variable not in variable_names(path):
            raise InputError(f"{path} has no {variable}; give channel.{key}.")
        return checks.positive(f"{variable} of {path}", read_array(path, variable).ravel()[0])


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
