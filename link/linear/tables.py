"""The tables of a linear study, and the names of its reference receivers."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from chanest import checks
from chanest.arrays import Array, Matrix, gaussian
from chanest.channels.models.signals import SparseFading, SparseInnovations
from chanest.errors import InputError
from chanest.inference.snapshots import MAX_DIMENSION
from chanest.table import Table
from chanest.temporal import ar1_autocorrelation, kernel_matrix

# Of one trial's matrices, or of its signal.
MAX_SAMPLES = 2**26

Statistic = Literal["noise_var", "rho", "power", "density"]
SignalModel = SparseFading | SparseInnovations

REFERENCES = {
    "genie": "The Kalman filter with the true statistics and support; `lag` makes it smooth.",
    "crb": "The Bayesian Cramer-Rao bound of causal estimates, which is also that of belief propagation.",
    "mean-field-bound": "The mismatched bound of mean field: the error that it believes it makes.",
    "state-evolution": "The error that theory predicts for vamp-kf.",
}


class LinearSettings(Table):
    """The measurements y_t = A_t x_t + v_t."""

    kind: Literal["linear"] = "linear"
    """A linear model, with no radio link."""
    rows: int = Field(default=20, ge=1, le=MAX_DIMENSION)
    """m, the measurements in a snapshot."""
    coefficients: int = Field(default=60, ge=2, le=MAX_DIMENSION)
    """N, the unknowns."""
    steps: int = Field(default=150, ge=1, le=1_000_000)
    """T, the snapshots in a trial."""
    warmup: int = Field(default=0, ge=0)
    """The first steps, which show in the curves against time but count in no metric."""
    real: bool = False
    """Real signals, matrices and noise, in place of complex ones."""
    sensing: Literal["gaussian", "unit-columns"] = "gaussian"
    """Independent entries of variance 1 / m, or those with each column scaled to norm 1."""
    time_varying: bool = False
    """A new matrix at every step, in place of one for each trial."""
    noise_correlation: float = Field(default=0.0, gt=-1, lt=1)
    """Of neighbouring rows' noise. A tracker that knows the noise is then given its covariance."""
    known: tuple[Statistic, ...] = ("noise_var",)
    """What trackers are told, unless they state their own `known`. "power" reveals the support."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.warmup >= self.steps:
            raise InputError(f"link.warmup must be less than the {self.steps} steps, got {self.warmup}.")
        matrices = self.steps if self.time_varying else 1
        checks.size("A trial's matrices", (matrices, self.rows, self.coefficients), MAX_SAMPLES)
        checks.size("A trial's signal", (self.steps, max(self.rows, self.coefficients)), MAX_SAMPLES)
        return self

    def draw_sensing(self, rng: np.random.Generator) -> Array:
        """A, [m, N] or [T, m, N]."""
        shape = (self.rows, self.coefficients)
        sensing = gaussian(rng, (self.steps, *shape) if self.time_varying else shape, real=self.real)
        if self.sensing == "unit-columns":
            return sensing / np.linalg.norm(sensing, axis=-2, keepdims=True)
        return sensing / np.sqrt(self.rows)

    def noise_shape(self) -> Matrix | None:
        """The covariance of coloured noise at unit variance, [m, m]."""
        if not self.noise_correlation:
            return None
        return kernel_matrix(ar1_autocorrelation(self.noise_correlation, self.rows))
