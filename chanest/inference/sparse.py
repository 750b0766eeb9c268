"""Point estimates of one sparse vector: the weighted lasso, and least squares on a support."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.inference.kalman import inverse_root

MAX_SWEEPS = 20_000


class Solution(NamedTuple):
    """One snapshot's estimate: mean, variance and boolean support, each [N]."""

    mean: Vector
    var: Vector
    support: Array
    converged: bool = True


def detection_threshold(count: int, real: bool) -> float:
    """The ratio |estimate|^2 / variance that about one of `count` noise-only coefficients reaches."""
    return (2.0 if real else 1.0) * float(np.log(max(count, 3)))


def unit_columns(sensing: Matrix) -> tuple[Matrix, Vector]:
    """A with unit-norm columns, and the factor that each was multiplied by. A zero column gets 0."""
    norms = np.sqrt(abs2(sensing).sum(axis=0))
    factor = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
    return sensing * factor, factor


def lasso(
    y: Vector, atoms: Matrix, penalty: float | Vector, start: Vector | None = None
) -> tuple[Vector, bool]:
    """Minimise |y - atoms x|^2 / 2 + sum(penalty |x|), and say whether it settled.

    Args:
        y: [m], in units of the noise's standard deviation.
        atoms: [m, N], with columns of norm 1 or 0.
        penalty: One value or [N].
        start: A nearby solution. Without one, the penalty is lowered in stages, which is far
            quicker at high SNR than starting from the last.
    """
    from chanest.inference.sweeps import lasso_sweeps

    dtype = np.result_type(y, atoms, 0.0 if start is None else start)
    columns = np.array(atoms.T, dtype, order="C")
    x = np.zeros(len(columns), dtype) if start is None else start.astype(dtype)
    residual, penalty = y - x @ columns, penalty * np.ones(len(x))
    level = np.abs(columns.conj() @ residual).max() if start is None else 0.0
    while (level := level / 4) > max(penalty.min(), 1.0):
        lasso_sweeps(columns, np.maximum(penalty, level), x, residual, MAX_SWEEPS, 1e-4 * level**2)
    return x, lasso_sweeps(columns, penalty, x, residual, MAX_SWEEPS, 1e-5)


def least_squares(y: Vector, atoms: Matrix, support: Array, threshold: float = 0.0) -> Solution:
    """Fit the unit-norm atoms in `support` at unit noise, dropping the least significant in turn.

    Args:
        threshold: The ratio |estimate|^2 / variance that every coefficient must reach to stay.
    """
    active = np.flatnonzero(support)
    # A prior far wider than the signal keeps coherent or surplus columns solvable.
    ridge = max(1e-2 / (1 + abs2(y).sum()), 1e-12)
    gram = adjoint(atoms[:, active]) @ atoms[:, active] + ridge * np.eye(len(active))
    correlation, kept = y @ atoms[:, active].conj(), np.arange(len(active))
    while True:
        root, _ = inverse_root(gram[np.ix_(kept, kept)])
        fitted, spread = adjoint(root) @ (root @ correlation[kept]), abs2(root).sum(axis=0)
        if (abs2(fitted) >= threshold * spread).all():
            break
        kept = np.delete(kept, np.argmin(abs2(fitted) / spread))
    mean, var = np.zeros(len(support), fitted.dtype), np.zeros(len(support))
    mean[active[kept]], var[active[kept]] = fitted, spread
    return Solution(mean, var, var > 0)
