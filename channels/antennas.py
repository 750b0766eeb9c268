"""The base station's array of (rows, columns) elements, and the order of its antennas.

Sionna numbers a panel column by column: the antenna in row r and column c has the index c * rows + r.
A second polarisation follows all of the first.
The OFDM and PUSCH links keep that order. The FDD link numbers row by row, r * columns + c, as
`angular_dictionary((rows, columns))` does. The two orders agree for a linear array.
"""

from typing import Any

import numpy as np

from chanest import backend
from chanest.arrays import Array, Matrix, Vector
from chanest.channels.angular import SECTOR_AZIMUTH, SECTOR_ELEVATION


def panel(rows: int, columns: int, carrier_frequency: float, pattern: str, polarisations: int = 1) -> Any:
    """An array at half-wavelength spacing, of vertical elements or of pairs at -45 and 45 degrees."""
    kind = ("single", "V") if polarisations == 1 else ("dual", "cross")
    return backend.phy().channel.tr38901.PanelArray(rows, columns, *kind, pattern, carrier_frequency)


def user_panel(antennas: int, carrier_frequency: float, polarisations: int) -> Any:
    """A row of omnidirectional antennas. They are cross-polarised pairs if the base station's are."""
    polarisations = min(polarisations, antennas)
    return panel(1, antennas // polarisations, carrier_frequency, "omni", polarisations)


def dictionary_shape(array: tuple[int, int], polarisations: int = 1) -> tuple[int, ...]:
    """The `array_shape` whose angular dictionary is in Sionna's order."""
    return (array[1], array[0]) if polarisations == 1 else (polarisations, array[1], array[0])


def row_by_row(values: Array, array: tuple[int, int]) -> Array:
    """Renumber the last axis from Sionna's order to that of the FDD link."""
    return values.reshape(*values.shape[:-1], *dictionary_shape(array)).swapaxes(-1, -2).reshape(values.shape)


def random_directions(rng: np.random.Generator, users: int, rows: int) -> tuple[Vector, Vector]:
    """Each user's azimuth and elevation from broadside, in radians. A single row sees no elevation."""
    azimuth, elevation = rng.uniform(-1, 1, (2, users))
    return np.radians(SECTOR_AZIMUTH * azimuth), np.radians(SECTOR_ELEVATION * elevation * (rows > 1))


def steering(array: tuple[int, int], azimuth: Vector, elevation: Vector) -> Matrix:
    """The phases of plane waves in Sionna's order, [antennas, users]."""
    column, row = np.divmod(np.arange(array[0] * array[1]), array[0])
    half_waves = np.outer(column, np.cos(elevation) * np.sin(azimuth)) + np.outer(row, np.sin(elevation))
    return np.exp(1j * np.pi * half_waves)
