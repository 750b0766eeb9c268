"""Each user's timing and frequency offset."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import fft

from chanest.arrays import Array, Vector
from chanest.errors import ChanestWarning, InputError
from chanest.link.ofdm.tables import Uplink
from chanest.receivers.ofdm.layout import GridLayout


class Offsets(NamedTuple):
    """By how much each stream is late, in seconds, and how far its carrier lies too high, in Hz."""

    timing: Vector
    frequency: Vector

    @classmethod
    def draw(cls, link: Uplink, rng: np.random.Generator) -> "Offsets":
        """A user's layers share its offsets."""
        bounds = (np.broadcast_to(one, 2) for one in (link.timing_offset, link.frequency_offset))
        return cls(
            *(rng.uniform(low, high, link.users).repeat(link.streams_per_user) for low, high in bounds)
        )


def check_offsets(link: Uplink, layout: GridLayout, *, in_time: bool) -> None:
    """Refuse offsets that a receiver could not lock to, which are likely to be in another unit."""
    timing, frequency = (np.abs(one).max() for one in (link.timing_offset, link.frequency_offset))
    spacing, prefix = layout.subcarrier_spacing, layout.cyclic_prefix / layout.sample_rate
    if timing > 0.5 / spacing:
        raise InputError(
            f"link.timing_offset is in seconds and must be within half a symbol, {0.5 / spacing:.3g}; "
            f"got {timing:g}. One microsecond is 1e-6."
        )
    if frequency > spacing / 2:
        raise InputError(
            f"link.frequency_offset is in Hz and must be within half a subcarrier, {spacing / 2:g}; "
            f"got {frequency:g}."
        )
    if timing > prefix and not in_time:
        warnings.warn(
            f"link.timing_offset reaches {timing * 1e6:.3g} us, beyond the cyclic prefix of "
            f"{prefix * 1e6:.3g} us. In the frequency domain, symbols do not interfere as they really would.",
            ChanestWarning,
            stacklevel=2,
        )


def carrier_phases(layout: GridLayout, slots: int, frequency: Vector) -> Array:
    """What frequency offsets [streams] multiply each FFT window by: [slots, streams, symbols, fft_size]."""
    symbols = np.arange(slots * layout.num_symbols).reshape(slots, 1, -1, 1)
    samples = symbols * (layout.fft_size + layout.cyclic_prefix) + layout.cyclic_prefix
    turn = 2j * np.pi / layout.sample_rate * frequency[:, None, None]
    return np.exp(turn * samples) * np.exp(turn * np.arange(layout.fft_size))


def off_carrier(grids: Array, phases: Array) -> Array:
    """Grids [..., fft_size] as they arrive under those phases, with the leakage between subcarriers."""
    return fft.fft(fft.ifft(grids) * phases)
