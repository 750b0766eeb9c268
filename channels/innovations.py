"""Synthetic sparse signals, [steps, N]: a fixed support that fades, and sparse innovations that move."""

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, gaussian
from chanest.channels.fading import AR1Fading
from chanest.errors import InputError


def random_support(rng: np.random.Generator, count: int, nonzeros: int) -> Array:
    """`nonzeros` of `count` positions, as a boolean mask."""
    checks.integer("nonzeros", nonzeros, 1, checks.integer("count", count, low=1))
    return rng.permutation(count) < nonzeros


def sparse_fading(
    rng: np.random.Generator, support: Array, steps: int, rho: float | Vector, *, real: bool = False
) -> Array:
    """Unit-power AR(1) coefficients on a boolean support [N], with one `rho` or one per coefficient."""
    rho = checks.per_coefficient("rho", checks.correlation("rho", rho), len(support))
    return AR1Fading(rho, (len(support),), rng, real=real)(steps) * support


def sparse_signs(rng: np.random.Generator, support: Array, steps: int, *, real: bool = False) -> Array:
    """Independent Rademacher coefficients on a boolean support [N]; QPSK symbols unless `real`."""
    samples = gaussian(rng, (checks.integer("steps", steps, low=1), len(support)), real=real)
    signs = np.sign(samples) if real else (np.sign(samples.real) + 1j * np.sign(samples.imag)) / np.sqrt(2)
    return signs * support


def haar_matrix(rng: np.random.Generator, count: int, *, real: bool = False) -> Matrix:
    """A uniformly distributed unitary matrix, or orthogonal if `real`."""
    from scipy.stats import ortho_group, unitary_group

    checks.size("The transition", (checks.integer("count", count, low=2), count))
    return (ortho_group if real else unitary_group).rvs(count, random_state=rng)


def sparse_innovations(
    rng: np.random.Generator,
    count: int,
    steps: int,
    *,
    density: float,
    rho: float,
    mixing: Matrix | None = None,
    from_rest: bool = False,
    real: bool = False,
) -> Array:
    """x_t = rho F x_{t-1} + sqrt(1 - rho^2) v_t, where each v_t draws a support of its own.

    The model of Gao, "Kalman Filtering Beyond Gaussian Innovation Processes", eq 1.2 and 5.2.

    Args:
        density: The chance that an entry of v_t is a unit-variance Gaussian and not zero.
        rho: The memory factor.
        mixing: F [N, N], by default the identity.
        from_rest: Start from x_0 = 0. Otherwise x_1 = v_1, so that the power is constant.
    """
    shape = (checks.integer("steps", steps, low=1), checks.integer("count", count, low=1))
    checks.size("The signal", shape)
    drive = np.sqrt(1 - checks.number("rho", rho, -1, 1) ** 2)
    states = gaussian(rng, shape, real=real) * (rng.random(shape) < checks.probability("density", density))
    if mixing is not None:
        mixing = checks.finite_array("mixing", mixing)
        if mixing.shape != (count, count):
            raise InputError(f"mixing has shape {list(mixing.shape)}; it needs [{count}, {count}].")
        states = states.astype(np.result_type(states, mixing))
    states[0] *= drive if from_rest else 1.0
    for t in range(1, steps):
        states[t] = rho * (states[t - 1] if mixing is None else mixing @ states[t - 1]) + drive * states[t]
    return states
