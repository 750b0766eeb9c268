"""Sionna's clustered delay line models of 3GPP TR 38.901, as the response of a base station's array."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from chanest import backend, checks
from chanest.arrays import Array, abs2
from chanest.channels.angular import SECTOR_AZIMUTH
from chanest.channels.standard import panel
from chanest.dictionaries import check_array_shape, delay_dictionary

# Sionna holds every ray at every antenna and step, several times over.
RAYS = 24 * 20
MAX_RAY_SAMPLES = 2**26


def check_cdl_size(antennas: int, steps: int) -> None:
    """Refuse a channel whose rays would not fit in memory."""
    checks.size("The CDL channel's rays, antennas and slots", (RAYS, antennas, steps), MAX_RAY_SAMPLES)


def cdl_response(
    rng: np.random.Generator,
    array_shape: int | Sequence[int],
    steps: int,
    frequencies: ArrayLike = (0.0,),
    *,
    profile: str = "B",
    delay_spread: float = 100e-9,
    carrier_frequency: float = 2e9,
    speed: float = 7.5,
    step_duration: float = 0.5e-3,
) -> Array:
    """The downlink to one single-antenna user, [subcarriers, steps, antennas], with unit mean power.

    The profile's angles are fixed, so the array is turned at random to give each user its own direction.
    Antennas are numbered row by row, as in `angular_dictionary`.

    Args:
        rng: The source of randomness.
        array_shape: The antennas of a linear array, or the rows and columns of a planar one.
        steps: Samples in time.
        frequencies: The subcarriers' offsets from the carrier, in Hz.
        profile: "A" to "E".
        delay_spread: In seconds.
        carrier_frequency: In Hz.
        speed: Of the user, in m/s.
        step_duration: In seconds.
    """
    rows, columns = (1, *check_array_shape(array_shape))[-2:]
    check_cdl_size(rows * columns, checks.integer("steps", steps, low=1))
    checks.choice("profile", profile, "ABCDE")
    models = backend.phy().channel.tr38901
    bearing = np.radians(rng.uniform(-SECTOR_AZIMUTH, SECTOR_AZIMUTH))
    backend.seed_sionna(rng)
    model = models.CDL(
        profile,
        checks.number("delay_spread", delay_spread, low=0),
        checks.positive("carrier_frequency", carrier_frequency),
        ut_array=panel(1, 1, carrier_frequency, "omni"),
        bs_array=panel(rows, columns, carrier_frequency, "38.901"),
        direction="downlink",
        bs_orientation=backend.to_tensor([bearing, 0.0, 0.0]),
        min_speed=checks.number("speed", speed, low=0),
        max_speed=float(speed),
    )
    gains, delays = map(
        backend.to_numpy, model(1, steps, 1 / checks.positive("step_duration", step_duration))
    )
    # Sionna numbers the antennas column by column.
    gains = gains.reshape(columns, rows, -1, steps).transpose(2, 3, 1, 0).reshape(-1, steps, rows * columns)
    h = np.tensordot(delay_dictionary(frequencies, delays.ravel()), gains, axes=1)
    return h / np.sqrt(abs2(h).mean())
