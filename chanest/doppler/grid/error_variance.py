"""The errors that the posterior variance overlooks, because it takes the learnt statistics for true."""

import numpy as np
from scipy.special import j0

from chanest.arrays import TINY, Array, Vector, abs2
from chanest.doppler.learning import Fit
from chanest.doppler.powers import sample_count
from chanest.doppler.tuning import CERTAIN_CELL, EXTRAPOLATION_ERROR, MISSED_CELLS, NEGLIGIBLE


def learning_error(fit: Fit, snr: Array, atoms_per_cell: float) -> Vector:
    """The error variance at the pilots [B] that comes of learning the powers, for cells of `snr` [B, N].

    A cell near the noise level has a Wiener gain w that is known only roughly. The error that this brings is
    proportional to w (1 - w), as in Prasad and Rao, "The Estimation of the Mean Squared Error of Small-Area
    Estimators", 1990. It falls with the sample count, and grows with the largest noise sample among the
    cells that were searched.
    """
    smoother = fit.smoother
    uncertain = (snr / (1 + snr) ** 2).sum(axis=1) / atoms_per_cell
    # While even the strongest cell is near the noise, others like it have probably been missed.
    uncertain += MISSED_CELLS / (1 + snr.max(axis=1) / CERTAIN_CELL)
    pilots = smoother.column_energy.max()
    noise = fit.statistics.noise_var / (pilots * smoother.time_weights.max(axis=1) + TINY)
    samples = sample_count(smoother, smoother.time_weights) + TINY
    return uncertain * noise * np.sqrt(np.log1p(pilots) / samples)


def beyond_pilots(variance: Array, at_pilots: Vector) -> Array:
    """The error of learning on each subcarrier, [B, 1, K], from a posterior variance [B, at, K].

    It grows in wide gaps and past the band's edges, as the variance does. There a sparse fit that matches
    every pilot with slightly wrong delays also goes further astray than its variance says.
    """
    least = variance.min(axis=1, keepdims=True)
    leverage = np.clip(least / (np.median(least, axis=2, keepdims=True) + TINY), 1.0, 1 / NEGLIGIBLE)
    return at_pilots[:, None, None] * leverage + least * (leverage**EXTRAPOLATION_ERROR - 1)


def fading_error(fit: Fit, variance: Array) -> Array:
    """What to add to a posterior variance [B, at, K] away from the pilot symbols.

    The error there is proportional to the channel's power. Where close paths are told apart from few samples,
    their learnt powers add up to less than the pilots show, so that part of the variance is scaled up.
    """
    y, (power, _, noise_var) = fit.observations.y, fit.statistics
    energy = abs2(y).sum(axis=(1, 2, 3)) - np.count_nonzero(y, axis=(1, 2, 3)) * noise_var
    modelled = power @ fit.smoother.column_energy * y[0, ..., 0].size
    # A cell has about three delays, and loses no more than the share of two.
    shortfall = np.clip(energy / (modelled + TINY), 1, 3) - 1
    return shortfall[:, None, None] * (variance - variance.min(axis=1, keepdims=True))


def holding_error(doppler: float, lags: Vector) -> Vector:
    """The mean square error of holding a unit channel for `lags` steps, under Jakes fading."""
    return 2 * (1 - j0(2 * np.pi * doppler * lags))
