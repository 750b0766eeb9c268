"""Dual-polarised antennas at both ends of the downlink (3GPP TR 38.901, 7.1 and 7.3)."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from chanest.arrays import Array, Vector
from chanest.channels.rays import Directions, _element_amplitude


class Panel(NamedTuple):
    """Ports in the y-z plane, numbered with the polarisation slowest, then the column, then the row.

    Attributes:
        slants: Of the polarisations, in degrees from the vertical.
        columns: Of ports.
        rows: Of ports.
        spacing: Between columns and between the elements of a column, in wavelengths.
        elements: Behind each port, one above the other.
        tilt: The zenith angle in degrees at which those add up in phase.
        sectored: The elements have the pattern of Table 7.3-1. Otherwise they are omnidirectional.
    """

    slants: tuple[float, ...]
    columns: int
    rows: int = 1
    spacing: tuple[float, float] = (0.5, 0.5)
    elements: int = 1
    tilt: float = 90.0
    sectored: bool = False

    @classmethod
    def of_user(cls, antennas: int) -> "Panel":
        """One vertical element, or pairs of a vertical and a horizontal one."""
        return cls((0.0,), 1) if antennas == 1 else cls((0.0, 90.0), antennas // 2)

    def fields(self, rays: Directions, orientation: Vector) -> Array:
        """Each port's field along the zenith and azimuth unit vectors of the rays, [..., 2, ports].

        Args:
            rays: In global coordinates.
            orientation: The bearing, downtilt and slant of the panel, in radians.
        """
        rotation = Rotation.from_euler("ZYX", orientation).as_matrix()
        local = rays.unit_vectors() @ rotation
        seen = Directions(np.arctan2(local[..., 1], local[..., 0]), np.arccos(np.clip(local[..., 2], -1, 1)))
        slants = np.radians(self.slants)
        turn = _transverse(rays) @ rotation @ _transverse(seen).swapaxes(-1, -2)
        polarised = turn @ np.array([np.cos(slants), np.sin(slants)])
        steering = self._steering(local)
        return (polarised[..., None] * steering[..., None, None, :]).reshape(*local.shape[:-1], 2, -1)

    def _steering(self, local: Array) -> Array:
        """[..., columns times rows] for unit vectors [..., 3] in the panel's own coordinates."""

        def phases(cycles: Array, count: int) -> Array:
            return np.exp(2j * np.pi * cycles[..., None] * (np.arange(count) - (count - 1) / 2))

        across, up = self.spacing[0] * local[..., 1], self.spacing[1] * local[..., 2]
        off_tilt = up - self.spacing[1] * np.cos(np.radians(self.tilt))
        gain = phases(off_tilt, self.elements).sum(axis=-1) / np.sqrt(self.elements)
        if self.sectored:
            gain = gain * _element_amplitude(local)
        by_row = gain[..., None] * phases(self.elements * up, self.rows)
        return (phases(across, self.columns)[..., None] * by_row[..., None, :]).reshape(*gain.shape, -1)


def _transverse(rays: Directions) -> Array:
    """The zenith and azimuth unit vectors, [..., 2, 3]: (7.1-13) and (7.1-14)."""
    along_zenith = Directions(rays.azimuth, rays.zenith + np.pi / 2)
    along_azimuth = Directions(rays.azimuth + np.pi / 2, np.full_like(rays.zenith, np.pi / 2))
    return np.stack([along_zenith.unit_vectors(), along_azimuth.unit_vectors()], axis=-2)
