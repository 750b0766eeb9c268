"""The two-state Markov chain of lost and received snapshots."""

import math
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Vector


class LossChain(NamedTuple):
    """The chance p0 of staying lost and p1 of staying received. None is learnt from the decisions.

    The first snapshot is lost or received at even odds.
    """

    p0: float | None = None
    p1: float | None = None

    def learnt_from(self, received: Array) -> tuple[float, float]:
        """p0 and p1. One imagined stay and one imagined change keep learnt values off 0 and 1."""
        stays = (_transitions(received).diagonal() + 1) / (_transitions(received).sum(axis=1) + 2)
        return float(stays[0] if self.p0 is None else self.p0), float(
            stays[1] if self.p1 is None else self.p1
        )

    def log_probability(self, received: Array) -> float:
        """Of a sequence of decisions, given the first."""
        counts, logs = _transitions(received), np.array(_log_transitions(*self.learnt_from(received)))
        return float(counts[counts > 0] @ logs[counts > 0])

    def decode(self, ratios: Vector) -> Array:
        """The most probable decisions, [T] bool, for log-likelihood ratios of received against lost."""
        received = ratios >= 0
        for _ in range(10):
            previous, received = received, viterbi(ratios, *self.learnt_from(received))
            if None not in self or np.array_equal(received, previous):
                break
        return received


def viterbi(ratios: Vector, p0: float, p1: float, previous: bool | None = None) -> Array:
    """The z in {0, 1}^T that maximises log p(z) + sum(z * ratios), as bool. A tie goes to received.

    Args:
        ratios: Log-likelihood ratios of received against lost, [T].
        p0: The chance of staying lost.
        p1: The chance of staying received.
        previous: The decision before the first, where the sequence continues another.
    """
    (stay_lost, recover), (drop, stay_received) = moves = _log_transitions(p0, p1)
    lost, received = (0.0, 0.0) if previous is None else moves[int(previous)]
    came_from_received = []
    for ratio in ratios.tolist():
        received += ratio
        # Only the difference matters, and keeping it small keeps long sequences exact.
        best = max(lost, received)
        lost, received = lost - best, received - best
        state = received >= lost
        to_lost = (lost + stay_lost, received + drop)
        to_received = (lost + recover, received + stay_received)
        came_from_received.append((to_lost[1] >= to_lost[0], to_received[1] >= to_received[0]))
        lost, received = max(to_lost), max(to_received)
    path = np.empty(len(ratios), bool)
    for t in reversed(range(len(ratios))):
        path[t] = state
        state = came_from_received[t - 1][state]
    return path


def _transitions(received: Array) -> Array:
    """How often state i was followed by state j, [2, 2]."""
    return np.bincount(2 * received[:-1] + received[1:], minlength=4).reshape(2, 2)


def _log_transitions(p0: float, p1: float) -> list[list[float]]:
    return [[math.log(p) if p else -math.inf for p in row] for row in ((p0, 1 - p0), (1 - p1, p1))]
