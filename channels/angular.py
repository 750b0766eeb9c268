"""Channels from a uniform array at half-wavelength spacing that are sparse in angle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import count as counter
from typing import NamedTuple

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector
from chanest.channels.fading import AR1Fading, JakesFading
from chanest.channels.turnover import free_place, replacements
from chanest.dictionaries import angular_dictionary, angular_grid, check_array_shape, steering_vectors
from chanest.errors import InputError
from chanest.temporal import ar1_autocorrelation, jakes_autocorrelation

# Off the grid, a cluster's centre lies this many degrees to either side of broadside at most.
SECTOR_AZIMUTH, SECTOR_ELEVATION = 60.0, 15.0


class Cluster(NamedTuple):
    """One user's paths.

    Attributes:
        steering: Their unit-norm array responses, [antennas, paths].
        power: Their variances, which give each antenna unit power, [paths].
        support: On the grid, which columns of `angular_dictionary` they are, [antennas] bool. Where paths
            come and go it is [steps, antennas], and the other two fields are those of the first step.
    """

    steering: Matrix
    power: Vector
    support: Array | None


@dataclass(frozen=True)
class AngularChannel:
    """A cluster of equally strong paths in a random direction. Each path fades on its own.

    Args:
        array_shape: The antennas of a linear array, or the rows and columns of a planar one.
        angle_spread: The cluster's full width in degrees, along each axis.
        doppler: The maximum Doppler shift, in cycles per step.
        on_grid: The paths are adjacent DFT beams, 180 degrees / antennas apart, as in Joseph and
            Varshney. Otherwise their angles are uniform within the spread.
        paths: By default, as many as there are DFT beams within the spread.
        fading: "jakes", or "ar1" with the same correlation from one step to the next.
        turnover: In `draw`, how often each path vanishes in a step. A new one then appears on any free beam,
            or, off the grid, within the spread.

    >>> import numpy as np
    >>> from chanest.channels.angular import AngularChannel
    >>> channel, rng = AngularChannel(64, angle_spread=10), np.random.default_rng(0)
    >>> channel.response(channel.cluster(rng), rng, steps=20).shape  # subcarriers, steps, antennas
    (1, 20, 64)
    """

    array_shape: int | Sequence[int]
    angle_spread: float = 10.0
    doppler: float = 0.025
    on_grid: bool = True
    paths: int | None = None
    fading: str = "jakes"
    turnover: float = 0.0

    def __post_init__(self) -> None:
        if len(check_array_shape(self.array_shape)) > 2:
            raise InputError(f"array_shape must be linear or planar, got {self.array_shape!r}.")
        checks.number("angle_spread", self.angle_spread, 0, 180)
        checks.number("doppler", self.doppler, low=0)
        checks.choice("fading", self.fading, ("jakes", "ar1"))
        beams = math.prod(self._widths)
        if self.paths is not None and checks.integer("paths", self.paths, low=1) > beams and self.on_grid:
            raise InputError(
                f"paths is {self.paths}, but an angle_spread of {self.angle_spread:g} degrees holds {beams} "
                "DFT beams. Widen it, or set on_grid to false."
            )
        is_full = self.on_grid and (self.paths or beams) >= math.prod(self._axes)
        if checks.number("turnover", self.turnover, low=0) and is_full:
            raise InputError("turnover needs a free beam for a new path, but the paths fill all of them.")

    def autocorrelation(self, steps: int) -> Vector:
        """Of each path, at the lags 0 to `steps` - 1."""
        if self.fading == "ar1":
            return ar1_autocorrelation(jakes_autocorrelation(self.doppler, 2)[1], steps)
        return jakes_autocorrelation(self.doppler, steps)

    def cluster(self, rng: np.random.Generator) -> Cluster:
        """Draw the directions of one user's paths."""
        axes, count = self._axes, self.paths or math.prod(self._widths)
        checks.size("The paths' steering vectors", (*axes, count))
        support = None
        if self.on_grid:
            block = np.unravel_index(rng.choice(math.prod(self._widths), count, replace=False), self._widths)
            beams = [(offset + rng.integers(n)) % n for offset, n in zip(block, axes, strict=True)]
            frequencies = [angular_grid(n)[beam] for beam, n in zip(beams, axes, strict=True)]
            support = np.isin(np.arange(math.prod(axes)), np.ravel_multi_index(beams, axes))
        else:
            azimuth = self._angles(rng, SECTOR_AZIMUTH, count)
            elevation = self._angles(rng, SECTOR_ELEVATION, count) if axes[0] > 1 else np.zeros(count)
            frequencies = [np.sin(elevation) / 2, np.cos(elevation) * np.sin(azimuth) / 2]
        vertical, horizontal = map(steering_vectors, axes, frequencies)
        steering = (vertical[:, None] * horizontal).reshape(-1, count)
        return Cluster(steering, np.full(count, len(steering) / count), support)

    def response(self, cluster: Cluster, rng: np.random.Generator, steps: int, subcarriers: int = 1) -> Array:
        """[subcarriers, steps, antennas]. The subcarriers share the paths and fade independently."""
        return self._gains(cluster.power, rng, steps, subcarriers) @ cluster.steering.T

    def draw(self, rng: np.random.Generator, steps: int, subcarriers: int = 1) -> tuple[Cluster, Array]:
        """A cluster and its response, with paths that come and go at the rate `turnover`."""
        if not self.turnover:
            cluster = self.cluster(rng)
            return cluster, self.response(cluster, rng, steps, subcarriers)
        antennas, count = math.prod(self._axes), self.paths or math.prod(self._widths)
        changes = partial(replacements, rng.spawn(1)[0], self.turnover, steps)
        if self.on_grid:
            beams, steering = self.cluster(rng).support, angular_dictionary(self.array_shape)
            assert beams is not None
            places, phasors = changes(np.flatnonzero(beams), partial(free_place, rng.spawn(1)[0], antennas))
            support = (places[..., None] == np.arange(antennas)).any(axis=1)
        else:
            numbers = counter(count)
            places, phasors = changes(np.arange(count), lambda _: next(numbers))
            steering, support = replace(self, paths=next(numbers)).cluster(rng).steering, None
        cluster = Cluster(steering[:, places[0]], np.full(count, antennas / count), support)
        gains = self._gains(cluster.power, rng, steps, subcarriers) * phasors
        return cluster, reduce(np.add, (gains[..., n, None] * steering.T[places[:, n]] for n in range(count)))

    def _gains(self, power: Vector, rng: np.random.Generator, steps: int, subcarriers: int) -> Array:
        """[subcarriers, steps, paths]."""
        checks.size("The channel", (checks.integer("subcarriers", subcarriers, low=1), steps, *self._axes))
        shape = (subcarriers, len(power))
        if self.fading == "ar1":
            gains = AR1Fading(self.autocorrelation(2)[1], shape, rng)(steps)
        else:
            gains = JakesFading(self.doppler, shape, rng)(steps)
        return gains.swapaxes(0, 1) * np.sqrt(power)

    @property
    def _axes(self) -> tuple[int, ...]:
        """Rows and columns."""
        return (1, *check_array_shape(self.array_shape))[-2:]

    @property
    def _widths(self) -> tuple[int, ...]:
        """The DFT beams within the spread, along each axis."""
        return tuple(max(math.ceil(round(self.angle_spread * n / 180, 9)), 1) for n in self._axes)

    def _angles(self, rng: np.random.Generator, sector: float, count: int) -> Vector:
        return np.radians(rng.uniform(-sector, sector) + self.angle_spread * rng.uniform(-0.5, 0.5, count))
