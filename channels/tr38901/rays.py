"""The one sum of rays, which serves every link (TR 38.901, 7.5, step 11).

Sionna holds every ray at every antenna and time step, and starts afresh in each call. Here the rays are kept,
and their sum at whichever times a link asks for is a matrix product. A ray's Doppler shift follows its angle
at the user in both directions, which Sionna 1.2 gets wrong on an uplink.
"""

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, abs2, phasor
from chanest.channels.base import Geometry, Multipath, PathChannel
from chanest.channels.panels import Mounted, unit_vectors
from chanest.channels.tr38901.clusters import Rays

# The rays' phases are worked out for this many times at once, which stay in the processor's cache.
BLOCK = 128
MAX_GAINS, USUAL_PATHS = 2**27, 25
_GAINS = "The channel's times, paths, antennas and ports"


class RayChannel(PathChannel):
    """Paths whose rays keep their angles, and turn at their Doppler shifts.

    Args:
        delays: In seconds, [paths].
        shifts: In Hz, [paths, rays].
        weights: At time 0, [paths, rays, the user's antennas, the base station's ports].

    >>> import numpy as np
    >>> from chanest.channels import RayChannel
    >>> ray = RayChannel(np.zeros(1), np.array([[250.0]]), np.ones((1, 1, 1, 1)))
    >>> np.angle(ray.response([0, 1e-3], [0.0]), deg=True).round().ravel().tolist()
    [0.0, 90.0]
    """

    def __init__(self, delays: Vector, shifts: Matrix, weights: Array) -> None:
        self.delays, self.shifts = np.asarray(delays, float), np.asarray(shifts, float)
        self.weights = np.asarray(weights, np.complex64)

    def scale(self, factor: float) -> None:
        self.weights = self.weights * np.float32(factor)

    def paths(self, times: Vector) -> Multipath:
        gains = empty_gains(len(times), len(self.delays), *self.weights.shape[2:])
        for start in range(0, len(times), BLOCK):
            rows = slice(start, start + BLOCK)
            gains[rows] = ray_sum(phasor(self.shifts[:, None] * times[rows, None]), self.weights)
        return Multipath(self.delays, gains)


def frozen(rays: Rays, coupling: Array, station: Mounted, user: Mounted, velocity: Vector) -> RayChannel:
    """The channel of a user whose velocity [3] is in wavelengths a second."""
    angles = rays.angles.astype(np.float32)
    at_user, at_station = unit_vectors(angles[:2], angles[2:]).swapaxes(0, 1)
    shifts = (velocity @ at_user.reshape(3, -1)).reshape(at_user.shape[1:])
    return RayChannel(rays.delays, shifts, ray_weights(coupling, at_user, at_station, station, user))


def ray_weights(coupling: Array, at_user: Array, at_station: Array, station: Mounted, user: Mounted) -> Array:
    """[paths, rays, antennas, ports], from matrices [2, 2, paths, rays] and unit vectors [3, paths, rays]."""
    # The rays are the last axis throughout, since NumPy is slow along short ones.
    matrix = coupling.reshape(2, 2, 1, -1)
    (user_field, user_phase), (station_field, station_phase) = (
        end.fields(rays.reshape(3, -1)) for end, rays in ((user, at_user), (station, at_station))
    )
    sent = matrix[:, 0] * station_field[0] + matrix[:, 1] * station_field[1]
    polarised = user_field[0, :, None] * sent[0] + user_field[1, :, None] * sent[1]
    weights = (polarised[:, None] * user_phase[:, None])[..., None, :] * station_phase
    return weights.reshape(user.panel.size, station.panel.size, *coupling.shape[2:]).transpose(2, 3, 0, 1)


def ray_sum(turns: Array, weights: Array) -> Array:
    """[times, paths, antennas, ports], from the rays' phasors [paths, times, rays] and their weights."""
    gains = turns @ weights.reshape(*weights.shape[:2], -1)
    return gains.reshape(*gains.shape[:2], *weights.shape[2:]).swapaxes(0, 1)


def long_run_power(weights: Array) -> float:
    """At one antenna and port, once the rays have faded for long."""
    return float(abs2(weights).sum(dtype=float)) / weights[0, 0].size


def check_size(link: Geometry) -> None:
    """Refuse a link whose rays or gains would not fit in memory. One that looks anywhere asks for a slot."""
    pairs, times = (
        (link.user.size, link.station.size),
        0 if link.grid == "anywhere" else link.steps * link.substeps,
    )
    checks.size(
        "The channel's rays, users, antennas and ports", (USUAL_PATHS * 20, link.users, *pairs), MAX_GAINS
    )
    checks.size(_GAINS, (times, USUAL_PATHS, *pairs), MAX_GAINS)


def empty_gains(*shape: int) -> Array:
    checks.size(_GAINS, shape, MAX_GAINS)
    return np.zeros(shape, np.complex64)
