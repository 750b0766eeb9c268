"""What all trackers have in common: checked options, batches, coloured noise and streaming."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array, Matrix, adjoint
from chanest.errors import ConvergenceWarning, InputError
from chanest.estimate import Estimate, concatenate, stack
from chanest.inference.snapshots import Snapshots, check_input

__all__ = ["OnlineTracker", "Snapshots", "Tracker"]

# An option of one of these names gets the same check in every tracker.
_OPTION_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "noise_var": partial(checks.number, low=0),
    "noise_cov": checks.finite_array,
    "rho": checks.correlation,
    "transition": checks.finite_array,
    "power": checks.variances,
    "lag": checks.integer,
    "p0": checks.probability,
    "p1": checks.probability,
    "density": checks.probability,
    "joint": checks.flag,
    "max_iterations": partial(checks.integer, low=1),
    "tolerance": partial(checks.number, low=0),
}


@dataclass(kw_only=True)
class Tracker(ABC):
    """Estimates x_t from y_t = A_t x_t + noise. A subclass is a dataclass of options that defines `fit`.

    Args:
        noise_var: Variance of each noise entry. 0 stands for noise far below the signal.
        noise_cov: Covariance of coloured noise, [m, m], in place of `noise_var`.

    >>> import numpy as np
    >>> import chanest
    >>> class MatchedFilter(chanest.Tracker):
    ...     def fit(self, data):
    ...         mean, support = data.y @ data.sensing.conj(), np.ones(data.coefficients, bool)
    ...         return chanest.Estimate(mean, np.full(mean.shape, self.noise_var), support, data.received)
    >>> MatchedFilter(noise_var=0.1).track([[1.0, 2.0]], np.eye(2)).mean.tolist()
    [[1.0, 2.0]]
    """

    noise_var: float | None = None
    noise_cov: Matrix | None = None

    def __post_init__(self) -> None:
        for option in fields(self):
            if option.name in _OPTION_CHECKS and (value := getattr(self, option.name)) is not None:
                value = _OPTION_CHECKS[option.name](option.name, value)
                setattr(self, option.name, value.copy() if isinstance(value, np.ndarray) else value)
        self._whitener = None
        if self.noise_cov is not None:
            if self.noise_var is not None:
                raise InputError("Give noise_var or noise_cov, not both.")
            self.noise_var, self._whitener = _whitener(self.noise_cov)

    @abstractmethod
    def fit(self, data: Snapshots) -> Estimate:
        """Estimate one checked sequence, whose noise is white."""

    def track(self, y: ArrayLike, A: ArrayLike, *, received: ArrayLike | None = None) -> Estimate:
        """Estimate a sequence or a batch of them. See `chanest.track` for the shapes."""
        values, sensing, mask = self._prepare(y, A, received, drop_rows=True)
        batch = values.shape[: -3 if self._is_joint else -2]
        estimates = [self.fit(self._snapshots(values[i], sensing, mask[i])) for i in np.ndindex(batch)]
        return self._checked(stack(estimates, batch) if batch else estimates[0])

    @property
    def _is_joint(self) -> bool:
        """Whether the last batch axis shares its statistics, in trackers that have the option `joint`."""
        return getattr(self, "joint", False)

    def _prepare(
        self, y: ArrayLike, A: ArrayLike, received: ArrayLike | None, *, drop_rows: bool = False
    ) -> tuple[Array, Array, Array]:
        values, sensing, mask, rows = check_input(y, A, received, drop_rows=drop_rows)
        if self._is_joint and values.ndim < 3:
            raise InputError(
                f"With joint=True, y needs an axis of sequences; got shape {list(values.shape)}."
            )
        if self._whitener is not None:
            if len(self._whitener) != len(rows):
                raise InputError(f"noise_cov has {len(self._whitener)} rows but A has {len(rows)}.")
            whitener = self._whitener if rows.all() else self._whitener_of(rows)
            values, sensing = values @ whitener.T, whitener @ sensing
        if any(np.iscomplexobj(getattr(self, option, 0)) for option in ("rho", "transition")):
            values, sensing = values.astype(complex), sensing.astype(complex)
        return values, sensing, mask

    def _whitener_of(self, rows: Array) -> Matrix:
        """For some of the rows, whose noise it brings to the same `noise_var` as that of all."""
        assert self.noise_cov is not None and self.noise_var is not None
        variance, whitener = _whitener(self.noise_cov[np.ix_(rows, rows)])
        return np.sqrt(self.noise_var / variance) * whitener

    def _snapshots(self, y: Array, sensing: Array, mask: Array) -> Snapshots:
        if mask.ndim == 2 and (mask != mask[0]).any():
            raise InputError("With joint=True, received must be the same for all joint sequences.")
        return Snapshots(y, sensing, mask if mask.ndim == 1 else mask[0])

    def _checked(self, estimate: Estimate) -> Estimate:
        name = type(self).__name__
        if not (np.isfinite(estimate.mean).all() and np.isfinite(estimate.var).all()):
            raise InputError(f"{name} diverged on this input and has no finite estimate.")
        if not estimate.converged:
            warnings.warn(f"{name} did not converge.", ConvergenceWarning, stacklevel=3)
        return estimate


@dataclass(kw_only=True)
class OnlineTracker(Tracker):
    """A tracker that also takes one snapshot at a time, in constant memory.

    A subclass defines `start` and `advance`. If it holds snapshots back it also defines `flush`,
    and if it has a model of time, `predict`.

    >>> import chanest
    >>> tracker = chanest.make_tracker("kalman", lag=0, rho=0.5, power=1.0, noise_var=1.0)
    >>> now, ahead = tracker.step([2.0], [[1.0]]), tracker.predict(1)
    >>> now.mean.round(3).tolist(), ahead.mean.round(3).tolist()
    ([[1.0]], [[0.5]])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.reset()

    @abstractmethod
    def start(self) -> None:
        """Set the state to that before any snapshot."""

    @abstractmethod
    def advance(self, data: Snapshots) -> Estimate | None:
        """Take in a sequence of length 1, and return the snapshots that are now final, if any."""

    def flush(self) -> Estimate | None:
        """End the sequence, and return the snapshots that a lag still holds back."""
        return None

    def predict(self, steps: int) -> Estimate | None:
        """The state `steps` after the newest snapshot, given all so far, as a sequence of length 1.

        A tracker with no model of time holds its last estimate. There is none before the first.
        """
        checks.integer("steps", steps)
        last = self._last
        if last is None:
            return None
        support = last.support[..., -1:, :] if last.support.ndim == last.mean.ndim else last.support
        mean, var = last.mean[..., -1:, :], last.var[..., -1:, :]
        return Estimate(mean, var, support, last.received[-1:], last.converged, last.learnt)

    def reset(self) -> None:
        """Forget all snapshots, and all that was learnt from them."""
        self._last: Estimate | None = None
        self._stream: tuple[int, ...] | None = None
        self._own_sensing = np.empty(0)
        self.start()

    def step(self, y: ArrayLike, A: ArrayLike, *, received: bool | None = None) -> Estimate | None:
        """Take the next snapshot, y [m] with A [m, N]. The caller may reuse both arrays afterwards.

        Returns:
            The snapshots that are now final. That is one without a lag, and otherwise None or several.
        """
        snapshot, masked = checks.data_and_mask("y", y)
        if masked is not None:
            snapshot = np.ma.array(snapshot, mask=masked)
        if snapshot.ndim != 1 + self._is_joint:
            wanted = "[L, m]" if self._is_joint else "[m]"
            raise InputError(f"step takes one snapshot, y {wanted}; got shape {list(snapshot.shape)}.")
        known = None if received is None else [received]
        data = self._snapshots(*self._prepare(snapshot[..., None, :], A, known))
        stream = (*snapshot.shape[:-1], data.coefficients)
        if self._stream not in (None, stream):
            raise InputError(f"The state changed shape from {self._stream} to {stream}; call reset() first.")
        self._stream = stream
        # Trackers keep snapshots, so they get copies. Those of an unchanged A are one and the same.
        sensing = data.sensing_at(0)
        if sensing.dtype != self._own_sensing.dtype or not np.array_equal(sensing, self._own_sensing):
            self._own_sensing = sensing.copy()
        ready = self.advance(Snapshots(data.y.copy(), self._own_sensing, data.received))
        if ready is not None:
            self._last = self._checked(ready)
        return ready

    def fit(self, data: Snapshots) -> Estimate:
        self.reset()
        parts = [
            self.advance(Snapshots(data.y[..., t : t + 1, :], data.sensing_at(t), data.received[t : t + 1]))
            for t in range(data.steps)
        ]
        parts.append(self.flush())
        self.reset()
        return concatenate([part for part in parts if part is not None])


def _whitener(covariance: Matrix) -> tuple[float, Matrix]:
    """The mean noise variance, and the matrix that makes the noise white at that variance."""
    square = covariance.ndim == 2 and covariance.shape[0] == covariance.shape[1]
    if not square or np.abs(covariance - adjoint(covariance)).max() > 1e-6 * np.abs(covariance).max():
        raise InputError(f"noise_cov must be a Hermitian [m, m] matrix, got shape {list(covariance.shape)}.")
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError("noise_cov must be positive definite.") from None
    variance = float(np.diag(covariance).real.mean())
    return variance, np.sqrt(variance) * np.linalg.inv(root)
