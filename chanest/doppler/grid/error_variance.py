"""The errors that the posterior variance overlooks, because it takes the learnt statistics for true."""

import numpy as np
from scipy.special import j0

from chanest.arrays import TINY, Array, Vector, abs2
from chanest.doppler.learning import Fit
from chanest.doppler.priors import sample_count
from chanest.doppler.tuning import (
    CERTAIN_CELL,
    EXTRAPOLATION_ERROR,
    MIN_STRETCH,
    MISSED_CELLS,
    MOST_SHORTFALL,
    NEGLIGIBLE,
)


def learning_error(fit: Fit, snr: Array, oversampling: float) -> Vector:
    """The error variance at the pilots [B] that comes of learning the powers, for cells of `snr` [B, N].

    A cell near the noise level has a Wiener gain w that is known only roughly. The error that this brings is
    proportional to w (1 - w), as in Prasad and Rao, "The Estimation of the Mean Squared Error of Small-Area
    Estimators", 1990. It falls with the sample count, and grows with the largest noise sample among the
    cells that were searched.
    """
    smoother = fit.smoother
    uncertain = (snr / (1 + snr) ** 2).sum(axis=1) / oversampling
    # While even the strongest cell is near the noise, others like it have probably been missed.
    missed = min(MISSED_CELLS, snr.shape[1] / oversampling / 3)
    uncertain += missed / (1 + (snr.max(axis=1) / CERTAIN_CELL) ** 2)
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
    leverage = np.clip(
        least / (np.median(least[..., :: 1 + least.shape[2] // 256], axis=2, keepdims=True) + TINY),
        1.0,
        1 / NEGLIGIBLE,
    )
    return at_pilots[:, None, None] * leverage + least * (leverage**EXTRAPOLATION_ERROR - 1)


def fading_error(fit: Fit, variance: Array) -> Array:
    """What to add to a posterior variance [B, at, K] away from the pilot symbols.

    The error there is proportional to the channel's power. Where close paths are told apart from one slot,
    their learnt powers add up to less than the pilots show, so that part of the variance is scaled up.
    """
    if np.ptp(fit.observations.times) >= MIN_STRETCH:
        return np.zeros(1)
    y, (power, _, noise_var) = fit.observations.y, fit.statistics
    energy = abs2(y).sum(axis=(1, 2, 3)) - np.count_nonzero(y, axis=(1, 2, 3)) * noise_var
    modelled = power @ fit.smoother.column_energy * y.shape[1] * fit.smoother.time_weights.sum(axis=1)
    shortfall = np.clip(energy / (modelled + TINY), 1, MOST_SHORTFALL) - 1
    return shortfall[:, None, None] * (variance - variance.min(axis=1, keepdims=True))


def holding_error(doppler: float, lags: Vector) -> Vector:
    """The mean square error of holding a unit channel for `lags` steps, under Jakes fading."""
    return 2 * (1 - j0(2 * np.pi * doppler * lags))
