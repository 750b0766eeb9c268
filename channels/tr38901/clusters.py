"""The clusters between a base station and a user, and the rays that they are made of (TR 38.901, 7.5)."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, phasor

# Table 7.5-5: the sub-cluster of each of the 20 rays, and the sub-clusters' delays in cluster delay spreads.
SUB_CLUSTER = np.array([0] * 8 + [1] * 4 + [2] * 4 + [1] * 2 + [0] * 2)
SUB_CLUSTER_DELAYS = (0.0, 1.28, 2.56)


class Rays(NamedTuple):
    """The rays of a channel, in paths that share a delay. A line of sight is the last path.

    Attributes:
        delays: In seconds, [paths].
        angles: The azimuths at the user and at the base station, then the zeniths; [4, paths, rays].
        amplitudes: From the base station's two polarisations to the user's, [2, 2, paths, rays].
        cluster: The one that each path belongs to, or -1 for the line of sight; [paths].
    """

    delays: Vector
    angles: Array
    amplitudes: Array
    cluster: Vector

    def coupling(self, phases: Array) -> Array:
        """The amplitudes with initial phases [clusters, rays, 2, 2], of which a line of sight has none."""
        cycles = (phases[self.cluster] / (2 * np.pi)).astype(np.float32).transpose(2, 3, 0, 1)
        return self.amplitudes * phasor(cycles * (self.cluster >= 0)[:, None])


class Clusters(NamedTuple):
    """What steps 5 to 9 give for one user. Angles are in radians.

    Attributes:
        delays: In seconds, [clusters].
        powers: Without the line of sight, [clusters].
        angles: The azimuths at the user and at the base station, then the zeniths; [4, clusters, rays].
        line_of_sight: The angles of the straight line between the two ends, [4].
        k_factor: The power along that line over that of the clusters, or 0.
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

    def rays(self) -> Rays:
        """Step 11, without the antennas and the phases."""
        cluster, count = np.flatnonzero(self.powers), self.angles.shape[-1]
        delays, share = self.delays[cluster], np.ones((len(cluster), count))
        if self.cluster_delay_spread is not None:
            is_split = np.isin(cluster, np.argsort(self.powers)[-2:])
            part = np.concatenate([np.arange(3) if split else [-1] for split in is_split])
            cluster = cluster.repeat(1 + 2 * is_split)
            offsets = np.take(SUB_CLUSTER_DELAYS, np.maximum(part, 0))
            delays = self.delays[cluster] + offsets * self.cluster_delay_spread
            share = (part[:, None] < 0) | (part[:, None] == SUB_CLUSTER)
        amplitudes = np.empty((2, 2, len(cluster) + bool(self.k_factor), count), np.float32)
        scattered = amplitudes[:, :, : len(cluster)]
        scattered[:] = share * np.sqrt(self.powers[cluster, None] / count / (1 + self.k_factor))
        ratio = np.asarray(self.cross_polarisation_ratio)
        scattered[[0, 1], [1, 0]] /= np.sqrt(ratio[cluster] if ratio.ndim else ratio)
        angles = self.angles[:, cluster]
        if not self.k_factor:
            return Rays(delays, angles, amplitudes, cluster)
        amplitudes[:, :, -1] = 0
        amplitudes[[0, 1], [0, 1], -1, 0] = np.sqrt(self.k_factor / (1 + self.k_factor)) * np.array([1, -1])
        direct = np.broadcast_to(self.line_of_sight[:, None, None], (4, 1, count))
        return Rays(
            np.append(delays, delays.min()), np.hstack([angles, direct]), amplitudes, np.append(cluster, -1)
        )
