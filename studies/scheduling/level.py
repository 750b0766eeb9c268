"""The trials at one SNR: put back in order, shown to the stopping rules, and stored."""

import math

from chanest.arrays import Array
from chanest.studies.scheduling.stopping import Rules
from chanest.studies.storage.block import Block
from chanest.studies.storage.manifest import Manifest
from chanest.studies.storage.store import CHUNK, Cell, Store


class Level:
    """The receivers that stop together at one SNR on one set-up. That is one, unless `stop.together` is set.

    Attributes:
        stored: By receiver, the number of trials on disk.
        limit: The most trials that it may get.
        expected: A guess at the trials that it will have in the end.
    """

    def __init__(
        self, store: Store, setup: int, snr_db: float, receivers: list[int], manifest: Manifest
    ) -> None:
        self.setup, self.snr_db, self.receivers = setup, snr_db, receivers
        self.stored = {receiver: store.trials(Cell(setup, snr_db, receiver)) for receiver in receivers}
        self.rules, self.limit = Rules(manifest, receivers), manifest.trials
        self.expected = self.limit
        self._store, self._stop = store, manifest.stop
        self._early: dict[tuple[int, int], Block] = {}  # by receiver and first trial, until their turn
        self._issued: list[int] = []  # the ends of the batches that it has not yet taken in
        # A receiver may lack the watched metric, as `perfect` lacks `rmse`. It then follows the others.
        self._on_probation = self._stop.has_target and not self._stop.together
        self.follows = False

    @property
    def trials(self) -> int:
        """The number that count so far."""
        return self.rules.trials

    @property
    def finished(self) -> bool:
        """Whether it needs no more trials."""
        return self.rules.met or self.trials >= self.limit

    @property
    def next_trial(self) -> int:
        """The first that nobody has been asked for."""
        return max([self.trials, *self._issued[-1:]])

    def wants_more(self, backlog: int) -> bool:
        """Whether to ask for more, given the most batches that may wait on a slow one."""
        return not self.finished and self.next_trial < self.expected and len(self._issued) < backlog

    def issue(self, stop: int) -> dict[tuple[float, int], range]:
        """Note that trials up to `stop` are asked for, and give those that each receiver lacks."""
        start, stop = self.next_trial, min(stop, self.expected)
        self._issued.append(stop)
        needs = {(self.snr_db, r): range(max(start, stored), stop) for r, stored in self.stored.items()}
        return {cell: trials for cell, trials in needs.items() if trials}

    def receive(self, receiver: int, block: Block) -> None:
        """Hold a block until `advance` reaches it."""
        if not self.finished:
            self._early[receiver, block.trials.start] = block

    def advance(self) -> None:
        """Take in the trials that are ready, until a rule says stop or it is found to follow the others."""
        if self._on_probation:
            self.advance_to(self._stop.min_trials)
            if self.trials < self._stop.min_trials:
                return
            self._on_probation, self.follows = False, self.rules.watched is None
        if not self.follows:
            self.advance_to(self.limit)

    def advance_to(self, most: int) -> None:
        """Take in the trials that are ready, up to `most`. Those past a stopping point are dropped."""
        before = self.trials
        while not self.finished:
            trials = range(self.trials, min(most, self.limit, *map(self._ready, self.receivers)))
            if not trials:
                break
            self._take(trials)
        self._issued = [stop for stop in self._issued if stop > self.trials]
        if self.finished:
            self._early.clear()
        elif self.trials > before:
            self.expected = max(self.trials + 1, math.ceil(min(self.rules.forecast(), self.limit)))

    def _ready(self, receiver: int) -> int:
        """Where the next stretch of a receiver's trials ends, be it on disk or in a block."""
        if self.stored[receiver] > self.trials:
            return min(self.stored[receiver], self.trials + CHUNK)
        block = self._early.get((receiver, self.trials))
        return block.trials.stop if block else self.trials

    def _take(self, trials: range) -> None:
        fresh = {r: self._early.pop((r, trials.start)) for r, n in self.stored.items() if n == trials.start}
        samples = {r: block[: len(trials)].samples for r, block in fresh.items()}
        samples |= {r: self._stored_samples(r, trials) for r in self.receivers if r not in fresh}
        self.rules.take(samples, len(trials))
        taken = self.trials - trials.start
        for receiver, block in fresh.items():
            self._store.add(Cell(self.setup, self.snr_db, receiver), block[:taken])
            self.stored[receiver] = self.trials
            if taken < len(block.trials):
                self._early[receiver, self.trials] = block[taken:]

    def _stored_samples(self, receiver: int, trials: range) -> dict[str, Array]:
        if not self.rules.metrics:
            return {}
        found = self._store.samples(self.setup, self.snr_db, [receiver], trials, self.rules.metrics)
        return {name: u[:, 0] for name, u in found.items()}
