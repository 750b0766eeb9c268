"""Draw y = A x + v, and score a tracker or evaluate a bound on it."""

import time
from typing import Any, NamedTuple

import numpy as np

from chanest import bounds
from chanest.arrays import Array, Vector, abs2, gaussian
from chanest.channels.models.signals import Signal
from chanest.estimate import Estimate, concatenate
from chanest.inference.denoisers import BernoulliGaussian
from chanest.link.base import Link, Outcome, Ratio, ReceiverSpec
from chanest.link.linear import scores
from chanest.link.linear.lineup import TrackerSpec, build_receiver
from chanest.link.linear.tables import LinearSettings, SignalModel
from chanest.trackers.base import Tracker
from chanest.trackers.windowed import WindowedSBL


class Trial(NamedTuple):
    """The signal, A, and noise of unit variance [T, m]."""

    signal: Signal
    sensing: Array
    noise: Array


class LinearLink(Link[Trial]):
    """The SNR is the expected power of an entry of A x over the noise variance."""

    def __init__(self, link: LinearSettings, channel: SignalModel) -> None:
        self._link, self._channel = link, channel
        self._noise_shape = link.noise_shape()
        self._colour = None if self._noise_shape is None else np.linalg.cholesky(self._noise_shape)

    def receiver(self, spec: ReceiverSpec) -> TrackerSpec | str:
        return build_receiver(spec, self._link, self._channel)

    def draw(self, rng: np.random.Generator) -> Trial:
        link = self._link
        signal = self._channel.draw(rng, link.coefficients, link.steps, link.real)
        sensing, noise = link.draw_sensing(rng), gaussian(rng, (link.steps, link.rows), real=link.real)
        return Trial(signal, sensing, noise if self._colour is None else noise @ self._colour.T)

    def noise_var(self, trial: Trial, snr_db: float) -> float:
        return float(trial.signal.power.sum() / self._link.rows * 10 ** (-snr_db / 10))

    def evaluate(self, trial: Trial, snr_db: float, receiver: TrackerSpec | str) -> Outcome:
        signal, warmup = trial.signal, self._link.warmup
        noise_var = self.noise_var(trial, snr_db)
        if isinstance(receiver, str):
            return self._theory(receiver, trial, noise_var)
        y = (trial.sensing @ signal.values[..., None])[..., 0] + np.sqrt(noise_var) * trial.noise
        noise: dict[str, Any] = {"noise_var": noise_var}
        if self._noise_shape is not None:
            noise = {"noise_cov": noise_var * self._noise_shape}
        tracker = receiver.build(signal.statistics | noise)
        start = time.perf_counter()
        estimate, powers = _run(tracker, y, trial.sensing)
        seconds = time.perf_counter() - start
        error, energy = abs2(estimate.mean - signal.values).sum(axis=1), abs2(signal.values).sum(axis=1)
        outcome = scores.error_outcome(error, energy, warmup)
        outcome.metrics["seconds"] = Ratio(seconds)
        if signal.support is not None:
            scores.add_support(outcome, estimate.support, signal.support, warmup)
            # A tracker that takes `power` as an option does not learn one per coefficient.
            if powers is not None and not hasattr(tracker, "power"):
                scores.add_powers(outcome, powers, signal.power)
        return outcome

    def _theory(self, name: str, trial: Trial, noise_var: float) -> Outcome:
        link, statistics = self._link, dict(trial.signal.statistics)
        sensing = trial.sensing if self._colour is None else np.linalg.solve(self._colour, trial.sensing)
        density, power = statistics.pop("density"), statistics.pop("power")
        model = {"noise_var": noise_var, "steps": link.steps, **statistics}
        if name == "state-evolution":
            denoiser = BernoulliGaussian(density, power)
            error = link.coefficients * bounds.state_evolution(
                sensing, denoiser=denoiser, real=link.real, **model
            )
        else:
            bound = bounds.bayesian_crb(sensing, power=power, **model)
            error = (bound.exact if name == "crb" else bound.mean_field).sum(axis=1)
        outcome = scores.error_outcome(error, self._expected_energy(trial.signal), link.warmup)
        if name != "state-evolution":
            # A bound on the mean square is none on the mean of a root.
            del outcome.metrics["tnrmse"], outcome.curves["tnrmse"]
        return outcome

    def _expected_energy(self, signal: Signal) -> Vector:
        """At each step. A signal with a transition matrix starts from rest."""
        unfilled = self._channel.rho ** (2 * np.arange(1, self._link.steps + 1))
        return signal.power.sum() * (1 - unfilled * ("transition" in signal.statistics))


def _run(tracker: Tracker, y: Array, sensing: Array) -> tuple[Estimate, Array | None]:
    """The estimate and the learnt powers: at every step if the tracker updates them online."""
    if not isinstance(tracker, WindowedSBL):
        estimate = tracker.track(y, sensing)
        return estimate, estimate.learnt.get("power")
    matrices = np.broadcast_to(sensing, (len(y), *sensing.shape[-2:]))
    released = [*map(tracker.step, y, matrices), tracker.flush()]
    parts = [part for part in released if part is not None]
    powers = [np.broadcast_to(part.learnt.get("power", 0.0), part.mean.shape) for part in parts]
    return concatenate(parts), np.concatenate(powers)
