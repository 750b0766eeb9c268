"""`doppler-sbl` on the pilots of one stream."""

import numpy as np

from chanest.arrays import Array, Vector, adjoint
from chanest.receivers.beams import beam_basis, beam_statistics, signal_subspace
from chanest.receivers.slots import SlotFit, SlotMemory
from chanest.receivers.sounding import BandEstimate, Paths, Sounding
from chanest.trackers.doppler.model import Observations, Statistics
from chanest.trackers.doppler.separable import SeparableObservations

LEARNING_COST = 1.0


class DopplerBand:
    """One link's estimator. Its antennas share their statistics, and each call is the next slot."""

    def __init__(self, sounding: Sounding, array_shape: tuple[int, ...] | None, memory: int) -> None:
        self._shared, self._sounding, self._array_shape = sounding, sounding.alone, array_shape
        self._separator = SlotMemory(sounding, memory) if len(sounding.pilots.values) > 1 else None
        self._memory = SlotMemory(sounding.alone, memory)
        self._fit: SlotFit | None = None

    def __call__(self, y: Array, noise_var: Vector) -> BandEstimate:
        pilots, self._noise_var = self._sounding.pilots.measure(y), noise_var
        if pilots.any() and self._separator:
            pilots = pilots - self._others(self._separator.update(pilots, noise_var.mean()))
        self._fit = self._memory.update(pilots, noise_var.mean()) if pilots.any() else None
        return self.predict(0)

    def predict(self, slots: int) -> BandEstimate:
        """The slot that lies `slots` after the newest."""
        fit, sounding = self._fit, self._sounding
        shape = (len(self._noise_var), sounding.layout.num_symbols, len(sounding.served))
        if fit is None or not fit.statistics.power.any():
            return BandEstimate(
                np.zeros(shape, complex), np.zeros(shape), Paths(np.zeros(0), np.zeros((shape[1], 0)))
            )
        at, active = fit.symbols + slots * shape[1], np.flatnonzero(fit.statistics.power)
        if np.ptp(self._noise_var) > 0:
            gains, var = self._per_antenna(fit, at)
        elif self._array_shape and isinstance(fit.recent, SeparableObservations):
            gains, var = self._per_beam(fit, at, self._array_shape)
        else:
            gains, var = self._solve(fit.recent, fit.statistics, at, sounding.readout)
            gains = gains[..., active]
        response = (gains.reshape(-1, len(active)) @ sounding.readout[:, active].T).reshape(shape)
        return BandEstimate(response, np.broadcast_to(var, shape), Paths(sounding.delays[active], gains[0]))

    def _solve(
        self, observations: Observations, statistics: Statistics, at: Vector, readout: Array
    ) -> tuple[Array, Array]:
        posterior = observations.posterior(statistics, at)
        return posterior.mean, posterior.readout_var(readout)

    def _others(self, fit: SlotFit) -> Array:
        """What the streams that share the pilots add to them, [antennas, o, m]."""
        own, sensing = len(self._shared.delays), self._shared.sensing
        gains = fit.recent.posterior(fit.statistics, fit.symbols[self._shared.pilots.times]).mean
        return (sensing[..., own:] @ gains[..., own:, None])[..., 0]

    def _per_antenna(self, fit: SlotFit, at: Vector) -> tuple[Array, Array]:
        """The statistics are shared but the noise is not."""
        parts = []
        for y, share in zip(fit.recent.y, self._noise_var / self._noise_var.mean(), strict=True):
            statistics = fit.statistics._replace(noise_var=fit.statistics.noise_var * max(share, 1e-3))
            parts.append(
                self._solve(
                    fit.recent.with_data(y[None], fit.recent.times), statistics, at, self._sounding.readout
                )
            )
        gains, var = zip(*parts, strict=True)
        return np.concatenate(gains)[..., fit.statistics.power > 0], np.array(var)

    def _per_beam(self, fit: SlotFit, at: Vector, array_shape: tuple[int, ...]) -> tuple[Array, Array]:
        pooled, recent, sounding = fit.pooled, fit.recent, self._sounding
        antennas, active = len(recent.y), np.flatnonzero(fit.statistics.power)
        subspace = signal_subspace(pooled, fit.statistics).conj()
        sensing, power = subspace.T @ sounding.sensing[:, active], fit.statistics.power[active]
        past = (pooled.y @ subspace).reshape(-1, antennas, len(pooled.times), len(sensing)).swapaxes(0, 1)
        shared = fit.pooled_statistics._replace(power=power)
        smoothed = SeparableObservations(past.reshape(-1, *past.shape[2:]), sensing, pooled.times)
        basis = beam_basis(smoothed.posterior(shared, pooled.times).mean, array_shape)
        past, now = (np.tensordot(adjoint(basis), y, 1) for y in (past, recent.y @ subspace))
        parts = []
        for history, y in zip(past, now, strict=True):
            beam = SeparableObservations(history, sensing, pooled.times)
            refined = beam_statistics(beam, shared, sounding.delays[active] / sounding.cell)
            statistics = fit.statistics._replace(power=refined.power)
            parts.append(
                self._solve(
                    beam.with_data(y[None], recent.times), statistics, at, sounding.readout[:, active]
                )
            )
        gains, var = zip(*parts, strict=True)
        return np.tensordot(basis, np.concatenate(gains), 1), np.tensordot(
            np.abs(basis) ** 2, np.array(var), 1
        )
