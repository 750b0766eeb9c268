"""The errors that the posterior variance overlooks, because it takes the learnt statistics for true."""

import numpy as np
from scipy.special import j0

from chanest.arrays import TINY, Array, Vector
from chanest.doppler.learning import Fit
from chanest.doppler.priors import sample_count
from chanest.doppler.tuning import CERTAIN_CELL, EXTRAPOLATION_ERROR, MISSED_CELLS, NEGLIGIBLE


def learning_error(fit: Fit, snr: Array, oversampling: float) -> Vector:
    """The error variance at the pilots [B] that comes of learning the powers, for cells of `snr` [B, N].

    A cell near the noise level has a Wiener gain w that is known only roughly. The error that this brings is
    proportional to w (1 - w), as in Prasad and Rao, "The Estimation of the Mean Squared Error of Small-Area
    Estimators", 1990. It falls with the sample count, and grows with the largest noise sample among the
    cells that were searched.
    """
    smoother = fit.smoother
    uncertain = (snr / (1 + snr) ** 2).sum(axis=1) / oversampling
    # While even the strongest cell is near the noise, others like it have probably been missed, if there is room.
    missed = min(MISSED_CELLS, snr.shape[1] / oversampling / 8)
    uncertain += missed / (1 + snr.max(axis=1) / CERTAIN_CELL)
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


def holding_error(doppler: float, lags: Vector) -> Vector:
    """The mean square error of holding a unit channel for `lags` steps, under Jakes fading."""
    return 2 * (1 - j0(2 * np.pi * doppler * lags))
