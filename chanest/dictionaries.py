"""Dictionaries in which a channel is sparse: delays for a frequency response, angles for an array."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array, Matrix, Vector
from chanest.errors import InputError

# The share of an alias-free window that lies before zero, for pulse tails and timing error.
PRECURSOR_SHARE = 0.1
# Two delays whose pilots correlate more than this count as aliases.
ALIAS_LEVEL = 0.7
# Taps kept on either side of a pulse, as in Sionna's time-domain channel.
PULSE_REACH = 6


def delay_dictionary(frequencies: ArrayLike, delays: ArrayLike) -> Matrix:
    """exp(-2j pi f tau), [K, N]. The units must be reciprocal: Hz and s, or cycles per sample and taps."""
    f, tau = checks.finite_array("frequencies", frequencies), checks.finite_array("delays", delays)
    checks.size("The delay dictionary", (f.size, tau.size))
    return np.exp(-2j * np.pi * np.multiply.outer(f, tau))


def raised_cosine(offsets: ArrayLike, rolloff: float) -> Array:
    """The raised-cosine pulse, at offsets from its peak in samples."""
    t = checks.unmasked("offsets", offsets).astype(float, copy=False)
    # The usual quotient, as a sum that has no 0/0.
    return np.sinc(t) * np.pi / 4 * (np.sinc(rolloff * t + 0.5) + np.sinc(rolloff * t - 0.5))


def pulse_taps(delays: ArrayLike, rolloff: float) -> tuple[Vector, Matrix]:
    """Sample a pulse at each delay, in samples: the taps' indices [taps], and their weights [taps, N]."""
    tau = checks.unmasked("delays", delays).astype(float, copy=False)
    first, last = np.floor(tau.min()) - PULSE_REACH, np.ceil(tau.max()) + PULSE_REACH
    checks.size("The pulse-shaped taps", (last - first, tau.size), 2**24)
    taps = np.arange(int(first), int(last) + 1)
    return taps, raised_cosine(np.subtract.outer(taps, tau), checks.number("rolloff", rolloff, 0, 1))


def pulse_dictionary(frequencies: ArrayLike, delays: ArrayLike, rolloff: float) -> Matrix:
    """The frequency response [K, N] of a sampled raised-cosine pulse at each delay.

    Frequencies are in cycles per sample and delays in samples. It differs from `delay_dictionary`
    between the taps alone, and there within the roll-off, where sampling folds the pulse's skirt back.
    """
    f, atoms = np.asarray(frequencies, float), delay_dictionary(frequencies, delays)
    if not checks.number("rolloff", rolloff, 0, 1):
        return atoms
    folded = np.sin(np.pi / 2 * np.clip((np.abs(f) - (1 - rolloff) / 2) / rolloff, 0, 1))[:, None] ** 2
    return atoms * (1 - folded + folded * delay_dictionary(-np.sign(f), delays))


def resolvable_span(pilot_frequencies: ArrayLike, level: float = ALIAS_LEVEL) -> float:
    """The longest stretch of delays that these pilots tell apart.

    It is the first delay after zero at which their correlation is above `level` again: one over the
    spacing of a comb, and up to one over the smallest gap for irregular pilots.
    """
    tones = np.unique(checks.finite_array("pilot_frequencies", pilot_frequencies))
    if len(tones) < 2:
        return 0.0
    # A stretch of the pattern has the same aliases, and keeps the search small.
    tones = tones[max(len(tones) // 2 - 64, 0) :][:128]
    gaps, step = np.diff(tones), 1 / (8 * np.ptp(tones))
    longest = min(1 / gaps.min(), 32 / gaps.mean())
    shifts = np.arange(0, longest + step, step)
    in_phase = np.abs(delay_dictionary(shifts, tones).mean(axis=1)) > level
    returns = np.flatnonzero(in_phase[1:] & ~in_phase[:-1])
    if not returns.size:
        return float(longest)
    near = shifts[returns[0]] + np.linspace(0, 6 * step, 193)
    return float(near[np.argmax(np.abs(delay_dictionary(near, tones).mean(axis=1)))])


def alias_free_window(pilot_frequencies: ArrayLike, max_delay: float) -> tuple[float, float]:
    """The delays up to `max_delay` that the pilots resolve, starting a little before zero."""
    span = resolvable_span(pilot_frequencies)
    start = -PRECURSOR_SHARE * min(span, checks.number("max_delay", max_delay, low=0))
    return start, min(max_delay, start + span)


def check_array_shape(array_shape: int | Sequence[int]) -> tuple[int, ...]:
    """The elements along each axis of a uniform array, slowest axis first."""
    axes = list(np.atleast_1d(np.array(array_shape, object)))
    if not 1 <= len(axes) <= 3:
        raise InputError(f"array_shape must have one to three axes, got {array_shape!r}.")
    return tuple(checks.integer("array_shape", length, low=1) for length in axes)


def steering_vectors(num_antennas: int, spatial_frequencies: ArrayLike) -> Matrix:
    """exp(2j pi n u) / sqrt(antennas), [antennas, N]. At half-wavelength spacing, u = sin(angle) / 2."""
    phases = np.multiply.outer(
        np.arange(num_antennas), checks.unmasked("spatial_frequencies", spatial_frequencies)
    )
    return np.exp(2j * np.pi * phases) / np.sqrt(num_antennas)


def angular_grid(num_antennas: int, oversampling: int = 1) -> Vector:
    """Evenly spaced spatial frequencies in [-1/2, 1/2), zero among them."""
    beams = num_antennas * oversampling if num_antennas > 1 else 1
    return (np.arange(beams) - beams // 2) / beams


def angular_dictionary(array_shape: int | Sequence[int], oversampling: int = 1) -> Matrix:
    """Unit-norm DFT beams of a linear or planar array, [antennas, beams]. Both are numbered in C order."""
    axes = check_array_shape(array_shape)
    checks.integer("oversampling", oversampling, low=1)
    checks.size("The angular dictionary", (*axes, *(n * oversampling for n in axes if n > 1)))
    return reduce(np.kron, (steering_vectors(n, angular_grid(n, oversampling)) for n in axes))
