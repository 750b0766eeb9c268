"""When one SNR has had enough trials.

The rules see the trials one at a time and in order, whether from the disk or fresh from a worker. So the
point at which they stop does not depend on workers, batches or interruptions.
"""

import math
from collections.abc import Collection

import numpy as np

from chanest.arrays import Array
from chanest.studies.intervals import Interval, metric_interval
from chanest.studies.loading.settings import Stop
from chanest.studies.metrics import BER_METRICS, metric
from chanest.studies.storage.manifest import Manifest

MARGIN = 1.05  # on a forecast, since trials that are asked for late must be drawn again


def watched_metric(stop: Stop, reported: Collection[str]) -> str | None:
    """The metric that the rules go by, among those that the link reports."""
    return next((name for name in _watchable(stop) if name in reported), None)


def counts_errors(name: str) -> bool:
    """Whether a metric's numerator can stand for `stop.errors`."""
    return metric(name).kind in ("errors", "real")


def _watchable(stop: Stop) -> tuple[str, ...]:
    return (stop.metric,) if stop.metric else (*BER_METRICS, "rmse")


class Rules:
    """The [stop] table, applied to the receivers that stop together at one SNR.

    Attributes:
        metrics: Those that the rules need to see.
        trials: The number seen.
        met: Whether a rule has said stop.
        cleared: Whether the error rates have been seen to lie above their floors, with 95% confidence.
    """

    def __init__(self, manifest: Manifest, receivers: list[int]) -> None:
        self._stop, self._receivers = manifest.stop, receivers
        self._floors = manifest.stop.floors
        self.metrics = {name for names in self._floors for name in names}
        if self._stop.has_target:
            self.metrics.update(_watchable(self._stop))
        # Release 0.1.0 stopped on goodput without its block errors. Its folders must open where they stopped.
        if "goodput" in self.metrics and manifest.revision > 0:
            self.metrics.add("bler")
        self.trials, self.met, self.cleared = 0, False, not self._floors
        # By metric and receiver, the sum of u u^T. Only those with a denominator so far are here.
        self._moments: dict[str, dict[int, Array]] = {}
        self._totals: dict[tuple[str, int], Array] = {}

    def take(self, samples: dict[int, dict[str, Array]], trials: int) -> None:
        """See the next trials, or as many as come before a rule says stop. `samples` is by receiver."""
        if not self.metrics:
            self.trials += trials
            return
        for receiver, own in samples.items():
            for name in self.metrics & own.keys():
                self._totals.setdefault((name, receiver), np.zeros((3, 3)))
        running = {
            (name, receiver): _running_moments(total, samples[receiver].get(name, np.zeros((trials, 3))))
            for (name, receiver), total in self._totals.items()
        }
        for row in range(trials):
            self.trials += 1
            for (name, receiver), moments in running.items():
                if moments[row, 1, 2] > 0:
                    self._moments.setdefault(name, {})[receiver] = moments[row]
            self._judge()
            if self.met:
                break
        # Copies, or each level would keep its last batch alive.
        self._totals = {key: moments[row].copy() for key, moments in running.items()}
        self._moments = {name: {r: self._totals[name, r] for r in own} for name, own in self._moments.items()}

    @property
    def watched(self) -> str | None:
        """The metric that `errors` and `interval_width` go by, once it has been seen."""
        return watched_metric(self._stop, self._moments)

    @property
    def errors(self) -> float | None:
        """The fewest errors of any receiver, if errors are what is watched."""
        name = self.watched
        if name is None or not counts_errors(name):
            return None
        return min(moments[0, 2] for moments in self._moments[name].values())

    def above_floors(self) -> list[int]:
        """The receivers whose error rates so far are not below a floor."""
        below = {
            receiver
            for name, floor in self._seen_floors()
            for receiver, moments in self._moments[name].items()
            if moments[0, 2] < floor * moments[1, 2]
        }
        return [receiver for receiver in self._receivers if receiver not in below]

    def forecast(self) -> float:
        """A guess at the trials after which a rule will hold. It steers the scheduling, never the counts."""
        stop, guesses = self._stop, [math.inf]
        if stop.errors and (errors := self.errors) is not None:
            missing = max(stop.errors - errors, 0)  # its margin is one standard deviation
            guesses.append(self.trials * (1 + (missing + math.sqrt(missing)) / max(errors, 0.5)))
        if stop.interval_width and (name := self.watched):
            for_each = [
                (high - low) / (stop.interval_width * abs(value)) if value else math.inf
                for value, low, high in self._intervals(name)
            ]
            guesses.append(MARGIN * self.trials * min(max(for_each), 1e9) ** 2)
        for name, floor in [] if stop.together else self._seen_floors():
            for value, _, high in self._intervals(name):
                if value < floor:
                    guesses.append(MARGIN * self.trials * (high - value) / (floor - value))
        return max(min(guesses), stop.min_trials)

    def _judge(self) -> None:
        stop = self._stop
        if self._floors and not stop.together:
            self._judge_floors()
        if self.met or self.trials < stop.min_trials:
            return
        if stop.errors and (self.errors or 0) >= stop.errors:
            self.met = True
        elif stop.interval_width and (name := self.watched):
            width = stop.interval_width
            self.met = all(high - low <= width * abs(value) for value, low, high in self._intervals(name))

    def _judge_floors(self) -> None:
        """A lone receiver need not finish to be known above the floors, or below one."""
        if not self.above_floors():
            limits = [
                (one.high, floor) for name, floor in self._seen_floors() for one in self._intervals(name)
            ]
            self.met = self.trials >= self._stop.min_trials and any(high < floor for high, floor in limits)
        elif not self.cleared:
            limits = [
                (one.low, floor) for name, floor in self._seen_floors() for one in self._intervals(name)
            ]
            self.cleared = bool(limits) and all(low >= floor for low, floor in limits)

    def _seen_floors(self) -> list[tuple[str, float]]:
        """Each floor that applies, with the first of its metrics that the link reports."""
        return [
            (seen[0], floor)
            for names, floor in self._floors.items()
            if (seen := [name for name in names if name in self._moments])
        ]

    def _intervals(self, name: str) -> list[Interval]:
        def interval(receiver: int) -> Interval | None:
            return metric_interval(name, lambda wanted: self._moments.get(wanted, {}).get(receiver))

        return list(filter(None, map(interval, self._receivers)))


def _running_moments(total: Array, u: Array) -> Array:
    """The sum of u u^T after each trial. It adds in order, so it rounds alike however trials are split."""
    products = u[:, :, None] * u[:, None, :]
    products[0] += total
    return np.cumsum(products, axis=0)
