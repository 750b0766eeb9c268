"""How the powers of `doppler-sbl` move in one pass."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from chanest.arrays import TINY, Array, Vector
from chanest.trackers.doppler.model import Slopes

# Stretches of delay, in resolution cells, over which weak paths may add up to a significant cluster.
CLUSTER_WIDTHS = (4, 16)


def update_power(power: Vector, slopes: Slopes) -> Vector:
    """Scale each power so that the signal explains what the noise does not.

    The stationary points are those of the likelihood. The fixed-point rule observed / expected
    crawls where a coefficient is weak; leaving the noise out of both sides gets there at once.
    """
    observed, expected = slopes.evidence.observed, slopes.evidence.expected
    ratio = (observed - slopes.from_noise) / (slopes.from_signal + TINY)
    # A power may fall fast but not to zero, from which no product brings it back.
    return power * np.maximum(ratio, 0.3 * np.minimum(observed / (expected + TINY), 1.0) ** 3)


def stands_out(slopes: Slopes, atoms_per_cell: float | None) -> Array:
    """The coefficients that noise alone would hardly explain, [N] bool.

    Args:
        slopes: Of the current fit.
        atoms_per_cell: For a dictionary whose columns lie in order on a line, how many share one
            resolution cell. Neighbours then vouch for each other. None for any other dictionary.
    """
    excess, looks = slopes.evidence.observed / (slopes.from_noise + TINY), slopes.looks
    if atoms_per_cell is None:
        return _log_likelihood_gain(excess, looks) > 1.0
    cells = max(len(excess) / atoms_per_cell, 1.0)
    kept = _log_likelihood_gain(excess, looks) > np.log(cells) + 2
    # Capped, so that one strong path does not vouch for a whole stretch.
    capped = np.minimum(excess, 1 + 8 / np.sqrt(looks))
    for width in CLUSTER_WIDTHS:
        local = uniform_filter1d(capped, int(width * atoms_per_cell) | 1)
        kept |= _log_likelihood_gain(local, looks * width) > np.log(max(cells / width, 1.0)) + 2
    return maximum_filter1d(kept, int(atoms_per_cell) | 1)


def revived_power(slopes: Slopes, atoms_per_cell: float | None) -> Vector:
    """The most likely power of each coefficient if it alone were new, shared out over its cell."""
    observed, expected = slopes.evidence.observed, slopes.evidence.expected + TINY
    return np.maximum(observed / expected - 1, 0.0) * slopes.looks / expected / (atoms_per_cell or 1.0)


def _log_likelihood_gain(excess: Vector, looks: float) -> Vector:
    """Of allowing for a signal where `looks` samples average `excess` times the noise."""
    above = np.maximum(excess, 1.0)
    return looks * (above - 1 - np.log(above))
