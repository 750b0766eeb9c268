"""Dictionaries in which a channel is sparse: delays for a frequency response, angles for an array."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Matrix, Vector
from chanest.errors import InputError

# The share of an alias-free window that lies before zero, for pulse tails and timing error.
PRECURSOR_SHARE = 0.1


def delay_dictionary(frequencies: ArrayLike, delays: ArrayLike) -> Matrix:
    """exp(-2j pi f tau), [K, N]. The units must be reciprocal: Hz and s, or cycles per sample and taps."""
    f, tau = checks.finite_array("frequencies", frequencies), checks.finite_array("delays", delays)
    checks.size("The delay dictionary", (f.size, tau.size))
    return np.exp(-2j * np.pi * np.multiply.outer(f, tau))


def resolvable_span(pilot_frequencies: ArrayLike) -> float:
    """The longest stretch of delays that these pilots tell apart.

    A comb, with or without a gap at DC, has an alias one over its spacing away. Irregular pilots
    have none until the period of the lattice that they lie on, which is returned for them.
    """
    tones = np.unique(checks.finite_array("pilot_frequencies", pilot_frequencies))
    if len(tones) < 2:
        return 0.0
    gaps = np.diff(tones)
    # An alias needs the pilots to add up almost in phase, so the lattice is no finer than this.
    shifts = np.linspace(0.5 / gaps.mean(), 4 / gaps.min(), 8192)
    candidates = np.unique(
        np.concatenate([np.outer(1 / np.unique(gaps), np.arange(1, 9)).ravel(), shifts[-1:]])
    )
    candidates = candidates[candidates >= shifts[0]]
    in_phase = np.abs(np.exp(2j * np.pi * np.outer(candidates, gaps)).mean(axis=1)) > 0.85
    return float(candidates[np.argmax(in_phase)] if in_phase.any() else candidates[-1])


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
    phases = np.multiply.outer(np.arange(num_antennas), np.asarray(spatial_frequencies))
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
