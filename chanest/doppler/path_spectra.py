"""A Doppler spectrum for each path.

Jakes fading gives all paths one spectrum. In a real channel, a delay or a beam picks out a cluster that
arrives from a narrow range of angles. Its spectrum is narrow too, which makes it far easier to predict.

Each of C paths is seen as L series z(t) = x(t) + noise, [C, L, o]. Its spectrum is a row of lines, whose
powers follow the same fixed point as those of the delays.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from chanest.arrays import TINY, Array, Vector, abs2, adjoint
from chanest.doppler.series import taper, usual_gap
from chanest.doppler.tuning import LINES_PER_CELL, LONG_RECORD, MIN_LINES, PARAMETER_COST, REFINING_PASSES


class Lines(NamedTuple):
    """Spectra with the powers [C, F] at evenly spaced Doppler shifts [F], in cycles per step."""

    shifts: Vector
    power: Array

    def shapes(self, lags: Array) -> Array:
        """The autocorrelation of each line, [F, *lags]."""
        return np.exp(2j * np.pi * np.multiply.outer(self.shifts, lags))

    def covariance(self, rows: Vector, columns: Vector) -> Array:
        """E[x(row) conj x(column)] of each path, [C, rows, columns]. Times may be fractions."""
        lags = np.subtract.outer(rows, columns)
        distinct, place = np.unique(lags, return_inverse=True)
        return (self.power @ self.shapes(distinct))[:, place.reshape(lags.shape)]

    def normalised(self) -> "Lines":
        """With unit power on each path."""
        return self._replace(power=self.power / (self.power.sum(axis=1, keepdims=True) + TINY))


def learn_lines(z: Array, times: Vector, noise_var: float) -> Lines:
    """Each path's spectrum, by a few passes from its periodogram towards the maximum likelihood."""
    paths, sequences, snapshots = z.shape
    gap = usual_gap(times)
    count = max(LINES_PER_CELL * round(np.ptp(times) / gap + 1), MIN_LINES)
    shifts = np.fft.fftshift(np.fft.fftfreq(count, gap))
    transform = mild_taper(snapshots)[:, None] * np.exp(-2j * np.pi * np.outer(times, shifts))
    periodogram = abs2(z.reshape(-1, snapshots) @ transform).reshape(paths, sequences, count)
    lines = Lines(shifts, periodogram.mean(axis=1) / count)
    kernels = lines.shapes(np.subtract.outer(times, times)).reshape(count, -1)

    def traces(matrices: Array) -> Array:
        """tr(M R_f) for each Hermitian M and each line's kernel R_f, as a product of real arrays."""
        return np.maximum(matrices.reshape(paths, -1).view(float) @ kernels.view(float).T, TINY)

    # The periodogram of a short record is a poor start, but its passes cost little.
    for _ in range(REFINING_PASSES * ceil(2 * LONG_RECORD / snapshots)):
        precision = np.linalg.inv(lines.covariance(times, times) + noise_var * np.eye(snapshots))
        solved = precision @ z.swapaxes(1, 2)
        quality, sparsity = traces(solved @ adjoint(solved)), sequences * traces(precision)
        lines = lines._replace(power=lines.power * quality / sparsity)
    return lines


def own_share(z: Array, own: Array, shared: Array, noise_var: float) -> Vector:
    """The probability [C] that a path has its `own` covariance [C, o, o] and not the `shared` one.

    Lines gain some likelihood by chance. So they pay for each Doppler cell in which the shared spectrum
    rises above the noise, and for their overall width and centre.
    """
    (own_deviance, _), (shared_deviance, cells) = (_deviance(z, one, noise_var) for one in (own, shared))
    return expit(shared_deviance - own_deviance - PARAMETER_COST * (cells + 2))


def mild_taper(length: int) -> Vector:
    """A window of unit energy that keeps a strong component out of far bins, and most of the resolution."""
    return np.sqrt(taper(length) / taper(length).sum())


def _deviance(z: Array, covariance: Array, noise_var: float) -> tuple[Vector, Vector]:
    """Minus the log-likelihood of each path, and the degrees of freedom of its signal."""
    _, sequences, snapshots = z.shape
    total = covariance + noise_var * np.eye(snapshots)
    precision = np.linalg.inv(total)
    energy = (z.conj() @ precision * z).real.sum(axis=(1, 2))
    freedom = snapshots - noise_var * precision.trace(axis1=1, axis2=2).real
    return sequences * np.linalg.slogdet(total)[1] + energy, freedom
