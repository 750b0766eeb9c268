"""The LMMSE equaliser of Sionna's `LMMSEEqualizer`, in double precision. Each layer is a user here."""

import numpy as np

from chanest.arrays import Array, Matrix, Vector
from chanest.jit import kernel


def equalise(y: Array, h_hat: Array, err_var: Array, no: float, data: Vector) -> tuple[Array, Array]:
    """Unbiased symbol estimates and their noise variances, each [users, slots, data elements].

    With S the noise plus all users' `err_var` at each antenna, and A = H^H S^-1 H + I, a user's LMMSE
    estimate is its entry of A^-1 H^H S^-1 y. Its error variance is e = diag(A^-1), and its bias 1 - e.

    Args:
        y: [slots, antennas, symbols, K].
        h_hat: [slots, antennas, users, symbols, K].
        err_var: In the same shape.
        no: The noise variance.
        data: The indices of the data elements among a slot's symbols times K.
    """
    slots, antennas, users = h_hat.shape[:3]
    if err_var.shape != h_hat.shape or y.shape != (slots, antennas, *h_hat.shape[3:]):
        raise ValueError(f"y {y.shape}, h_hat {h_hat.shape} and err_var {err_var.shape} do not fit together.")
    return _equalise(
        np.require(y, np.complex64, ["C", "W"]).reshape(slots, antennas, -1),
        np.require(h_hat, np.complex64, ["C", "W"]).reshape(slots, antennas, users, -1),
        np.require(err_var, np.float32, ["C", "W"]).reshape(slots, antennas, users, -1),
        float(no),
        data,
    )


@kernel(fastmath={"contract"})
def _equalise(y: Array, h_hat: Array, err_var: Array, no: float, data: Vector) -> tuple[Array, Array]:
    slots, antennas, users, _ = h_hat.shape
    x_hat, no_eff = np.empty((users, slots, len(data)), np.complex128), np.empty((users, slots, len(data)))
    matrix = np.empty((users, users), np.complex128)
    h, matched = np.empty(users, np.complex128), np.empty(users, np.complex128)
    for slot in range(slots):
        for index in range(len(data)):
            element = np.uint64(data[index])
            for i in range(users):
                matched[i] = 0
                for j in range(i + 1):
                    matrix[i, j] = 1 if i == j else 0
            for antenna in range(antennas):
                variance = no
                for i in range(users):
                    variance += err_var[slot, antenna, i, element]
                    h[i] = h_hat[slot, antenna, i, element]
                for i in range(users):
                    weighted = np.conj(h[i]) * (1 / variance)
                    matched[i] += weighted * y[slot, antenna, element]
                    for j in range(i + 1):
                        matrix[i, j] += weighted * h[j]
            _invert_cholesky_factor(matrix)
            # Now A^-1 = M^H M, for the lower triangle M of `matrix`.
            for i in range(users - 1, -1, -1):
                total = 0j
                for j in range(i + 1):
                    total += matrix[i, j] * matched[j]
                matched[i] = total
            for j in range(users):
                estimate, error = 0j, 0.0
                for i in range(j, users):
                    estimate += np.conj(matrix[i, j]) * matched[i]
                    error += matrix[i, j].real ** 2 + matrix[i, j].imag ** 2
                gain = 1 / max(1 - error, 0.0)
                x_hat[j, slot, index], no_eff[j, slot, index] = estimate * gain, error * gain
    return x_hat, no_eff


@kernel(inline="always")
def _invert_cholesky_factor(matrix: Matrix) -> None:
    """In place, from the lower triangle of A = L L^H to that of L^-1."""
    size = len(matrix)
    for j in range(size):
        pivot = matrix[j, j].real
        for k in range(j):
            pivot -= matrix[j, k].real ** 2 + matrix[j, k].imag ** 2
        # A is at least I, and so is each pivot, whatever rounding does at a very high SNR.
        matrix[j, j] = 1 / np.sqrt(max(pivot, 1.0))
        for i in range(j + 1, size):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * np.conj(matrix[j, k])
            matrix[i, j] = total * matrix[j, j]
    for j in range(size):
        for i in range(j + 1, size):
            total = 0j
            for k in range(j, i):
                total -= matrix[i, k] * matrix[k, j]
            matrix[i, j] = total * matrix[i, i]
