"""From the clusters of 3GPP TR 38.901 to a downlink channel (7.5, steps 10 and 11).

Sionna draws the clusters. It would then hold every ray at every element and time step, and start afresh in
each call. Here the rays are kept, and summed at whichever times a link asks for.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.channels.downlink import DownlinkChannel
from chanest.channels.panels import Panel
from chanest.channels.rays import Directions

# Table 7.5-5: the sub-cluster of each of the 20 rays, and the sub-clusters' delays in cluster delay spreads.
SUB_CLUSTER = np.array([0] * 8 + [1] * 4 + [2] * 4 + [1] * 2 + [0] * 2)
SUB_CLUSTER_DELAYS = (0.0, 1.28, 2.56)


class Clusters(NamedTuple):
    """The rays from the base station to one user.

    Attributes:
        delays: In seconds, [clusters].
        powers: Without the line of sight, [clusters].
        angles: The azimuths of arrival and departure, then the zeniths, in radians; [4, clusters, rays].
        line_of_sight: Its angles, [4].
        k_factor: Its power over that of the clusters, or 0.
        cross_polarisation_ratio: Of powers; one number, or [clusters, rays].
        cluster_delay_spread: In seconds. If it is given, the two strongest clusters are split in three.
    """

    delays: Vector
    powers: Vector
    angles: Array
    line_of_sight: Vector
    k_factor: float
    cross_polarisation_ratio: float | Matrix
    cluster_delay_spread: float | None = None


class Mounted(NamedTuple):
    """A panel with its bearing, downtilt and slant in radians."""

    panel: Panel
    orientation: Vector


@dataclass(frozen=True)
class RayChannel(DownlinkChannel):
    """Paths whose rays keep their angles, and turn at their Doppler shifts.

    Attributes:
        delays: In seconds, [paths].
        shifts: In Hz, [paths, rays].
        weights: At time 0, [paths, rays, antennas, ports].
    """

    delays: Vector
    shifts: Matrix
    weights: Array

    @classmethod
    def of(
        cls, clusters: Clusters, phases: Array, station: Mounted, user: Mounted, velocity: Vector
    ) -> "RayChannel":
        """For initial phases [clusters, rays, 2, 2], and the user's velocity in wavelengths a second."""
        delays, angles, coupling = _paths(clusters, phases)
        arrival, departure = Directions(*angles[::2]), Directions(*angles[1::2])
        received = user.panel.fields(arrival, user.orientation).swapaxes(-1, -2) @ coupling
        weights = received @ station.panel.fields(departure, station.orientation)
        return cls(delays, arrival.unit_vectors() @ velocity, weights.astype(np.complex64))

    def normalised(self) -> "RayChannel":
        """With unit power at each antenna and port in the long run, so that all fading stays."""
        power = abs2(self.weights).sum(axis=(0, 1)).mean()
        return RayChannel(self.delays, self.shifts, self.weights / np.sqrt(power))

    def gains(self, times: Vector) -> Array:
        turns = np.exp(2j * np.pi * self.shifts[:, None] * times[:, None]).astype(np.complex64)
        gains = turns @ self.weights.reshape(*self.shifts.shape, -1)
        return gains.reshape(*gains.shape[:2], *self.weights.shape[2:]).swapaxes(0, 1)

    def basis(self, frequencies: Vector) -> Matrix:
        return np.exp(-2j * np.pi * np.outer(frequencies, self.delays)).astype(np.complex64)


def _paths(clusters: Clusters, phases: Array) -> tuple[Vector, Array, Array]:
    """Delays [paths], angles [4, paths, rays], and each ray's matrix of polarisations [paths, rays, 2, 2]."""
    rays = phases.shape[1]
    leakage = np.asarray(clusters.cross_polarisation_ratio)[..., None, None] ** -0.5
    amplitudes = np.sqrt(clusters.powers / rays / (1 + clusters.k_factor))[:, None, None, None]
    coupling = amplitudes * np.where(np.eye(2), 1, leakage) * np.exp(1j * phases)

    paths = []
    strongest = np.argsort(clusters.powers)[-2:]
    for index in np.flatnonzero(clusters.powers):
        delay, angles = clusters.delays[index], clusters.angles[:, index]
        if clusters.cluster_delay_spread is None or index not in strongest:
            paths.append((delay, angles, coupling[index]))
            continue
        for part, offset in enumerate(SUB_CLUSTER_DELAYS):
            own = np.equal(SUB_CLUSTER, part)[:, None, None]
            paths.append((delay + offset * clusters.cluster_delay_spread, angles, own * coupling[index]))
    if clusters.k_factor:
        direct = np.zeros((rays, 2, 2), complex)
        direct[0] = np.sqrt(clusters.k_factor / (1 + clusters.k_factor)) * np.diag([1, -1])
        paths.append((clusters.delays.min(), np.tile(clusters.line_of_sight[:, None], rays), direct))
    delays, all_angles, couplings = map(np.array, zip(*paths, strict=True))
    return delays, all_angles.swapaxes(0, 1), couplings
