"""Basis pursuit denoising in its Lagrangian form, the lasso."""

from dataclasses import dataclass

import numpy as np

from chanest import checks
from chanest.arrays import Matrix, Vector
from chanest.inference.sparse import Solution, detection_threshold, lasso, least_squares
from chanest.trackers.calibration import required_noise
from chanest.trackers.causal import SnapshotSolver, UnitProblem


@dataclass(kw_only=True)
class L1(SnapshotSolver):
    """l1-regularised least squares on each snapshot alone.

    Args:
        noise_var: Required.
        penalty: The weight of the l1 norm, in units of the correlation that one noise-only atom in N reaches.
        debias: Refit the significant coefficients by least squares, which undoes the shrinkage.
    """

    penalty: float = 0.9
    debias: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("penalty", self.penalty)
        checks.flag("debias", self.debias)

    def solve(self, y: Vector, sensing: Matrix) -> Solution:
        problem = UnitProblem.of(y, sensing, required_noise(self))
        threshold = detection_threshold(sensing.shape[1], np.isrealobj(y))
        sparse, converged = lasso(problem.y, problem.atoms, self.penalty * np.sqrt(threshold))
        refit = least_squares(problem.y, problem.atoms, sparse != 0, threshold * self.debias)
        return problem.restore(
            refit._replace(mean=refit.mean if self.debias else sparse, converged=converged)
        )
