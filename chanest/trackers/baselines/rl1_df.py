"""Charles, Balavoine and Rozell's reweighted l1 dynamic filtering."""

from dataclasses import dataclass

import numpy as np

from chanest import checks
from chanest.arrays import TINY, abs2
from chanest.inference.sparse import Solution, detection_threshold, lasso, least_squares
from chanest.trackers.calibration import Observation, Statistics
from chanest.trackers.causal import Filter, UnitProblem


@dataclass(kw_only=True)
class RL1DF(Filter[Solution]):
    """Reweighted l1, with a lighter penalty where the last estimate predicts a coefficient.

    The weight of a coefficient is penalty / (1 + (|estimate| + |prediction|) / softness).

    Args:
        penalty: In units of the correlation that one noise-only atom in N reaches.
        softness: The magnitude that halves the weight, in standard deviations of the noise.
        rounds: Of reweighting, per snapshot.
    """

    penalty: float = 1.0
    softness: float = 0.8
    rounds: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("penalty", self.penalty)
        checks.positive("softness", self.softness)
        checks.integer("rounds", self.rounds, low=1)

    def initial(self, model: Statistics, observation: Observation) -> Solution:
        count = len(model.power)
        return Solution(np.zeros(count, observation.y.dtype), np.zeros(count), np.zeros(count, bool))

    def propagate(self, state: Solution, model: Statistics) -> Solution:
        # The method knows no power per coefficient, so the last estimate stands in for it.
        var = state.var + model.dynamics.drive * abs2(state.mean)
        return state._replace(mean=model.dynamics.move(state.mean), var=var)

    def correct(self, state: Solution, model: Statistics, observation: Observation) -> Solution:
        problem = UnitProblem.of(*observation, model.noise_var)
        penalty = self.penalty * np.sqrt(detection_threshold(len(state.mean), np.isrealobj(problem.y)))
        predicted = np.abs(state.mean) * (problem.scale > 0) / (problem.scale + TINY)
        sparse, converged = lasso(problem.y, problem.atoms, penalty / (1 + predicted / self.softness))
        for _ in range(self.rounds):
            weights = penalty / (1 + (np.abs(sparse) + predicted) / self.softness)
            sparse, converged = lasso(problem.y, problem.atoms, weights, start=sparse)
        refit = least_squares(problem.y, problem.atoms, sparse != 0)
        return problem.restore(refit._replace(mean=sparse, converged=converged))

    def solution(self, state: Solution) -> Solution:
        return state
