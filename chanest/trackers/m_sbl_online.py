"""Online M-SBL of Joseph and Murthy, eq 33-35 and 38."""

from dataclasses import dataclass

import numpy as np

from chanest import checks
from chanest.arrays import Array, Vector, abs2
from chanest.estimate import Estimate
from chanest.inference.marginals import Marginals, exact_update
from chanest.inference.running import RunningVariance
from chanest.trackers.calibration import Observation
from chanest.trackers.windowed import WindowedSBL


@dataclass(kw_only=True)
class MSBLOnline(WindowedSBL):
    """Online SBL for snapshots that share a support but are uncorrelated.

    Args:
        block: Snapshots released at a time, from 1 to lag + 1; the paper's Delta bar.
        improved: Learn from the window's newest snapshots (eq 38), and not from its oldest (eq 33).
    """

    block: int = 1
    improved: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("improved", self.improved)

    @property
    def _block(self) -> int:
        return self.block

    def start(self) -> None:
        super().start()
        self._newest: Marginals | None = None

    def process(self, count: int, power: RunningVariance) -> tuple[Array, Array]:
        if self.improved:
            # What stayed in the window at the last release has been learnt from.
            fresh = self._window[self.lag + 1 - self.block :]
            self._learn([self._solve(one, power.value) for one in fresh if not one.is_lost], power)
        oldest = self._window[:count]
        solved = [self._solve(one, power.value) for one in oldest]
        if not self.improved:
            self._learn([s for s, one in zip(solved, oldest, strict=True) if not one.is_lost], power)
        self._newest = solved[-1]
        return np.array([one.mean for one in solved]), np.array([one.var for one in solved])

    def predict(self, steps: int) -> Estimate | None:
        if self._calibration.statistics is None:
            return super().predict(steps)
        power = self._current_power()
        newest = self._solve(self._window[-1], power) if self._window else self._newest
        assert newest is not None
        mean, var = (0 * newest.mean, power) if checks.integer("steps", steps) else newest[:2]
        return self._report(np.array([mean]), np.array([var]), [False], power)

    def _solve(self, observation: Observation, power: Vector) -> Marginals:
        return exact_update(np.zeros(len(power)), power, *observation, self._model.noise_var)

    def _learn(self, solved: list[Marginals], power: RunningVariance) -> None:
        if solved:
            observed = np.mean([abs2(one.score) for one in solved], axis=0)
            power.update(
                observed, np.mean([one.information for one in solved], axis=0), self._rate(len(solved))
            )
