"""Screen a long window for the delays that may hold a path, so that the engine need only fit those.

Irregular pilots have no fast solver, and a fit costs the cube of its dimension. The screen is a stagewise
matching pursuit: see Donoho, Tsaig, Drori and Starck, "Sparse Solution of Underdetermined Systems of Linear
Equations by Stagewise Orthogonal Matching Pursuit", 2012. A false alarm costs only time.
"""

from fractions import Fraction

import numpy as np
from scipy import fft, linalg
from scipy.ndimage import distance_transform_edt, maximum_filter1d
from scipy.special import gammainccinv

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.window import Window
from chanest.doppler.tuning import NEGLIGIBLE, SCREEN_MARGIN, SCREEN_SAMPLES, SEARCH_PASSES, WINDOW_CELLS


def occupied(model: PilotModel, window: Window, delays: Vector, noise_var: float) -> Array:
    """Which of the evenly spaced `delays` a single link's pilots may have paths at, [N] bool."""
    # On this finer axis, delays and subcarriers are the two sides of one FFT.
    step = Fraction(delays[1] - delays[0]).limit_denominator()
    size = model.fft_size * step.denominator
    bins = np.round(delays * step.denominator).astype(int)
    atoms_per_cell = model.cell / float(step)
    found = np.zeros(len(delays), bool)
    for pattern in np.unique(window.pattern):
        pilots = slice(model.counts[pattern])
        if model.counts[pattern] < model.counts[window.pattern].max() / 2:
            continue
        y = _strongest_samples(window.y[0][:, window.pattern == pattern, pilots], noise_var)
        tones, weights = (
            model.subcarriers[model.positions[pattern, pilots]],
            model.weights[0, pattern, pilots],
        )
        found |= _pursue(y, tones, weights.real, bins, size, noise_var, atoms_per_cell)
    # Weak paths mostly lie near strong ones, so the margins grow while the fit stays cheap.
    distance = distance_transform_edt(~found)
    affordable = min(round(WINDOW_CELLS * atoms_per_cell), len(delays))
    return distance <= np.sort(distance)[affordable - 1]


def _strongest_samples(y: Array, noise_var: float) -> Matrix:
    """The combinations of antennas and symbols y [L, o, m] that hold most of the signal, [any, m]."""
    y = y.reshape(-1, y.shape[-1])
    energy, vectors = np.linalg.eigh(y @ adjoint(y))
    heard = np.clip((energy > 2 * noise_var * y.shape[-1]).sum(), 1, SCREEN_SAMPLES)
    return adjoint(vectors[:, -heard:]) @ y


def _pursue(
    y: Matrix,
    tones: Vector,
    weights: Vector,
    bins: Vector,
    size: int,
    noise_var: float,
    atoms_per_cell: float,
) -> Array:
    """Add the delays at which the residual stands out, take their fit from y, and look again."""

    def matched(values: Matrix) -> Matrix:
        """A^H values at every bin of the FFT."""
        spread = np.zeros((len(values), size), complex)
        spread[:, tones] = values * weights
        return fft.ifft(spread, norm="forward")

    gram, projections = matched(weights[None])[0], matched(y)
    # Noise alone passes this threshold about once in the whole window.
    threshold = gammainccinv(len(y), min(atoms_per_cell / len(bins), 0.1)) * gram[0].real
    ridge = NEGLIGIBLE * gram[0].real * max(noise_var / (abs2(y).mean() + noise_var), NEGLIGIBLE**2)
    chosen, residual = np.zeros(len(bins), bool), y
    for _ in range(SEARCH_PASSES):
        profile = abs2(matched(residual)[:, bins]).sum(axis=0) * ~chosen
        # Strong paths go first, since their side lobes would pass for paths too.
        level = max(threshold * max(abs2(residual).mean(), noise_var), profile.max() / 10)
        if profile.max() < level and chosen.any():
            break
        peaks = profile >= min(level, profile.max())
        chosen |= maximum_filter1d(peaks, 2 * round(SCREEN_MARGIN * atoms_per_cell) + 1)
        active, gains = bins[chosen], np.zeros((len(y), size), complex)
        normal = gram[np.subtract.outer(active, active) % size] + ridge * np.eye(len(active))
        gains[:, active] = linalg.cho_solve(linalg.cho_factor(normal), projections[:, active].T).T
        residual = y - fft.fft(gains)[:, tones] * weights
    return chosen
