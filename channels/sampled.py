"""Channels that are known at evenly spaced times, and are interpolated between those."""

from collections.abc import Iterator

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.channels.base import Multipath, PathChannel, SeparableChannel, Term

# Of the power, when every second sample is interpolated from the rest. With all samples it is far less.
COARSE_ERROR = 0.1
# A sample's weight in a cubic spline falls by a factor of 3.7 with each step, so this many steps are enough.
SPLINE_REACH = 8


class SampledChannel(SeparableChannel):
    """Cubic splines through h [times, tones, antennas, ports], whose tones are increasing and in Hz."""

    def __init__(self, h: Array, time_step: float, tones: Vector) -> None:
        self._h, self._time_step, self._tones = h, time_step, tones

    @classmethod
    def centred(cls, h: Array, time_step: float, frequency_step: float) -> "SampledChannel":
        """With evenly spaced tones about the carrier."""
        return cls(h, time_step, frequency_step * (np.arange(h.shape[1]) - (h.shape[1] - 1) / 2))

    def response(self, times: Vector, frequencies: Vector) -> Array:
        if np.array_equal(frequencies, self._tones):
            return at_times(self._h, np.asarray(times) / self._time_step)
        return super().response(times, frequencies)

    def terms(self, times: Vector, frequencies: Vector) -> Iterator[Term]:
        basis = _spline_weights(self._tones, frequencies)
        yield slice(None), basis, at_times(self._h, times / self._time_step)


class SampledPaths(PathChannel):
    """Fixed delays, and cubic splines through their gains [times, paths, antennas, ports]."""

    def __init__(self, delays: Vector, gains: Array, time_step: float) -> None:
        self._delays, self._gains, self._time_step = delays, gains, time_step

    def paths(self, times: Vector) -> Multipath:
        return Multipath(self._delays, at_times(self._gains, times / self._time_step))


def at_times(samples: Array, positions: Vector) -> Array:
    """The spline through the first axis at these fractional indices. A single sample is held."""
    positions = np.minimum(positions, len(samples) - (len(samples) == 1))
    nearest = np.rint(positions).astype(int)
    if np.abs(positions - nearest).max() < 1e-6 and nearest.min() >= 0 and nearest.max() < len(samples):
        return samples[nearest]
    first = max(int(positions.min()) - SPLINE_REACH, 0)
    near = samples[first : max(int(positions.max()), 0) + SPLINE_REACH + 2]
    if len(near) > 8 * SPLINE_REACH:
        return _spline(np.arange(len(near)), near, positions - first).astype(samples.dtype)
    return np.tensordot(_spline_weights(np.arange(len(near)), positions - first), near, axes=1)


def coarseness(samples: Array) -> float:
    """The share of the power that is missed when the odd samples are interpolated from the even ones."""
    if len(samples) < 5 or not samples[1:-1:2].any():
        return 0.0
    even, odd = samples[::2], samples[1:-1:2]
    guess = _spline(np.arange(len(even)), even, np.arange(len(odd)) + 0.5)
    return float(abs2(guess - odd).sum() / abs2(odd).sum())


def _spline_weights(known: Vector, wanted: Vector) -> Matrix:
    """From samples at the known places to their cubic spline at the wanted ones, [wanted, known]."""
    return _spline(known, np.eye(len(known), dtype=np.float32), wanted).astype(np.complex64)


def _spline(known: Vector, samples: Array, wanted: Vector) -> Array:
    from scipy.interpolate import CubicSpline

    if len(samples) == 1:
        return np.repeat(samples, len(wanted), axis=0)
    return CubicSpline(known, samples)(wanted)
