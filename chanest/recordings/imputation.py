"""The posterior of a record with gaps, by the fast smoother of a record without.

Let S map all observations to the posterior mean of their signal. A gap that holds the value which S predicts
there tells the smoother nothing. So the gaps g solve (I - S)_gg y_g = S_go y_o, and smoothing the filled
record gives exactly the posterior mean under the observed entries o. Conjugate gradients solve for y_g.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from chanest.arrays import Matrix, Vector, abs2, adjoint, gaussian
from chanest.doppler.learning import Fit
from chanest.doppler.model import Comb
from chanest.doppler.tuning import NEGLIGIBLE
from chanest.inference.kronecker import TimeBasis, modal_basis

if TYPE_CHECKING:
    from chanest.inference.toeplitz import ToeplitzInverse


def to_rows(gains: Matrix, sensing: Matrix | Comb) -> Matrix:
    """A x for each row x of `gains`."""
    return fft.fft(gains)[:, : sensing.pilots] if isinstance(sensing, Comb) else gains @ sensing.T


class Imputer:
    """Fills the `gaps` [o, m] of one sequence, under the statistics of a fit to it."""

    def __init__(self, fit: Fit, sensing: Matrix | Comb, gaps: Matrix) -> None:
        time: TimeBasis = fit.smoother.time  # type: ignore[attr-defined]
        self._sensing, self._gaps = sensing, gaps
        self._power, self._noise_var = fit.statistics.power[0], float(fit.statistics.noise_var[0])
        signal = self._power @ fit.smoother.column_energy
        heard = time.weight[0] * signal > NEGLIGIBLE * self._noise_var
        self._weight, self._vectors = time.weight[0, heard, None], time.vectors[0][:, heard].astype(complex)

    def fill(self, y: Matrix, iterations: int) -> Matrix:
        """y with the predictions in its gaps. The values that stand there are the start."""
        from scipy.sparse.linalg import LinearOperator, cg

        gaps, count = self._gaps, int(self._gaps.sum())

        def unexplained(values: Vector) -> Vector:
            alone = np.zeros(gaps.shape, complex)
            alone[gaps] = values
            return values - self.smooth(alone)[gaps]

        # A residual far below the noise changes nothing.
        tolerance = np.sqrt(count * self._noise_var) / 100
        operator = LinearOperator((count, count), unexplained, dtype=complex)
        filled = y.copy()
        filled[gaps] += cg(operator, (self.smooth(y) - y)[gaps], atol=tolerance, maxiter=iterations)[0]
        return filled

    def draw(self, y: Matrix, rng: np.random.Generator, iterations: int) -> Matrix:
        """y with a draw from the posterior in its gaps. Bare predictions would confirm any statistics."""
        prior = self._draw_from_prior(rng)
        return np.where(self._gaps, prior + self.fill(y - prior, iterations), y)

    def extra_variance(self, rng: np.random.Generator, iterations: int) -> Matrix:
        """What the gaps add to the error variance, [o, m]: its mean in them and outside, on one draw."""
        y = self._draw_from_prior(rng)
        error = abs2(self.smooth(self.fill(y, iterations) - y))
        return np.where(self._gaps, error[self._gaps].mean(), error[~self._gaps].mean())

    def smooth(self, y: Matrix) -> Matrix:
        """S y."""
        if not len(self._weight):
            return np.zeros_like(y)
        z = adjoint(self._vectors) @ y
        if isinstance(self._sensing, Comb):
            return self._vectors @ (z - self._noise_var * self._toeplitz.solve(z[:, None])[:, 0])
        basis, wiener_gain = self._modes
        return self._vectors @ ((z @ basis.conj() * wiener_gain) @ basis.T)

    def _draw_from_prior(self, rng: np.random.Generator) -> Matrix:
        noise = np.sqrt(self._noise_var) * gaussian(rng, self._gaps.shape)
        gains = np.sqrt(self._weight * self._power) * gaussian(rng, (len(self._weight), len(self._power)))
        return self._vectors @ to_rows(gains, self._sensing) + noise

    @cached_property
    def _toeplitz(self) -> "ToeplitzInverse":
        from chanest.inference.toeplitz import ToeplitzInverse

        columns = self._weight * to_rows(self._power[None], self._sensing)
        columns[:, 0] = columns[:, 0].real + self._noise_var
        return ToeplitzInverse(columns)

    @cached_property
    def _modes(self) -> tuple[Matrix, Matrix]:
        assert not isinstance(self._sensing, Comb)
        gain, basis, _ = modal_basis(self._sensing, self._power)
        return basis, self._weight * gain / (self._weight * gain + self._noise_var)
