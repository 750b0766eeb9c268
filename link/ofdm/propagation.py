"""Send resource grids through a channel, in the frequency or in the time domain."""

from typing import Any, NamedTuple

import numpy as np

from chanest import backend, checks
from chanest.arrays import Array, abs2
from chanest.channels.models.recorded import RecordedChannel
from chanest.channels.models.sources import Geometry, Multipath, Source
from chanest.channels.pulses import Pulse
from chanest.channels.replay import Replay
from chanest.dictionaries import delay_dictionary
from chanest.errors import InputError
from chanest.link.ofdm.tables import Channel, Uplink
from chanest.receivers.ofdm.genie import TrueStatistics
from chanest.receivers.ofdm.layout import GridLayout, Paths

# In the time domain the paths are drawn this often in a symbol, and joined by straight lines.
SUBSTEPS = 16


class Reception(NamedTuple):
    """One trial before the noise.

    Attributes:
        y: [slots, antennas, symbols, fft_size].
        response: The true channel, [slots, antennas, users, symbols, used subcarriers].
        statistics: What a genie is told. A recording and a user's own model have none.
        paths: At the first antenna from the first user, in the last slot. A recording has none.
        interference: The power per resource element that `response` does not explain.
    """

    y: Array
    response: Array
    statistics: TrueStatistics | None = None
    paths: Paths | None = None
    interference: float = 0.0


class Propagation:
    """The channel of a study on its grid."""

    def __init__(self, channel: Channel, link: Uplink, layout: GridLayout, *, in_time: bool = False) -> None:
        self._link, self._layout, self._in_time = link, layout, in_time
        self._symbols = link.slots * layout.num_symbols
        self.source: Source | Replay
        if isinstance(channel, RecordedChannel):
            if in_time:
                raise InputError(
                    'A recorded channel has one response a symbol, so it needs link.domain = "frequency".'
                )
            self.source = channel.open("frequency")
            # A recording that does not fit is refused now, and not in the first trial.
            self._replay(self.source, np.random.default_rng(0))
            return
        duration = (layout.fft_size + layout.cyclic_prefix) / layout.sample_rate
        # One symbol more, so that the lines reach past the last sample.
        timing = (self._symbols + 1, SUBSTEPS) if in_time else (self._symbols, 1)
        self.source = channel.source(Geometry(link.users, *link.array, layout.sample_rate, duration, *timing))

    def __call__(self, rng: np.random.Generator, x: Array) -> Reception:
        """Draw a channel and send x [slots, users, symbols, fft_size] through it."""
        if isinstance(self.source, Replay):
            response = self._in_slots(self._replay(self.source, rng))
            return Reception(self._multiply(response, x), response)
        paths, layout = self.source.draw(rng), self._layout
        delays = paths.delays * layout.sample_rate
        if self._in_time:
            taps, pulses = _filter(self.source.pulse, delays.ravel())
            pulses = pulses.reshape(len(taps), *delays.shape).swapaxes(0, 1)
            atoms = delay_dictionary(layout.frequencies, taps) * self._inside_window(taps) @ pulses
            gains = self._mean_over_windows(paths.gains)
        else:
            atoms = np.array([self.source.pulse.responses(layout.frequencies, one) for one in delays])
            gains = paths.gains
        response = (atoms @ gains).swapaxes(-1, -2)
        expected = (abs2(atoms).mean(axis=1) * paths.powers).sum(axis=1)
        mode = self.source.unit_power
        divisor = np.ones(len(expected)) if mode == "never" else expected
        power = abs2(response).mean(axis=(0, 2, 3)) if mode == "in each trial" else divisor
        scale = 1 / np.sqrt(power)[:, None, None]
        response = self._in_slots(response * scale)
        statistics = None
        if self.source.spectrum is not None:
            rms_responses = atoms * np.sqrt(paths.powers / divisor[:, None])[:, None]
            statistics = TrueStatistics(rms_responses, self.source.spectrum, paths.spatial)
        first = Paths(delays[0], gains[0, 0, :, -layout.num_symbols :].T * scale[0])
        y = self._multiply(response, x)
        if not self._in_time:
            return Reception(y, response, statistics, first)
        waveform = self._convolve(paths._replace(gains=paths.gains * scale), taps, pulses, x)
        return Reception(
            waveform, response, statistics, first, float(abs2(waveform - y)[..., layout.used].mean())
        )

    def _replay(self, replay: Replay, rng: np.random.Generator) -> Array:
        layout, links = self._layout, (self._link.antennas, self._link.users)
        grid = (self._symbols, layout.used - layout.fft_size // 2, layout.subcarrier_spacing)
        return np.reshape(
            [replay.frequency_response(rng, *grid) for _ in np.ndindex(links)], (*links, self._symbols, -1)
        )

    def _in_slots(self, response: Array) -> Array:
        """From [antennas, users, all symbols, K]."""
        by_slot = response.reshape(*response.shape[:2], self._link.slots, self._layout.num_symbols, -1)
        return np.moveaxis(by_slot, 2, 0).astype(np.complex64, order="C")

    def _multiply(self, response: Array, x: Array) -> Array:
        sent = x.take(self._layout.used, axis=-1)
        return with_guards(self._layout, (response * sent[:, None]).sum(axis=2))

    def _inside_window(self, taps: Array) -> Array:
        """The share of each tap's echo that the FFT window takes from the right symbol."""
        late = np.maximum(taps - taps[0] - self._layout.cyclic_prefix, 0)
        return np.maximum(1 - late / self._layout.fft_size, 0.0)

    def _at_samples(self, gains: Array, samples: Array) -> Array:
        steps = samples * SUBSTEPS / (self._layout.fft_size + self._layout.cyclic_prefix)
        before = np.minimum(steps.astype(int), gains.shape[-1] - 2)
        return gains[..., before] + (steps - before) * (gains[..., before + 1] - gains[..., before])

    def _mean_over_windows(self, gains: Array) -> Array:
        """What a subcarrier sees of itself is each gain's mean over the FFT window."""
        size, prefix = self._layout.fft_size, self._layout.cyclic_prefix
        window = prefix + (np.arange(SUBSTEPS * 4) + 0.5) * size / (SUBSTEPS * 4) - 0.5
        return self._at_samples(gains, (size + prefix) * np.arange(self._symbols)[:, None] + window).mean(
            axis=-1
        )

    def _convolve(self, paths: Multipath, taps: Array, pulses: Array, x: Array) -> Array:
        phy: Any = backend.phy()
        size, prefix = self._layout.fft_size, self._layout.cyclic_prefix
        grids = x.swapaxes(0, 1).reshape(1, self._link.users, 1, self._symbols, size)
        sent = phy.ofdm.OFDMModulator(prefix)(backend.to_tensor(grids))
        samples = self._symbols * (size + prefix)
        checks.size(
            "The time-domain channel", (*paths.gains.shape[:2], samples + len(taps), len(taps)), 2**26
        )
        h_time = (pulses @ self._at_samples(paths.gains, np.arange(samples + len(taps) - 1))).swapaxes(-1, -2)
        y = phy.channel.ApplyTimeChannel(samples, len(taps))(
            sent, backend.to_tensor(h_time[None, None, :, :, None])
        )
        grid = backend.to_numpy(phy.ofdm.OFDMDemodulator(size, int(taps[0]), prefix)(y))[
            0, 0, :, : self._symbols
        ]
        return grid.reshape(len(grid), self._link.slots, -1, size).swapaxes(0, 1)


def with_guards(layout: GridLayout, used: Array) -> Array:
    """From the used subcarriers [..., K] to [..., fft_size]."""
    full = np.zeros((*used.shape[:-1], layout.fft_size), used.dtype)
    full[..., layout.used] = used
    return full


def _filter(pulse: Pulse, delays: Array) -> tuple[Array, Array]:
    """The taps and the paths' weights on them. The first tap sets the timing, so it is never after zero."""
    taps, weights = pulse.taps(delays)
    missing = max(taps[0], 0)
    return np.arange(taps[0] - missing, taps[-1] + 1), np.pad(weights, ((missing, 0), (0, 0)))
