"""The inverse of a Hermitian Toeplitz covariance, in quadratic time and linear memory.

Levinson's recursion gives the first column x of C^-1. With z = [0, conj x_(m-1), ..., conj x_1], and L(v)
for the lower-triangular Toeplitz matrix of v, the formula of Gohberg and Semencul gives all of it:

    C^-1 = (L(x) L(x)^H - L(z) L(z)^H) / x_0.

See Kailath and Sayed, "Displacement Structure: Theory and Applications", 1995.
Import this module late: Numba takes long to load.
"""

import numpy as np
from scipy import fft

from chanest.arrays import Array, abs2
from chanest.jit import kernel


class ToeplitzInverse:
    """The inverses of Hermitian Toeplitz matrices C, given by their first columns [..., m].

    Attributes:
        first: The first column of each inverse, [..., m].
        log_det: log det C of each matrix, [...].
    """

    def __init__(self, columns: Array) -> None:
        self.size = columns.shape[-1]
        flat = columns.reshape(-1, self.size)
        first, log_det = _levinson(np.ascontiguousarray(flat.real), np.ascontiguousarray(flat.imag))
        self.first, self.log_det = first.reshape(columns.shape), log_det.reshape(columns.shape[:-1])
        generators = np.zeros((2, *columns.shape), complex)
        generators[0] = self.first
        generators[1, ..., 1:] = self.first[..., :0:-1].conj()
        generators /= np.sqrt(self.first[..., :1].real)
        self._generators = fft.fft(generators, fft.next_fast_len(2 * self.size))

    def solve(self, values: Array) -> Array:
        """C^-1 v for each v of [..., sequences, m]. Products with triangular Toeplitz matrices are FFTs."""
        halves = self._halves(values)
        halves[..., self.size :] = 0
        halves = fft.fft(halves, overwrite_x=True)
        halves *= self._generators[..., None, :]
        return fft.ifft(halves[0] - halves[1], overwrite_x=True)[..., : self.size]

    def forms(self, values: Array) -> Array:
        """v^H C^-1 v for each v of [..., sequences, m], at half the cost of solving."""
        parts = self._halves(values).view(float)[..., : 2 * self.size]
        energy = np.einsum("...i,...i", parts, parts)
        return energy[0] - energy[1]

    def trace(self) -> Array:
        """tr(C^-1) of each matrix, [...]."""
        return abs2(self.first) @ self._taper() / self.first[..., 0].real

    def quadratic_forms(self, count: int) -> Array:
        """a^H C^-1 a for each a[k] = exp(-2j pi k n / count), [..., count]."""
        plain, tapered = fft.ifft(np.stack([self.first, self.first * self._taper()]), count, norm="forward")
        return (tapered.real * plain.real + tapered.imag * plain.imag) / self.first[..., :1].real

    def _halves(self, values: Array) -> Array:
        """L(x)^H v and L(z)^H v over the root of x_0, in the first m entries of the last axis."""
        generators = self._generators[..., None, :]
        return fft.ifft(generators.conj() * fft.fft(values, generators.shape[-1]), overwrite_x=True)

    def _taper(self) -> Array:
        return self.size - 2.0 * np.arange(self.size)


@kernel(fastmath={"reassoc", "contract"})
def _levinson(real: Array, imag: Array) -> tuple[Array, Array]:
    """Levinson's recursion. Separate real and imaginary parts and a reversed predictor let it vectorise."""
    count, size = real.shape
    first, log_det = np.empty((count, size), np.complex128), np.empty(count)
    for index in range(count):
        forward_re, forward_im, backward_re, backward_im = np.zeros((4, size))
        forward_re[0], backward_re[-1] = 1.0, 1.0
        error = real[index, 0]
        log_det[index] = np.log(error)
        for order in range(1, size):
            # The backward predictor is the conjugate of the forward one, read from the end.
            f_re, f_im = forward_re[: order + 1], forward_im[: order + 1]
            b_re, b_im = backward_re[size - order - 1 :], backward_im[size - order - 1 :]
            c_re, c_im = real[index, : order + 1], imag[index, : order + 1]
            k_re = k_im = 0.0
            for i in range(order + 1):
                k_re -= c_re[i] * b_re[i] + c_im[i] * b_im[i]
                k_im -= c_im[i] * b_re[i] - c_re[i] * b_im[i]
            k_re, k_im = k_re / error, k_im / error
            for i in range(order + 1):
                old_re, old_im = f_re[i], f_im[i]
                f_re[i] += k_re * b_re[i] - k_im * b_im[i]
                f_im[i] += k_re * b_im[i] + k_im * b_re[i]
                b_re[i] += k_re * old_re + k_im * old_im
                b_im[i] += k_re * old_im - k_im * old_re
            error *= 1 - k_re * k_re - k_im * k_im
            log_det[index] += np.log(error)
        for i in range(size):
            first[index, i] = complex(forward_re[i], forward_im[i]) / error
    return first, log_det
