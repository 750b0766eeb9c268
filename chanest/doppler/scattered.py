"""Exact inference with an A that changes with time, as staggered pilots or phase-tracking pilots give.

The covariance has no fast form and is factored whole. Snapshots that share a pattern are first reduced to
the combinations that hold any signal, so slow fading keeps it small. A record that is still too large
is taken in stretches of time: apart for the evidence, and overlapping for the posterior.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from math import ceil

import numpy as np
from scipy.linalg import get_lapack_funcs

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.doppler.model import Evidence, Fading, Observations, Patterns, matrices, observed_kernel
from chanest.doppler.tiles import tiles
from chanest.doppler.tuning import MAX_DENSE, MIN_STRETCH, NEGLIGIBLE


class Stretch:
    """The Gaussian model of consecutive snapshots y [L, o, m] of one link, with the time kernel R [o, o].

    The snapshots of each pattern are combined into those that hold signal, which leaves P = `size`
    observations z. Their covariance C is factored on first use.
    """

    def __init__(self, y: Array, sensing: Patterns, kernel: Matrix, power: Vector, noise_var: float) -> None:
        self._y = y
        self._sensing = sensing
        self._kernel = kernel
        self._power = power
        self._noise_var = noise_var
        self._present = np.asarray(sensing.matrices.any(axis=-1))
        self._basis, pattern = _combinations(sensing, kernel, power, noise_var)
        self._combination, self._row = np.nonzero(self._present[pattern])
        self._pattern = pattern[self._combination]
        self.size = len(self._row)

    @cached_property
    def _temporal(self) -> Matrix:
        """The time correlation between the entries of z, [P, P]."""
        return (adjoint(self._basis) @ self._kernel @ self._basis)[self._combination][:, self._combination]

    @cached_property
    def _rows(self) -> Matrix:
        """The row of A behind each entry of z, [P, N]."""
        return self._sensing.matrices[self._pattern, self._row]

    @cached_property
    def _factor(self) -> tuple[Matrix, Matrix, Array]:
        """The Cholesky factor of C, the observations z [L, P], and the rest of y, which is noise."""
        weighted = self._rows[:, self._power > 0] * np.sqrt(self._power[self._power > 0])
        covariance = self._temporal * (weighted @ adjoint(weighted)) + self._noise_var * np.eye(self.size)
        combined = adjoint(self._basis) @ self._y
        z = combined[:, self._combination, self._row]
        return np.linalg.cholesky(covariance), z, self._y - self._basis @ combined

    @cached_property
    def _whitener(self) -> Matrix:
        """The inverse of the Cholesky factor, [P, P]."""
        root = self._factor[0]
        return get_lapack_funcs("trtri", [root])(root, lower=True)[0] if self.size else root

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        """C^-1 y as [L, o, m], and A_t^H times it as [L, o, N]."""
        _, z, rest = self._factor
        solved = np.zeros((len(z), self._basis.shape[1], self._y.shape[-1]), z.dtype)
        solved[:, self._combination, self._row] = z @ self._whitener.T @ self._whitener.conj()
        solved = self._basis @ solved
        scores = np.empty((*solved.shape[:2], len(self._power)), solved.dtype)
        for pattern in np.unique(self._sensing.pattern):
            own = self._sensing.pattern == pattern
            scores[:, own] = solved[:, own] @ self._sensing.matrices[pattern].conj()
        return solved + rest / self._noise_var, scores

    def deviance(self) -> float:
        """Minus the log-likelihood, without its constant term."""
        root, z, rest = self._factor
        whitened = get_lapack_funcs("trtrs", [root, z])(root, z.T, lower=True)[0] if self.size else z
        log_det = 2 * np.log(root.diagonal().real).sum() + self._left_out * np.log(self._noise_var)
        return float(len(z) * log_det + abs2(whitened).sum() + abs2(rest).sum() / self._noise_var)

    def evidence(self) -> Evidence:
        solved, scores = self._scores
        sequences = len(self._y)
        precision = adjoint(self._whitener) @ self._whitener
        sparsity, from_noise = (
            sequences * (self._rows.conj() * ((form * self._temporal.T) @ self._rows)).real.sum(axis=0)
            for form in (precision, self._noise_var * precision @ precision)
        )
        return Evidence(
            log_likelihood=np.array(-self.deviance()),
            quality=np.maximum((scores.conj() * (self._kernel @ scores)).real.sum(axis=(0, 1)), 0.0),
            sparsity=sparsity,
            from_noise=from_noise,
            noise_quality=abs2(solved).sum(),
            noise_sparsity=sequences * (precision.trace().real + self._left_out / self._noise_var),
        )

    def mean(self, cross: Matrix) -> Array:
        """The posterior mean [L, T, N] at the steps whose kernel with the snapshots is `cross` [T, o]."""
        return cross @ self._scores[1] * self._power

    def variance(self, cross: Matrix, readout: Matrix | None) -> Matrix:
        """The posterior variance at the same steps, of x [T, N] or of readout @ x [T, K]."""
        active = self._power > 0
        columns = np.eye(len(active))[active] if readout is None else adjoint(readout[:, active])
        covariance = (self._rows[:, active] * self._power[active]) @ columns
        return np.maximum(self._power[active] @ abs2(columns) - self._explained(cross, covariance), 0.0)

    def _explained(self, cross: Matrix, covariance: Matrix) -> Matrix:
        """c^H C^-1 c, [T, K]. Each c is a row of `cross` in time, times a column of `covariance` [P, K]."""
        steps, terms = self._low_rank(cross)
        explained = np.zeros((len(cross), covariance.shape[1]))
        if not terms.size:
            return explained
        # The columns are taken in parts of about 2**22 entries, to bound the memory.
        parts = 1 + covariance.size * len(terms) // 2**22
        for part in np.array_split(np.arange(covariance.shape[1]), parts):
            whitened = np.array([(self._whitener * term) @ covariance[:, part] for term in terms])
            whitened = whitened.transpose(2, 0, 1)
            explained[:, part] = ((steps @ (whitened @ adjoint(whitened))) * steps.conj()).real.sum(axis=-1).T
        return explained

    def _low_rank(self, cross: Matrix) -> tuple[Matrix, Matrix]:
        """Factors [T, rank] and [rank, P] of the time correlation with z, which leave few terms to whiten."""
        steps, strength, terms = np.linalg.svd((cross @ self._basis).conj(), full_matrices=False)
        kept = strength > 1e-9 * strength.max(initial=0.0)
        return (steps * strength)[:, kept], terms[kept][:, self._combination]

    @property
    def _left_out(self) -> int:
        """The observations beyond z, which hold noise alone."""
        return int(self._present[self._sensing.pattern].sum()) - self.size


def _combinations(
    sensing: Patterns, kernel: Matrix, power: Vector, noise_var: float
) -> tuple[Matrix, Vector]:
    """Orthonormal combinations [o, J] of the snapshots of one pattern each, and those patterns [J]."""
    basis = np.eye(len(kernel), dtype=kernel.dtype)
    weight = kernel.diagonal().real.copy()
    for pattern in np.flatnonzero(np.bincount(sensing.pattern) > 1):
        own = np.flatnonzero(sensing.pattern == pattern)
        weight[own], basis[np.ix_(own, own)] = np.linalg.eigh(kernel[np.ix_(own, own)])
    heard = weight * (abs2(sensing.matrices).sum(axis=1) @ power)[sensing.pattern] > NEGLIGIBLE * noise_var
    return basis[:, heard], sensing.pattern[heard]


def stretches(
    observations: Observations,
    link: int,
    kernel: Matrix,
    power: Vector,
    noise_var: float,
    at: Vector | None = None,
) -> Iterator[tuple[Stretch, slice, Vector]]:
    """Yield each stretch of one link, its snapshots, and the indices of the steps `at` that it serves.

    Without `at`, they do not overlap.
    """
    sensing, times = observations.sensing, observations.times
    assert isinstance(sensing, Patterns)

    def stretch(seen: slice) -> Stretch:
        used, index = np.unique(sensing.pattern[seen], return_inverse=True)
        own = Patterns(sensing.matrices[used], index)
        return Stretch(observations.y[link][:, seen], own, kernel[seen, seen], power, noise_var)

    whole = stretch(slice(None))
    length = max(len(times) * MAX_DENSE // max(whole.size, 1), MIN_STRETCH)
    if length >= len(times):
        yield whole, slice(None), np.arange(0 if at is None else len(at))
    elif at is None:
        # The evidence is needed in every pass, so its stretches are shorter.
        count = ceil(len(times) / max(length // 3, MIN_STRETCH))
        for part in np.array_split(np.arange(len(times)), count):
            seen = slice(part[0], part[-1] + 1)
            yield stretch(seen), seen, np.arange(0)
    else:
        for seen, served in tiles(times, at, length):
            if served.size:
                yield stretch(seen), seen, served


class ScatteredSmoother:
    """The `Smoother` for an A that changes with time. `kernel` is R on the snapshots, [B, o, o]."""

    def __init__(self, observations: Observations, fading: Fading) -> None:
        assert isinstance(observations.sensing, Patterns)
        self.observations, self.fading = observations, fading
        self.kernel = observed_kernel(observations, fading)
        self.time_weights = np.maximum(np.linalg.eigvalsh(self.kernel), 0.0)
        distinct, index = observations.sensing
        self.column_energy = abs2(distinct).sum(axis=1)[index].mean(axis=0)

    def solve(self, power: Array, noise_var: Vector) -> "ScatteredPosterior":
        return ScatteredPosterior(self, power, noise_var)


class ScatteredPosterior:
    """The `Posterior` for an A that changes with time. Each link is factored by itself."""

    def __init__(self, smoother: ScatteredSmoother, power: Array, noise_var: Vector) -> None:
        self._smoother, self._power, self._noise_var = smoother, power, noise_var
        self._last_steps: Vector | None = None
        self._last_stretches: list[list[tuple[Stretch, Matrix]]] = []

    def evidence(self) -> Evidence:
        totals = []
        for link in range(len(self._power)):
            parts = [stretch.evidence() for stretch, _, _ in self._stretches(link)]
            totals.append([sum(terms) for terms in zip(*parts, strict=True)])
        return Evidence(*map(np.array, zip(*totals, strict=True)))

    def smoothed(self, values: Array) -> Array:
        observations, count = self._smoother.observations, values.shape[2]
        y = np.pad(values, ((0, 0), (0, 0), (len(observations.times) - count, 0), (0, 0)))
        other = ScatteredSmoother(replace(observations, y=y), self._smoother.fading)
        last = observations.at(slice(-count, None))
        gains = other.solve(self._power, self._noise_var).mean(last.times) * last.amplitude[:, None, :, None]
        return np.einsum("tmn,bltn->bltm", matrices(last.sensing, count), gains, optimize=True)

    def mean(self, at: Vector) -> Array:
        means = [[stretch.mean(cross) for stretch, cross in link] for link in self._serving(at)]
        return np.array([np.concatenate(parts, axis=1) for parts in means])

    def variance(self, at: Vector, readout: Array | None = None) -> Array:
        variances = [[one.variance(cross, readout) for one, cross in link] for link in self._serving(at)]
        return np.array([np.concatenate(parts) for parts in variances])

    def _serving(self, at: Vector) -> list[list[tuple[Stretch, Matrix]]]:
        """For each link, the stretches that serve these ascending steps, and their kernels with them.

        The last result is kept, so that the mean and the variance at the same steps share the factors.
        """
        if self._last_steps is None or not np.array_equal(self._last_steps, at):
            kernels = observed_kernel(self._smoother.observations, self._smoother.fading, at)
            self._last_stretches = [
                [(stretch, kernel[served, seen]) for stretch, seen, served in self._stretches(link, at)]
                for link, kernel in enumerate(kernels)
            ]
            self._last_steps = at
        return self._last_stretches

    def _stretches(self, link: int, at: Vector | None = None) -> Iterator[tuple[Stretch, slice, Vector]]:
        observations, kernel = self._smoother.observations, self._smoother.kernel[link]
        return stretches(observations, link, kernel, self._power[link], self._noise_var[link], at)
