"""The time domain: an OFDM waveform in a filter that changes from sample to sample."""

from typing import Any

import numpy as np

from chanest import backend, checks
from chanest.arrays import Array
from chanest.channels.pulses import Pulse
from chanest.receivers.ofdm.layout import GridLayout

# The paths are drawn this often in a symbol, and joined by straight lines.
SUBSTEPS = 16


class Waveform:
    """So many OFDM symbols in a row, over all slots."""

    def __init__(self, layout: GridLayout, symbols: int) -> None:
        self._layout, self._symbols = layout, symbols

    def inside_window(self, taps: Array) -> Array:
        """The share of each tap's echo that the FFT window takes from the right symbol."""
        late = np.maximum(taps - taps[0] - self._layout.cyclic_prefix, 0)
        return np.maximum(1 - late / self._layout.fft_size, 0.0)

    def _at_samples(self, gains: Array, samples: Array) -> Array:
        steps = samples * SUBSTEPS / (self._layout.fft_size + self._layout.cyclic_prefix)
        before = np.minimum(steps.astype(int), gains.shape[-1] - 2)
        return gains[..., before] + (steps - before) * (gains[..., before + 1] - gains[..., before])

    def mean_over_windows(self, gains: Array) -> Array:
        """What a subcarrier sees of itself is each gain's mean over the FFT window."""
        size, prefix = self._layout.fft_size, self._layout.cyclic_prefix
        window = prefix + (np.arange(SUBSTEPS * 4) + 0.5) * size / (SUBSTEPS * 4) - 0.5
        return self._at_samples(gains, (size + prefix) * np.arange(self._symbols)[:, None] + window).mean(
            axis=-1
        )

    def convolve(self, gains: Array, taps: Array, x: Array) -> Array:
        """From x [slots, users, symbols, fft_size] to y, through gains [antennas, users, taps, substeps]."""
        phy: Any = backend.phy()
        size, prefix = self._layout.fft_size, self._layout.cyclic_prefix
        grids = x.swapaxes(0, 1).reshape(1, x.shape[1], 1, self._symbols, size)
        sent = phy.ofdm.OFDMModulator(prefix)(backend.to_tensor(grids))
        samples = self._symbols * (size + prefix)
        checks.size("The time-domain channel", (*gains.shape[:2], samples + len(taps), len(taps)), 2**26)
        h_time = self._at_samples(gains, np.arange(samples + len(taps) - 1)).swapaxes(-1, -2)
        y = phy.channel.ApplyTimeChannel(samples, len(taps))(
            sent, backend.to_tensor(h_time[None, None, :, :, None])
        )
        grid = backend.to_numpy(phy.ofdm.OFDMDemodulator(size, int(taps[0]), prefix)(y))[
            0, 0, :, : self._symbols
        ]
        return grid.reshape(len(grid), len(x), -1, size).swapaxes(0, 1)


def filter_taps(pulse: Pulse, delays: Array) -> tuple[Array, Array]:
    """The taps and the paths' weights on them. The first tap sets the timing, so it is never after zero."""
    taps, weights = pulse.taps(delays)
    missing = max(taps[0], 0)
    return np.arange(taps[0] - missing, taps[-1] + 1), np.pad(weights, ((missing, 0), (0, 0)))
