"""How much of a run is left, in time and in errors."""

import math
import time
from collections import Counter
from statistics import fmean

from chanest.studies.scheduling.batches import Costs
from chanest.studies.scheduling.schedule import Series
from chanest.studies.storage.manifest import Manifest

MIN_PACE_SECONDS = 8  # the first batches are small and slow, and the first error rates mere guesses


class Outlook:
    """The pace comes from the clock. Each receiver's evaluations are weighted by what they cost."""

    def __init__(self, manifest: Manifest, series: list[Series]) -> None:
        self._stop, self._labels, self._series = manifest.stop, manifest.labels(), series
        self._weights: dict[int, float] = {}
        self._batches = 0
        self._mark: tuple[float, Counter[int]] | None = None

    def record(self, costs: Costs, workers: int) -> None:
        """Note a batch. The clock starts after one for each worker, since the first pays for compiling."""
        self._weights |= {r: cost + costs.draw / len(costs.evaluate) for r, cost in costs.evaluate.items()}
        self._batches += 1
        if self._mark is None and self._batches >= workers:
            self._mark = time.monotonic(), self._done()

    def forecast(self) -> tuple[float, float | None]:
        """The share of the work that is done, and the seconds left once there is a pace to go by."""
        done, left = self._done(), self._left()
        share = self._work(done) / ((self._work(done) + left) or 1)
        if self._mark is None:
            return share, None
        seconds, work = time.monotonic() - self._mark[0], self._work(done - self._mark[1])
        return share, seconds * left / work if work and seconds >= MIN_PACE_SECONDS else None

    def slowest(self) -> str:
        """Such as "perfect at 12 dB has 0 of 100 errors", for the point that is furthest from them."""
        levels = [level for one in self._series for level in one.unfinished if level.rules.errors is not None]
        if not (self._stop.errors and levels):
            return ""
        level = min(levels, key=lambda level: (level.rules.errors, level.snr_db))
        who = self._labels[level.receivers[0]] if len(level.receivers) == 1 else "a receiver"
        return f"{who} at {level.snr_db:g} dB has {level.rules.errors:,.0f} of {self._stop.errors:,} errors"

    def _done(self) -> Counter[int]:
        return sum((one.done for one in self._series), Counter())

    def _left(self) -> float:
        """Set-ups that have not started are taken to stop as early as those that have."""
        started = [one for one in self._series if one.done.total()]
        usual = fmean(self._work(one.done + one.left) for one in started) if started else math.inf
        waiting = [min(usual, self._work(one.left)) for one in self._series if not one.done.total()]
        return sum(self._work(one.left) for one in started) + sum(waiting)

    def _work(self, evaluations: Counter[int]) -> float:
        usual = fmean(self._weights.values()) if self._weights else 1.0
        return sum(count * self._weights.get(receiver, usual) for receiver, count in evaluations.items())
