"""Users in one sector of Sionna's UMa or UMi, with their clusters and losses (TR 38.901, 7.4 and 7.5)."""

import warnings
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from chanest import backend
from chanest.arrays import Array, Vector
from chanest.channels.tr38901.clusters import Clusters
from chanest.channels.tr38901.mobility import Surroundings
from chanest.metrics import to_db

# Table 7.6.3.1-2, in metres: with a line of sight, without one, and indoors.
CORRELATION_DISTANCES = {"umi": (12.0, 15.0, 15.0), "uma": (40.0, 50.0, 15.0)}
# Table 7.2-1: a building has 4 to 8 floors, which are 3 metres apart.
FLOORS, STOREY = (4, 8), 3.0
_ANGLES = ("aoa", "aod", "zoa", "zod")


class Drop(NamedTuple):
    """One user. Angles are in radians.

    Attributes:
        position: In metres from the foot of the base station, [3].
        orientation: The bearing, downtilt and slant of its panel.
        station: The same for the base station's panel, which points at the middle of the sector.
        path_loss_db: With the loss in its building, if it is indoors.
        shadowing_db: A further loss.
    """

    clusters: Clusters
    surroundings: Surroundings
    indoors: bool
    position: Vector
    orientation: Vector
    station: Vector
    path_loss_db: float
    shadowing_db: float


class UrbanSector:
    """Drops `users` users at a time into `model`, Sionna's `UMa` or `UMi` in this version of TR 38.901."""

    def __init__(
        self, cell: str, carrier_frequency: float, users: int, version: str, indoor_loss: str
    ) -> None:
        models = backend.phy().channel.tr38901
        self._cell, self._users = cell, users
        model = (models.UMi if cell == "umi" else models.UMa)(
            carrier_frequency,
            indoor_loss,
            direction="downlink",
            **_lone_elements(carrier_frequency),
            **backend.urban_versions()[version],
        )
        self.model = backend.mended_urban(model)
        # TensorFlow takes 0.4 s for each drop, or some seconds to trace it and then 4 ms.
        self._topology = backend.compiled(self._draw_topology, xla=False, loops=False)
        self._rays = backend.compiled(self._draw_rays, xla=False, loops=False)

    def drop(
        self, rng: np.random.Generator, site_distance: float, indoor_share: float, floors: Vector | int = 0
    ) -> list[Drop]:
        """Users at random places in the sector. Those who are indoors stand so many floors up."""
        backend.forget_topology(self.model)
        backend.seed_sionna(rng)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "To copy construct")  # Sionna 2, on being given tensors
            places, *others = self._topology(float(site_distance), float(indoor_share))
            _, orientations, station, _, indoors = others
            places = places + np.multiply.outer(STOREY * floors * indoors, [0, 0, 1])
            drawn = [part[0, 0].astype(float) for part in self._rays(places, *others)]
        drops = []
        for user, (path_loss, shadowing, distance, spread, scaling, *rays) in enumerate(
            zip(*drawn, strict=True)
        ):
            clusters, is_indoors = as_clusters(rays), bool(indoors[0, user])
            correlation = CORRELATION_DISTANCES[self._cell][2 if is_indoors else int(not clusters.k_factor)]
            around = Surroundings(distance, correlation, spread, scaling)
            angles = orientations[0, user].astype(float), station[0, 0].astype(float)
            drops.append(
                Drop(
                    clusters,
                    around,
                    is_indoors,
                    places[0, user],
                    *angles,
                    path_loss,
                    -float(to_db(shadowing)),
                )
            )
        return drops

    def _draw_topology(self, site_distance: backend.Tensor, indoor_share: backend.Tensor) -> Any:
        return backend.phy().channel.gen_single_sector_topology(
            1, self._users, self._cell, isd=site_distance, indoor_probability=indoor_share
        )

    def _draw_rays(self, *topology: backend.Tensor) -> list[backend.Tensor]:
        self.model.set_topology(*topology)
        scenario, large_scale, rays = sample_rays(self.model)
        around = scenario.distance_3d, large_scale.ds, scenario.get_param("rTau")
        return [backend.urban_path_loss(self.model), large_scale.sf, *around, *rays]


# The points of a sweep share a sector, since tracing one takes seconds.
urban_sector = lru_cache(maxsize=8)(UrbanSector)


def random_floors(rng: np.random.Generator, users: int) -> Vector:
    """Each user's floor, counted from 0, in a building of its own."""
    return rng.integers(rng.integers(FLOORS[0], FLOORS[1] + 1, users))


def sample_rays(model: Any) -> tuple[Any, Any, list[backend.Tensor]]:
    """An urban model's scenario and large-scale parameters, and what `as_clusters` needs of all users."""
    scenario, large_scale, rays = backend.urban_rays(model)
    parts = [
        rays.delays,
        rays.powers,
        rays.xpr,
        scenario.los,
        large_scale.k_factor,
        scenario.get_param("cDS"),
    ]
    parts += [*(getattr(rays, name) for name in _ANGLES), scenario.los_aod, scenario.los_zod]
    return scenario, large_scale, parts


def as_clusters(rays: list[Array]) -> Clusters:
    """From one user's share of what `sample_rays` gave."""
    delays, powers, ratios, has_los, k_factor, spread_ns, *angles, azimuth, zenith = rays
    azimuth, zenith = np.radians([azimuth, zenith])
    # Sionna 1.2's own zenith of arrival makes the line of sight come from the side opposite the base station.
    direct = np.array([azimuth + np.pi, azimuth, np.pi - zenith, zenith])
    return Clusters(
        delays, powers, np.array(angles), direct, float(has_los * k_factor), ratios, float(spread_ns) * 1e-9
    )


@cache
def cdl_clusters(profile: str) -> Clusters:
    """The table of a CDL profile, for a delay spread of 1. The user sees the station at 180 degrees."""
    model = backend.phy().channel.tr38901.CDL(profile, 1.0, 2e9, **_lone_elements(2e9), direction="downlink")
    table = Clusters(*backend.cdl_tables(model))
    return table if table.k_factor else table._replace(line_of_sight=np.radians([180.0, 0.0, 90.0, 90.0]))


def _lone_elements(carrier_frequency: float) -> dict[str, Any]:
    """Sionna's models need arrays, though their clusters do not depend on them."""
    array = backend.phy().channel.tr38901.PanelArray(1, 1, "single", "V", "omni", carrier_frequency)
    return dict.fromkeys(("ut_array", "bs_array"), array)
