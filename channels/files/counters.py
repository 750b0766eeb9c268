"""Packet counters and clocks that wrap around."""

import numpy as np

from chanest.arrays import Vector


def unwrapped(counts: Vector, groups: Vector) -> Vector:
    """The counts, made to rise through the file where they wrap. Any other order is left as it is.

    Args:
        counts: One for each row.
        groups: Rows with the same code, such as one tone of one trace, count on their own.
    """
    order = np.argsort(groups, kind="stable")
    inside = np.diff(groups[order]) == 0
    changes = np.diff(counts[order])
    falls, rises = changes[inside & (changes < 0)], changes[inside & (changes > 0)]
    reach = np.ptp(counts)
    # A wrap is a rare fall over most of the range, among small rises.
    if (
        not falls.size
        or len(rises) < 2 * len(falls)
        or falls.max() > -reach / 2
        or np.median(rises) > reach / 3
    ):
        return counts
    stride = np.quantile(rises, 0.5, method="lower")
    period = reach + stride
    # Where packets are lost, those at the wrap may be too. Counters mostly end at a power of two.
    binary = 2.0 ** np.ceil(np.log2(period))
    if binary - period <= max(4 * rises.max() * (rises.max() > stride), period / 64):
        period = binary
    turns = np.r_[0, np.cumsum(inside & (changes < 0))]
    starts = np.flatnonzero(np.r_[True, ~inside])
    first = starts[np.searchsorted(starts, np.arange(len(order)), side="right") - 1]
    # A group whose first rows are missing may begin after a wrap.
    late = counts[order][first] < counts[0] - period / 2
    result = np.empty(len(counts))
    result[order] = counts[order] + period * (turns - turns[first] + late)
    return result
