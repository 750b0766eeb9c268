"""Clusters that move with the user, after procedure A of TR 38.901, 7.6.3.2.

The procedure updates delays and angles in short steps. Those steps are the motion of a user relative to a
fixed mirror image of the base station, so here they are taken in closed form. Each ray's phase is the length
of its path, which makes it the integral of its Doppler shift. docs/methods/motion.md has the equations.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Vector, abs2, phasor
from chanest.channels.base import SPEED_OF_LIGHT, Multipath, PathChannel
from chanest.channels.panels import Mounted, Panel, unit_vectors
from chanest.channels.tr38901.clusters import Rays
from chanest.channels.tr38901.rays import BLOCK, empty_gains, ray_sum, ray_weights

# The share of a cluster's life in which it hands its power over to its successor.
HANDOVER = 0.125
# In metres: the shortest life of a cluster.
SHORTEST_LIFE = 1.0
# The panels' response to a ray is interpolated between knots. From one to the next, a ray's phase at the
# panel's edge turns by at most the first of these angles, and the ray itself by the second, in radians.
KNOT_PHASE, KNOT_ANGLE = 0.4, 0.05
# A link goes through a trial several times, so a channel keeps the weights of this many knots.
CACHED_KNOTS = 8


class Surroundings(NamedTuple):
    """What a moving user needs beyond its clusters. Lengths are in metres.

    Attributes:
        distance: From the base station, in a straight line.
        correlation_distance: Of the clusters, from Table 7.6.3.1-2.
        delay_spread: In seconds.
        delay_scaling: r_tau of Table 7.5-6. With the delay spread, it sets how power falls with delay.
        scatterer_distance: From the user to the point that each ray last left. None is the mirror image.
    """

    distance: float
    correlation_distance: float
    delay_spread: float
    delay_scaling: float
    scatterer_distance: float | None = None

    @property
    def spread(self) -> float:
        """The delay spread as a length."""
        return max(SPEED_OF_LIGHT * self.delay_spread, SHORTEST_LIFE)

    @property
    def life(self) -> float:
        """The way over which a cluster lasts. Further than this, it would change the model's spreads."""
        limits = self.correlation_distance, self.spread, self.scatterer_distance or np.inf
        return max(min(limits), SHORTEST_LIFE)


class _Sources(NamedTuple):
    """Paths as they are at their anchors, the places on the user's way where they have the model's angles.

    The paths are the last axis but one of each array.

    Attributes:
        anchor: In metres along the way, [paths, 1].
        reach: From there to each ray's source, [paths, 1].
        at_user: The rays' unit vectors, [3, paths, rays].
        at_station: The same at the other end.
        mirrored: The user's heading as the base station sees it along each ray, [3, paths, rays].
        along: The cosine between each ray and the user's heading, [paths, rays].
        coupling: Between the polarisations, [2, 2, paths, rays].
    """

    anchor: Array
    reach: Array
    at_user: Array
    at_station: Array
    mirrored: Array
    along: Array
    coupling: Array

    def lengthening(self, places: Vector) -> Array:
        """Of each ray's path since its anchor, [paths, places, rays]."""
        gone, reach = (places - self.anchor)[..., None], self.reach[..., None]
        squared = (-2 * reach * gone) * self.along[:, None]
        squared += reach**2 + gone**2
        return np.subtract(np.sqrt(np.abs(squared, out=squared), out=squared), reach, out=squared)

    def directions(self, place: float, heading: Vector) -> tuple[Array, Array]:
        """The rays' unit vectors at the user and at the base station."""
        gone = ((place - self.anchor) / self.reach).astype(np.float32)
        ends = self.at_user - gone * heading[:, None, None], self.at_station + gone * self.mirrored
        at_user, at_station = (end / np.sqrt((end * end).sum(axis=0) + np.float32(1e-20)) for end in ends)
        return at_user, at_station


class MovingRays(PathChannel):
    """The channel of a user who moves in a straight, level line. At time 0 it is that of frozen rays.

    Args:
        rays: At time 0.
        coupling: Their matrices between the polarisations, with the initial phases.
        velocity: In m/s, [3].
        wavelength: In metres.
        line_of_sight: The angles of the straight line between the two ends at time 0, [4].
        seed: Of the clusters that appear on the way.
    """

    def __init__(
        self,
        rays: Rays,
        coupling: Array,
        station: Mounted,
        user: Mounted,
        velocity: Vector,
        wavelength: float,
        line_of_sight: Vector,
        surroundings: Surroundings,
        seed: int,
    ) -> None:
        self._rays, self._coupling, self._ends = rays, coupling, (station, user)
        self._speed = float(np.linalg.norm(velocity))
        self._heading = (velocity / self._speed).astype(np.float32)
        self._wavelength, self._around, self._seed = wavelength, surroundings, seed
        self._to_user = surroundings.distance * unit_vectors(*line_of_sight[1::2])
        self._is_direct = rays.cluster < 0
        self._powers = abs2(rays.amplitudes[0, 0]).sum(axis=1, dtype=float)
        self._heard = ((rays.amplitudes[0, 0] != 0) / np.count_nonzero(rays.amplitudes[0, 0], 1)[:, None])[
            ..., None
        ]
        # Each cluster first hands over at a place of its own, so that they never all change together.
        starts = np.random.default_rng([seed, 0]).random(rays.cluster.max() + 1)[rays.cluster]
        self._starts = starts * surroundings.life
        self._knot_spacing, self._factor = self._spacing(), 1.0
        self._generations: dict[int, _Sources] = {}
        self._cache: dict[tuple[int, bytes], Array] = {}
        self._alive: tuple[bytes, _Sources] | None = None

    @property
    def weights(self) -> Array:
        """Of the rays at time 0, as those of a `RayChannel`."""
        return self._weights(0, *self._sources(*self._alive_between(0, 0)))

    def scale(self, factor: float) -> None:
        self._factor *= factor

    def paths(self, times: Vector) -> Multipath:
        places, count = self._speed * times, len(self._powers)
        segments = (places // self._knot_spacing).astype(int)
        starts = [0, *(np.flatnonzero(np.diff(segments)) + 1).tolist(), len(times)]
        blocks = [
            slice(first, min(first + BLOCK, stop))
            for start, stop in pairwise(starts)
            for first in range(start, stop, BLOCK)
        ]
        parts = [self._in_segment(segments[rows.start], places[rows]) for rows in blocks]
        if len(parts) == 1:
            return Multipath(*parts[0][1:])
        # A cluster and its successor take turns in two columns.
        columns = np.unique(np.concatenate([part[0] for part in parts]))
        gains = empty_gains(len(times), len(columns), *parts[0][2].shape[2:])
        delays = np.tile(self._rays.delays[columns % count], (len(times), 1))
        for rows, (own, own_delays, own_gains) in zip(blocks, parts, strict=True):
            at = np.searchsorted(columns, own)
            delays[rows, at], gains[rows, at] = own_delays, own_gains
        return Multipath(delays, gains)

    def _in_segment(self, knot: int, places: Vector) -> tuple[Vector, Array, Array]:
        """For places between two knots: the columns of the living paths, with their delays and gains."""
        path, generation = self._alive_between(places.min(), places.max())
        (key, sources), around = self._sources(path, generation), self._around
        lengthening = sources.lengthening(places)
        longer = (lengthening @ self._heard[path])[..., 0]
        visible = self._visibility(path, generation, places)

        # Step 6: a cluster's power falls exponentially with its delay, and the clusters keep their total.
        scattered = ~self._is_direct[path]
        decay = (around.delay_scaling - 1) / around.delay_scaling / around.spread
        power = visible * np.exp(-decay * longer * scattered[:, None])
        total = (self._powers[path] * scattered) @ power
        power[scattered] *= self._powers[~self._is_direct].sum() / total

        # Delays count from the earliest cluster. One that is handing over counts with both of its delays.
        delays = self._rays.delays[path, None] + longer / SPEED_OF_LIGHT
        by_path = (np.arange(len(self._powers))[:, None] == path) @ (visible * delays)
        delays += self._rays.delays.min() - by_path.min(axis=0)

        lengthening *= -1 / self._wavelength
        turns = phasor(lengthening)
        before, after = (self._weights(knot + side, key, sources) for side in (0, 1))
        share, amplitude = places / self._knot_spacing - knot, self._factor * np.sqrt(power)
        gains = ray_sum(turns * (amplitude * (1 - share)).astype(np.float32)[..., None], before)
        gains += ray_sum(turns * (amplitude * share).astype(np.float32)[..., None], after)
        return path + len(self._powers) * (generation % 2), delays.T, gains

    def _alive_between(self, start: float, stop: float) -> tuple[Vector, Vector]:
        """The paths that have power somewhere between two places, and the generation of each."""
        life = self._around.life
        oldest, newest = (
            np.where(self._is_direct, 0, np.maximum((place - self._starts) // life + 1, 0)).astype(int)
            for place in (start - HANDOVER * life, stop)
        )
        twice = np.flatnonzero(newest > oldest)
        return np.concatenate([np.arange(len(oldest)), twice]), np.concatenate([oldest, newest[twice]])

    def _visibility(self, path: Vector, generation: Vector, places: Vector) -> Array:
        """The share of its cluster's power that each path has, [paths, places]."""
        age = (places - self._starts[path, None]) / self._around.life - generation[:, None] + 1
        born = np.where(generation[:, None] > 0, age, np.inf)
        left = np.where(self._is_direct[path, None], np.inf, 1 + HANDOVER - age)
        return np.sin(np.pi / 2 * np.clip(np.minimum(born, left) / HANDOVER, 0, 1)) ** 2

    def _weights(self, knot: int, key: bytes, sources: _Sources) -> Array:
        if (knot, key) not in self._cache:
            if len(self._cache) >= CACHED_KNOTS:
                del self._cache[next(iter(self._cache))]
            directions = sources.directions(knot * self._knot_spacing, self._heading)
            self._cache[knot, key] = ray_weights(sources.coupling, *directions, *self._ends)
        return self._cache[knot, key]

    def _sources(self, path: Vector, generation: Vector) -> tuple[bytes, _Sources]:
        """Those of these paths, and a key for them."""
        key = path.tobytes() + generation.tobytes()
        if self._alive is None or self._alive[0] != key:
            self._alive = key, self._gathered(path, generation)
        return self._alive

    def _gathered(self, path: Vector, generation: Vector) -> _Sources:
        numbers = np.unique(generation).tolist()
        self._generations = {n: self._generations.get(n) or self._generation(n) for n in numbers}
        if len(numbers) == 1:
            return self._generations[numbers[0]]
        index = np.searchsorted(numbers, generation) * len(self._powers) + path
        fields = zip(*self._generations.values(), strict=True)
        return _Sources(*(np.concatenate(parts, axis=-2).take(index, axis=-2) for parts in fields))

    def _generation(self, number: int) -> _Sources:
        """Later generations have new phases, and the first one's angles relative to the line of sight."""
        rays, around, rng = self._rays, self._around, np.random.default_rng([self._seed, number + 1])
        clusters, anchor = rays.cluster.max() + 1, np.zeros(len(rays.delays))
        angles, coupling, distance = rays.angles, self._coupling, np.full(len(anchor), around.distance)
        if number:
            anchor = self._starts + (number - (1 - HANDOVER) / 2) * around.life
            to_user = self._to_user[:, None] + self._heading[:, None] * anchor
            distance = np.maximum(np.linalg.norm(to_user, axis=0), SHORTEST_LIFE)
            azimuth, zenith = _angles(to_user) - _angles(self._to_user[:, None])
            angles = angles + np.array([azimuth, azimuth, -zenith, zenith])[..., None]
            phases = rng.random((2, 2, *angles.shape[1:]), np.float32)
            coupling = np.abs(coupling) * phasor(phases)
        reach = distance + SPEED_OF_LIGHT * (rays.delays - rays.delays.min())
        is_mirrored = self._is_direct | (reach <= (around.scatterer_distance or np.inf))
        reach = np.where(is_mirrored, reach, around.scatterer_distance or 0.0)

        angles = angles.astype(np.float32)
        (sin_a, sin_z), (cos_a, cos_z) = (
            f(angles).reshape(2, 2, *angles.shape[1:]) for f in (np.sin, np.cos)
        )
        radial = np.array([sin_z * cos_a, sin_z * sin_a, cos_z])
        down, sideways = (
            np.array([cos_z * cos_a, cos_z * sin_a, -sin_z]),
            np.array([-sin_a, cos_a, 0 * sin_a]),
        )
        along, below, beside = (
            self._heading[0] * axis[0, 0] + self._heading[1] * axis[1, 0] for axis in (radial, down, sideways)
        )
        # An odd number of reflections swaps left and right. This is X_n of the procedure.
        handedness = np.where(self._is_direct, 1, 2 * rng.integers(2, size=clusters)[rays.cluster] - 1)
        beside = beside * handedness[:, None].astype(np.float32)
        mirrored = (below * down[:, 1] - along * radial[:, 1] - beside * sideways[:, 1]) * is_mirrored[
            :, None
        ]
        return _Sources(
            anchor[:, None],
            reach[:, None],
            radial[:, 0],
            radial[:, 1],
            mirrored,
            along.astype(float),
            coupling,
        )

    def _spacing(self) -> float:
        """Of the knots, in metres."""
        around = self._around
        # The user may pass the base station, or a scatterer, nearer than it starts.
        ahead = max(-float(self._to_user @ self._heading), 0.0)
        nearest = max(np.sqrt(max(around.distance**2 - ahead**2, 0.0)), around.distance / 2)
        reaches = nearest, min(nearest, around.scatterer_distance or np.inf)
        limits = [HANDOVER * around.life]
        for end, reach in zip(self._ends, reaches, strict=True):
            limits.append(reach * min(KNOT_ANGLE, KNOT_PHASE / _edge_phase(end.panel)))
        return min(limits)


def _angles(vectors: Array) -> Array:
    """The azimuths and zeniths [2, N] of vectors [3, N]."""
    return np.array([np.arctan2(vectors[1], vectors[0]), np.arctan2(np.hypot(*vectors[:2]), vectors[2])])


@lru_cache(maxsize=16)
def _edge_phase(panel: Panel) -> float:
    """The most that a ray's phase at any element changes, as the ray turns by one radian."""
    width, height = panel.columns - 1, panel.rows * panel.elements - 1
    return float(np.pi * np.hypot(width * panel.spacing[0], height * panel.spacing[1])) + 1e-9
