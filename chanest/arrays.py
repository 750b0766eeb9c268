"""Array aliases and the small operations that every module needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Matrix = Array
Vector = Array

# Keeps 0/0 at 0. It lies far below any signal, so it sets no scale.
TINY = 1e-300


def abs2(values: Array) -> Array:
    """Squared magnitude, without the square root of `abs`."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


def adjoint(matrices: Array) -> Array:
    """Conjugate transpose of the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def hermitian(matrices: Array) -> Array:
    """Without the asymmetry that rounding leaves in a covariance."""
    return (matrices + adjoint(matrices)) / 2


def compressed(rows: Array) -> Array:
    """At most as many rows as columns, with the same Gram matrix rows^H rows."""
    return rows if rows.shape[-2] <= rows.shape[-1] else np.asarray(np.linalg.qr(rows, mode="r"))


def phasor(cycles: Array) -> Array:
    """exp(2j pi cycles) in single precision, in which NumPy's sine and cosine are vectorised."""
    if cycles.dtype != np.float32:
        # Whole cycles would use up the digits of single precision.
        cycles = (cycles - np.rint(cycles)).astype(np.float32)
    angle, result = np.float32(2 * np.pi) * cycles, np.empty(cycles.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def gaussian(rng: np.random.Generator, shape: int | tuple[int, ...], *, real: bool = False) -> Array:
    """Independent unit-variance normal samples, circular complex unless `real`."""
    if real:
        return rng.standard_normal(shape)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
