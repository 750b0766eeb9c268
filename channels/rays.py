"""Draws of a Sionna CDL model, computed in NumPy (3GPP TR 38.901, 7.7.1, and steps 10 and 11 of 7.5).

Sionna holds every ray at every antenna and time step, and fixes the array's orientation when a model is
built. Here the sum over a cluster's rays is a matrix product, and each draw has its own orientation. The
tables are Sionna's, but the motion is not. The user moves level, as in the urban models, where Sionna's CDL
also climbs and falls. And a ray's Doppler shift follows its angle at the user, which Sionna 1.2 gets wrong on
an uplink.
"""

from typing import Any, NamedTuple

import numpy as np

from chanest import backend
from chanest.arrays import Array, Matrix, Vector

SPEED_OF_LIGHT = 299_792_458.0

# The element of TR 38.901, Table 7.3-1.
BEAMWIDTH = np.radians(65)
PEAK_GAIN_DB, MAX_ATTENUATION_DB = 8.0, 30.0


class Directions(NamedTuple):
    """Of rays at one end of a link, in radians."""

    azimuth: Array
    zenith: Array

    def unit_vectors(self) -> Array:
        """[..., 3]."""
        level = np.sin(self.zenith)
        return np.stack([level * np.cos(self.azimuth), level * np.sin(self.azimuth), np.cos(self.zenith)], -1)


class RayDraw(NamedTuple):
    """The random part of a CDL channel.

    Attributes:
        heading: The azimuth in which each user moves, [batch].
        order: Couples the four angles of a cluster's rays at random, [4, batch, clusters, rays].
        phases: Between the sent and the received polarisations, [batch, clusters, rays, 4].
    """

    heading: Vector
    order: Array
    phases: Array


class _Elements(NamedTuple):
    """The positions [antennas, 3] of a Sionna panel's antennas, and the slant of each polarisation."""

    positions: Matrix
    slants: Vector

    @classmethod
    def of(cls, panel: Any) -> "_Elements":
        slants = [0.0] if panel.polarization == "single" else [-np.pi / 4, np.pi / 4]
        return cls(backend.to_numpy(panel.ant_pos), np.array(slants))


class CdlRays:
    """Between a user's omnidirectional antennas and a base station's array.

    Args:
        model: Sionna's `CDL`.
        array: Its `bs_array`.
        user: Its `ut_array`.
        carrier_frequency: In Hz.
        speed: Of the user, in m/s.
        uplink: The model's direction.
        sectored: The array has the element pattern of TR 38.901. Otherwise it is omnidirectional.
    """

    def __init__(
        self,
        model: Any,
        array: Any,
        user: Any,
        carrier_frequency: float,
        speed: float,
        *,
        uplink: bool,
        sectored: bool,
    ) -> None:
        self._tables, self._uplink, self._sectored = backend.cdl_tables(model), uplink, sectored
        self._wavenumber, self._speed = 2 * np.pi * carrier_frequency / SPEED_OF_LIGHT, speed
        self._array, self._user = _Elements.of(array), _Elements.of(user)
        self._order = np.argsort(self._tables.delays, kind="stable")
        self.delays = self._tables.delays[self._order]

    def draw(self, rng: np.random.Generator, batch: int) -> RayDraw:
        """All that is random in `batch` users' channels."""
        rays = (batch, *self._tables.angles.shape[1:])
        return RayDraw(
            rng.uniform(-np.pi, np.pi, batch),
            np.argsort(rng.random((4, *rays))),
            rng.uniform(-np.pi, np.pi, (*rays, 4)),
        )

    def gains(
        self, drawn: RayDraw, steps: int, rate: float, bearing: float = 0.0, tilt: float = 0.0
    ) -> Array:
        """[batch times user antennas, antennas, clusters, steps], with `rate` steps in a second."""
        tables, heading = self._tables, drawn.heading[:, None]
        velocity = self._speed * Directions(heading, np.full_like(heading, np.pi / 2)).unit_vectors()
        angles = np.take_along_axis(tables.angles[:, None], drawn.order, axis=-1)
        leakage = 1 / np.sqrt(tables.cross_polarisation_ratio)
        coupling = _phasor(drawn.phases) * np.array([1, leakage, leakage, 1], np.float32)
        amplitudes = np.sqrt(tables.powers / angles.shape[-1] / (1 + tables.k_factor))[:, None]
        geometry = velocity, np.arange(steps) / rate, bearing, tilt
        gains = self._sum(angles, amplitudes[..., None] * coupling, *geometry)[:, self._order]
        if tables.k_factor:
            direct = np.sqrt(tables.k_factor / (1 + tables.k_factor)) * np.array([1, 0, 0, -1])
            gains[:, :1] += self._sum(tables.line_of_sight.reshape(4, 1, 1, 1), direct, *geometry)
        by_sender = gains.reshape(*gains.shape[:2], -1, len(self._array.positions), steps)
        return np.concatenate(by_sender.transpose(0, 2, 3, 1, 4))

    def _sum(
        self, angles: Array, coupling: Array, velocity: Array, times: Vector, bearing: float, tilt: float
    ) -> Array:
        """Over rays, from their angles [4, batch, clusters, rays] to [batch, clusters, pairs, steps].

        The pairs of antennas are counted by the user's first.
        The last axis of `coupling` is the 2 x 2 matrix from the sent polarisations to the received ones.
        """
        arrival, departure = Directions(*angles[::2]), Directions(*angles[1::2])
        at_array, at_user = (arrival, departure) if self._uplink else (departure, arrival)
        local = at_array.unit_vectors() @ _rotation(bearing, tilt)
        fields = (
            _polarisation(at_array, bearing, tilt, self._array.slants),
            _polarisation(at_user, np.pi, 0.0, self._user.slants[:, None, None]),
        )
        receiving, sending = fields if self._uplink else fields[::-1]
        matrix = coupling[..., None, None, None, :]
        weights = sum(receiving[i] * matrix[..., 2 * i + j] * sending[j] for i, j in np.ndindex(2, 2))
        from_user = _phasor(
            self._wavenumber * at_user.unit_vectors() @ _rotation(np.pi, 0.0) @ self._user.positions.T
        )
        weights = weights * from_user.reshape(*from_user.shape[:-1], len(self._user.slants), -1, 1)
        if self._sectored:
            weights = weights * _element_amplitude(local)[..., None, None, None]
        # The array's polarisations share their places.
        places = self._array.positions[: len(self._array.positions) // len(self._array.slants)]
        steering = _phasor(self._wavenumber * local @ places.T)[..., None, None, None, :]
        steering = (np.asarray(weights, np.complex64)[..., None] * steering).reshape(*weights.shape[:3], -1)
        shifts = self._wavenumber * (at_user.unit_vectors() * velocity[:, None]).sum(axis=-1)
        return steering.swapaxes(-1, -2) @ _phasor(shifts[..., None] * times)


def _phasor(angle: Array) -> Array:
    """exp(j angle). In single precision, NumPy's sine and cosine are vectorised."""
    angle = angle.astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def _rotation(bearing: float, tilt: float) -> Matrix:
    """From an array's own coordinates to the global ones: (7.1-4), with no slant."""
    cos_a, sin_a, cos_b, sin_b = np.cos(bearing), np.sin(bearing), np.cos(tilt), np.sin(tilt)
    return np.array(
        [[cos_a * cos_b, -sin_a, cos_a * sin_b], [sin_a * cos_b, cos_a, sin_a * sin_b], [-sin_b, 0, cos_b]]
    )


def _polarisation(rays: Directions, bearing: float, tilt: float, slants: Array) -> tuple[Array, Array]:
    """The zenith and azimuth parts of the field of slanted elements that are turned: (7.1-15).

    Three further axes follow those of the rays, and `slants` broadcasts against them.
    """
    across = rays.azimuth - bearing
    vertical = np.cos(tilt) * np.sin(rays.zenith) - np.sin(tilt) * np.cos(rays.zenith) * np.cos(across)
    angle = np.arctan2(np.sin(tilt) * np.sin(across), vertical)[..., None, None, None] + slants
    return np.cos(angle), np.sin(angle)


def _element_amplitude(local: Array) -> Array:
    """For unit vectors [..., 3] in the array's own coordinates."""
    elevation, azimuth = np.arcsin(np.clip(local[..., 2], -1, 1)), np.arctan2(local[..., 1], local[..., 0])
    attenuation = np.minimum(12 * (elevation**2 + azimuth**2) / BEAMWIDTH**2, MAX_ATTENUATION_DB)
    return 10 ** ((PEAK_GAIN_DB - attenuation) / 20)
