"""Users in one sector of Sionna's UMa or UMi, with their clusters (3GPP TR 38.901, 7.5, steps 1 to 9)."""

import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from chanest import backend
from chanest.arrays import Vector
from chanest.channels.antennas import panel
from chanest.channels.clusters import Clusters


class Drop(NamedTuple):
    """One user. Its bearing, downtilt and slant, and the base station's bearing, are in radians."""

    clusters: Clusters
    indoors: bool
    orientation: Vector
    station_bearing: float


class UrbanSector:
    """Drops `users` users at a time into `model`, Sionna's `UMa` or `UMi` in V16.1 of TR 38.901."""

    def __init__(self, cell: str, carrier_frequency: float, users: int) -> None:
        models = backend.phy().channel.tr38901
        self._cell, self._users = cell, users
        self.model = (models.UMi if cell == "umi" else models.UMa)(
            carrier_frequency,
            "low",
            direction="downlink",
            **lone_elements(carrier_frequency),
            **backend.urban_versions()["16.1"],
        )
        # TensorFlow takes 0.4 s for each drop, or 12 s to trace it and then 4 ms.
        self._compiled = backend.compiled(self._drop, xla=False)

    def drop(self, rng: np.random.Generator, site_distance: float, indoor_share: float) -> list[Drop]:
        """Users at random places, for base stations `site_distance` metres apart."""
        backend.forget_topology(self.model)
        backend.seed_sionna(rng)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "To copy construct")  # Sionna 2, on being given tensors
            indoors, orientations, station, *rays = self._compiled(float(site_distance), float(indoor_share))
        users = zip(as_clusters(rays), indoors[0], orientations[0].astype(float), strict=True)
        return [Drop(*user, float(station[0, 0, 0])) for user in users]

    def _drop(self, site_distance: backend.Tensor, indoor_share: backend.Tensor) -> list[backend.Tensor]:
        topology = backend.phy().channel.gen_single_sector_topology(
            1, self._users, self._cell, isd=site_distance, indoor_probability=indoor_share
        )
        self.model.set_topology(*topology)
        _, _, orientations, station, _, indoors = topology
        return [indoors, orientations, station, *sample_rays(self.model)]


# The points of a sweep share a sector, since tracing one takes seconds.
urban_sector = lru_cache(maxsize=8)(UrbanSector)


def lone_elements(carrier_frequency: float) -> dict[str, Any]:
    """Sionna's models need arrays, though their clusters do not depend on them."""
    return dict.fromkeys(("ut_array", "bs_array"), panel(1, 1, carrier_frequency, "omni"))


def sample_rays(model: Any) -> list[backend.Tensor]:
    """For `as_clusters`."""
    scenario, large_scale, rays = backend.urban_rays(model)
    names = ("aoa", "aod", "zoa", "zod")
    return [
        *(rays.delays, rays.powers, rays.xpr, scenario.los, large_scale.k_factor, scenario.get_param("cDS")),
        *(getattr(rays, name) for name in names),
        *(getattr(scenario, f"los_{name}") for name in names),
    ]


def as_clusters(rays: list[backend.Tensor]) -> list[Clusters]:
    """Each user's share of what `sample_rays` gave."""
    clusters = []
    for user in zip(*(backend.to_numpy(part)[0, 0].astype(float) for part in rays), strict=True):
        delays, powers, ratios, has_los, k_factor, spread_ns, *angles = user
        of_rays, direct = np.array(angles[:4]), np.radians(angles[4:])
        clusters.append(
            Clusters(delays, powers, of_rays, direct, has_los * k_factor, ratios, spread_ns * 1e-9)
        )
    return clusters
