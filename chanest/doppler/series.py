"""The observations as the search for the Doppler spectrum sees them: the likelihood of any time kernel."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Self

import numpy as np
from scipy import fft
from scipy.linalg import get_lapack_funcs

from chanest.arrays import TINY, Array, Matrix, Vector, abs2, adjoint, compressed
from chanest.doppler.elements import DenseSmoother
from chanest.doppler.iterative import IterativePosterior, IterativeSmoother
from chanest.doppler.learning import Fit
from chanest.doppler.model import Comb, Observations, Patterns
from chanest.doppler.scattered import stretches
from chanest.doppler.tuning import LONG_RECORD, MAX_MODES, MIN_STRETCH, MODE_WEIGHTING, WEAKEST_CELL
from chanest.inference.kronecker import KroneckerSolve, TimeBasis, modal_basis


@dataclass(frozen=True)
class _Series:
    """y [B, L, o, any] at `times`, with a signal of `amplitude` [B, o] and noise of `noise_var` [B]."""

    y: Array
    times: Vector
    amplitude: Array
    noise_var: Vector

    @cached_property
    def snr(self) -> Vector:
        """Of one snapshot, over all its observations: [B]."""
        return abs2(self.y).sum(axis=3).mean(axis=(1, 2)) / self.noise_var

    @cached_property
    def usual_gap(self) -> float:
        return usual_gap(self.times)

    def shifted(self, shift: Vector) -> Self:
        """With each link's spectrum moved by a Doppler shift."""
        if not shift.any():
            return self
        turn = np.exp(2j * np.pi * np.outer(shift, self.times - self.times[0]))
        return replace(self, y=self.y * turn[:, None, :, None])

    def _whole_blocks(self, block: int) -> Matrix:
        """The snapshots [blocks, o'] of the slots that have the fullest pattern."""
        slots = np.split(np.arange(len(self.times)), np.flatnonzero(np.diff(self.times // block)) + 1)
        fullest = self.times[max(slots, key=len)] % block
        return np.array([slot for slot in slots if np.array_equal(self.times[slot] % block, fullest)])

    def by_block(self, block: int) -> Self:
        """With each slot as a sequence of its own."""
        slots = self._whole_blocks(block)
        y = self.y[:, :, slots].reshape(len(self.y), -1, slots.shape[1], self.y.shape[-1])
        amplitude = np.sqrt((self.amplitude[:, slots] ** 2).mean(axis=1))
        return replace(self, y=y, times=self.times[slots[0]], amplitude=amplitude)

    def _masked(self, kernels: Array) -> Array:
        if (self.amplitude == 1).all():
            return kernels
        return kernels * (self.amplitude[:, None, :, None] * self.amplitude[:, None, None])


@dataclass(frozen=True)
class ModeSeries(_Series):
    """The strongest orthonormal modes across the pilots: scalar processes of variance `gain` [B, modes]."""

    gain: Array

    def matched(self) -> Array:
        """y with each mode weighted by the root of its Wiener gain."""
        return self.y * np.sqrt(self.gain / (self.gain + self.noise_var[:, None]))[:, None, None]

    def take(self, link: int) -> "ModeSeries":
        own, heard = slice(link, link + 1), self.gain[link] > 0
        y, gain = self.y[own][..., heard], self.gain[own, heard]
        return ModeSeries(y, self.times, self.amplitude[own], self.noise_var[own], gain)

    def deviance(self, kernels: Array) -> Array:
        """Minus the log-likelihood [B, H] of the kernels [B or 1, H, o, o], without a constant."""
        links, _, snapshots, modes = self.y.shape
        time, y = TimeBasis.of(self._masked(kernels)), self._by_snapshot
        vectors = adjoint(time.vectors).reshape(len(time.vectors), -1, snapshots)
        # Real eigenvectors act on the real and the imaginary parts alike, which halves the work.
        z = vectors @ (y if np.iscomplexobj(vectors) else y.view(float))
        energy = abs2(z).reshape(links, -1, snapshots, modes, z.shape[-1] // modes).sum(axis=-1)
        variance = time.weight[..., None] * self.gain[:, None, None] + self.noise_var[:, None, None, None]
        # Each candidate may rescale each mode, so that an error in a gain favours none of them.
        by_mode = np.log(variance).sum(axis=2) + snapshots * np.log((energy / variance).sum(axis=2) + TINY)
        return (by_mode @ self._mode_weights[..., None])[..., 0]

    @cached_property
    def _by_snapshot(self) -> Array:
        """y as [B, o, modes * sequences], with no more sequences than snapshots."""
        y = compressed(self.y.transpose(0, 3, 1, 2)).transpose(0, 3, 1, 2)
        return np.ascontiguousarray(y.reshape(len(y), len(self.times), -1))

    @cached_property
    def _mode_weights(self) -> Array:
        """How much each mode counts, [B, modes].

        Weak paths may move faster than the strong ones on which the error depends. While the samples are too
        few for a spectrum that serves both, the strong ones weigh more.
        """
        _, sequences, snapshots, _ = self.y.shape
        share = self.gain * (self.gain.sum(axis=1) / ((self.gain**2).sum(axis=1) + TINY))[:, None]
        weights = np.minimum(share * (sequences * snapshots / 2) ** 2, 1.0) ** MODE_WEIGHTING
        return sequences * weights * (self.gain > 0) / (1 if np.iscomplexobj(self.y) else 2)

    def slopes(self, kernel: Matrix) -> tuple[float, Vector, Vector]:
        """For a single link: the deviance, and the quality and sparsity factors for each lag."""
        time = TimeBasis.of(self._masked(kernel[None, None])[0, 0])
        gain = self.gain[0]
        solve = KroneckerSolve(time.rotate(self.y[0]), time, gain, self.noise_var[0])
        vectors = time.vectors * self.amplitude[0, :, None]
        scores = np.concatenate(vectors @ solve.solved * np.sqrt(gain), axis=1)
        information = self.y.shape[1] * (vectors * (solve.precision @ gain)) @ adjoint(vectors)
        lags = np.subtract.outer(self.times, self.times)
        return float(solve.deviance()), _fold(scores.conj() @ scores.T, lags), _fold(information.conj(), lags)


@dataclass(frozen=True)
class PatternSeries(_Series):
    """Observations whose A changes with time. They have no common modes, so each kernel is factored."""

    sensing: Patterns
    power: Array

    def matched(self) -> Array:
        """The matched filter's output sqrt(power) A_t^H y_t, [B, L, o, N]."""
        matched = self.y.swapaxes(1, 2) @ self.sensing.matrices.conj()[self.sensing.pattern]
        return matched.swapaxes(1, 2) * np.sqrt(self.power)[:, None, None]

    def by_block(self, block: int) -> Self:
        index = self.sensing.pattern[self._whole_blocks(block)[0]]
        return replace(super().by_block(block), sensing=self.sensing._replace(pattern=index))

    def deviance(self, kernels: Array) -> Array:
        """See `ModeSeries.deviance`."""
        kernels = self._masked(kernels)
        deviance = self._of_one_slot if len(self.times) <= MIN_STRETCH else self._of_stretches
        total = np.array([deviance(link, kernels[link % len(kernels)]) for link in range(len(self.y))])
        return total / (1 if np.iscomplexobj(self.y) else 2)

    def _of_stretches(self, link: int, kernels: Array) -> Vector:
        observations = Observations(self.y, self.times, self.sensing, self.amplitude > 0)
        power, noise_var = self.power[link], float(self.noise_var[link])
        by_kernel = (stretches(observations, link, kernel, power, noise_var) for kernel in kernels)
        return np.array([sum(stretch.deviance() for stretch, _, _ in parts) for parts in by_kernel])

    def _of_one_slot(self, link: int, kernels: Array) -> Vector:
        """A few snapshots are reduced to their strongest modes."""
        z, snapshot, gram = self._modes[link]
        return _scaled_deviance(kernels, snapshot, gram, self.noise_var[link], z)

    @cached_property
    def _modes(self) -> list[tuple[Matrix, Vector, Matrix]]:
        """For each link: y in the modes [L, P], the snapshot of each mode, and their static covariance."""
        matrices, pattern = self.sensing
        found = []
        for y, power, noise_var in zip(self.y, self.power, self.noise_var, strict=True):
            weighted = matrices * np.sqrt(power)
            gain, basis = np.linalg.eigh(weighted @ adjoint(weighted))
            gain, basis = gain[:, -MAX_MODES:], adjoint(basis[..., -MAX_MODES:])
            heard = gain >= min(WEAKEST_CELL * noise_var, gain.max())
            # A pattern that comes often needs fewer modes to show the fading.
            rank = np.arange(gain.shape[1])[::-1]
            heard &= rank * np.bincount(pattern, minlength=len(gain))[:, None] < 3 * MAX_MODES
            snapshot, mode = np.nonzero(heard[pattern])
            rows = (basis @ weighted)[pattern[snapshot], mode]
            z = np.einsum("pm,lpm->lp", basis[pattern[snapshot], mode], y[:, snapshot])
            gram = rows @ adjoint(rows)
            measured = max(abs2(z).mean(axis=0).sum() - noise_var * len(rows), noise_var)
            gram *= measured / (gram.trace().real + TINY)
            found.append((z, snapshot, gram))
        return found


@dataclass(frozen=True)
class ElementSeries(_Series):
    """A few pilots on any elements. Their covariance is factored for each kernel.

    Attributes:
        y: The matched filter's output at the strongest delays, which shows the mean Doppler shift.
        pilots: [B, L, P].
        snapshot: Of each pilot, [P].
        static: The covariance of their signal if it did not fade, [B, P, P].
    """

    pilots: Array
    snapshot: Vector
    static: Array

    def matched(self) -> Array:
        return self.y

    @cached_property
    def snr(self) -> Vector:
        return abs2(self.pilots).mean(axis=1).sum(axis=1) / (len(self.times) * self.noise_var)

    def shifted(self, shift: Vector) -> Self:
        turn = np.exp(2j * np.pi * np.outer(shift, self.times[self.snapshot] - self.times[0]))
        return replace(self, pilots=self.pilots * turn[:, None])

    def by_block(self, block: int) -> Self:
        """The newest slot stands for all, since the others may have other pilots."""
        first = np.searchsorted(self.times, self.times[-1] // block * block)
        own = slice(np.searchsorted(self.snapshot, first), None)
        snapshots = self.y[:, :, first:], self.times[first:], self.amplitude[:, first:], self.noise_var
        return type(self)(
            *snapshots, self.pilots[..., own], self.snapshot[own] - first, self.static[:, own, own]
        )

    def deviance(self, kernels: Array) -> Array:
        """See `ModeSeries.deviance`."""
        kernels = self._masked(kernels)
        return np.array(
            [
                _scaled_deviance(kernels[link % len(kernels)], self.snapshot, *parts)
                for link, parts in enumerate(zip(self.static, self.noise_var, self.pilots, strict=True))
            ]
        )


Series = ModeSeries | PatternSeries | ElementSeries


def _scaled_deviance(kernels: Array, snapshot: Vector, static: Matrix, noise_var: float, z: Matrix) -> Vector:
    """Of z [L, P] under each kernel. Too low a power would pass for fast fading, so the scale is free."""
    factor, solve = get_lapack_funcs(("potrf", "trtrs"), [kernels, static, z])
    pairs, deviances = snapshot[:, None] * kernels.shape[-1] + snapshot, []
    for kernel in kernels:
        covariance = kernel.take(pairs) * static
        covariance.flat[:: len(static) + 1] += noise_var
        # LAPACK works in place on the transpose, which is the conjugate.
        root = factor(covariance.T, lower=True, clean=False, overwrite_a=True)[0]
        energy = abs2(solve(root, adjoint(z), lower=True)[0]).sum()
        deviances.append(2 * len(z) * np.log(root.diagonal().real).sum() + z.size * np.log(energy + TINY))
    return np.array(deviances)


def series_of(fit: Fit) -> Series:
    """Reduce the observations to what tells about the fading, under the fit's powers."""
    power, _, noise_var = fit.statistics
    if isinstance(fit.smoother, DenseSmoother):
        return _element_series(fit.smoother, power, noise_var)
    observations = fit.observations
    if isinstance(fit.smoother, IterativeSmoother):
        if len(fit.smoother.full_symbols) == 1 < len(observations.times):
            return _element_series(fit.smoother.on_a_stretch(), power, noise_var)
        assert isinstance(fit.posterior, IterativePosterior)
        observations, power = fit.posterior.as_comb()
    observations = observations.at(np.flatnonzero(observations.received.any(axis=0)))
    if isinstance(observations.sensing, Patterns):
        observations = _main_pattern(observations, observations.sensing)
    y, sensing, amplitude = observations.y, observations.sensing, observations.amplitude
    if isinstance(sensing, Patterns):
        active = power.any(axis=0)
        narrowed = sensing._replace(matrices=sensing.matrices[..., active])
        return PatternSeries(y, observations.times, amplitude, noise_var, narrowed, power[:, active])
    if isinstance(sensing, Comb):
        y, gain = _comb_modes(y, sensing, power)
    else:
        assert isinstance(sensing, np.ndarray)
        modes = modal_basis(sensing, power)
        y, gain = y @ modes.basis.conj()[:, None], modes.gain
    exposure = (amplitude**2).sum(axis=1, keepdims=True)
    heard = gain * exposure > noise_var[:, None]
    strongest = np.argsort(-gain, axis=1)[:, : np.clip(heard.sum(axis=1).max(), 1, MAX_MODES)]
    y = np.take_along_axis(y, strongest[:, None, None], -1)
    # Powers that were fitted under another spectrum would favour it, so each mode gets its measured gain.
    excess = (abs2(y).mean(axis=1) - noise_var[:, None, None]) * observations.received[..., None]
    gain = np.maximum(excess.sum(axis=1), 0.0) / (exposure + TINY) * np.take_along_axis(heard, strongest, -1)
    # A link has no use for the modes that only others in the batch hear.
    y = y * (gain > 0)[:, None, None]
    return ModeSeries(y, observations.times, amplitude, noise_var, gain)


def _main_pattern(observations: Observations, sensing: Patterns) -> Observations:
    """A long record's snapshots under one A, if those hold most of it. They are far cheaper to search."""
    counts = sensing.matrices.any(axis=2).sum(axis=1) * np.bincount(
        sensing.pattern, minlength=len(sensing.matrices)
    )
    own = np.flatnonzero(sensing.pattern == counts.argmax())
    if (
        counts.max() < 0.55 * counts.sum()
        or len(own) < LONG_RECORD / 2
        or len(sensing.pattern) <= MIN_STRETCH
    ):
        return observations
    return replace(observations.at(own), sensing=sensing.matrices[counts.argmax()])


def _element_series(smoother: DenseSmoother, power: Array, noise_var: Vector) -> ElementSeries:
    observations, static = smoother.observations, smoother.static_covariance(power)
    strongest = np.argsort(-power, axis=1)[:, None, None, :MAX_MODES]
    matched = np.take_along_axis(
        smoother.matched(observations.y) * np.sqrt(power)[:, None, None], strongest, -1
    )
    noise = noise_var * len(smoother.snapshot)
    measured = np.maximum(abs2(smoother.pilots).mean(axis=1).sum(axis=1) - noise, noise_var)
    modelled = (static.diagonal(0, 1, 2).real * observations.amplitude[:, smoother.snapshot] ** 2).sum(axis=1)
    static *= (measured / (modelled + TINY) * (modelled > 0))[:, None, None]
    series = matched, observations.times, observations.amplitude, noise_var
    return ElementSeries(*series, smoother.pilots, smoother.snapshot, static)


def _comb_modes(y: Array, comb: Comb, power: Array) -> tuple[Array, Array]:
    """The tapered DFT of y, which nearly makes a Toeplitz covariance diagonal, and that diagonal [B, m]."""
    pilots = comb.pilots
    window = taper(pilots)
    by_lag = fft.fft(power)[:, :pilots] * fft.ifft(abs2(fft.fft(window, 2 * pilots)))[:pilots].real
    gain = 2 * fft.ifft(by_lag, norm="forward").real - by_lag[:, :1].real
    # A bin that holds only the leakage of a strong path would count that path again.
    own = pilots * np.add.reduceat(power, np.arange(pilots) * comb.atoms // pilots, axis=1)
    gain *= own + np.roll(own, 1, axis=1) > gain / 4
    return fft.ifft(y * window, norm="forward"), gain


def usual_gap(times: Vector) -> float:
    """The steps between snapshots: a quantile that neither adjacent pilots nor bursts of losses set."""
    gaps = np.sort(np.diff(times))
    return float(gaps[ceil(0.7 * (len(gaps) - 1))])


def taper(pilots: int, offset: float | Array = 0.0) -> Array:
    """A sine window of unit energy, for pilots that lie `offset` of their spacing later."""
    return np.sin(np.pi * (np.arange(1, pilots + 1) + offset) / (pilots + 1)) * np.sqrt(2 / (pilots + 1))


def _fold(matrix: Matrix, lags: Matrix) -> Vector:
    """The s with Re(sum(r * s)) = sum(at_lags(r, lags) * matrix), for a Hermitian matrix and any r."""
    folded, index = np.where(lags < 0, matrix.conj(), matrix).ravel(), np.abs(lags).ravel()
    return np.bincount(index, folded.real) + 1j * np.bincount(index, folded.imag)
