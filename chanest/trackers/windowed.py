"""The frame of Joseph and Murthy's online trackers: a window of lag + 1 snapshots slides over the data.

"A Non-iterative Online Bayesian Algorithm for the Recovery of Temporally Correlated Sparse
Vectors", section III. The schemes differ only in how a window updates the powers.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from chanest import checks
from chanest.arrays import Array, Vector, abs2
from chanest.errors import InputError
from chanest.estimate import Estimate
from chanest.inference.kalman import Gaussian, time_update
from chanest.inference.learning import UPDATE_RULES, Fit, learn_power
from chanest.inference.running import RunningSupport, RunningVariance
from chanest.inference.smoothers import choose_smoother
from chanest.trackers.base import OnlineTracker, Snapshots
from chanest.trackers.calibration import Calibration, Observation, Statistics, as_sequence, required_noise
from chanest.trackers.window_filter import WindowFilter

MAX_LAG = 10_000

# A few snapshots prune coefficients that happen to be in a fade. The proper start gives each
# at least this share of the noise in their mean, from where it can grow again.
REVIVAL = 0.2


@dataclass(kw_only=True)
class WindowedSBL(OnlineTracker):
    """Online SBL with one power per coefficient, updated once per block of snapshots.

    Args:
        noise_var: Required, or `noise_cov`.
        lag: How many later snapshots an estimate may use; the paper's Delta.
        init: "proper" fits the first window offline; "fixed" starts from `initial_power`.
        initial_power: One value or [N]. By default, the flat power that explains the first window.
        rate_exponent: Snapshot k has the weight 1 / k^rate_exponent. Convergence is proved above 1/2.
        update: "fixed-point", or "em" for the paper's slower rule.
    """

    lag: int = 5
    init: str = "proper"
    initial_power: Any = None
    rate_exponent: float = 0.6
    update: str = "fixed-point"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("lag", self.lag, high=MAX_LAG)
        checks.integer("block", self._block, 1, self.lag + 1)
        checks.choice("init", self.init, ("proper", "fixed"))
        checks.choice("update", self.update, UPDATE_RULES)
        checks.number("rate_exponent", self.rate_exponent, 0, 1)
        if self.initial_power is not None:
            if not checks.variances("initial_power", self.initial_power).any():
                raise InputError("initial_power must be positive somewhere; zero powers never grow.")
            if self.init != "fixed":
                raise InputError('initial_power needs init="fixed"; the proper start fits its own.')

    @abstractmethod
    def process(self, count: int, power: RunningVariance) -> tuple[Array, Array]:
        """Update the powers; return mean and variance of the window's oldest snapshots, [count, N]."""

    @property
    def _block(self) -> int:
        """How many snapshots leave the window at a time."""
        return 1

    def start(self) -> None:
        self._calibration = Calibration(getattr(self, "rho", 0.0), learns_power=False)
        self._window: list[Observation] = []
        self._received: list[bool] = []
        self._power: RunningVariance | None = None
        self._before_window: Gaussian | None = None
        self._snapshots_learnt = 0
        self._converged = True

    def advance(self, data: Snapshots) -> Estimate | None:
        if not self._window and self._power is None:
            self._support = RunningSupport(data.coefficients)
        observation = Observation.of(data)
        self._calibration.observe(observation, required_noise(self))
        self._window.append(observation)
        self._received.append(data.received[0])
        return self._release(self._block) if len(self._window) > self.lag else None

    def flush(self) -> Estimate | None:
        return self._release(len(self._window)) if self._window else None

    def predict(self, steps: int) -> Estimate | None:
        if self._calibration.statistics is None:
            return super().predict(steps)
        power = self._current_power()
        state = self._filter(power).updates[-1].posterior if self._window else self._before_window
        assert state is not None
        for _ in range(checks.integer("steps", steps)):
            state = time_update(state, self._model.dynamics, power)
        return self._report(state.mean[None], state.var[None], [False], power)

    @property
    def _model(self) -> Statistics:
        assert self._calibration.statistics is not None
        return self._calibration.statistics

    def _release(self, count: int) -> Estimate:
        self._converged = True
        if self._power is None and self._calibration.statistics is not None:
            self._power = RunningVariance(self._starting_power(), self.update)
            self._snapshots_learnt = count_received(self._window) if self.init == "proper" else 0
        if self._power is None:
            mean = np.zeros((count, len(self._support.mask)), self._window[0].y.dtype)
            estimate = Estimate(mean, abs2(mean), self._support.mask, np.array(self._received[:count]))
        else:
            mean, var = self.process(count, self._power)
            for t in range(count):
                if not self._window[t].is_lost:
                    self._support.update(mean[t], var[t])
            estimate = self._report(mean, var, self._received[:count], self._power.value)
        del self._window[:count], self._received[:count]
        return estimate

    def _report(self, mean: Array, var: Array, received: list[bool], power: Vector) -> Estimate:
        learnt = self._model._replace(power=power).learnt()
        return Estimate(mean, var, self._support.mask, np.array(received), self._converged, learnt)

    def _current_power(self) -> Vector:
        return self._starting_power() if self._power is None else self._power.value

    def _starting_power(self) -> Vector:
        data, model = as_sequence(self._window), self._model
        flat = data.flat_power() if self.initial_power is None else self.initial_power
        power = checks.per_coefficient("initial_power", flat, data.coefficients).astype(float)
        if self.init == "fixed":
            return power
        fit = learn_power(choose_smoother(data, model.dynamics), data, Fit(power, model.noise_var))
        return self._revived(fit.power)

    def _revived(self, power: Vector) -> Vector:
        gain = np.max([abs2(one.sensing).sum(axis=0) for one in self._window], axis=0)
        floor = REVIVAL * self._model.noise_var / count_received(self._window)
        return np.maximum(power, np.divide(floor, gain, out=np.zeros_like(gain), where=gain > 0))

    def _rate(self, snapshots: int) -> float:
        """The weight of the mean of this many new snapshots: b_k of eq 37, and eq 22 at exponent 1."""
        self._snapshots_learnt += snapshots
        return (snapshots / self._snapshots_learnt) ** self.rate_exponent

    def _filter(self, power: Vector) -> WindowFilter:
        return WindowFilter(self._window, self._before_window, self._model._replace(power=power))

    def _hand_over(self, count: int, window: WindowFilter) -> tuple[Array, Array]:
        """Smooth the oldest snapshots, and keep the filter's state after them for the next window."""
        self._before_window = window.updates[count - 1].posterior
        return window.smoothed(count)


def count_received(observations: Sequence[Observation]) -> int:
    return sum(not one.is_lost for one in observations)
