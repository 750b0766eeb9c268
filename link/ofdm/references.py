"""The reference receivers that are told the channel's true statistics."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from chanest import checks
from chanest.arrays import Array, abs2
from chanest.errors import InputError
from chanest.receivers.ofdm.genie import TrueStatistics, wiener
from chanest.receivers.ofdm.grid_estimator import MAX_MEMORY
from chanest.receivers.ofdm.layout import GridLayout
from chanest.receivers.ofdm.lmmse import LEAST_ERROR, separable_lmmse


@dataclass
class Genie:
    """The 2-D Wiener filter.

    Args:
        memory: The slots whose pilots it uses, the present one included.
    """

    layout: GridLayout
    memory: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        checks.integer("memory", self.memory, 1, MAX_MEMORY)

    def __call__(self, truth: TrueStatistics, y: Array, no: float) -> tuple[Array, Array]:
        """The last slot of y [slots, antennas, symbols, fft_size], as [antennas, users, symbols, K]."""
        recent, symbols = y[-self.memory :, ..., self.layout.used], self.layout.num_symbols
        joined = replace(self.layout, pilots=np.tile(self.layout.pilots, (len(recent), 1)))
        at = (len(recent) - 1) * symbols + np.arange(symbols)
        return wiener(joined, truth, np.concatenate(recent, axis=1), no, at)


@dataclass
class Lmmse:
    """Sionna's LMMSE estimator, for each user with that user's own covariances.

    Args:
        least_squares: From y and `no` to `h_hat` and `err_var`. It separates the ports of a CDM group.
        memory: The slots whose pilots it uses, the present one included.
        order: Of the steps across frequency, time and, if it has an "s", the antennas.
    """

    layout: GridLayout
    least_squares: Callable[[Array, float], tuple[Array, Array]]
    memory: int = field(default=1, kw_only=True)
    order: str = field(default="f-t", kw_only=True)

    def __post_init__(self) -> None:
        checks.integer("memory", self.memory, 1, MAX_MEMORY)
        if sorted(str(self.order).split("-")) not in (["f", "t"], ["f", "s", "t"]):
            raise InputError(
                "order must name the steps f (frequency), t (time) and optionally s (space) once each, "
                f'as in "f-t" or "t-f-s"; got {self.order!r}.'
            )

    def __call__(self, truth: TrueStatistics, y: Array, no: float) -> tuple[Array, Array]:
        """The last slot of y [slots, antennas, symbols, fft_size], as [antennas, users, symbols, K]."""
        recent, symbols = y[-self.memory :], self.layout.num_symbols
        # [users, antennas, the symbols of all slots, K]
        measured = np.concatenate(self.least_squares(recent, no)[0], axis=2).swapaxes(0, 1)
        results = []
        for user, own in enumerate(measured):
            energy = np.tile(abs2(self.layout.stream_pilots[user]), (len(recent), 1))
            # Earlier slots add their pilot symbols alone, which spares most of the work.
            times = np.flatnonzero(energy.any(axis=1) | (np.arange(len(energy)) >= len(energy) - symbols))
            power = abs2(truth.paths[user]).sum(axis=1).mean()
            covariances = {
                "s": power * truth.spatial_covariance(user, len(own)),
                "t": power * truth.time_covariance(times, user),
                "f": truth.frequency_covariance(user),
            }
            steps = {axis: covariances[axis] for axis in self.order.split("-")}
            estimate = separable_lmmse(own[:, times], energy[times] / max(no, LEAST_ERROR * power), steps)
            results.append([part[:, -symbols:] for part in estimate])
        h_hat, err_var = (np.stack(parts, axis=1) for parts in zip(*results, strict=True))
        return h_hat, err_var
