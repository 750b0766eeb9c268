"""`doppler-sbl` for any dictionary."""

from collections import deque
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.doppler.engine import Engine, Noise, State
from chanest.doppler.model import Fading, Observations, Patterns
from chanest.doppler.parts import parts_of
from chanest.doppler.spectrum import Spectrum
from chanest.doppler.tiles import tiles
from chanest.doppler.tuning import MAX_RECORD
from chanest.estimate import Estimate, significant
from chanest.inference.loss_chain import LossChain
from chanest.inference.snapshots import Snapshots
from chanest.trackers.base import OnlineTracker

STATIC = Fading.of(Spectrum.of([[1.0]]))
# A stream reports the same fading from one search of the spectrum to the next.
_density = lru_cache(maxsize=1)(Fading.density)


class _Snapshot(NamedTuple):
    """The observations y [L, m] at one step, and their A [m, N]."""

    step: int
    y: Matrix
    sensing: Matrix


@dataclass(kw_only=True)
class DopplerSBL(OnlineTracker):
    """SBL that learns the powers, the Doppler spectrum, the noise and lost snapshots. The default.

    Args:
        noise_var: Learnt if not given.
        lag: How many later snapshots an estimate may use: 0 is causal, None smooths over all.
        memory: How many past snapshots a causal estimate uses. Older ones are forgotten.
        detect_losses: Look for snapshots that hold noise alone.
        p0: The chance of staying lost. Learnt if not given.
        p1: The chance of staying received. Learnt if not given.
        joint: The sequences on the last batch axis share their statistics and losses.
        prior: On the powers. By default a `ClusterPrior` for delays, and a `SparsePrior` for any other A.
        learner: Of the Doppler spectrum, by default a `DopplerLearner`.
        schedule: A `Schedule`, which says how much work is done and when. Each of these three may also be a
            table of its class's options, or the name "module:Class" of a class of yours.

    >>> import numpy as np
    >>> from chanest.trackers.doppler import DopplerSBL
    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((20, 60))
    >>> y = np.outer(np.cos(0.1 * np.arange(50)), A[:, 7]) + 0.1 * rng.standard_normal((50, 20))
    >>> np.flatnonzero(DopplerSBL().track(y, A).support).tolist()
    [7]
    """

    lag: int | None = None
    memory: int = 64
    detect_losses: bool = True
    p0: float | None = None
    p1: float | None = None
    joint: bool = False
    prior: Any = None
    learner: Any = None
    schedule: Any = None

    def __post_init__(self) -> None:
        checks.integer("memory", self.memory, 2, MAX_RECORD)
        checks.flag("detect_losses", self.detect_losses)
        if self.lag is not None:
            checks.integer("lag", self.lag, 0, MAX_RECORD)
        super().__post_init__()
        self.parts = parts_of(self.prior, self.learner, self.schedule)
        self._engine = Engine(self.parts, losses=LossChain(self.p0, self.p1) if self.detect_losses else None)

    def fit(self, data: Snapshots) -> Estimate:
        if self.lag is not None:
            return super().fit(data)
        # A long record is smoothed in overlapping stretches, each with statistics of its own.
        steps = np.arange(data.steps)
        parts = []
        for seen, served in tiles(steps, steps, MAX_RECORD):
            offered = steps[seen][data.received[seen]]
            state = self._update(None, [_snapshot(data, step, step) for step in offered])
            parts.append((state, served))
        return self._report(parts, data)

    def start(self) -> None:
        self._window: deque[_Snapshot] = deque()
        self._state: State | None = None
        self._newest: Snapshots | None = None
        self._steps = self._held = 0

    def advance(self, data: Snapshots) -> Estimate | None:
        if data.received[0]:
            self._window.append(_snapshot(data, 0, self._steps))
            while self._window[0].step <= self._steps - self.memory - (self.lag or 0):
                self._window.popleft()
            self._state = self._update(self._state, list(self._window))
        self._newest = data
        self._steps += 1
        self._held += 1
        return self._release(1) if self._held > (self.lag or 0) else None

    def flush(self) -> Estimate | None:
        return self._release(self._held) if self._held else None

    def predict(self, steps: int) -> Estimate | None:
        return self._at(np.array([self._steps - 1 + checks.integer("steps", steps, 0, 10**6)]))

    def _update(self, state: State | None, window: list[_Snapshot]) -> State | None:
        if not window:
            return None
        y = np.array([one.y for one in window]).swapaxes(0, 1)
        observations = Observations.of(y[None], np.array([one.step for one in window]), _sensing(window))
        # A noise variance that is to be learnt starts 10 dB below the observations.
        noise = Noise(np.array([self.noise_var or abs2(y).mean() / 10]), np.array([not self.noise_var]))
        return self._engine.update(state, observations, noise)

    def _release(self, count: int) -> Estimate | None:
        first = self._steps - self._held
        self._held -= count
        return self._at(first + np.arange(count))

    def _at(self, steps: Vector) -> Estimate | None:
        return None if self._newest is None else self._report([(self._state, steps)], self._newest)

    def _report(self, parts: list[tuple[State | None, Vector]], like: Snapshots) -> Estimate:
        """The estimate from states and the steps that each serves, shaped after the snapshots `like`."""
        count = like.coefficients
        mean = _mean(parts, like)
        variance = partial(_variance, parts, count)
        var = np.broadcast_to(variance(None), mean.shape).copy()
        received = np.concatenate([_received(state, at) for state, at in parts])
        states = [state for state, _ in parts if state]
        learnt = self._learnt(states[-1] if states else None, count)
        if states and len(received) < len(states[-1].fit.observations.times):
            # A few snapshots say little about the support, since a path may be in a fade. The powers decide.
            support = learnt["power"] > 6 * var.reshape(-1, count).mean(axis=0)
        else:
            support = significant(mean, var)
        converged = all(state.converged for state in states)
        return Estimate(mean, var, support, received, converged, learnt, variance)

    def _learnt(self, state: State | None, count: int) -> dict[str, Any]:
        """The statistics to report. Without a state, they are those of an empty, static channel."""
        if state:
            power, fading, noise_var = state.fit.statistics
        else:
            power, fading, noise_var = np.zeros((1, count)), STATIC, np.array([self.noise_var or 1.0])
        doppler, doppler_power = _density(fading, MAX_RECORD if self.lag is None else self.memory)
        return {
            "power": power[0],
            "noise_var": float(noise_var[0]),
            "doppler": doppler.copy(),
            "doppler_power": doppler_power[0].copy(),
        }


def _snapshot(data: Snapshots, index: int, step: int) -> _Snapshot:
    return _Snapshot(step, data.y[..., index, :].reshape(-1, data.y.shape[-1]), data.sensing_at(index))


def _sensing(window: list[_Snapshot]) -> Array | Patterns:
    """A as one matrix if it never changes, and else each distinct matrix once."""
    if all(one.sensing is window[0].sensing for one in window):
        return window[0].sensing
    places: dict[bytes, int] = {}
    index = np.array([places.setdefault(one.sensing.tobytes(), len(places)) for one in window])
    matrices = np.array([window[first].sensing for first in np.unique(index, return_index=True)[1]])
    return matrices[0] if len(matrices) == 1 else Patterns(matrices, index)


def _received(state: State | None, at: Vector) -> Array:
    """Whether each of these steps holds a snapshot with signal."""
    if state is None:
        return np.zeros(len(at), bool)
    observations = state.fit.observations
    return (at[:, None] == observations.times[observations.received[0]]).any(axis=1)


def _mean(parts: list[tuple[State | None, Vector]], like: Snapshots) -> Array:
    """The posterior mean, [..., T, N]. It is zero where there is no state."""
    sequences = like.y.shape[:-2]
    means = []
    for state, at in parts:
        if state:
            means.append(state.fit.posterior.mean(at)[0])
        else:
            means.append(np.zeros((*(sequences or [1]), len(at), like.coefficients), like.y.dtype))
    mean = np.concatenate(means, axis=1)
    return mean.reshape(*sequences, *mean.shape[-2:])


def _variance(parts: list[tuple[State | None, Vector]], count: int, readout: Matrix | None) -> Matrix:
    """The posterior variance of the `count` coefficients [T, N], or of readout @ x [T, K]."""
    width = count if readout is None else len(readout)
    variances = [
        state.fit.posterior.variance(at, readout)[0] if state else np.zeros((len(at), width))
        for state, at in parts
    ]
    return np.concatenate(variances)
