"""Inference on many pilots that lie on any elements, by conjugate gradients.

Spread each symbol's pilots evenly over the whole comb, and the Toeplitz solver applies. That comb is the
preconditioner. The iteration finds the data z for which its posterior mean is the true one. So the mean
and the quality factors are exact, while the sparsity factors and the variances are the comb's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from chanest.arrays import TINY, Array, Matrix, Vector, abs2, adjoint
from chanest.doppler.comb import CombSmoother
from chanest.doppler.elements import DenseSmoother, column_energy, on_circle, on_window
from chanest.doppler.model import (
    Comb,
    Elements,
    Evidence,
    Fading,
    Observations,
    full_symbols,
    observed_kernel,
)
from chanest.doppler.priors import cell_sum
from chanest.doppler.tuning import FEW_PILOTS

# The iteration ends when its own error is about this share of the estimate's, or after so many steps.
TOLERANCE, MAX_STEPS = 0.003, 100


@dataclass
class WarmStart:
    """The last solution: each symbol's `efficiency`, the signal h, and the noise variance times K^-1 h."""

    efficiency: Matrix
    signal: Array
    pull: Array


class IterativeSmoother:
    """The `Smoother` for many pilots. Its arrays on the comb have a row for each link and stream.

    Attributes:
        fill: The pilot energy of each symbol, as a mean over the comb.
        owners: The link of each row.
    """

    def __init__(self, observations: Observations, fading: Fading) -> None:
        assert isinstance(observations.sensing, Elements)
        self.observations, self.fading, self.sensing = observations, fading, observations.sensing
        self.fill = abs2(self.sensing.weights).mean(axis=(0, 2))
        self.owners = np.arange(len(observations.y)).repeat(len(self.sensing.weights))
        self.column_energy = column_energy(self.sensing)
        self._kernel = observed_kernel(observations, fading) * np.sqrt(np.outer(self.fill, self.fill))
        self.time_weights = np.maximum(np.linalg.eigvalsh(self._kernel), 0.0) / self.fill.mean()
        self.start: WarmStart | None = None

    def solve(self, power: Array, noise_var: Vector) -> "IterativePosterior":
        return IterativePosterior(self, power, noise_var)

    @property
    def full_symbols(self) -> Vector:
        """On the others, z holds little but the present estimate, and would only confirm its spectrum."""
        return np.flatnonzero(full_symbols(self.fill))

    def on_a_stretch(self) -> DenseSmoother:
        """The exact smoother of as many pilots from the start of the band as it can take."""
        kept = self.sensing.weights.any(axis=0).sum(axis=0).cumsum() <= 2 * FEW_PILOTS
        sensing = self.sensing._replace(weights=self.sensing.weights * kept)
        return DenseSmoother(
            replace(self.observations, y=self.observations.y * kept, sensing=sensing), self.fading
        )

    def on_comb(self, efficiency: Matrix) -> Observations:
        """The pilots spread over the comb, where each symbol [B, o] counts for this share of its energy."""
        own = replace(self.observations, y=self.observations.y[:, :0]).take(self.owners)
        scale = np.sqrt(self.fill * efficiency[self.owners])
        y = self.spread(self.observations.y) * (scale / self.fill)[:, None, :, None]
        sensing = Comb(y.shape[-1], self.sensing.atoms)
        return replace(own, y=y, sensing=sensing, gain=scale if own.gain is None else scale * own.gain)

    def efficiency(self, power: Array, noise_var: Vector) -> Matrix:
        """The share of each symbol's energy that counts, [B, o]. `power` is on the comb's delays.

        Through the gaps between a symbol's pilots, each path's error leaks onto the others like noise.
        """
        pilots, links = self.sensing.weights.shape[-1], len(noise_var)
        oversampling = self.sensing.atoms / pilots
        snr = pilots * cell_sum(power.reshape(links, -1, power.shape[1]).mean(axis=1), oversampling)
        snr /= noise_var[:, None]
        strongest = snr * self.fill.mean() * self.time_weights[:, -1:]
        occupied = strongest / (1 + strongest)
        gaps = abs2(self.sensing.weights[0]) / self.fill[:, None] - 1
        ambiguity = abs2(fft.fft(gaps, self.sensing.atoms)) / (pilots * self.sensing.atoms)
        overlap = fft.irfft(abs2(fft.rfft(occupied)), self.sensing.atoms)
        leakage = overlap @ ambiguity.T / (occupied.sum(axis=1, keepdims=True) + TINY)
        efficiency = self.start.efficiency if self.start else np.ones(leakage.shape)
        if leakage.max() < 0.05:
            return 1 / (1 + leakage)
        # A few quantiles stand for all the occupied cells.
        order = np.argsort(snr, axis=1)
        shares = np.take_along_axis(occupied, order, 1).cumsum(axis=1)
        ranks = (shares[:, None] < shares[:, -1:, None] * np.arange(0.5, 8)[:, None] / 8).sum(axis=2)
        levels = np.take_along_axis(snr, np.take_along_axis(order, ranks, 1), 1)[:, None]
        # Symbols with the same gaps leak alike, so more of them do not average it out. Staggered ones cancel.
        alike = gaps @ gaps.T / (abs2(gaps).sum(axis=1, keepdims=True) + TINY)
        for _ in range(30):
            kernel = self._kernel * np.sqrt(efficiency[:, None] * efficiency[..., None])
            weight, vectors = np.linalg.eigh(kernel)
            gains = np.maximum(weight, 0.0)[..., None] * levels
            hat = vectors * (gains / (1 + gains)).mean(axis=2)[:, None] @ adjoint(vectors)
            leverage = np.maximum((abs2(hat) * alike).sum(axis=2), 0.0) / (hat.diagonal(0, 1, 2).real + TINY)
            before, efficiency = efficiency, np.maximum(1 / (1 + leakage * leverage / efficiency), 1e-6)
            if np.abs(np.log(efficiency / before)).max() < 0.1:
                break
        return efficiency

    def spread(self, y: Array) -> Array:
        """From the pilots [B, L, o, m] to each stream's comb, [B S, L, o, m]."""
        return (self.sensing.weights[:, None].conj() * y[:, None]).reshape(-1, *y.shape[1:])

    def gather(self, h: Array) -> Array:
        """The adjoint of `spread`."""
        weights = self.sensing.weights[:, None]
        return (weights * h.reshape(-1, len(weights), *h.shape[1:])).sum(axis=1)

    def by_link(self, values: Vector) -> Vector:
        """The sum over each link's streams."""
        return values.reshape(-1, len(self.sensing.weights)).sum(axis=1)


class IterativePosterior:
    """The `Posterior` of many pilots. `comb` is that of each link and stream."""

    def __init__(self, smoother: IterativeSmoother, power: Array, noise_var: Vector) -> None:
        self._smoother, self._noise_var, owners = smoother, noise_var, smoother.owners
        self._power = on_circle(power, smoother.sensing).reshape(len(owners), -1)
        self._efficiency = efficiency = smoother.efficiency(self._power, noise_var)
        self._on_comb, start = smoother.on_comb(efficiency), smoother.start
        self.comb = CombSmoother(self._on_comb, smoother.fading.take(owners)).solve(
            self._power, noise_var[owners]
        )
        self._freedom = smoother.by_link(self.comb.freedom())
        self._scale = scale = np.sqrt(smoother.fill * efficiency[owners])[:, None, :, None]
        z = start.signal * scale + start.pull / scale if start else np.zeros_like(self._on_comb.y)
        self._z, self._signal = self._iterate(smoother.observations.y, z)
        self.comb.adopt(self._z - self._signal)
        smoother.start = WarmStart(efficiency, self._signal / scale, (self._z - self._signal) * scale)

    def _iterate(self, y: Array, z: Array) -> tuple[Array, Array]:
        """From a start, the data z on the combs that stand for the pilots y, and their posterior mean."""
        smoother, smooth, inverse = self._smoother, self.comb.smoothed, 1 / self._scale

        def inner(first: Array, second: Array) -> Vector:
            parts = (one.view(float).reshape(len(y), -1) for one in (first, second))
            return np.einsum("bi,bi->b", *parts)

        signal = smooth(z) if z.any() else np.zeros_like(z)
        residual = smoother.spread(y - smoother.gather(signal * inverse)) * inverse - (z - signal)
        enough = TOLERANCE * self._noise_var * y.shape[1] * (self._freedom + 1)
        way, change, before = np.zeros_like(z), np.zeros_like(z), np.full(len(y), np.inf)
        for step in range(MAX_STEPS + 1):
            smoothed = smooth(residual)
            size = inner(residual, smoothed)
            if step == MAX_STEPS or (size < enough).all():
                break
            keep = (size / before)[smoother.owners, None, None, None]
            way, change, before = residual + keep * way, smoothed + keep * change, np.maximum(size, enough)
            effect = way - change + smoother.spread(smoother.gather(change * inverse)) * inverse
            length = np.where(size < enough, 0.0, size) / (np.abs(inner(change, effect)) + TINY)
            length = length[smoother.owners, None, None, None]
            z += length * way
            signal += length * change
            residual -= length * effect
        # A last plain step brings the noise outside the signal's subspace into z, which the evidence needs.
        last = (size < enough)[smoother.owners, None, None, None]
        return z + last * residual, signal + last * smoothed

    def evidence(self) -> Evidence:
        smoother, noise_var, y = self._smoother, self._noise_var, self._smoother.observations.y
        on_comb, sequences = self.comb.evidence(), y.shape[1]
        counts = np.count_nonzero(smoother.sensing.weights.any(axis=0), axis=1)
        misfit = abs2(y - smoother.gather(self._signal / self._scale)).sum(axis=(1, 2, 3))
        penalty = (self._signal.conj() * (self._z - self._signal)).real.sum(axis=(1, 2, 3))
        # The leakage has the log-determinant of as much further noise, less what the comb counts of it.
        leaked = (self._efficiency - 1 - np.log(self._efficiency)) @ counts
        log_det = counts.sum() * np.log(noise_var) + smoother.by_link(self.comb.information()) + leaked
        quality, sparsity, from_noise = map(self._coefficients, on_comb[1:4])
        # Where delays mimic each other, the comb's sparsity factors would let their powers grow without end.
        exposure = (smoother.observations.amplitude**2 @ smoother.fill)[:, None] * y.shape[-1]
        most = abs2(y).mean(axis=1).sum(axis=(1, 2))[:, None] / (exposure + TINY)
        quality = np.minimum(
            quality, sparsity * most / (self._coefficients(self._power) + 1e-30 * most + TINY)
        )
        return Evidence(
            -(sequences * log_det + (misfit + smoother.by_link(penalty)) / noise_var),
            quality,
            sparsity,
            from_noise,
            misfit / noise_var**2,
            sequences * np.maximum(counts.sum() - self._freedom, counts.sum() / 4) / noise_var,
        )

    def smoothed(self, values: Array) -> Array:
        smoother, count = self._smoother, values.shape[2]
        y = np.pad(values, ((0, 0), (0, 0), (len(smoother.fill) - count, 0), (0, 0)))
        signal = self._iterate(y, np.zeros((len(smoother.owners), *y.shape[1:]), complex))[1]
        return smoother.gather(signal / self._scale)[:, :, -count:]

    def mean(self, at: Vector) -> Array:
        return self._coefficients(self.comb.mean(at))

    def variance(self, at: Vector, readout: Array | None = None) -> Array:
        if readout is None:
            return self._coefficients(self.comb.variance(at))
        return self.comb.variance(at, on_circle(readout, self._smoother.sensing)[:, 0])

    def response(
        self, at: Vector, offsets: Vector, step: int, first: Vector, scale: float
    ) -> tuple[Array, Array]:
        """See `CombPosterior.response`. It is for a single stream."""
        return self.comb.response(at, offsets, step, first, scale)

    def as_comb(self) -> tuple[Observations, Array]:
        """Observations on one comb that show the same fading, and the powers of its delays."""
        smoother, links = self._smoother, len(self._noise_var)
        own = self._on_comb.take(np.arange(links) * len(smoother.sensing.weights))
        own = replace(own, y=self._z.reshape(links, -1, *self._z.shape[2:]))
        power = self._power.reshape(links, -1, self._power.shape[1]).mean(axis=1)
        return own.at(smoother.full_symbols), power

    def _coefficients(self, values: Array) -> Array:
        """From [B S, ..., atoms] to [B, ..., N]."""
        by_stream = np.moveaxis(values.reshape(len(self._noise_var), -1, *values.shape[1:]), 1, -2)
        return on_window(by_stream, self._smoother.sensing)
