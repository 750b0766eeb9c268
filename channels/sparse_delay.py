"""A sparse delay channel as a Sionna channel model."""

from typing import Any

import numpy as np

from chanest import backend, checks
from chanest.arrays import Array, abs2
from chanest.backend import Tensor
from chanest.channels.fading import AR1Fading, JakesFading
from chanest.channels.profiles import PROFILES, DelayProfile
from chanest.dictionaries import pulse_taps
from chanest.errors import InputError


class SparseDelayChannel(backend.phy().channel.ChannelModel):  # type: ignore[misc]
    """A few Rayleigh-fading paths of unit total power, for Sionna's `OFDMChannel` and `TimeChannel`.

    Every pair of antennas fades independently.

    Args:
        profile: "pedestrian-b", "vehicular-a", "A30", "B100", "C300", or a `DelayProfile`.
        max_doppler: Of Jakes fading, in Hz.
        rho: For AR(1) fading instead: the correlation from one time step to the next.
        rolloff: Shape the paths with a raised-cosine pulse, and return its taps in their place.
        bandwidth: The sample rate of those taps in Hz, which is `resource_grid.bandwidth`.
        num_rx: Receivers.
        num_rx_ant: Antennas of each.
        num_tx: Transmitters.
        num_tx_ant: Antennas of each.
        continuous: Each call continues the fading of the last, until `reset`. Otherwise
            each call is a new draw, as with Sionna's own models.
        seed: Without it, the draws follow Sionna's `config.seed`.
        precision: "single" or "double"; by default Sionna's setting.

    >>> from chanest.channels import SparseDelayChannel
    >>> model = SparseDelayChannel("vehicular-a", max_doppler=200.0)
    >>> gains, delays = model(batch_size=2, num_time_steps=14, sampling_frequency=14e3)
    >>> tuple(gains.shape), tuple(delays.shape)
    ((2, 1, 1, 1, 1, 6, 14), (2, 1, 1, 6))
    """

    def __init__(
        self,
        profile: str | DelayProfile = "pedestrian-b",
        *,
        max_doppler: float = 0.0,
        rho: float | None = None,
        rolloff: float | None = None,
        bandwidth: float | None = None,
        num_rx: int = 1,
        num_rx_ant: int = 1,
        num_tx: int = 1,
        num_tx_ant: int = 1,
        continuous: bool = False,
        seed: int | None = None,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        if not isinstance(profile, DelayProfile):
            profile = PROFILES[checks.choice("profile", profile, PROFILES)]
        if rho is not None and max_doppler:
            raise InputError("Give max_doppler for Jakes fading or rho for AR(1) fading, not both.")
        self._doppler = checks.number("max_doppler", max_doppler, low=0)
        self._rho = None if rho is None else checks.correlation("rho", rho)
        counts = {"num_rx": num_rx, "num_rx_ant": num_rx_ant, "num_tx": num_tx, "num_tx_ant": num_tx_ant}
        self._antennas = tuple(checks.integer(name, count, low=1) for name, count in counts.items())
        self._continuous = checks.flag("continuous", continuous)
        self._rng = None if seed is None else np.random.default_rng(checks.integer("seed", seed))
        self._delays, self._mixing = profile.delays, np.diag(np.sqrt(profile.powers))
        if rolloff is not None:
            if bandwidth is None:
                raise InputError("rolloff needs bandwidth, the sample rate of the taps in Hz.")
            rate = checks.positive("bandwidth", bandwidth)
            taps, pulses = pulse_taps(profile.delays * rate, rolloff)
            mixing = pulses @ self._mixing
            self._delays, self._mixing = taps / rate, mixing / np.sqrt(abs2(mixing).sum())
        self.reset()

    def reset(self) -> None:
        """Let the next call draw new fading."""
        self._fading: Any = None
        self._drawn_for: tuple[int, float] | None = None

    def __call__(
        self, batch_size: Any, num_time_steps: Any, sampling_frequency: Any
    ) -> tuple[Tensor, Tensor]:
        """Gains [batch, rx, rx_ant, tx, tx_ant, paths, steps] and delays [batch, rx, tx, paths]."""
        batch, steps = (size if isinstance(size, int) else None for size in (batch_size, num_time_steps))
        paths = len(self._delays)
        shapes = ([batch, *self._antennas, paths, steps], [batch, *self._antennas[::2], paths])
        return backend.call_numpy(self, self._draw, (batch_size, num_time_steps, sampling_frequency), shapes)

    def _draw(self, batch_size: Array, steps: Array, rate: Array) -> tuple[Array, Array]:
        request = (
            checks.integer("batch_size", batch_size.item(), low=1),
            checks.positive("sampling_frequency", rate.item()),
        )
        if self._fading is None or not self._continuous:
            rng = self._rng or np.random.default_rng(backend.phy().config.np_rng.integers(2**63))
            shape = (request[0], *self._antennas, self._mixing.shape[1])
            jakes = self._rho is None
            self._fading = (
                JakesFading(self._doppler / request[1], shape, rng)
                if jakes
                else AR1Fading(self._rho or 0, shape, rng)
            )
        elif request != self._drawn_for:
            raise InputError(
                "A continuous channel keeps its batch size and sampling frequency; call reset() first."
            )
        self._drawn_for = request
        gains = np.moveaxis(self._fading(steps.item()) @ self._mixing.T, 0, -1)
        return gains, np.broadcast_to(self._delays, (request[0], *self._antennas[::2], len(self._delays)))
