"""The fixed-lag scheme of Joseph and Murthy, eq 13-21."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chanest.arrays import Array, abs2, adjoint
from chanest.inference.kalman import Gaussian, measurement_update
from chanest.inference.running import RunningVariance
from chanest.trackers.window_filter import next_prior
from chanest.trackers.windowed import WindowedSBL


@dataclass(kw_only=True)
class KMSBLFixedLag(WindowedSBL):
    """Online KM-SBL: the powers follow a filter that sees x_k through the snapshot `lag` steps later.

    Args:
        rho: AR(1) coefficient, one value or [N]. Learnt from the first snapshots if not given.
    """

    rho: Any = None

    def start(self) -> None:
        super().start()
        self._lagged: Gaussian | None = None

    def process(self, count: int, power: RunningVariance) -> tuple[Array, Array]:
        if len(self._window) > self.lag:
            self._learn(power)
        return self._hand_over(count, self._filter(power.value))

    def _learn(self, power: RunningVariance) -> None:
        model = self._model._replace(power=power.value)
        # Without memory a later snapshot says nothing about x_k, and lag 0 is the scheme that remains.
        lag = self.lag if model.dynamics.transition.any() else 0
        y, sensing = observation = self._window[lag]
        memory = model.dynamics.transition**lag
        unseen = (sensing * (np.maximum(1 - abs2(memory), 0.0) * model.power)) @ adjoint(sensing)
        noise = unseen + model.noise_var * np.eye(len(y))
        update = measurement_update(next_prior(self._lagged, model, y.dtype), y, sensing * memory, noise)
        if not observation.is_lost:
            weight = 1.0 if self._lagged is None else model.dynamics.drive
            observed, expected = (
                abs2(update.residual @ update.sensing.conj()),
                abs2(update.sensing).sum(axis=0),
            )
            power.update(weight * observed, weight * expected, self._rate(1))
        self._lagged = update.posterior
