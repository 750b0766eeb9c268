"""The prior on a delay profile, as a hidden Markov chain. Import this module late: Numba takes long to load.

Along the delay axis, a cell is empty or has one of some power levels. Clusters start and end seldom, and
within one the level moves in small steps. So a weak path counts if it stands beside others, and a lone
one must rise well above the noise.
"""

from functools import lru_cache

import numpy as np

from chanest.arrays import Array, Matrix, Vector
from chanest.jit import kernel

# The levels over the noise, in dB. Finer ones change nothing, since the posterior mean lies between them.
LEVELS_DB = np.arange(-5.0, 125.0, 5.0)
LEVELS = np.r_[0.0, 10 ** (LEVELS_DB / 10)]


def cell_powers(mean_square: Array, floor: Array, samples: Array, transitions: Matrix, lead: int) -> Array:
    """The power at which each cell's Wiener filter is the posterior mean of that filter, [B, N].

    Args:
        mean_square: Of each cell's samples, in units of the noise like the result.
        floor: What that would be on average if the cell were empty.
        samples: Their effective number.
        transitions: From `transition_matrix`.
        lead: The delays within which the chain forgets its start.
    """
    # Levels far above every cell have no weight.
    counts = np.minimum(np.searchsorted(LEVELS, mean_square.max(axis=1)) + 3, len(LEVELS))
    levels = LEVELS[: counts.max(), None].astype(np.float32)
    # Single precision is enough here, and lets NumPy vectorise the logarithm and the exponential.
    mean_square, floor, samples = (one.astype(np.float32)[:, None] for one in (mean_square, floor, samples))
    variance = levels + floor
    cost = np.log(variance) + mean_square / variance
    likelihood = np.exp(np.maximum((cost.min(axis=1, keepdims=True) - cost) * samples, -80))
    return _smooth(likelihood, 1 / variance, counts, LEVELS, transitions, lead)


@lru_cache(maxsize=64)
def transition_matrix(starts: float, ends: float, level_change_db: float) -> Matrix:
    """The chance of moving from each level (row) to each level (column). Level 0 is the empty cell."""
    moves = np.exp(-np.abs(np.subtract.outer(LEVELS_DB, LEVELS_DB)) / level_change_db)
    transitions = np.empty((len(LEVELS), len(LEVELS)))
    transitions[0, 0] = 1 - starts
    transitions[0, 1:] = starts / len(LEVELS_DB)
    transitions[1:, 0] = ends
    transitions[1:, 1:] = (1 - ends) * moves / moves.sum(axis=1, keepdims=True)
    return transitions


@kernel(fastmath={"reassoc", "contract", "arcp"})
def _smooth(
    likelihood: Array, precision: Array, counts: Vector, levels: Vector, transitions: Matrix, lead: int
) -> Array:
    """The forward-backward algorithm on [B, levels, N]. Each sweep starts `lead` delays before the wrap."""
    links, _, atoms = likelihood.shape
    powers = np.empty((links, atoms))
    for link in range(links):
        count = counts[link]
        forwards, backwards = transitions[:count, :count].T.copy(), transitions[:count, :count].copy()
        forward, belief, moved = np.empty((atoms, count)), np.ones(count), np.empty(count)
        for step in range(-lead, atoms):
            n = step % atoms
            _move(belief, forwards, moved)
            for level in range(count):
                belief[level] = forward[n, level] = moved[level] * likelihood[link, level, n]
        moved[:] = 1.0
        for step in range(atoms + lead - 1, -1, -1):
            n, weighted, total = step % atoms, 0.0, 0.0
            for level in range(count):
                weight = forward[n, level] * moved[level] * precision[link, level, n]
                weighted, total = weighted + weight * levels[level], total + weight
                belief[level] = moved[level] * likelihood[link, level, n]
            powers[link, n] = weighted / total
            _move(belief, backwards, moved)
    return powers


@kernel(fastmath={"reassoc", "contract", "arcp"}, inline="always")
def _move(belief: Vector, matrix: Matrix, moved: Vector) -> None:
    """One step of the chain, normalised."""
    scale = 1 / belief.sum()
    for target in range(len(belief)):
        total = 0.0
        for source in range(len(belief)):
            total += matrix[target, source] * belief[source]
        moved[target] = total * scale
