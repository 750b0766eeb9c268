"""The SAGE algorithm of Fleury and others on a grid, with a Gaussian prior on each path's amplitude."""

from dataclasses import dataclass

import numpy as np

from chanest import checks
from chanest.arrays import Matrix, Vector, abs2
from chanest.inference.sparse import Solution, detection_threshold
from chanest.trackers.calibration import required_noise
from chanest.trackers.causal import SnapshotSolver, UnitProblem


@dataclass(kw_only=True)
class SAGE(SnapshotSolver):
    """Space-alternating EM on each snapshot alone: one path at a time picks its atom and amplitude.

    Each cycle adds one path if the residual holds one. A path that sinks into the noise is removed.

    Args:
        noise_var: Required.
        threshold: How far a path must stand out, in units of the level that one noise-only atom in N reaches.
        max_iterations: Cycles over the paths.
        tolerance: The squared change of a path, over the noise variance, below which it stops.
    """

    threshold: float = 1.2
    max_iterations: int = 1000
    tolerance: float = 1e-2

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("threshold", self.threshold)

    def solve(self, y: Vector, sensing: Matrix) -> Solution:
        from chanest.inference.sweeps import sage_sweeps

        problem = UnitProblem.of(y, sensing, required_noise(self))
        threshold = max(self.threshold * detection_threshold(sensing.shape[1], np.isrealobj(y)), 1.0)
        columns, mean = np.array(problem.atoms.T, order="C"), np.zeros(sensing.shape[1], y.dtype)
        residual = problem.y.copy()
        converged = sage_sweeps(columns, threshold, mean, residual, self.max_iterations, self.tolerance)
        # Given the other paths, an amplitude has the variance of the noise, less a little for its prior.
        return problem.restore(Solution(mean, abs2(mean) / (1 + abs2(mean)), mean != 0, converged))
