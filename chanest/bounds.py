"""What theory says about the error: Cramer-Rao bounds, and the state evolution of `vamp-kf`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import TINY, Array, Matrix, Vector, abs2
from chanest.errors import InputError
from chanest.inference.denoisers import BernoulliGaussian
from chanest.inference.kalman import Gaussian, inverse_root, measurement_update, time_update
from chanest.inference.model import Dynamics

__all__ = [
    "ParameterBounds",
    "StateBounds",
    "bayesian_crb",
    "mismatched_crb",
    "parameter_crb",
    "state_evolution",
]


class StateBounds(NamedTuple):
    """Variances of each coefficient given the snapshots so far, [T, N].

    Attributes:
        exact: The Bayesian Cramer-Rao bound. It is also the mismatched bound of belief propagation.
        mean_field: The mismatched bound of mean field: the smaller variance that it believes in.

    >>> from chanest.bounds import bayesian_crb
    >>> bayesian_crb([[1.0]], steps=1, rho=0.9, power=1.0, noise_var=1.0).exact.round(3).tolist()
    [[0.5]]
    """

    exact: Array
    mean_field: Array


class ParameterBounds(NamedTuple):
    """The least variance of an estimate of f [N], of the innovation variances [N] and of the noise.

    >>> from chanest.bounds import parameter_crb
    >>> parameter_crb(rho=[0.9], power=[1.0], noise_var=1.0, rows=10, steps=100).noise_var
    0.001
    """

    rho: Vector
    innovation_var: Vector
    noise_var: float


def mismatched_crb(fisher: ArrayLike, blocks: Sequence[int] | None = None) -> tuple[Vector, Vector]:
    """The diagonals of FIM^-1, for belief propagation, and of blkdiag(FIM)^-1, for variational Bayes.

    Theorem 1 of Thomas and Slock, "Low Complexity Static and Dynamic Sparse Bayesian Learning
    Combining BP, VB and EP Message Passing". They agree if the blocks are decoupled.

    Args:
        fisher: The information matrix, [N, N], positive definite.
        blocks: The sizes of consecutive blocks. By default each parameter is one, as in mean field.
    """
    matrix = checks.finite_array("fisher", fisher)
    if (
        matrix.ndim != 2
        or matrix.shape[0] != matrix.shape[1]
        or not matrix.size
        or np.linalg.eigvalsh(matrix)[0] <= 0
    ):
        raise InputError(f"fisher must be a positive definite matrix, got shape {list(matrix.shape)}.")
    sizes = (
        [1] * len(matrix) if blocks is None else [checks.integer("blocks", size, low=1) for size in blocks]
    )
    if sum(sizes) != len(matrix):
        raise InputError(f"blocks add up to {sum(sizes)}, but fisher has {len(matrix)} rows.")
    label = np.repeat(np.arange(len(sizes)), sizes)
    return _inverse_diagonal(matrix), _inverse_diagonal(matrix * np.equal.outer(label, label))


def bayesian_crb(
    A: ArrayLike,
    *,
    noise_var: float,
    power: ArrayLike,
    rho: Any = None,
    transition: ArrayLike | None = None,
    steps: int | None = None,
) -> StateBounds:
    """Bound the error of any causal estimate of Gaussian AR(1) coefficients.

    The information follows J_t = A^H A / noise_var + (F J_{t-1}^-1 F^H + Q)^-1. That is Thomas
    and Slock's eq 16 with its last term subtracted, in a form that allows rho = 1 and zero powers.

    Args:
        A: [m, N], or [T, m, N]. A lost snapshot is an all-zero matrix.
        noise_var: Of each noise entry.
        power: One value or [N], zero outside the support.
        rho: One value or [N].
        transition: Any matrix [N, N] in place of `rho`; `power` is then the variance of the input.
        steps: T, for a fixed A. By default 1.
    """
    sensing, noise_var = _sensing(A, steps), checks.positive("noise_var", noise_var)
    power = checks.per_coefficient("power", checks.variances("power", power), sensing.shape[-1])
    dynamics = _dynamics(rho, transition, len(power))
    active = np.flatnonzero((power > 0) | dynamics.mixes)
    bounds = StateBounds(*np.zeros((2, len(sensing), len(power))))
    dynamics, power = dynamics.restricted(active), power[active]
    state = Gaussian(np.zeros(len(active)), np.diag(power))
    for t, matrix in enumerate(sensing if len(active) else ()):
        state = measurement_update(state, np.zeros(len(matrix)), matrix[:, active], noise_var).posterior
        bounds.exact[t, active], bounds.mean_field[t, active] = state.var, 1 / _inverse_diagonal(state.cov)
        state = time_update(state, dynamics, power)
    return bounds


def parameter_crb(
    *, rho: ArrayLike, power: ArrayLike, noise_var: float, rows: int, steps: int, real: bool = False
) -> ParameterBounds:
    """Bound the error of the AR(1) parameters and the noise variance, from `steps` snapshots of `rows`.

    In the joint information of states and parameters the cross terms vanish. Each transition
    adds 1 / (1 - |f|^2) for f and 1 / q^2 for the innovation variance q, and each entry
    1 / noise_var^2 for the noise; real data gives half of the last two. These are the bounds for
    known states, so they are tight only where the snapshots determine the states well.
    """
    drive = np.atleast_1d(Dynamics.ar1(checks.correlation("rho", rho)).drive)
    variances = np.atleast_1d(checks.variances("power", power))
    count = max(len(drive), len(variances))
    drive, variances = (
        checks.per_coefficient(name, v.squeeze(), count) for name, v in (("rho", drive), ("power", variances))
    )
    transitions, sample_weight = checks.integer("steps", steps, low=2) - 1, 0.5 if real else 1.0
    return ParameterBounds(
        np.where(variances > 0, drive / transitions, np.inf),
        (drive * variances) ** 2 / (sample_weight * transitions),
        checks.positive("noise_var", noise_var) ** 2
        / (sample_weight * steps * checks.integer("rows", rows, low=1)),
    )


def state_evolution(
    A: ArrayLike,
    *,
    noise_var: float,
    denoiser: BernoulliGaussian,
    rho: float | None = None,
    transition: ArrayLike | None = None,
    steps: int | None = None,
    real: bool = False,
    iterations: int = 50,
) -> Vector:
    """The mean squared error of a coefficient that `vamp-kf` reaches in a large system, [T].

    Algorithm 3 of Gao, "Kalman Filtering Beyond Gaussian Innovation Processes". Its first step
    is the state evolution of `vamp`.

    Args:
        A: [m, N], or [T, m, N].
        noise_var: Of each noise entry.
        denoiser: The innovation's: anything with its variance `power` and `mse(noise_var, real)`.
        rho: The memory factor.
        transition: Any matrix [N, N] in place of `rho`, as in `vamp-kf`.
        steps: T, for a fixed A. By default 1.
        real: Whether the signals are real.
        iterations: Of VAMP, per step.
    """
    sensing, noise_var = _sensing(A, steps), checks.positive("noise_var", noise_var)
    count, power = sensing.shape[-1], checks.positive("denoiser.power", denoiser.power)
    dynamics = _dynamics(rho, transition, count)
    memory = abs2(dynamics.move(np.eye(count))).sum() / count
    errors = np.zeros(len(sensing))
    for t, matrix in enumerate(sensing):
        if t == 0 or not np.array_equal(matrix, sensing[t - 1]):
            # Eq 4.10 needs the singular values of H padded with zeros to N, and eq 4.11 a mean over its rows.
            gains = np.pad(np.linalg.svd(matrix, compute_uv=False) ** 2, (0, max(count - len(matrix), 0)))
            leak = abs2(dynamics.reversed().move(matrix.conj())).sum() / len(matrix)
        before, drive = (errors[t - 1], dynamics.drive.mean()) if t else (0.0, 1.0)
        snr, message = drive * gains / (leak * before + noise_var), power
        for _ in range(checks.integer("iterations", iterations, low=1) if snr.any() else 0):
            left = 1 / (1 + message * snr)
            noisy = left.mean() / (snr * left).mean()
            error = denoiser.mse(noisy, real)
            message = min(error * noisy / max(noisy - error, TINY), power)
        predicted = memory * before + drive * message
        errors[t] = np.mean(predicted / (1 + predicted * gains / noise_var))
    return errors


def _sensing(A: ArrayLike, steps: int | None) -> Array:
    sensing = checks.finite_array("A", A)
    if sensing.ndim not in (2, 3) or not sensing.size:
        raise InputError(f"A must be [m, N] or [T, m, N], got shape {list(sensing.shape)}.")
    if sensing.ndim == 3 and steps not in (None, len(sensing)):
        raise InputError(f"A holds {len(sensing)} matrices but steps is {steps}.")
    length = (
        len(sensing) if sensing.ndim == 3 else checks.integer("steps", 1 if steps is None else steps, low=1)
    )
    checks.size("The bound", (length, sensing.shape[-1]))
    return np.broadcast_to(sensing, (length, *sensing.shape[-2:]))


def _dynamics(rho: Any, transition: ArrayLike | None, count: int) -> Dynamics:
    if rho is None and transition is None:
        raise InputError("Give rho or transition; rho=0 stands for independent snapshots.")
    rho = None if rho is None else checks.correlation("rho", rho)
    return Dynamics.from_options(
        rho, None if transition is None else checks.finite_array("transition", transition), count
    )


def _inverse_diagonal(matrix: Matrix) -> Vector:
    return abs2(inverse_root(matrix)[0]).sum(axis=0)
