"""Predict a downlink channel path by path. docs/methods/prediction.md explains the method."""

from collections import deque
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, adjoint
from chanest.doppler.tuning import MAX_WINDOW, MIN_LINES
from chanest.errors import InputError

if TYPE_CHECKING:
    from chanest.doppler.path_filter import PathFilter

# The spectra are lines, whose sum repeats after MIN_LINES periods or more.
MAX_PERIODS = MIN_LINES // 2
# The memory is halved down to so many measurements.
SHORTEST_MEMORY = 3


class CsiPredictor:
    """Predicts the channel with a Doppler spectrum for each beam and delay.

    Args:
        ports: (N1, N2), for 2 N1 N2 ports in 3GPP's order: polarisation slowest, then N1, then N2.
        memory: The most measurements that it learns from and filters. It also tries half as many, and so on,
            and trusts each length as far as it predicted the latest measurement.

    >>> import numpy as np
    >>> from chanest.feedback import CsiPredictor
    >>> predictor = CsiPredictor(ports=(2, 1))
    >>> for period in range(8):
    ...     predictor.step(np.full((6, 1, 4), np.exp(0.5j * period)), noise_var=0.0)
    >>> float(np.angle(predictor.predict(1) * np.exp(-3.5j)).mean().round(2))
    0.5
    """

    def __init__(self, ports: tuple[int, int], *, memory: int = 24) -> None:
        if not isinstance(ports, tuple | list | np.ndarray) or np.shape(ports) != (2,):
            raise InputError(f"ports must be (N1, N2), such as (8, 2) for 32 ports, got {ports!r}.")
        self._panel = checks.integer("N1", ports[0], 1), checks.integer("N2", ports[1], 1)
        self._memories = [checks.integer("memory", memory, 2, MAX_WINDOW)]
        while self._memories[-1] // 2 >= SHORTEST_MEMORY:
            self._memories.append(self._memories[-1] // 2)
        # One measurement more lets each memory be tried on the latest one.
        self._paths: deque[Array] = deque(maxlen=memory + 1)
        self._noise_vars: deque[float] = deque(maxlen=memory + 1)
        self._shape: tuple[int, ...] = ()
        self._filters: list[PathFilter] = []
        self._earlier: list[PathFilter] = []
        self._weights: Vector | None = None

    def step(self, h: ArrayLike, noise_var: float) -> None:
        """Take the measurement of the next CSI-RS period.

        Args:
            h: [resource blocks, receive antennas, ports], with evenly spaced resource blocks.
            noise_var: The error variance of each entry, or 0 for a true channel.
        """
        channel, noise_var = self._checked(h), checks.number("noise_var", noise_var, 0)
        # The receive antennas and the polarisations see the same paths, and are their sequences.
        by_axis = channel.reshape(len(channel), -1, *self._panel).transpose(0, 2, 3, 1)
        paths = np.fft.fftn(by_axis, self._grid(len(channel)), (0, 1, 2)) / np.sqrt(by_axis[..., 0].size)
        self._paths.append(paths.reshape(-1, paths.shape[-1]))
        self._noise_vars.append(noise_var)
        self._shape, self._earlier, self._filters, self._weights = channel.shape, self._filters, [], None

    def predict(self, periods: float) -> Array:
        """The channel so many periods after the latest measurement, in the shape of `h`.

        Args:
            periods: From 0, which gives the latest channel with less noise, to 24. It may be a fraction.
        """
        ahead = checks.number("periods", periods, 0, MAX_PERIODS)
        if not self._paths:
            raise InputError("predict needs at least one call of step before it.")
        self._filters = self._filters or self._learn(len(self._paths))
        if self._weights is None:
            self._weights = self._weigh()
        blocks, (n1, n2) = self._shape[0], self._panel
        paths = np.tensordot(self._weights, _candidates(self._filters, ahead), axes=1).reshape(
            *self._grid(blocks), -1
        )
        by_axis = np.fft.ifftn(paths, axes=(0, 1, 2))[:, :n1] * np.sqrt(blocks * n1 * n2)
        return by_axis.transpose(0, 3, 1, 2).reshape(self._shape)

    def _learn(self, count: int) -> list["PathFilter"]:
        """A filter for each memory, from the first so many of the measurements that are kept."""
        # The engine needs SciPy, which the codebooks do without.
        from chanest.doppler.path_filter import PathFilter

        kept = slice(max(count - self._memories[0], 0), count)
        series = np.stack(list(self._paths)[kept], axis=-1)
        # Another estimator may have removed noise already, and too high a variance would drop weak paths.
        noise_var = min(float(np.mean(list(self._noise_vars)[kept])), _most_noise(series))
        lengths = [min(memory, series.shape[-1]) for memory in self._memories]
        filters = {n: PathFilter(series[..., -n:], np.arange(1 - n, 1), noise_var) for n in set(lengths)}
        return [filters[length] for length in lengths]

    def _weigh(self) -> Vector:
        """The mixture of the candidates that would have predicted the latest measurement best."""
        longest = np.eye(len(self._memories) + 1)[0]
        if len(self._paths) <= 2:  # From one measurement, all of them hold it.
            return longest
        misses = _candidates(self._earlier or self._learn(len(self._paths) - 1), 1.0) - self._paths[-1]
        misses = misses.reshape(len(misses), -1)
        errors = (misses.conj() @ misses.T).real
        best = _best_mixture(errors)
        # Each weight gains one entry's error by chance, so the longest memory yields only to a larger gain.
        gain, chance = errors[0, 0] - best @ errors @ best, len(best) * errors[0, 0] / np.prod(self._shape)
        return best + (longest - best) * (chance / gain if gain > chance else 1.0)

    def _grid(self, blocks: int) -> tuple[int, int, int]:
        """The delays and beams. Twice as many beams along N1 leave each path nearer to one of them."""
        return blocks, 2 * self._panel[0], self._panel[1]

    def _checked(self, h: ArrayLike) -> Array:
        channel, ports = checks.finite_array("h", h).astype(complex), 2 * self._panel[0] * self._panel[1]
        if channel.ndim != 3 or channel.shape[-1] != ports or channel.size == 0:
            raise InputError(
                f"h must be [resource blocks, receive antennas, {ports} ports], "
                f"got shape {list(channel.shape)}."
            )
        if self._paths and channel.shape != self._shape:
            raise InputError(f"h has shape {list(channel.shape)}, but had {list(self._shape)}.")
        return channel


def _candidates(filters: list["PathFilter"], ahead: float) -> Array:
    """Each memory's prediction of the paths, and last the latest measurement with less noise."""
    return np.array([*(one.mean(ahead) for one in filters), filters[0].mean(0.0)])


def _best_mixture(errors: Matrix) -> Vector:
    """The weights w >= 0 with a sum of 1 that minimise w^T errors w."""
    from scipy.optimize import nnls

    # A little loading shares the weight evenly among candidates that are alike.
    loaded = errors / (errors.trace() or 1.0) + 1e-9 * np.eye(len(errors))
    root = np.linalg.cholesky(loaded)
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(errors))))[0]
    return weights / weights.sum()


def _most_noise(series: Array) -> float:
    """The most white noise that series [..., o] can hold, from the least eigenvalue of their covariance."""
    rows = series.reshape(-1, series.shape[-1])
    # The finer beams repeat each sample twice. By Marchenko and Pastur's law, the least eigenvalue of
    # noise alone lies this far below its variance.
    bias = max(1 - np.sqrt(rows.shape[1] / (len(rows) / 2)), 0.0) ** 2
    least = max(np.linalg.eigvalsh(adjoint(rows) @ rows / len(rows))[0], 0.0)
    return float(least / bias) if bias else np.inf
