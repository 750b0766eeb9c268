"""The common phase error of the symbols that have no pilots.

Two pilot symbols cannot tell phase noise from a frequency offset. But the fourth power of a QAM or BPSK
symbol has the same mean phase whatever its bits, so the data show the phase without being decoded.
"""

import numpy as np

from chanest.arrays import TINY, Array, Matrix, Vector, abs2
from chanest.doppler.tuning import SIGNIFICANCE, STRONG

# The variances that the phase may gain in a symbol: from a tenth of a degree rms to ten degrees.
WALKS = np.radians(np.geomspace(0.1, 10, 13)) ** 2
# The most subcarriers that are looked at.
MAX_TONES = 600


def walk_covariance(at: Vector, known: Vector) -> Matrix:
    """Between the symbols `at`, of a walk of unit variance in a symbol whose phase is `known` on others."""
    edges = np.r_[-1e9, known, 1e9]
    stretch = np.searchsorted(known, at)
    before, after = at - edges[stretch], edges[stretch + 1] - at
    bridge = np.minimum.outer(before, before) * np.minimum.outer(after, after) / (before + after)
    return bridge * np.equal.outer(stretch, stretch)


def phase_from_data(
    y: Array, h: Array, noise_var: Vector, unit: Matrix, walk: Vector
) -> tuple[Matrix, Matrix, Vector]:
    """The phase [B, T] that the estimate h lacks, its error variance, and the walk's variance [B].

    Args:
        y: Symbols of a single stream's data, [B, antennas, T, K] like h.
        unit: Their `walk_covariance`.
        walk: The variance for a symbol that the pilots have shown, or 0.
    """
    measured, variance = _fourth_power(y, h, noise_var)
    phase, error, walk = np.zeros(measured.shape), np.outer(walk, unit.diagonal()), walk.copy()
    # Most links show no more than the error of measuring, and need no search.
    suspect = (measured**2 / variance).sum(axis=1) > measured.shape[1] + STRONG
    for link in np.flatnonzero(suspect | ((walk > 0) & np.isfinite(variance).all(axis=1))):
        walks = np.r_[walk[link], WALKS]
        covariances = walks[:, None, None] * unit + np.diag(variance[link])
        inverses = np.linalg.inv(covariances)
        cost = (np.linalg.slogdet(covariances)[1] + inverses @ measured[link] @ measured[link]) / 2
        # What the pilots have shown stands, unless the data are clearly likelier under another variance.
        best = np.argmin(cost + STRONG / 2 * (walks != walk[link]))
        gain = walks[best] * unit @ inverses[best]
        phase[link], error[link], walk[link] = (
            gain @ measured[link],
            gain.diagonal() * variance[link],
            walks[best],
        )
    return phase, error, walk


def _fourth_power(y: Array, h: Array, noise_var: Vector) -> tuple[Matrix, Matrix]:
    """Each symbol's phase [B, T], and its variance. That is infinite where the data show nothing."""
    tones = slice(None, None, -(-y.shape[-1] // MAX_TONES))
    y, h = y[..., tones], h[..., tones]
    power = abs2(h).sum(axis=1, dtype=float)
    # This is the LMMSE equaliser at a lower SNR, which leaves out the subcarriers that are in a fade.
    terms = ((h.conj() * y).sum(axis=1) / (power + 3 * noise_var[:, None, None] + TINY)) ** 2
    terms *= terms
    level = terms.real.mean(axis=(1, 2))
    sums = terms.mean(axis=2) * np.sign(level)[:, None]
    across = (terms * np.exp(-1j * np.angle(sums))[..., None]).imag
    spread = (across**2).mean(axis=2) / terms.shape[2]
    shows = level**2 > SIGNIFICANCE**2 * abs2(terms).mean(axis=(1, 2)) / terms[0].size
    shows &= (level**2 > 4 * spread.mean(axis=1)) & (terms.shape[2] >= 24)
    variance = (spread + spread.mean(axis=1, keepdims=True)) / (
        32 * abs2(sums).mean(axis=1, keepdims=True) + TINY
    )
    return np.angle(sums) / 4 * shows[:, None], np.where(shows[:, None], variance + 1e-12, np.inf)
