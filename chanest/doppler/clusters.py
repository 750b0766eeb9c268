"""The prior on a delay profile, as a hidden Markov chain. Import this module late: Numba takes long to load.

Along the delay axis, a cell is empty or has one of some power levels. Clusters start and end seldom, and
within one the level moves in small steps. So a weak path counts if it stands beside others, and a lone
one must rise well above the noise.
"""

from functools import lru_cache

import numpy as np

from chanest.arrays import Array, Matrix, Vector
from chanest.doppler.tuning import CLUSTER_ENDS, CLUSTER_STARTS, LEVEL_CHANGE_DB, SAMPLE_REUSE
from chanest.jit import kernel

# The levels over the noise, in dB. Finer ones change nothing, since the posterior mean lies between them.
LEVELS_DB = np.arange(-5.0, 125.0, 5.0)
LEVELS = np.r_[0.0, 10 ** (LEVELS_DB / 10)]


def cell_powers(mean_square: Array, floor: Array, samples: Array, atoms_per_cell: float) -> Array:
    """The power at which each cell's Wiener filter is the posterior mean of that filter, [B, N].

    Args:
        mean_square: Of each cell's samples, in units of the noise like the result.
        floor: What that would be on average if the cell were empty.
        samples: Their effective number.
        atoms_per_cell: Neighbouring delays see the same samples, so each gets a share of them.
    """
    # However few the cells, one cluster is to be expected among them.
    starts = max(CLUSTER_STARTS / atoms_per_cell, 1 / (mean_square.shape[1] + 1))
    transitions = _transitions(starts, CLUSTER_ENDS / max(atoms_per_cell, 1))
    shares = samples * SAMPLE_REUSE / max(atoms_per_cell, SAMPLE_REUSE)
    # The chain forgets its start within a few cells.
    return _smooth(mean_square, floor, shares, LEVELS, transitions, int(4 * atoms_per_cell))


@lru_cache(maxsize=64)
def _transitions(starts: float, ends: float) -> Matrix:
    """The chance of moving from each level (row) to each level (column). Level 0 is the empty cell."""
    moves = np.exp(-np.abs(np.subtract.outer(LEVELS_DB, LEVELS_DB)) / LEVEL_CHANGE_DB)
    transitions = np.empty((len(LEVELS), len(LEVELS)))
    transitions[0, 0] = 1 - starts
    transitions[0, 1:] = starts / len(LEVELS_DB)
    transitions[1:, 0] = ends
    transitions[1:, 1:] = (1 - ends) * moves / moves.sum(axis=1, keepdims=True)
    return transitions


@kernel(fastmath={"reassoc", "contract", "arcp", "afn"})
def _smooth(
    mean_square: Array, floor: Array, samples: Array, levels: Vector, transitions: Matrix, lead: int
) -> Array:
    """The forward-backward algorithm round the circle of delays. Each sweep starts `lead` delays early."""
    links, atoms = mean_square.shape
    powers, backwards = np.empty((links, atoms)), transitions.T.copy()
    for link in range(links):
        # Levels far above every cell have no weight.
        count = min(np.searchsorted(levels, mean_square[link].max()) + 3, len(levels))
        likelihood, forward = np.empty((atoms, count)), np.empty((atoms, count))
        for n in range(atoms):
            for level in range(count):
                variance = levels[level] + floor[link, n]
                deviance = np.log(variance) + mean_square[link, n] / variance
                likelihood[n, level] = -samples[link, n] * deviance
            best = likelihood[n].max()
            for level in range(count):
                likelihood[n, level] = np.exp(max(likelihood[n, level] - best, -200.0))
        belief, moved = np.ones(count), np.empty(count)
        for step in range(-lead, atoms):
            _move(belief, transitions, moved)
            for level in range(count):
                belief[level] = forward[step % atoms, level] = moved[level] * likelihood[step % atoms, level]
        moved[:] = 1.0
        for step in range(atoms + lead - 1, -1, -1):
            n, weighted, total = step % atoms, 0.0, 0.0
            for level in range(count):
                weight = forward[n, level] * moved[level] / (levels[level] + floor[link, n])
                weighted, total = weighted + weight * levels[level], total + weight
                belief[level] = moved[level] * likelihood[n, level]
            powers[link, n] = weighted / total
            _move(belief, backwards, moved)
    return powers


@kernel(fastmath={"reassoc", "contract", "arcp"}, inline="always")
def _move(belief: Vector, transitions: Matrix, moved: Vector) -> None:
    """One step of the chain, normalised."""
    total = belief.sum()
    moved[:] = 0.0
    for source in range(len(belief)):
        share = belief[source] / total
        for target in range(len(belief)):
            moved[target] += share * transitions[source, target]
