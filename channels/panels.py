"""The antennas at either end of a link (3GPP TR 38.901, 7.1 and 7.3)."""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from chanest.arrays import Array, Matrix, Vector, phasor

# The element of Table 7.3-1.
BEAMWIDTH = float(np.radians(65))
PEAK_GAIN_DB, MAX_ATTENUATION_DB = 8.0, 30.0
CROSSED = (-45.0, 45.0)


class Panel(NamedTuple):
    """A grid of antenna ports in the y-z plane, which faces along x.

    Attributes:
        slants: Of the polarisations, in degrees from the vertical.
        columns: Of ports in each polarisation.
        rows: Of ports in each polarisation.
        order: Of the ports within a polarisation. "3gpp" counts up each column, "sionna" down each column,
            and "rows" along each row from the top. The second polarisation follows the whole of the first.
        spacing: Between the columns and between the elements of a column, in wavelengths.
        elements: Behind each port, one above the other.
        tilt: The zenith angle in degrees at which those add up in phase.
        sectored: The elements have the pattern of TR 38.901. Otherwise they are omnidirectional.

    >>> from chanest.channels import Panel
    >>> Panel(columns=2).positions.tolist()
    [[0.0, -0.25, 0.0], [0.0, 0.25, 0.0]]
    """

    slants: tuple[float, ...] = (0.0,)
    columns: int = 1
    rows: int = 1
    order: Literal["3gpp", "sionna", "rows"] = "3gpp"
    spacing: tuple[float, float] = (0.5, 0.5)
    elements: int = 1
    tilt: float = 90.0
    sectored: bool = False

    @property
    def size(self) -> int:
        """The number of ports."""
        return len(self.slants) * self.columns * self.rows

    @property
    def positions(self) -> Matrix:
        """Of the ports, in wavelengths from the panel's centre: [size, 3]."""
        return np.tile(_places(self), (len(self.slants), 1)).astype(float)

    def steering(self, azimuth: ArrayLike, zenith: ArrayLike = np.pi / 2) -> Array:
        """The phases [..., size] of plane waves. Broadside is an azimuth of 0 and a zenith of pi / 2."""
        return np.exp(2j * np.pi * np.moveaxis(unit_vectors(azimuth, zenith), 0, -1) @ self.positions.T)


class Mounted(NamedTuple):
    """A panel with its bearing, downtilt and slant, in radians."""

    panel: Panel
    bearing: float = 0.0
    downtilt: float = 0.0
    slant: float = 0.0

    def fields(self, rays: Array) -> tuple[Array, Array]:
        """The two factors of each port's field, for rays whose global unit vectors are [3, rays].

        Returns:
            Each polarisation's field along the rays' zenith and azimuth unit vectors, [2, polarisations,
            rays], and the phase and gain of each place on the panel, [places, rays].
        """
        panel, rotation = self.panel, self._rotation()
        x, y, z = rays = rays.astype(np.float32, copy=False)
        local, up = rotation.T @ rays, rotation[:, 2]
        angle = np.radians(panel.slants, dtype=np.float32)[:, None]
        if self.downtilt or self.slant:
            # This is the angle between the panel's vertical and the true one, as a ray sees it: (7.1-15).
            angle = angle + np.arctan2(up[0] * y - up[1] * x, up[2] - z * local[2])
        polarised = np.array([np.cos(angle), np.sin(angle)])
        if panel.sectored:
            polarised = polarised * _element_amplitude(local)
        if panel.elements > 1:
            off_tilt = np.float32(2 * np.pi * panel.spacing[1]) * (
                local[2] - np.float32(np.cos(np.radians(panel.tilt)))
            )
            heights = np.arange(panel.elements, dtype=np.float32) - (panel.elements - 1) / 2
            polarised = polarised * (np.cos(heights[:, None] * off_tilt).sum(axis=0) / panel.elements**0.5)
        return polarised, phasor(_places(panel) @ local)

    def _rotation(self) -> Matrix:
        """From the panel's own coordinates to the global ones: (7.1-4)."""
        (ca, cb, cc), (sa, sb, sc) = np.cos(self[1:]).tolist(), np.sin(self[1:]).tolist()
        rows = [
            [ca * cb, ca * sb * sc - sa * cc, ca * sb * cc + sa * sc],
            [sa * cb, sa * sb * sc + ca * cc, sa * sb * cc - ca * sc],
            [-sb, cb * sc, cb * cc],
        ]
        return np.array(rows, np.float32)


def unit_vectors(azimuth: ArrayLike, zenith: ArrayLike) -> Array:
    """[3, ...], for angles in radians."""
    level = np.sin(zenith)
    return np.array(np.broadcast_arrays(level * np.cos(azimuth), level * np.sin(azimuth), np.cos(zenith)))


def sionna_indices(panel: Panel) -> Vector:
    """The index that each port has in a Sionna array of the same shape."""
    column, row = _columns_and_rows(panel)
    within = column * panel.rows + panel.rows - 1 - row
    return np.add.outer(len(within) * np.arange(len(panel.slants)), within).ravel()


def _columns_and_rows(panel: Panel) -> tuple[Vector, Vector]:
    """Of each place. Rows count upwards."""
    index = np.arange(panel.columns * panel.rows)
    column, row = divmod(index, panel.columns)[::-1] if panel.order == "rows" else divmod(index, panel.rows)
    return column, row if panel.order == "3gpp" else panel.rows - 1 - row


@lru_cache(maxsize=64)
def _places(panel: Panel) -> Matrix:
    """The positions that the polarisations share, [places, 3]."""
    column, row = _columns_and_rows(panel)
    across = panel.spacing[0] * (column - (panel.columns - 1) / 2)
    up = panel.spacing[1] * panel.elements * (row - (panel.rows - 1) / 2)
    return np.stack([np.zeros(len(row)), across, up], axis=1).astype(np.float32)


def _element_amplitude(local: Array) -> Array:
    """For unit vectors [3, ...] in the panel's own coordinates."""
    elevation, azimuth = np.arcsin(np.clip(local[2], -1, 1)), np.arctan2(local[1], local[0])
    attenuation = np.minimum(12 / BEAMWIDTH**2 * (elevation**2 + azimuth**2), MAX_ATTENUATION_DB)
    return np.exp(float(np.log(10) / 20) * (PEAK_GAIN_DB - attenuation))
