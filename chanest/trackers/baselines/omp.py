"""Orthogonal matching pursuit."""

from dataclasses import dataclass

import numpy as np

from chanest import checks
from chanest.arrays import Matrix, Vector, abs2
from chanest.inference.sparse import Solution, detection_threshold, least_squares
from chanest.trackers.calibration import required_noise
from chanest.trackers.causal import SnapshotSolver, UnitProblem


@dataclass(kw_only=True)
class OMP(SnapshotSolver):
    """Orthogonal matching pursuit on each snapshot alone.

    Args:
        noise_var: Required.
        density: Fixes the number of atoms. Without it, atoms are added while they stand out from the noise.
        threshold: How far an atom must stand out, relative to what one noise-only atom in N reaches.
    """

    density: float | None = None
    threshold: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("threshold", self.threshold)

    def solve(self, y: Vector, sensing: Matrix) -> Solution:
        problem = UnitProblem.of(y, sensing, required_noise(self))
        count, limit = sensing.shape[1], min(sensing.shape)
        threshold = self.threshold * detection_threshold(count, np.isrealobj(y))
        if self.density is not None:
            threshold, limit = 0.0, min(round(self.density * count), limit)
        support, residual = np.zeros(count, bool), problem.y
        # What is left of each atom outside the span of the chosen ones.
        remainder, conjugate = problem.atoms.copy(), problem.atoms.conj()
        for _ in range(limit):
            match = abs2(residual @ conjugate) * ~support
            best = np.argmax(match)
            length = abs2(remainder[:, best]).sum()
            if length < 1e-12 or match[best] <= threshold * length:
                break
            support[best], direction = True, remainder[:, best] / np.sqrt(length)
            residual = residual - direction * np.vdot(direction, residual)
            remainder -= np.outer(direction, direction.conj() @ remainder)
        return problem.restore(least_squares(problem.y, problem.atoms, support, threshold))
