"""Vaswani's LS-CS: compressed sensing on the least-squares residual."""

from dataclasses import dataclass

import numpy as np

from chanest import checks
from chanest.arrays import Matrix, Vector
from chanest.inference.sparse import Solution, detection_threshold, lasso, least_squares
from chanest.trackers.calibration import required_noise
from chanest.trackers.causal import SnapshotSolver, UnitProblem


@dataclass(kw_only=True)
class LSCS(SnapshotSolver):
    """Least squares on the last support, then compressed sensing of what that leaves.

    Args:
        noise_var: Required.
        penalty: The weight of the l1 norm, in units of the correlation that one noise-only atom in N reaches.
        drop_threshold: A coefficient leaves when its |estimate|^2 / variance is below this.
    """

    penalty: float = 1.3
    drop_threshold: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("penalty", self.penalty)
        checks.number("drop_threshold", self.drop_threshold, low=0)

    def solve(self, y: Vector, sensing: Matrix) -> Solution:
        problem = UnitProblem.of(y, sensing, required_noise(self))
        count = sensing.shape[1]
        known = np.zeros(count, bool) if self._held is None else self._held.support
        residual = problem.y - problem.atoms @ least_squares(problem.y, problem.atoms, known).mean
        penalty = self.penalty * np.sqrt(detection_threshold(count, np.isrealobj(y)))
        sparse, converged = lasso(residual, problem.atoms, penalty)
        refit = least_squares(problem.y, problem.atoms, known | (sparse != 0), self.drop_threshold)
        return problem.restore(refit._replace(converged=converged))
