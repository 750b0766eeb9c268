"""The channel from a panel's ports to a user's antennas, at any time and frequency."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector


class DownlinkChannel(ABC):
    """h(t, f) = sum over n of basis(f)[n] gains(t)[n], with t in seconds and f in Hz from the carrier."""

    @abstractmethod
    def gains(self, times: Vector) -> Array:
        """[times, N, antennas, ports]."""

    @abstractmethod
    def basis(self, frequencies: Vector) -> Matrix:
        """[frequencies, N]."""

    def response(self, times: Vector, frequencies: Vector) -> Array:
        """[times, frequencies, antennas, ports]."""
        gains = self.gains(times)
        h = self.basis(frequencies) @ gains.reshape(*gains.shape[:2], -1)
        return h.reshape(*h.shape[:2], *gains.shape[2:])

    def precoded(self, times: Vector, frequencies: Vector, w: Array, bundle_size: int) -> Array:
        """h @ w as [antennas, layers, times, frequencies], for w [bundles, ports, layers].

        Precoding the gains first spares the response of every port on every subcarrier.
        """
        gains, basis = self.gains(times), self.basis(frequencies)
        _, terms, antennas, ports = gains.shape
        by_port = gains.transpose(3, 2, 0, 1).reshape(ports, -1)
        h = np.empty((w.shape[-1], antennas, len(times), len(frequencies)), np.complex64)
        for index, precoder in enumerate(w.astype(np.complex64)):
            bundle = slice(index * bundle_size, (index + 1) * bundle_size)
            by_layer = (precoder.T @ by_port).reshape(-1, terms)
            h[..., bundle] = (by_layer @ basis[bundle].T).reshape(*h.shape[:3], -1)
        return h.swapaxes(0, 1)


class DownlinkGeometry(NamedTuple):
    """What a channel needs to know of the NR downlink.

    Attributes:
        users: In a trial.
        ports: (N1, N2), for 2 N1 N2 ports.
        antennas: Of each user.
        duration: Of a trial, in seconds.
        bandwidth: In Hz.
    """

    users: int
    ports: tuple[int, int]
    antennas: int
    duration: float
    bandwidth: float

    @property
    def num_ports(self) -> int:
        return 2 * self.ports[0] * self.ports[1]


class DownlinkSource(NamedTuple):
    """Draws the users of a trial, each with unit mean power. `notes` go into the report."""

    draw: Callable[[np.random.Generator], list[DownlinkChannel]]
    notes: tuple[str, ...] = ()
