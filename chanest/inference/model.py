"""The Gaussian model behind sparse Bayesian learning, and what a smoother reports about it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.errors import InputError

# Below this share of the signal power, noise drowns in the rounding error of a covariance.
NOISE_FLOOR = 1e-12


def usable_noise(noise_var: float, energy: float) -> float:
    """The noise variance, raised to what float64 can resolve beside a signal of power `energy`."""
    return max(noise_var, NOISE_FLOOR * energy) or 1.0


@dataclass(frozen=True)
class Dynamics:
    """x_t = D x_{t-1} + u_t, where the first state has variance `power` and u_t has `drive * power`.

    Attributes:
        transition: D, as a scalar, its diagonal [N], or a matrix [N, N].
        drive: A scalar or [N].
    """

    transition: Array
    drive: Array

    @classmethod
    def ar1(cls, rho: Any) -> "Dynamics":
        """Stationary AR(1) coefficients: `power` is the variance of every state."""
        rho = np.asarray(rho)
        return cls(rho, np.maximum(1 - abs2(rho), 0.0))

    @classmethod
    def from_options(cls, rho: Any, transition: Matrix | None, count: int) -> "Dynamics":
        """From a tracker's options. With a `transition` matrix, `power` is the variance of the input u_t."""
        if transition is None:
            values = checks.per_coefficient("rho", rho, count)
            return cls.ar1(values[0] if (values == values[0]).all() else values)
        if rho is not None:
            raise InputError("Give rho or transition, not both.")
        if transition.shape != (count, count):
            raise InputError(f"transition has shape {list(transition.shape)}; it needs [{count}, {count}].")
        return cls(transition, np.array(1.0))

    @property
    def mixes(self) -> bool:
        """Whether one coefficient feeds another."""
        return self.transition.ndim == 2

    def restricted(self, active: Array) -> "Dynamics":
        """The dynamics of some coefficients, which must not mix with the rest."""
        return Dynamics(*(v[active] if v.ndim == 1 else v for v in (self.transition, self.drive)))

    def reversed(self) -> "Dynamics":
        """D^H, which carries a smoother's adjoint back in time."""
        return Dynamics(adjoint(self.transition) if self.mixes else self.transition.conj(), self.drive)

    def move(self, mean: Array) -> Array:
        """D x, for x [..., N]."""
        return mean @ self.transition.T if self.mixes else mean * self.transition

    def spread(self, cov: Matrix) -> Matrix:
        """D P D^H."""
        if self.mixes:
            return self.transition @ cov @ adjoint(self.transition)
        return cov * np.multiply.outer(self.transition, self.transition.conj())


class Evidence(NamedTuple):
    """The log-likelihood and its slopes.

    The slope in a coefficient's power is proportional to `observed - expected`, so they are
    equal at a maximum. The same holds for the noise variance.

    Attributes:
        log_likelihood: Without its constant term.
        observed: [N].
        expected: [N].
        noise_observed: |C^-1 y|^2, with C the covariance of all observations.
        noise_expected: tr C^-1.
    """

    log_likelihood: float
    observed: Vector
    expected: Vector
    noise_observed: float
    noise_expected: float


class Posterior(NamedTuple):
    """Mean [..., T, N], variance [T, N], and the map from B [K, N] to the variance of B x, [T, K]."""

    mean: Array
    var: Array
    readout_var: Callable[[Matrix], Array]


class Smoother(Protocol):
    """Exact inference for one data set and one model of time, at any powers and noise variance."""

    def evidence(self, power: Vector, noise_var: float) -> Evidence: ...

    def posterior(self, power: Vector, noise_var: float) -> Posterior: ...
