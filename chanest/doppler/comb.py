"""Exact inference on a comb of pilots, in time quadratic and memory linear in their number.

On a comb, A diag(power) A^H is Toeplitz, with the FFT of the powers as its first column. Rotating time by
the eigenvectors of R leaves independent time modes j with covariance C_j = w_j A diag(power) A^H + noise I,
Toeplitz too. Only the modes that rise above the noise need solving.
"""

from functools import cached_property

import numpy as np
from scipy import fft

from chanest.arrays import Array, Vector, abs2, adjoint
from chanest.doppler.model import (
    Comb,
    Evidence,
    Fading,
    Observations,
    observed_kernel,
    time_basis,
    unwrapped_bins,
)
from chanest.doppler.tuning import NEGLIGIBLE
from chanest.inference.kronecker import TimeBasis


class CombSmoother:
    """The `Smoother` for a comb."""

    def __init__(self, observations: Observations, fading: Fading) -> None:
        assert isinstance(observations.sensing, Comb)
        self.observations, self.fading = observations, fading
        weight, vectors = time_basis(observations, fading)
        self.time = TimeBasis(weight[:, ::-1], np.ascontiguousarray(vectors[..., ::-1]))
        self.time_weights = self.time.weight
        self.column_energy = np.full(observations.sensing.atoms, float(observations.sensing.pilots))

    @cached_property
    def z(self) -> Array:
        """y in the time modes, strongest first: [B, modes, L, m]."""
        return self.time.rotate(self.observations.y).swapaxes(1, 2)

    @cached_property
    def energy(self) -> Array:
        return abs2(self.z).sum(axis=(2, 3))

    def solve(self, power: Array, noise_var: Vector) -> "CombPosterior":
        return CombPosterior(self, power, noise_var)


class CombPosterior:
    """The `Posterior` on a comb. Links differ in their number of time modes, so all P stand on one axis."""

    def __init__(self, smoother: CombSmoother, power: Array, noise_var: Vector) -> None:
        from chanest.inference.toeplitz import ToeplitzInverse

        self._smoother, self._power, self._noise_var = smoother, power, noise_var
        pilots, atoms = smoother.observations.y.shape[-1], power.shape[-1]
        # No eigenvalue of A diag(power) A^H is larger than this.
        strongest = atoms * power.max(axis=-1)
        self._heard = smoother.time.weight * (strongest / noise_var)[:, None] > 10 * NEGLIGIBLE
        self._heard[:, 0] = True
        self._link, self._mode = np.nonzero(self._heard)
        self._weight = smoother.time.weight[self._heard][:, None]
        self._vectors = smoother.time.vectors[..., : self._mode.max() + 1]
        columns = self._weight * fft.fft(power)[self._link, :pilots]
        columns[:, 0] = columns[:, 0].real + noise_var[self._link]
        self._inverse = ToeplitzInverse(columns)

    @cached_property
    def _solved(self) -> Array:
        """C^-1 y in the time modes, [P, L, m]."""
        return self._inverse.solve(self._smoother.z[self._heard])

    @cached_property
    def _scores(self) -> Array:
        """A^H C^-1 y in the time modes, [P, L, N]."""
        return fft.ifft(self._solved, self._power.shape[-1], norm="forward")

    def smoothed(self, values: Array) -> Array:
        vectors = self._vectors[:, None, -values.shape[2] :]
        z = self._in_modes(vectors, values)
        signal = z - self._noise_var[self._link, None, None] * self._inverse.solve(z)
        return vectors @ self._by_link(signal).swapaxes(1, 2)

    def adopt(self, residual: Array) -> None:
        """Become the posterior of other data, which leave this residual [B, L, o, m]."""
        solved = self._in_modes(self._vectors[:, None], residual)
        self._solved = solved / self._noise_var[self._link, None, None]

    def freedom(self) -> Vector:
        """The degrees of freedom that the estimate of one sequence takes from the data, [B]."""
        return self._sum_of_modes(self._inverse.size - self._noise_var[self._link] * self._inverse.trace())

    def information(self) -> Vector:
        """The log-determinant of C over that of the noise alone, [B]."""
        noise_alone = self._inverse.size * np.log(self._noise_var[self._link])
        return self._sum_of_modes(self._inverse.log_det - noise_alone)

    def _in_modes(self, vectors: Array, values: Array) -> Array:
        return (adjoint(vectors) @ values)[self._link, :, self._mode]

    def evidence(self) -> Evidence:
        sequences, pilots = self._solved.shape[1:]
        noise_var = self._noise_var
        total = self._sum_of_modes
        # The modes that were not solved hold noise alone.
        quiet_energy = (self._smoother.energy * ~self._heard).sum(axis=1)
        quiet_count = (~self._heard).sum(axis=1) * sequences * pilots
        deviance = total(
            sequences * self._inverse.log_det + _inner(self._smoother.z[self._heard], self._solved)
        )
        forms = self._inverse.quadratic_forms(self._power.shape[-1])
        return Evidence(
            log_likelihood=-(deviance + quiet_count * np.log(noise_var) + quiet_energy / noise_var),
            quality=total(self._weight * _energies(self._scores)),
            sparsity=sequences * total(self._weight * forms),
            # a^H C^-2 a has no fast form. Atoms are nearly eigenvectors, which gives this.
            from_noise=sequences * noise_var[:, None] / pilots * total(self._weight * forms**2),
            noise_quality=total(_inner(self._solved, self._solved)) + quiet_energy / noise_var**2,
            noise_sparsity=sequences * total(self._inverse.trace()) + quiet_count / noise_var,
        )

    def mean(self, at: Vector) -> Array:
        scores = self._by_link(self._scores).swapaxes(1, 2)
        return self._reach(at)[:, None] @ scores * self._power[:, None, None]

    def variance(self, at: Vector, readout: Array | None = None) -> Array:
        power = self._power[self._link]
        if readout is None:
            prior, explained = self._power, power**2 * self._inverse.quadratic_forms(power.shape[-1])
        else:
            cross = fft.fft(power[:, None] * readout.conj())[..., : self._inverse.size]
            prior, explained = self._power @ abs2(readout).T, self._inverse.forms(cross)
        return np.maximum(prior[:, None] - abs2(self._reach(at)) @ self._by_link(explained), 0.0)

    def response(
        self, at: Vector, offsets: Vector, step: int, first: Vector, scale: float = 1.0
    ) -> tuple[Array, Array]:
        """The frequency response [B, L, at, K] and its error variance [B, at, K], by FFT.

        The pilots explain the variance q(k) = c_k^H C^-1 c_k at subcarrier k, where c_k is their covariance
        with it. Moving k by one pilot spacing shifts c_k by one entry, so q changes only through the first
        and last columns of C^-1. So q is solved for `step` subcarriers, and is a running sum from there.

        Args:
            offsets: The subcarriers, counted from the first pilot: [K].
            step: The subcarriers from one pilot to the next.
            first: The index of each link's earliest delay, from which the later ones count on.
            scale: A factor on the response.
        """
        atoms = self._power.shape[-1]
        # Subcarrier k = row * step + phase. Each phase is an FFT of the powers, turned by its offset.
        delays = unwrapped_bins(first, atoms)
        phases = (scale * self._power)[:, None].repeat(step, axis=1).astype(complex)
        turn = np.exp(-2j * np.pi / (atoms * step) * delays) if step > 1 else 1
        for phase in range(1, step):
            phases[:, phase] = phases[:, phase - 1] * turn
        rows = np.arange(offsets.min() // step, offsets.max() // step + 1)
        place = offsets - rows[0] * step

        by_mode = (
            self._on_rows(self._scores, phases, rows).reshape(*self._scores.shape[:2], -1).take(place, -1)
        )
        explained = self._by_link(self._explained_on_rows(phases, rows)[:, place])
        reach = self._reach(at)
        variance = scale**2 * self._power.sum(axis=-1)[:, None, None] - abs2(reach) @ explained
        return reach[:, None] @ self._by_link(by_mode).swapaxes(1, 2), np.maximum(variance, 0.0)

    def _on_rows(self, gains: Array, phases: Array, rows: Vector) -> Array:
        """The frequency response of gains [P, any, N] times the powers, as [P, any, rows, step]."""
        response = fft.fft(gains[:, :, None] * phases[self._link, None], overwrite_x=True)
        return response.take(rows, -1, mode="wrap").swapaxes(2, 3)

    def _explained_on_rows(self, phases: Array, rows: Vector) -> Array:
        """q(k) for each time mode, [P, rows * step]: solved on the first row, and then a running sum."""
        inverse = self._inverse
        cross = fft.fft(phases).take(rows[0] - np.arange(inverse.size), -1, mode="wrap").conj()
        first_row = inverse.forms(cross[self._link])
        ends = np.stack([inverse.first, inverse.first[:, ::-1].conj()], axis=1)
        ends = fft.ifft(ends, phases.shape[-1], norm="forward")
        head, tail = abs2(self._on_rows(ends, phases, rows)).swapaxes(0, 1)
        changes = (head[:, 1:] - tail[:, :-1]) / inverse.first[:, :1, None].real
        return np.concatenate([first_row[:, None], changes], axis=1).cumsum(axis=1).reshape(len(changes), -1)

    def _sum_of_modes(self, values: Array) -> Array:
        return self._by_link(values).sum(axis=1)

    def _by_link(self, values: Array) -> Array:
        """From [P, ...] to [B, modes, ...], with zeros for the modes that a link lacks."""
        shape = len(self._power), self._vectors.shape[2], *values.shape[1:]
        if len(values) == shape[0] * shape[1]:
            return values.reshape(shape)
        padded = np.zeros(shape, values.dtype)
        padded[self._link, self._mode] = values
        return padded

    def _reach(self, at: Vector) -> Array:
        """The correlation of the steps `at` with each time mode, [B, at, modes]."""
        smoother = self._smoother
        cross = observed_kernel(smoother.observations, smoother.fading, at)
        return cross @ self._vectors


def _inner(first: Array, second: Array) -> Vector:
    """The real inner product for each link."""
    return (first.real * second.real + first.imag * second.imag).reshape(len(first), -1).sum(axis=1)


def _energies(values: Array) -> Array:
    """The squared magnitudes of [P, L, N], summed over the sequences."""
    parts = np.einsum("pln,pln->pn", values.view(float), values.view(float))
    return parts[:, ::2] + parts[:, 1::2]
