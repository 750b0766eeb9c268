"""The compiled inner loops. Import this module late: Numba takes long to load.

Each kernel takes C-contiguous arrays, all real or all complex, and works in place.
"""

import numpy as np

from chanest.arrays import Matrix, Vector
from chanest.jit import kernel

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_kernel = kernel(fastmath={"reassoc", "contract", "arcp"})

# Belief propagation has diverged once a sweep moves this much further than the first did.
_DIVERGED = 1e4


@_kernel
def _abs2(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@_kernel
def _correlate(column: Vector, residual: Vector) -> complex:
    total = residual[0] * 0.0
    for i in range(len(residual)):
        total += np.conj(column[i]) * residual[i]
    return total


@_kernel
def _subtract(residual: Vector, column: Vector, amount: complex) -> None:
    for i in range(len(residual)):
        residual[i] -= column[i] * amount


@_kernel
def lasso_sweeps(
    columns: Matrix, penalty: Vector, x: Vector, residual: Vector, limit: int, tolerance: float
) -> bool:
    """Coordinate descent on |residual|^2 / 2 + sum(penalty |x|), for unit-norm `columns` [N, m]."""
    everything = True
    for _ in range(limit):
        change = 0.0
        for k in range(len(x)):
            if everything or x[k] != 0:
                free = x[k] + _correlate(columns[k], residual)
                size = np.sqrt(_abs2(free))
                new = free * (1 - penalty[k] / size) if size > penalty[k] else free * 0.0
                if new != x[k]:
                    _subtract(residual, columns[k], new - x[k])
                    change = max(change, _abs2(new - x[k]))
                    x[k] = new
        if change <= tolerance and everything:
            return True
        everything = change <= tolerance
    return False


@_kernel
def mean_field_sweeps(
    columns: Matrix, gain: Vector, var: Vector, pull: Vector, residual: Vector, limit: int, tolerance: float
) -> bool:
    """Update one coefficient at a time, at unit noise. Coefficient k moves by var[k] pull[k] from its prior.

    Args:
        columns: A^T, [N, m].
        gain: The squared norm of each column.
        var: The posterior variances, which no sweep changes.
    """
    for _ in range(limit):
        change = 0.0
        for k in range(len(pull)):
            step = _correlate(columns[k], residual) + (gain[k] * var[k] - 1) * pull[k]
            _subtract(residual, columns[k], var[k] * step)
            pull[k] += step
            change += var[k] * _abs2(step)
        if change <= tolerance:
            return True
    return False


@_kernel
def belief_sweeps(
    rows: Matrix,
    y: Vector,
    prior: Vector,
    sent_precision: Matrix,
    sent_pull: Matrix,
    limit: int,
    tolerance: float,
) -> tuple[Vector, Vector, float, bool]:
    """Gaussian belief propagation, one row at a time, for a zero-mean prior and unit noise.

    `sent_precision` and `sent_pull` are room for the messages, [m, N]. Returns their sums over
    the rows, the expected squared residual, and whether they settled.
    """
    count = len(prior)
    sent_precision[:], sent_pull[:] = 0.0, 0.0
    precision, pull = np.zeros(count), np.zeros(count, rows.dtype)
    var, mean, belief = np.empty(count), np.empty_like(pull), np.zeros_like(pull)
    first = misfit = 0.0
    for sweep in range(limit):
        misfit = 0.0
        for n in range(len(y)):
            row, old_precision, old_pull = rows[n], sent_precision[n], sent_pull[n]
            spread, error = 0.0, y[n]
            for k in range(count):
                var[k] = prior[k] / (1 + prior[k] * max(precision[k] - old_precision[k], 0.0))
                mean[k] = var[k] * (pull[k] - old_pull[k])
                spread += _abs2(row[k]) * var[k]
                error -= row[k] * mean[k]
            for k in range(count):
                weight = 1 / (1 + max(spread - _abs2(row[k]) * var[k], 0.0))
                new_precision = weight * _abs2(row[k])
                new_pull = weight * np.conj(row[k]) * error + new_precision * mean[k]
                precision[k] += new_precision - old_precision[k]
                pull[k] += new_pull - old_pull[k]
                old_precision[k], old_pull[k] = new_precision, new_pull
            misfit += (_abs2(error) / (1 + spread) + spread) / (1 + spread)
        change = 0.0
        for k in range(count):
            if prior[k] > 0:
                posterior = prior[k] / (1 + prior[k] * precision[k])
                change += _abs2(posterior * pull[k] - belief[k]) / posterior
                belief[k] = posterior * pull[k]
        first = first or change
        if change <= tolerance and sweep > 0:
            return precision, pull, misfit, True
        if not change <= _DIVERGED * first:
            break
    return precision, pull, misfit, False


@_kernel
def _place_path(columns: Matrix, threshold: float, x: Vector, residual: Vector) -> None:
    best, match = 0, residual[0] * 0.0
    for k in range(len(x)):
        if x[k] == 0:
            candidate = _correlate(columns[k], residual)
            if _abs2(candidate) > _abs2(match):
                best, match = k, candidate
    if _abs2(match) > threshold:
        # The Wiener gain at the most likely prior variance, |match|^2 - 1.
        x[best] = match * (1 - 1 / _abs2(match))
        _subtract(residual, columns[best], x[best])


@_kernel
def sage_sweeps(
    columns: Matrix, threshold: float, x: Vector, residual: Vector, limit: int, tolerance: float
) -> bool:
    """Take each path out and place it again, then try one more, at unit noise and unit-norm `columns`."""
    for _ in range(limit):
        before = x.copy()
        for k in np.flatnonzero(before):
            _subtract(residual, columns[k], -x[k])
            x[k] = 0
            _place_path(columns, threshold, x, residual)
        _place_path(columns, threshold, x, residual)
        if np.abs(x - before).max() ** 2 <= tolerance:
            return True
    return False
