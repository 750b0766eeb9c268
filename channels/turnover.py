"""Paths that vanish at random, and are replaced by new ones."""

from collections.abc import Callable

import numpy as np

from chanest import checks
from chanest.arrays import Array, Vector


def replacements(
    rng: np.random.Generator, rate: float, steps: int, first: Vector, choose: Callable[[Vector], float]
) -> tuple[Array, Array]:
    """Where each path lies at each step, and a phasor that makes a new path unrelated to the one before.

    Args:
        rate: How often each path vanishes in a step. Its life is exponentially distributed.
        first: The places of the paths at the first step.
        choose: Gives a new path's place, from the places of all paths just before it appears.

    Returns:
        Two arrays [steps, paths].
    """
    checks.size("The steps and paths", (steps, len(first)))
    vanishes = rng.random((steps, len(first))) < -np.expm1(-rate)
    vanishes[0] = False
    places, now = np.tile(first, (steps, 1)), first.copy()
    for step, path in np.argwhere(vanishes):
        places[step, path] = now[path] = choose(now)
    born = np.maximum.accumulate(vanishes * np.arange(steps)[:, None])
    phasors = np.exp(2j * np.pi * rng.random(places.shape) * vanishes)
    return np.take_along_axis(places, born, axis=0), np.take_along_axis(phasors, born, axis=0)


def free_place(rng: np.random.Generator, count: int, taken: Vector) -> int:
    """One of the places 0 to `count` - 1 that no path is nearest to."""
    return int(rng.choice(np.setdiff1d(np.arange(count), np.rint(taken))))
