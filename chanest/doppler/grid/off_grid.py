"""Move a few paths off the grid, and learn the pulse that shapes them.

A long block pins each delay down to a tiny share of a tap. A grid must then spend several columns
on one path, and each costs noise. Here paths are added one at a time, and their delays, powers and the
pulse's roll-off follow the likelihood by Fisher scoring.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Matrix, Vector, abs2, adjoint
from chanest.dictionaries import pulse_dictionary
from chanest.doppler.engine import Engine
from chanest.doppler.grid.response import Channel
from chanest.doppler.grid.window import Settings, Window
from chanest.doppler.learning import Fit
from chanest.doppler.model import Statistics, observed_kernel
from chanest.doppler.tuning import (
    MAX_MODES,
    MAX_PATH_PILOTS,
    MAX_PATHS,
    MIN_STRETCH,
    NEGLIGIBLE,
    PARAMETER_COST,
    ROLLOFF_LEEWAY,
    ROLLOFF_STARTS,
    SEARCH_PASSES,
)
from chanest.inference.kronecker import TimeBasis


class Pilots(NamedTuple):
    """The pilots' frequencies in cycles per sample, and their amplitudes: both [m]."""

    frequencies: Vector
    weights: Vector


class Paths(NamedTuple):
    """Delays in samples, the logarithms of their powers, and the roll-off of their raised-cosine pulse."""

    delays: Vector
    log_powers: Vector
    rolloff: float

    def without(self, path: int) -> "Paths":
        return Paths(np.delete(self.delays, path), np.delete(self.log_powers, path), self.rolloff)


def off_grid_channels(channel: Channel, window: Window, settings: Settings) -> Iterator[tuple[int, Channel]]:
    """The links that a few paths explain. It takes a long slot of one narrow pattern and one stream."""
    model = channel.dictionary.model
    is_long = min(len(model.symbols), len(window.times)) > MIN_STRETCH
    if not is_long or model.weights.shape[:2] != (1, 1) or len(model.tones) > MAX_PATH_PILOTS:
        return
    if not np.array_equal(window.tones, model.tones) or not window.is_uniform:
        return
    pilots = Pilots(model.tones / model.fft_size, window.weights[0, 0].real)
    for link in range(len(window.y)):
        own = channel.take(np.array([link]))
        observations, (power, fading, noise_var) = own.fit.observations, own.fit.statistics
        grid = Paths(own.delays[0], np.log(power[0] / own.amplitude**2 + TINY), 0.0)
        kernel = observed_kernel(observations, fading)[0]
        if paths := find_paths(window.y[link], kernel, noise_var[0], pilots, grid, model.cell):
            atoms = pulse_dictionary(model.subcarriers / model.fft_size, paths.delays, paths.rolloff)
            sensing = model.amplitude * model.sensing(atoms)[0]
            statistics = Statistics(np.exp(paths.log_powers)[None], fading, noise_var)
            fit = Fit.of(replace(observations, y=window.y[[link]], sensing=sensing), statistics)
            fit = fit.with_fading(Engine(settings.parts, settings.doppler).fading(fit))
            yield link, Channel(fit, own.dictionary, paths.delays[None], own.crowded, atoms)


def find_paths(
    y: Array, kernel: Matrix, noise_var: float, pilots: Pilots, grid: Paths, cell: float
) -> Paths | None:
    """A few paths, if they explain the pilots y [L, o, m] as well as the whole grid does.

    Args:
        kernel: R on the snapshots.
        grid: Every candidate delay, with its power.
        cell: The delay resolution, in samples.
    """
    time = TimeBasis.of(kernel)
    energy = np.exp(grid.log_powers).sum() * abs2(pilots.weights).sum()
    heard = time.weight * energy > 10 * NEGLIGIBLE * noise_var
    heard[:-MAX_MODES] = False
    if not heard.any():
        return None
    z = time.rotate(y)[:, heard].transpose(1, 2, 0)
    search = _Search(pilots, grid.delays, cell, z, time.weight[heard], noise_var)
    fits = [search.greedy(0.0)]
    for start in ROLLOFF_STARTS:
        fits.append(search.greedy(start))
        paths = max(fits, key=lambda fit: fit[0])[1]
        # A wrong pulse shows as a roll-off far from its start, or as paths that make up for it.
        rolloff = fits[-1][1].rolloff
        settled = rolloff < 0.1 or abs(rolloff - start) < ROLLOFF_LEEWAY
        if settled and len(paths.delays) < search.most_paths - 1:
            break
    if not len(paths.delays):
        return None
    # The grid has more freedom to fit the noise, so it must win by a margin.
    if search.log_likelihood(paths) < search.log_likelihood(grid) - 4 * PARAMETER_COST:
        return None
    order = np.argsort(paths.delays)
    return Paths(paths.delays[order], paths.log_powers[order], paths.rolloff)


@dataclass
class _Search:
    """The search on J time modes z [J, m, L], each with the covariance weight[j] A G A^H + noise I."""

    pilots: Pilots
    grid: Vector
    cell: float
    z: Array
    weight: Vector
    noise_var: float

    @property
    def most_paths(self) -> int:
        return min(MAX_PATHS, self.z.shape[1] // 2)

    def atoms(self, delays: Vector, rolloff: float) -> Matrix:
        return self.pilots.weights[:, None] * pulse_dictionary(self.pilots.frequencies, delays, rolloff)

    def log_likelihood(self, paths: Paths) -> float:
        basis, variance = self._modes(paths)
        energy = abs2(adjoint(basis) @ self.z).sum(axis=-1)
        return -float((self.z.shape[-1] * np.log(variance) + energy / variance).sum())

    def greedy(self, rolloff: float) -> tuple[float, Paths]:
        """Add paths while each gains more than a search over the window would by chance."""
        cost = np.log(np.ptp(self.grid) / self.cell + 1) + PARAMETER_COST
        best = Paths(np.zeros(0), np.zeros(0), rolloff)
        value = self.log_likelihood(best)
        rolloffs = max(rolloff - ROLLOFF_LEEWAY, 0.0), rolloff + ROLLOFF_LEEWAY
        while len(best.delays) < self.most_paths:
            gained, paths = self._scored(self._with_one_more(best), rolloffs)
            if gained < value + cost:
                break
            value, best = gained, paths
        if rolloff and len(best.delays):
            # Paths that only made up for a wrong roll-off can go once it is free.
            value, best = self._scored(best)
            while len(best.delays) > 1:
                fewer = (best.without(path) for path in range(len(best.delays)))
                kept, paths = self._scored(max(fewer, key=self.log_likelihood))
                if kept < value - cost:
                    break
                value, best = kept, paths
        return value - cost * len(best.delays) - 2 * PARAMETER_COST * bool(rolloff), best

    def _modes(self, paths: Paths) -> tuple[Matrix, Matrix]:
        weighted = self.atoms(paths.delays, paths.rolloff) * np.exp(paths.log_powers / 2)
        gain, basis = np.linalg.eigh(weighted @ adjoint(weighted))
        return basis, np.outer(self.weight, np.maximum(gain, 0.0)) + self.noise_var

    def _whitened(self, paths: Paths, columns: Matrix) -> tuple[Array, Array]:
        """sqrt(weight) C^-1/2 columns [J, m, n], and its products with C^-1/2 z [J, n, L]."""
        basis, variance = self._modes(paths)
        scale = 1 / np.sqrt(variance)[..., None]
        whitened = np.sqrt(self.weight)[:, None, None] * scale * (adjoint(basis) @ columns)
        return whitened, adjoint(whitened) @ (scale * (adjoint(basis) @ self.z))

    def _with_one_more(self, paths: Paths) -> Paths:
        """Add the candidate delay that raises the likelihood most."""
        whitened, matched = self._whitened(paths, self.atoms(self.grid, paths.rolloff))
        per_mode, sequences = abs2(whitened).sum(axis=1), self.z.shape[-1]
        expected = sequences * per_mode.sum(axis=0)
        samples = expected**2 / (sequences * (per_mode**2).sum(axis=0))
        excess = abs2(matched).sum(axis=(0, 2)) / expected
        best = np.argmax(samples * (excess - 1 - np.log(np.maximum(excess, 1.0))))
        power = max(excess[best] - 1, 1e-3) * samples[best] / expected[best]
        return Paths(
            np.append(paths.delays, self.grid[best]),
            np.append(paths.log_powers, np.log(power)),
            paths.rolloff,
        )

    def _scored(self, paths: Paths, rolloffs: tuple[float, float] = (0.0, 1.0)) -> tuple[float, Paths]:
        """Climb to the nearest maximum within bounds on the roll-off. Returns its log-likelihood too."""
        value = self.log_likelihood(paths)
        for _ in range(SEARCH_PASSES):
            step = self._scoring_step(paths)
            # A backtracking line search.
            for length in (1.0, 0.3, 0.1, 0.01):
                moved = self._moved(paths, step, length, rolloffs)
                gained = self.log_likelihood(moved) - value
                if gained > 0:
                    paths, value = moved, value + gained
                    break
            if gained < 0.05:
                break
        return value, paths

    def _moved(self, paths: Paths, step: Vector, length: float, rolloffs: tuple[float, float]) -> Paths:
        """Take a share of a scoring step, clipped to where the quadratic model can be trusted."""
        count = len(paths.delays)
        delays = paths.delays + length * np.clip(step[:count], -self.cell / 3, self.cell / 3)
        log_powers = paths.log_powers + length * np.log(np.clip(1 + step[count:-1], 0.05, 20))
        rolloff = np.clip(paths.rolloff + length * np.clip(step[-1], -0.1, 0.1), *rolloffs)
        return Paths(np.clip(delays, self.grid.min(), self.grid.max()), log_powers, float(rolloff))

    def _scoring_step(self, paths: Paths) -> Vector:
        """The Fisher scoring step in the delays, the relative powers and the roll-off.

        The derivative of A G A^H in each of them has the form u v^H + v u^H.
        """
        delays, _, rolloff = paths
        count = len(delays)
        h = 1e-6  # The step of the finite differences.
        atoms = self.atoms(delays, rolloff)
        by_delay = (self.atoms(delays + h, rolloff) - atoms) / h
        by_rolloff = (atoms - self.atoms(delays, max(rolloff - h, 0.0))) / h
        changes = np.hstack([by_delay, atoms / 2, by_rolloff]) * np.tile(np.exp(paths.log_powers), 3)
        whitened, matched = self._whitened(paths, np.hstack([changes, np.tile(atoms, 3)]))
        gram = adjoint(whitened) @ whitened
        sequences = self.z.shape[-1]
        u, v = slice(3 * count), slice(3 * count, None)
        observed = (matched[:, u].conj() * matched[:, v]).sum(axis=(0, 2))
        slope = observed - sequences * np.einsum("jkk->k", gram[:, v, u])
        by_mode = gram[:, v, u] * gram[:, u, v].conj() + gram[:, v, v] * gram[:, u, u].conj()
        fisher = sequences * by_mode.sum(axis=0)
        # All paths share one roll-off.
        tie = np.eye(2 * count + 1)[np.minimum(np.arange(3 * count), 2 * count)]
        information = tie.T @ fisher.real @ tie
        # A little damping keeps the step finite where two paths coincide.
        damping = np.diag(1e-6 * information.diagonal() + 1e-2)
        return np.linalg.solve(information + damping, tie.T @ slope.real)
