"""Sionna's tapped delay lines of 3GPP TR 38.901."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

from chanest import backend
from chanest.arrays import Array
from chanest.channels.antennas import random_directions, steering
from chanest.channels.models.common import DelayLine, check_cdl_size
from chanest.channels.models.sources import Geometry, Multipath, Source
from chanest.doppler.spectrum import Spectrum


class TdlChannel(DelayLine):
    """Sionna's tapped delay lines of 3GPP TR 38.901."""

    model: Literal["tdl"] = "tdl"
    """Independent between antennas, but for the line of sight, which has a random direction for each user."""

    def source(self, link: Geometry) -> Source:
        antennas, doppler, angle = link.antennas, self.doppler(link.symbol_duration), np.arccos(0.7)
        check_cdl_size(antennas * link.senders, link.steps)
        tdl = backend.phy().channel.tr38901.TDL
        model = tdl(**self.sionna_arguments(), num_rx_ant=antennas, los_angle_of_arrival=angle)
        direct = _line_of_sight_share(model)
        spectrum = Spectrum.of(
            [1 - direct, direct], [0.0, doppler * np.cos(angle) * model.los], [doppler, 0.0]
        )
        sample = backend.compiled(lambda: model(link.senders, link.steps, link.rate), xla=False, loops=False)
        return Source(partial(_draw, model, sample, link), spectrum)


def _draw(
    model: Any, sample: Callable[[], tuple[Array, Array]], link: Geometry, rng: np.random.Generator
) -> Multipath:
    """From a TDL model. `sample` calls it with the users' antennas as its batch."""
    backend.seed_sionna(rng)
    gains, delays = sample()
    gains, delays, users = gains[:, 0, :, 0, 0].swapaxes(0, 1), delays[:, 0, 0].astype(float), len(gains)
    powers = np.tile(backend.to_numpy(model.mean_powers).real, (users, 1))
    if not model.los:
        return Multipath(gains, delays, powers)
    # Sionna gives the line of sight one phase on all antennas. Steering it leaves the scatter independent.
    phases = steering(link.array, *random_directions(rng, link.users, link.rows))
    phases = np.tile(phases, (link.polarisations, 1)).repeat(link.user_antennas, axis=1)
    direct, antennas = _line_of_sight_share(model), len(gains)
    scatter = np.broadcast_to(np.sqrt(1 - direct) * np.eye(antennas), (users, antennas, antennas))
    spatial = np.concatenate([np.sqrt(direct) * phases.T[..., None], scatter], axis=-1)
    return Multipath(gains * phases[..., None, None], delays, powers, spatial)


def _line_of_sight_share(tdl: Any) -> float:
    """Of a TDL model's power."""
    return float(backend.to_numpy(tdl.mean_power_los).real) if tdl.los else 0.0
