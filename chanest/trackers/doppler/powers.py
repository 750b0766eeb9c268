"""How the powers of `doppler-sbl` move in one pass."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from chanest.arrays import TINY, Array, Vector
from chanest.trackers.doppler.model import Slopes

MAX_HASTE = 3.0
NEWCOMER_SIGMAS = 10
# Stretches of delay, in resolution cells, over which weak paths may add up to a significant cluster.
CLUSTER_WIDTHS = (4, 16)


def update_power(power: Vector, slopes: Slopes, haste: float) -> Vector:
    """The fixed-point rule, power * observed / expected, with longer steps where that one crawls.

    Near a maximum the ratio closes only the share `from_signal / expected` of the way there, so
    it is raised to the inverse of that share, up to the exponent `haste`.
    """
    observed, expected = slopes.evidence.observed, slopes.evidence.expected + TINY
    ratio = observed / expected
    exponent = np.minimum(expected / np.maximum(expected - slopes.from_noise, expected / MAX_HASTE), haste)
    return power * np.minimum(np.clip(ratio, 1e-30, 1e30) ** exponent, np.maximum(ratio, 1.0) * haste)


def stands_out(power: Vector, slopes: Slopes, atoms_per_cell: float | None) -> Array:
    """The coefficients that noise alone would hardly explain, [N] bool.

    Args:
        power: After the update.
        slopes: Before it.
        atoms_per_cell: For a dictionary whose columns lie in order on a line, how many share one
            resolution cell. Neighbours then vouch for each other. None for any other dictionary.
    """
    looks, width = slopes.looks, int(atoms_per_cell or 1) | 1
    # The data alone overlook a strong path that its neighbouring columns could stand in for.
    modelled = 1 + width * uniform_filter1d(power, width, mode="constant") * slopes.sensitivity / looks
    excess = slopes.evidence.observed / (slopes.from_noise + TINY)
    if atoms_per_cell is None:
        return log_likelihood_gain(np.maximum(excess, modelled), looks) > 1.0
    cells = max(len(excess) / atoms_per_cell, 1.0)
    excess = np.maximum(excess, modelled * (log_likelihood_gain(modelled, looks) > np.log(cells) + 2))
    kept = log_likelihood_gain(excess, looks) > np.log(cells) + 2
    # Capped, so that one strong path does not vouch for a whole stretch.
    capped = np.minimum(excess, 1 + 8 / np.sqrt(looks))
    for cluster in CLUSTER_WIDTHS:
        local = uniform_filter1d(capped, int(cluster * atoms_per_cell) | 1)
        kept |= log_likelihood_gain(local, looks * cluster) > np.log(max(cells / cluster, 1.0)) + 2
    return maximum_filter1d(kept, width)


def newcomers(slopes: Slopes) -> Array:
    """The coefficients of which the data hold far more than the model does, [N] bool."""
    surprise = slopes.evidence.observed / (slopes.evidence.expected + TINY)
    return (surprise - 1) * np.sqrt(slopes.looks) > NEWCOMER_SIGMAS


def revived_power(slopes: Slopes, atoms_per_cell: float | None) -> Vector:
    """The most likely power of each coefficient if it alone were new, shared out over its cell."""
    observed, expected = slopes.evidence.observed, slopes.evidence.expected + TINY
    return np.maximum(observed / expected - 1, 0.0) * slopes.looks / expected / (atoms_per_cell or 1.0)


def log_likelihood_gain(excess: Vector, looks: float | Vector) -> Vector:
    """Of allowing for a signal where `looks` samples average `excess` times the noise."""
    above = np.maximum(excess, 1.0)
    return looks * (above - 1 - np.log(above))
