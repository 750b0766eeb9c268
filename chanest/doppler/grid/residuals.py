"""What the residual of the pilots shows. Each function takes it as [B, L, o, m], with its window."""

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter
from scipy.special import gammainccinv

from chanest.arrays import TINY, Array, Matrix, Vector, abs2
from chanest.doppler.grid.window import Window
from chanest.doppler.tuning import MODEL_SLACK, SIGNIFICANCE

# The chance that noise alone passes for a path or a spur anywhere in a link's band.
FALSE_PATH, FALSE_SPUR = 1e-3, 1e-6


def excess_power(residual: Array, window: Window, noise_var: Vector) -> Vector:
    """The power in each pilot beyond the noise, where that is significant: [B]."""
    excess = abs2(residual).sum(axis=(1, 2, 3)) / window.samples - noise_var
    return np.where(excess > (MODEL_SLACK + SIGNIFICANCE / np.sqrt(window.samples)) * noise_var, excess, 0.0)


def has_missed_path(residual: Array, window: Window, noise_var: Vector) -> Vector:
    """Whether any delay stands out of the noise, [B]."""
    profile = _profile(residual, window, fft.next_fast_len(2 * int(np.ptp(window.tones)) + 2), 1)
    sequences = residual.shape[1]
    return (
        profile.max(axis=1) > noise_var * gammainccinv(sequences, FALSE_PATH / profile.shape[1]) / sequences
    )


def bias_score(
    residual: Array, window: Window, noise_var: Vector, fft_size: int, delays: Matrix, snr: Matrix
) -> Vector:
    """By how many standard deviations the residual exceeds the noise at the delays that hold paths, [B]."""
    step = max(int(np.gcd.reduce(window.tones - window.tones[0])), 1)
    size = fft.next_fast_len(2 * int(np.ptp(window.tones)) // step + 2)
    bins = np.round(delays * size * step / fft_size).astype(int) % size
    profile, weights = np.take_along_axis(_profile(residual, window, size, step), bins, 1), snr / (1 + snr)
    level = (profile * weights).sum(axis=1) / (weights.sum(axis=1) * noise_var + TINY)
    cells = [len(np.unique(own[heard] // 2)) + 1 for own, heard in zip(bins, snr > 1, strict=True)]
    return (level - 1) * np.sqrt(residual.shape[1] * np.array(cells))


def spurs(residual: Array, window: Window, noise_var: Vector) -> Vector:
    """The tones on which any link holds far more than on their neighbours."""
    samples = np.count_nonzero(window.weights[0], axis=0) * residual.shape[1]
    power = abs2(residual).sum(axis=(1, 2)) / np.maximum(samples, 1)
    # A tone that is ten times the noise is needed before it does harm.
    factor = np.maximum(gammainccinv(np.unique(samples).clip(1), FALSE_SPUR / len(samples)), 0)
    factor = np.maximum(factor[np.unique(samples, return_inverse=True)[1]] / np.maximum(samples, 1), 10)
    if len(samples) < 16 or not (power > factor * noise_var[:, None]).any():
        return np.arange(0)
    around = np.maximum(median_filter(power, (1, 9), mode="mirror") / np.log(2), noise_var[:, None])
    return window.tones[(power > factor * around).any(axis=0)]


def _profile(residual: Array, window: Window, size: int, step: int) -> Matrix:
    """The matched filter over all symbols, at `size` delays. It is the noise variance where no path is."""
    spread = np.zeros((*residual.shape[:2], size), complex)
    spread[..., (window.tones - window.tones[0]) // step] = (residual * window.weights[0].conj()).sum(axis=2)
    return abs2(fft.ifft(spread, norm="forward")).sum(axis=1) / window.energy
