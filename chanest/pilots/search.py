"""Choose a few rows out of many. The effort is a number of steps, so a seed fixes the result."""

from itertools import combinations, islice
from math import comb

import numpy as np

from chanest.arrays import Vector
from chanest.pilots.criteria import Criterion

_EXHAUSTIVE_WORK = 3e7
_SHORTLIST = (24, 192)  # the rows that may leave and enter in one step, where the criterion has slopes
_TENURE = (2, 6)  # steps for which a row stays where it was moved


def best_subset(
    criterion: Criterion, rows: Vector, count: int, starts: list[Vector], steps: int, rng: np.random.Generator
) -> Vector:
    """The best `count` of `rows`: exactly if all choices can be tried, else by tabu search.

    Args:
        starts: Choices to search from first. The result is no worse than any of them.
        steps: Swaps in all. A search that stalls begins again from a random choice.
    """
    if comb(len(rows), count) * count * criterion.width <= _EXHAUSTIVE_WORK or count == len(rows):
        return _exhaustive(criterion, rows, count)
    found, waiting, patience = list(starts), list(starts), max(steps // 20, 20)
    while steps > 0:
        start = waiting.pop() if waiting else rng.choice(rows, count, replace=False)
        best, spent = _tabu_search(criterion, rows, start, steps, patience, rng)
        found.append(best)
        steps -= spent
    return np.sort(min(found, key=criterion.cost))


def balance(criterion: Criterion, sets: list[Vector]) -> list[Vector]:
    """Let the worst of several disjoint choices trade rows with the others while that helps it."""
    sets, costs = list(sets), [criterion.cost(one) for one in sets]
    for _ in range(20 * len(sets)):
        worst, trades = int(np.argmax(costs)), []
        for other in set(range(len(sets))) - {worst}:
            a, b = sets[worst], sets[other]
            give, take = a[:: -(-len(a) // 48)], b[:: -(-len(b) // 48)]
            ranks = np.maximum(criterion.swap_costs(a, give, take), criterion.swap_costs(b, take, give).T)
            i, j = np.unravel_index(np.argmin(ranks), ranks.shape)
            pair = np.stack([np.where(a == give[i], take[j], a), np.where(b == take[j], give[i], b)])
            trades.append((criterion.costs(pair), other, pair))
        if not trades or (best := min(trades, key=lambda trade: trade[0].max()))[0].max() >= costs[worst]:
            break
        (costs[worst], costs[best[1]]), (sets[worst], sets[best[1]]) = best[0], best[2]
    return [np.sort(one) for one in sets]


def _exhaustive(criterion: Criterion, rows: Vector, count: int) -> Vector:
    choices, winners = combinations(rows.tolist(), count), []
    while (batch := np.array(list(islice(choices, 1024)))).size:
        winners.append(batch[np.argmin(criterion.costs(batch))])
    return min(winners, key=criterion.cost)


def _tabu_search(
    criterion: Criterion, rows: Vector, start: Vector, steps: int, patience: int, rng: np.random.Generator
) -> tuple[Vector, int]:
    """Always make the best swap, even uphill, but do not undo a recent one. Also returns the steps taken."""
    chosen, free = start.copy(), np.setdiff1d(rows, start)
    best, lowest, improved = start, criterion.cost(start), 0
    movable_from = np.zeros(rows.max() + 1, int)
    tenures = rng.integers(*_TENURE, size=(steps, 2))
    for step in range(steps):
        leaving, entering = (_movable(side, movable_from, step) for side in (chosen, free))
        if (slopes := criterion.slopes(chosen)) is not None:
            leaving = leaving[np.argsort(-slopes[leaving])[: _SHORTLIST[0]]]
            entering = entering[np.argsort(slopes[entering])[: _SHORTLIST[1]]]
        i, j = divmod(int(np.argmin(criterion.swap_costs(chosen, leaving, entering))), len(entering))
        old, new = leaving[i], entering[j]
        chosen[chosen == old], free[free == new] = new, old
        movable_from[[old, new]] = step + tenures[step]
        if (cost := criterion.cost(chosen)) < lowest * (1 - 1e-9):
            best, lowest, improved = chosen.copy(), cost, step
        if step - improved > patience:
            break
    return best, step + 1


def _movable(side: Vector, movable_from: Vector, step: int) -> Vector:
    movable = side[movable_from[side] <= step]
    return movable if len(movable) else side
