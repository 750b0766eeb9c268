"""Sionna's 3GPP TR 38.901 models, as paths from single-antenna users to one base station."""

from typing import Any, NamedTuple

import numpy as np

from chanest import backend
from chanest.arrays import Array, Matrix, abs2

# Sionna's urban models fill up their list of clusters with powerless ones that are seconds late.
LATEST_PATH = 1e-3


class Multipath(NamedTuple):
    """One draw of a channel.

    Attributes:
        gains: [antennas, users, paths, steps].
        delays: [users, paths], in seconds.
        powers: The mean of |gains|^2 that a genie is told, [users, paths].
    """

    gains: Array
    delays: Matrix
    powers: Matrix


def panel(rows: int, columns: int, carrier_frequency: float, pattern: str) -> Any:
    """A single-polarised array at half-wavelength spacing. Sionna numbers it column by column."""
    return backend.phy().channel.tr38901.PanelArray(rows, columns, "single", "V", pattern, carrier_frequency)


def draw_independent_users(
    model: Any, rng: np.random.Generator, users: int, steps: int, rate: float
) -> Multipath:
    """From a TDL or CDL model, which has one transmitter. `rate` is in steps per second."""
    backend.seed_sionna(rng)
    gains, delays = map(backend.to_numpy, model(users, steps, rate))
    gains = gains[:, 0, :, 0, 0].swapaxes(0, 1)
    if hasattr(model, "mean_powers"):
        powers = np.tile(backend.to_numpy(model.mean_powers).real, (users, 1))
    else:
        powers = abs2(gains).mean(axis=(0, 3))
    return Multipath(gains, delays[:, 0, 0].astype(float), powers)


def draw_sector(
    model: Any, scenario: str, speed: float, rng: np.random.Generator, users: int, steps: int, rate: float
) -> Multipath:
    """From a UMi or UMa model, with the users dropped at random in one sector."""
    backend.seed_sionna(rng)
    drop = backend.phy().channel.gen_single_sector_topology
    model.set_topology(*drop(1, users, scenario, min_ut_velocity=speed, max_ut_velocity=speed))
    gains, delays = map(backend.to_numpy, model(steps, rate))
    gains, delays = gains[0, 0, :, :, 0], delays[0, 0].astype(float)
    return Multipath(gains, np.where(delays < LATEST_PATH, delays, 0.0), abs2(gains).mean(axis=(0, 3)))
