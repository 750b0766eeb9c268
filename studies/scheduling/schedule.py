"""Which trials one set-up still needs, and in which batches."""

import math
from collections import Counter

from chanest.studies.scheduling.batches import Batch, BatchResult, Costs
from chanest.studies.scheduling.level import Level
from chanest.studies.storage.manifest import Manifest
from chanest.studies.storage.store import Store

BATCH_SECONDS = 1.0  # long enough to fill a link's batches, and the most that a kill loses
MAX_BATCH_EVALUATIONS = 4000
GROWTH = 4  # of a batch over the largest so far, whose cost may have been luck
BACKLOG = 4  # batches for each slot that may wait on a slow one


class Series:
    """All the SNRs of one set-up.

    They run side by side on each drawn trial. With a floor, a receiver starts an SNR only once it is known
    to be above the floor at the one before, and then catches up with the others.

    Attributes:
        levels: By SNR, those that have started.
        unfinished: Those of them that need more trials.
        done: By receiver, the evaluations that count so far.
        left: Likewise, a guess at those still to come.
        costs: The latest that have been measured.
    """

    def __init__(self, manifest: Manifest, setup: int, store: Store) -> None:
        self.setup = setup
        self.levels: dict[float, list[Level]] = {snr_db: [] for snr_db in manifest.snr_db}
        self.unfinished: list[Level] = []
        self.done: Counter[int] = Counter()
        self.left: Counter[int] = Counter()
        self.costs = Costs(0.0, {})
        self._manifest, self._store = manifest, store
        self._largest = 0
        self._settle()

    def trials(self, snr_db: float) -> dict[int, int]:
        """By receiver, the trials that count at an SNR. One that has not started there is absent."""
        return {receiver: level.trials for level in self.levels[snr_db] for receiver in level.receivers}

    def next_batch(self, slots: int) -> Batch | None:
        """More work, unless there is none or it has to wait for the batches in flight."""
        hungry = [level for level in self.unfinished if level.wants_more(BACKLOG * slots)]
        if not hungry:
            return None
        start = min(level.next_trial for level in hungry)
        due = [level for level in hungry if level.next_trial == start]
        share = math.ceil((max(level.expected for level in due) - start) / slots)
        # Those that lag run only until they have caught up, and share their draws from then on.
        ahead = [level.next_trial for level in hungry if level.next_trial > start]
        stop = min([start + min(self._affordable(due), share), *ahead])
        cells = {cell: trials for level in due for cell, trials in level.issue(stop).items()}
        snrs = self._manifest.snr_db  # with a floor, any may be the highest that all receivers reach
        return Batch(range(start, stop), cells, tuple(snrs if self._manifest.stop.floors else snrs[-1:]))

    def accept(self, batch: Batch, result: BatchResult) -> None:
        """Store a batch's trials when their turn comes."""
        self._largest = max(self._largest, len(batch.trials))
        self.costs = Costs(result.costs.draw, self.costs.evaluate | result.costs.evaluate)
        for level in self.unfinished:
            for receiver in level.receivers:
                if block := result.blocks.get((level.snr_db, receiver)):
                    level.receive(receiver, block)
        self._settle()

    def _affordable(self, levels: list[Level]) -> int:
        """The trials of these levels that fill a batch."""
        costs = [self.costs.evaluate.get(r, math.inf) for level in levels for r in level.receivers]
        in_time = int(BATCH_SECONDS / max(self.costs.draw + sum(costs), 1e-6))
        return max(1, min(in_time, GROWTH * self._largest, MAX_BATCH_EVALUATIONS // len(costs)))

    def _settle(self) -> None:
        """From the lowest SNR up, start the levels that may start, and take in the trials that are ready."""
        receivers = self._manifest.receivers_of(self.setup)
        groups = [receivers] if self._manifest.stop.together else [[receiver] for receiver in receivers]
        undecided: list[Level] = []  # at lower SNRs, those whose receivers may yet go on
        self.done, self.left = Counter(), Counter()
        for snr_db, levels in self.levels.items():
            started = self.trials(snr_db)
            for group in (group for group in groups if group[0] not in started):
                levels.append(Level(self._store, self.setup, snr_db, group, self._manifest))
            for level in levels:
                level.advance()
            _lead_followers(levels, complete=not undecided)
            self._count(levels, undecided)
            groups = [level.receivers for level in levels if level.rules.cleared]
            for level in (level for level in levels if not level.rules.cleared):
                if not level.finished:
                    undecided.append(level)
                elif going_on := level.rules.above_floors():
                    groups.append(going_on)
        self.unfinished = [level for levels in self.levels.values() for level in levels if not level.finished]

    def _count(self, levels: list[Level], undecided: list[Level]) -> None:
        """An SNR that has not started is taken to need as many trials as the one that it waits for."""
        for level in levels:
            self.done.update(dict.fromkeys(level.receivers, level.trials))
            if not level.finished:
                self.left.update(dict.fromkeys(level.receivers, level.expected - level.trials))
        for level in undecided:
            self.left.update(dict.fromkeys(level.rules.above_floors(), level.expected))


def all_series(manifest: Manifest, store: Store) -> dict[int, Series]:
    """By set-up, as far as the stored trials take them."""
    setups = dict.fromkeys(point.setup for point in manifest.points)
    return {setup: Series(manifest, setup, store) for setup in setups}


def _lead_followers(levels: list[Level], *, complete: bool) -> None:
    """Give a receiver without the watched metric the most trials that any with it gets at this SNR.

    `complete` says that no more receivers can start here.
    """
    followers = [level for level in levels if level.follows and not level.finished]
    leaders = [level for level in levels if not level.follows]
    decided = complete and all(level.finished for level in leaders)
    for level in followers:
        reach = max((leader.trials for leader in leaders), default=level.limit if decided else 0)
        if decided:
            level.limit = max(reach, level.trials)
        level.advance_to(reach)
        guesses = [leader.trials if leader.finished else leader.expected for leader in leaders]
        level.expected = min(level.limit, max(level.trials + 1, reach, *guesses))
