"""Check the stated noise variance against the pilots."""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from chanest.arrays import TINY, Array, Vector, abs2, adjoint
from chanest.doppler.engine import Noise
from chanest.doppler.grid.window import Window
from chanest.doppler.learning import Fit, learnt_noise, noise_floor
from chanest.doppler.model import is_nearly_a_comb
from chanest.doppler.tuning import MODEL_SLACK, QUIET_PILOTS, QUIET_SHARE, SIGNIFICANCE, STRONG

_kaiser = lru_cache(maxsize=16)(np.kaiser)


def checked_noise(window: Window) -> Noise:
    """The noise to start from. The stated value stands unless the pilots' quietest corner contradicts it.

    A fit cannot make this check, since it explains a noise that is stated far too low by paths at all delays.
    """
    present, stated = window.weights[0] != 0, window.stated_noise.mean(axis=1)
    fullest = present[present.sum(axis=1).argmax()]
    y = window.y[:, :, (present == fullest).all(axis=1)].compress(fullest, axis=-1)
    measured, samples = _quietest_corner(y)
    factor = np.exp(MODEL_SLACK + SIGNIFICANCE / np.sqrt(samples)) if samples >= 4 else np.inf
    # The channel adds to the corner, unless the pilots are many and evenly spaced.
    is_comb = is_nearly_a_comb(window.tones[fullest], QUIET_PILOTS)
    learn = ((measured / factor > stated) & is_comb) | (measured < stated / factor) | (stated == 0)
    measured = np.where(learn, measured, stated)
    # A few pilots have no quiet corner. But neighbours cannot differ by much less than the noise.
    for change in (
        np.diff(y, axis=axis) for axis in (2, 3) if y.shape[axis] > 1 and fullest.sum() < QUIET_PILOTS
    ):
        level = abs2(change).mean(axis=(1, 2, 3)) / 2
        ratio = np.minimum(level / (stated + TINY) + TINY, 1.0)
        too_high = (change[0].size / 1.5 * (ratio - 1 - np.log(ratio)) > STRONG / 3) & (level < measured)
        measured, learn = np.where(too_high, level, measured), learn | too_high
    return Noise(measured, learn)


def measured_noise(fit: Fit, stated: Vector) -> tuple[Vector, Vector]:
    """The noise variance that a fit's residual shows, and whether it contradicts the stated one: both [B]."""
    measured = learnt_noise(fit, np.ones(len(stated), bool))
    log_ratio = np.log(measured / np.maximum(stated, noise_floor(fit.observations)))
    excess = np.sign(log_ratio) * np.maximum(np.abs(log_ratio) - MODEL_SLACK, 0.0)
    gain = fit.evidence.noise_sparsity * fit.statistics.noise_var * (np.expm1(excess) - excess)
    # A channel that the model misses adds to the residual, so a high reading needs more to be believed.
    return measured, (gain > np.where(excess > 0, STRONG, STRONG / 3)) | (stated == 0)


def _quietest_corner(y: Array) -> tuple[Vector, float]:
    """The power in the weakest combinations of symbols, at the emptiest delays, and the samples behind it."""
    _, sequences, symbols, pilots = y.shape
    if 4 * symbols <= sequences * pilots:
        weakest = np.linalg.eigh((y @ adjoint(y)).sum(axis=1))[1][..., : max(symbols // 2, 1)]
        y = adjoint(weakest)[:, None] @ y
    elif symbols > 1:
        # Too few samples to choose among the combinations without bias: take differences.
        y = np.diff(y, axis=2) / np.sqrt(2)
    # The window's side lobes lie 50 dB down, so strong paths hardly leak into the empty delays.
    taper = _kaiser(pilots, 7.0)
    width = max(int(QUIET_SHARE * pilots), 1)
    profile = abs2(fft.fft(y * taper)).mean(axis=(1, 2)) / (taper @ taper)
    samples = max(sequences * y.shape[2] * width / 2, 1.0)
    # The least of several noisy means lies about one standard deviation low.
    quietest = np.maximum(uniform_filter1d(profile, width, mode="wrap").min(axis=1), profile.min(axis=1))
    return quietest * (1 + 1 / np.sqrt(samples)), samples
