"""Figures of merit of a pattern."""

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Matrix, Vector, abs2, adjoint
from chanest.dictionaries import delay_dictionary
from chanest.pilots.band import Band
from chanest.pilots.pattern import Pattern
from chanest.pilots.prior import Prior

MAX_SYSTEM = 4096  # equations behind a predicted error


def welch_bound(num_pilots: int, num_taps: int) -> float:
    """The least coherence that any `num_taps` vectors of length `num_pilots` can have.

    >>> round(welch_bound(9, 73), 4)
    0.3143
    """
    spare = checks.integer("num_taps", num_taps, low=1) - checks.integer("num_pilots", num_pilots, low=1)
    return float(np.sqrt(spare / (num_pilots * (num_taps - 1)))) if spare > 0 else 0.0


def ambiguity(pattern: Pattern, band: Band, delays: ArrayLike, stream: int = 0) -> Vector:
    """How alike two paths look to the pilots, from 0 to 1, for each difference of their delays in taps.

    A staggered pattern is taken over a whole period, as a slow channel sees it.
    """
    pattern.check_fits(None, len(band))
    positions, energies = (np.concatenate(part) for part in zip(*pattern.turns(stream), strict=True))
    return np.abs(energies @ delay_dictionary(band.frequencies[positions], delays)) / energies.sum()


def coherence(pattern: Pattern, band: Band, num_taps: int) -> float:
    """The mutual coherence of the delay dictionary on the pilots, for the worst stream."""
    lags = np.arange(1, checks.integer("num_taps", num_taps, 1, band.fft_size))
    return max(float(ambiguity(pattern, band, lags, s).max(initial=0)) for s in range(pattern.num_streams))


def predicted_mse(pattern: Pattern, band: Band, prior: Prior) -> float:
    """The `rmse` of the Wiener estimate of the whole band, averaged over the streams.

    It is over a slot if the prior has a Doppler shift, and else over the pilot symbols, each on its own.
    """
    pattern.check_fits(None, len(band))
    across = prior.frequency_modes(band)
    if prior.doppler is None:
        turns = [turn for stream in range(pattern.num_streams) for turn in pattern.turns(stream)]
        errors = [
            wiener_error(across[at], mode_gains(across), energy / prior.noise_var) for at, energy in turns
        ]
        return float(np.mean(errors))
    along, errors = prior.time_modes(), []
    for grid in pattern.energies(prior.num_symbols, len(band)):
        symbols, positions = np.nonzero(grid)
        checks.size(
            "The slot's pilot model", (len(symbols), along.shape[1], across.shape[1]), MAX_SYSTEM**2 * 4
        )
        rows = (along[symbols, :, None] * across[positions, None, :]).reshape(len(symbols), -1)
        gains = np.outer(mode_gains(along), mode_gains(across)).ravel()
        errors.append(wiener_error(rows, gains, grid[symbols, positions] / prior.noise_var))
    return float(np.mean(errors))


def mode_gains(modes: Matrix) -> Vector:
    """Each mode's share of the channel's power."""
    return abs2(modes).sum(axis=0) / abs2(modes).sum()


def mode_covariance(rows: Matrix, snr: Vector) -> Matrix:
    """The posterior covariance of unit-variance modes, once each of `rows` has been seen at its SNR."""
    return np.linalg.inv(np.eye(rows.shape[1]) + (adjoint(rows) * snr) @ rows)


def wiener_error(rows: Matrix, gains: Vector, snr: Vector) -> float:
    """The share of the channel's power that stays unknown."""
    return float(gains @ np.diagonal(mode_covariance(rows, snr)).real)
