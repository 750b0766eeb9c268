"""The Gaussian posterior of a channel that is observed on every element, with a weight for each.

Unequal weights break the Kronecker form. But the channel h(t, k) is a sum over few pairs of a time mode and
a frequency mode, so the posterior is solved exactly for the coefficients of those pairs.
"""

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.doppler.tuning import MAX_PATH_MODES, NEGLIGIBLE


def modes_of(root: Matrix) -> Matrix:
    """Orthogonal columns M with M M^H = root root^H, the strongest first."""
    if root.shape[1] > len(root):
        return modes_of_covariance(root @ adjoint(root))
    return root @ np.linalg.eigh(adjoint(root) @ root)[1][:, ::-1]


def modes_of_covariance(covariance: Matrix) -> Matrix:
    """Orthogonal columns M with M M^H = covariance, the strongest first."""
    weight, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(weight, 0.0)))[:, ::-1]


class WeightedSolve:
    """For y = x h + noise, where the prior of h [T, K] has these time and frequency modes.

    Args:
        time: [T, any], from `modes_of_covariance`.
        frequency: [K, any], from `modes_of`.
        weights: |x|^2 over the noise variance, [T, K].
        levels: The factor on the prior of each of L sequences, such as antennas or beams.
    """

    def __init__(self, time: Matrix, frequency: Matrix, weights: Matrix, levels: Vector) -> None:
        energy = np.outer(abs2(time).sum(axis=0), abs2(frequency).sum(axis=0))
        snr = energy * weights.mean() * levels.max()
        weakest = np.sort(snr, axis=None)[-MAX_PATH_MODES:][0]
        heard = snr >= min(max(10 * NEGLIGIBLE, weakest), snr.max())
        self._left_out = energy[~heard].sum() / weights.size * levels.mean()
        self._time, self._frequency = time[:, heard.any(axis=1)], frequency[:, heard.any(axis=0)]
        self._heard = heard[heard.any(axis=1)][:, heard.any(axis=0)]
        information, self._vectors = np.linalg.eigh(self._information(weights))
        # Along each eigenvector, the posterior variance of every sequence is a scalar: [L, pairs].
        self._variances = levels[:, None] / (levels[:, None] * np.maximum(information, 0.0) + 1)

    def mean(self, matched: Array) -> Array:
        """The posterior mean [L, T, K], from conj(x) y over the noise variance, in the same shape."""
        scores = (adjoint(self._time) @ matched @ self._frequency.conj())[:, self._heard]
        coefficients = (scores @ self._vectors.conj() * self._variances) @ self._vectors.T
        return self._time @ (self._by_pair(coefficients) @ self._frequency.T)

    def variance(self, symbols: slice, subcarriers: Vector, sequences: Vector) -> Matrix:
        """The posterior variance on these elements, as a mean over these sequences."""
        roots = self._by_pair((self._vectors * np.sqrt(self._variances[sequences].mean(axis=0))).T)
        by_time_mode = (roots @ self._frequency[subcarriers].T).transpose(2, 1, 0)
        covariance, time = by_time_mode @ adjoint(by_time_mode), self._time[symbols]
        return (time @ covariance * time.conj()).real.sum(axis=-1).T + self._left_out

    def _by_pair(self, coefficients: Matrix) -> Array:
        """From [any, pairs] to [any, time modes, frequency modes]."""
        spread = np.zeros((len(coefficients), *self._heard.shape), complex)
        spread[:, self._heard] = coefficients
        return spread

    def _information(self, weights: Matrix) -> Matrix:
        """The lower triangle of the Fisher information between the pairs, summed over time first."""
        counts = self._heard.sum(axis=1)
        starts = np.r_[0, np.cumsum(counts)]
        information = np.zeros((starts[-1], starts[-1]), complex)
        for row, count in enumerate(counts):
            own = adjoint(self._frequency[:, :count])
            by_subcarrier = (self._time[:, : row + 1].T * self._time[:, row].conj()) @ weights
            for column, weight in enumerate(by_subcarrier):
                block = own * weight @ self._frequency[:, : counts[column]]
                information[starts[row] : starts[row + 1], starts[column] : starts[column + 1]] = block
        return information
