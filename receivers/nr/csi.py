"""From the despread CSI-RS to the channel at the centre of each resource block."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from chanest.arrays import Array, Matrix
from chanest.receivers.ofdm.grid_estimator import GridEstimator
from chanest.receivers.ofdm.layout import GridLayout

BLOCK = 12  # subcarriers in a resource block
CENTRE = (BLOCK - 1) / 2
PREFIX_SHARE = 144 / 2048  # of a symbol


class LeastSquaresCsi:
    """Moves each port's measurements to the centres of the resource blocks, along a cubic spline.

    Args:
        centres: The subcarriers at which each port is measured, [ports, measured blocks].
        prbs: All resource blocks.
    """

    def __init__(self, centres: Matrix, prbs: int) -> None:
        self._centres, self._wanted = centres, BLOCK * np.arange(prbs) + CENTRE
        # A spline that ran on beyond the outermost measurements would magnify their noise.
        reach = np.clip(self._wanted, centres[:, :1] - BLOCK / 4, centres[:, -1:] + BLOCK / 4)
        identity = np.eye(centres.shape[1])
        self._weights = np.array(
            [CubicSpline(own, identity)(to) for own, to in zip(centres, reach, strict=True)]
        )

    def __call__(self, y: Array, noise_var: float) -> Array:
        """From [antennas, ports, measured blocks] to [resource blocks, antennas, ports]."""
        # The spline follows the channel better once its mean delay is taken out.
        slope = np.angle(np.vdot(y[..., :-1], y[..., 1:])) / np.diff(self._centres[0, :2])
        level = (y * np.exp(-1j * slope * self._centres)).transpose(1, 2, 0)
        return (self._weights @ level).transpose(1, 2, 0) * np.exp(1j * slope * self._wanted)[:, None, None]


@dataclass(frozen=True)
class _Occasions(GridLayout):
    """A grid whose slots are single symbols, `period` seconds apart."""

    period: float

    @property
    def symbol_rate(self) -> float:
        return 1 / self.period


class TrackedCsi:
    """Any tracker over delays, which follows one user from each CSI-RS to the next.

    All antennas and ports share their delays and powers, where the tracker can do that.

    Args:
        centres: The subcarriers at which each port is measured, [ports, measured blocks].
        prbs: All resource blocks.
        spacing: Of the subcarriers, in Hz.
        period: Of the CSI-RS, in seconds.
        options: For `GridEstimator`, with the `tracker`.
    """

    def __init__(self, centres: Matrix, prbs: int, spacing: float, period: float, **options: Any) -> None:
        # All ports are laid on one comb, and each is then read off at its own offset from that.
        middle, size = BLOCK // 2, BLOCK * prbs
        self._comb = (centres[0] // BLOCK * BLOCK).astype(int) + middle
        offsets = np.round(CENTRE - centres[:, :1] % BLOCK).astype(int)
        self._wanted = BLOCK * np.arange(prbs) + middle + offsets
        pilots = np.zeros((1, 1, 1, size), complex)
        pilots[..., self._comb] = 1
        layout = _Occasions(size, spacing, round(PREFIX_SHARE * size), np.arange(size), pilots, period)
        self._size, self._estimator = size, GridEstimator(layout, **{"stateful": True, **options})

    def __call__(self, y: Array, noise_var: float) -> Array:
        """From [antennas, ports, measured blocks] to [resource blocks, antennas, ports]."""
        antennas, ports, _ = y.shape
        grid = np.zeros((1, 1, antennas * ports, 1, self._size), np.complex64)
        grid[0, 0, :, 0][:, self._comb] = y.reshape(antennas * ports, -1)
        h_hat = self._estimator(grid, np.array(noise_var))[0].reshape(antennas, ports, -1)
        return np.take_along_axis(h_hat, self._wanted[None], axis=-1).transpose(2, 0, 1)
