"""Exact inference with any one A at all times, where the covariance is a Kronecker product plus noise."""

import numpy as np

from chanest.arrays import Array, Vector, abs2, adjoint
from chanest.doppler.model import Evidence, Fading, Observations, observed_kernel, time_basis
from chanest.inference.kronecker import KroneckerSolve, modal_basis


class SeparableSmoother:
    """The `Smoother` for one A. `z` [B, L, o, m] holds y in the eigenvectors of R."""

    def __init__(self, observations: Observations, fading: Fading) -> None:
        assert isinstance(observations.sensing, np.ndarray)
        self.observations, self.fading, self.sensing = observations, fading, observations.sensing
        self.time = time_basis(observations, fading)
        self.time_weights = self.time.weight
        self.column_energy = abs2(self.sensing).sum(axis=0)
        self.z = self.time.rotate(observations.y)

    def solve(self, power: Array, noise_var: Vector) -> "SeparablePosterior":
        return SeparablePosterior(self, power, noise_var)


class SeparablePosterior:
    """The `Posterior` for one A, solved in the eigenvectors of R and of A diag(power) A^H."""

    def __init__(self, smoother: SeparableSmoother, power: Array, noise_var: Vector) -> None:
        self._smoother, self._power, self._noise_var = smoother, power, noise_var
        self.sensing = smoother.sensing
        self.modes = modal_basis(smoother.sensing, power)
        z = smoother.z @ self.modes.basis.conj()[:, None]
        self.solve = KroneckerSolve(z, smoother.time, self.modes.gain, noise_var)
        self._cross = self.modes.sensing * power[:, None]

    def evidence(self) -> Evidence:
        solve, weight, sensing = self.solve, self._smoother.time.weight, self.modes.sensing
        links, sequences, _, rows = solve.solved.shape
        scores = (np.sqrt(weight)[:, None, :, None] * solve.solved).reshape(links, -1, rows)
        # With many samples, it is cheaper to form their Gram matrix first.
        if scores.shape[1] > rows:
            quality = (sensing.conj() * (adjoint(scores).conj() @ scores.conj() @ sensing)).real.sum(axis=1)
        else:
            quality = abs2(scores.conj() @ sensing).sum(axis=1)
        squared = (weight[..., None] * solve.precision**2).sum(axis=1)
        by_mode = np.stack([solve.information(), sequences * self._noise_var[:, None] * squared], axis=1)
        sparsity, from_noise = (by_mode @ abs2(sensing)).swapaxes(0, 1)
        return Evidence(
            log_likelihood=-solve.deviance(),
            quality=np.maximum(quality, 0.0),
            sparsity=sparsity,
            from_noise=from_noise,
            noise_quality=abs2(solve.solved).sum(axis=(1, 2, 3)),
            noise_sparsity=sequences * solve.precision.sum(axis=(1, 2)),
        )

    def smoothed(self, values: Array) -> Array:
        vectors, basis = self._smoother.time.vectors[:, None, -values.shape[2] :], self.modes.basis[:, None]
        gain = 1 - self._noise_var[:, None, None] * self.solve.precision
        return vectors @ (adjoint(vectors) @ values @ basis.conj() * gain[:, None]) @ basis.swapaxes(2, 3)

    def mean(self, at: Vector) -> Array:
        return self._smooth(at)[0] @ self._cross.conj()[:, None]

    def variance(self, at: Vector, readout: Array | None = None) -> Array:
        prior, cross = self._power, self._cross
        if readout is not None:
            active = prior.any(axis=0)
            prior, cross = prior @ abs2(readout).T, cross[..., active] @ adjoint(readout[:, active])
        return np.maximum(prior[:, None] - self._smooth(at)[1] @ abs2(cross), 0.0)

    def _smooth(self, at: Vector) -> tuple[Array, Array]:
        return self.solve.smooth(observed_kernel(self._smoother.observations, self._smoother.fading, at))
