"""An entropy-coded polar quantiser for coefficients of known variance. Lengths are in units of its step.

Ring 0 is the point zero, and the other rings hold evenly spaced points about one step apart. A coefficient is
taken to follow Student's distribution, the marginal prior of sparse Bayesian learning. So zero is nearly free
where the variance is small, and a new path there costs about the bits of its position.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Vector, abs2
from chanest.feedback.tracked.range_coder import Decoder, Encoder, edges_of

# The shape of the gamma prior on a coefficient's precision. Smaller ones have heavier tails.
SHAPE = 2.5
# The radius of the cell round zero. At low rates, one beyond half a step saves more bits than it costs.
DEAD_ZONE = 0.7
# Six points go round a circle of one step's radius.
POINTS_PER_RING, LAST_RING = 6, 1024


class Points(NamedTuple):
    """For each coefficient, a ring and the index of a phase on it."""

    ring: Array
    phase: Array

    def only(self, kept: Array) -> "Points":
        """With zero in place of the others."""
        return Points(self.ring * kept, self.phase * kept)


def nearest(values: Array) -> Points:
    """The point of each value's cell, with ring 1 for those in the dead zone: `keep_best` decides on zero."""
    # Leaning inwards a little saves bits.
    ring = np.clip(np.abs(values) + 0.9 - DEAD_ZONE, 1, LAST_RING).astype(int)
    count = _count(ring)
    return Points(ring, np.rint(np.angle(values) * count / (2 * np.pi)).astype(int) % count)


def centroids(points: Points, variance: Array) -> Array:
    """The mean of the prior within each point's cell, to first order."""
    middle, count = np.maximum(points.ring, 1) - 0.5 + DEAD_ZONE, _count(points.ring)
    slope = 2 * (SHAPE + 1) * middle / ((SHAPE - 1) * variance + middle**2) - 1 / middle
    radius = (middle - slope / 12) * np.sinc(1 / count) * (points.ring > 0)
    return radius * np.exp(2j * np.pi * points.phase / count)


def cost(ring: Array | int, variance: Array) -> Array:
    """The bits of a point on this ring."""
    return np.log2(_count(ring) / (_beyond(ring, variance) - _beyond(ring + 1, variance) + TINY))


def keep_best(values: Array, variance: Vector, bits: Vector) -> tuple[Points, Vector]:
    """Quantise candidates [C, n] within their budgets [C]. Also returns the squared error that is left, [C].

    The coefficients that remove the most error for each bit are sent, and the others are zero. A candidate
    whose zeros alone exceed its budget has an infinite error.
    """
    points, zero_cost = nearest(values), cost(0, variance)
    gain = abs2(values) - abs2(values - centroids(points, variance))
    price = np.where(gain > 0, np.maximum(cost(points.ring, variance) - zero_cost, 1e-3), np.inf)
    # The margin covers the rounding of these sums.
    left = bits - zero_cost.sum() - 1e-6

    order = np.argsort(-gain / price, axis=1)
    fits = np.take_along_axis(price, order, 1).cumsum(axis=1) <= left[:, None]
    kept = np.zeros(values.shape, bool)
    np.put_along_axis(kept, order, fits, 1)
    # The bits that are too few for the next in line may pay for a cheaper one.
    spare = left - np.where(kept, price, 0).sum(axis=1)
    offers = gain * (~kept & (price <= spare[:, None]))
    kept[np.arange(len(kept)), offers.argmax(axis=1)] |= offers.max(axis=1) > 0
    error = (abs2(values) - gain * kept).sum(axis=1)
    return points.only(kept), np.where(left >= 0, error, np.inf)


def squared_step(variance: Vector, bits: float) -> float:
    """The squared step at which coefficients of these variances take so many bits on average."""
    table = _entropy_table()
    logs = np.log(variance)
    low, high = logs.max() - table[0][-1], logs.max() - table[0][0]
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if np.interp(logs - middle, *table).sum() > bits else (low, middle)
    return float(np.exp(high))


def write_points(encoder: Encoder, points: Points, variance: Vector) -> None:
    """Each ring owns the share between the chances of reaching the next and of reaching itself."""
    starts, stops = (_beyond(ring, variance).tolist() for ring in (points.ring + 1, points.ring))
    for start, stop, ring, phase in zip(starts, stops, points.ring.tolist(), points.phase, strict=True):
        encoder.write(start, stop)
        if ring:
            encoder.write_index(phase, _phase_edges(ring))


def read_points(decoder: Decoder, variance: Vector) -> Points:
    """The inverse of `write_points`."""
    points = Points(*np.zeros((2, len(variance)), int))
    reached = [_beyond(ring, variance).tolist() for ring in (0, 1)]  # By ring, as far as any has needed.
    for index, first_edge in enumerate(reached[1]):
        if decoder.skip_if_above(first_edge):
            continue
        ring = 0
        while decoder.is_below(reached[ring + 1][index]):
            ring += 1
            if len(reached) == ring + 1:
                reached.append(_beyond(ring + 1, variance).tolist())
        decoder.skip(reached[ring + 1][index], reached[ring][index])
        points.ring[index], points.phase[index] = ring, decoder.read_index(_phase_edges(ring))
    return points


def _beyond(ring: Array | int, variance: Array) -> Array:
    """The chance that a coefficient lies on this ring or a later one."""
    edge = np.maximum(ring - 1 + DEAD_ZONE, 0.0)
    base = 1 + edge * edge / ((SHAPE - 1) * variance)
    # This is base ** -SHAPE, in operations that round alike at both ends whatever the arrays' shapes.
    return (ring <= LAST_RING) / (base * base * np.sqrt(base))


def _count(ring: Array | int) -> Array:
    return np.maximum(POINTS_PER_RING * ring, 1)


def _phase_edges(ring: int) -> list[float]:
    return edges_of(np.ones(POINTS_PER_RING * ring))


@cache
def _entropy_table() -> tuple[Vector, Vector]:
    """The logarithm of a variance, and the mean bits of a coefficient that has it."""
    logs = np.linspace(-12, 10, 89)
    rings = np.arange(LAST_RING + 1)[:, None]
    bits = cost(rings, np.exp(logs))
    return logs, (_count(rings) * 2**-bits * bits).sum(axis=0)
