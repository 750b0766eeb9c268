"""Send resource grids through a channel, in the frequency or in the time domain."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.channels.models.recorded import RecordedChannel
from chanest.channels.models.sources import Geometry, Multipath, Source, precode
from chanest.channels.pulses import Pulse
from chanest.channels.replay import Replay
from chanest.dictionaries import delay_dictionary
from chanest.errors import InputError
from chanest.link.ofdm.offsets import Offsets, carrier_phases, check_offsets, off_carrier
from chanest.link.ofdm.tables import Channel, Uplink
from chanest.link.ofdm.waveform import SUBSTEPS, Waveform, filter_taps
from chanest.receivers.ofdm.genie import TrueStatistics
from chanest.receivers.ofdm.layout import GridLayout, Paths


class Reception(NamedTuple):
    """One trial before the noise.

    Attributes:
        y: [slots, antennas, symbols, fft_size].
        response: The true channel with the precoder and the offsets, [slots, antennas, streams, symbols, K].
        statistics: What a genie is told. A recording and a user's own model have none.
        paths: At the first antenna from the first user, in the last slot. A recording has none.
        interference: The part of y that `response` does not explain, on the used subcarriers, if any.
    """

    y: Array
    response: Array
    statistics: TrueStatistics | None = None
    paths: Paths | None = None
    interference: Array | None = None


class _Channel(NamedTuple):
    """The fields of a `Reception` that do not depend on what was sent."""

    response: Array
    statistics: TrueStatistics | None
    paths: Paths


class Propagation:
    """The channel of a study on its grid. `precoder` is each user's, [its antennas, its layers]."""

    def __init__(
        self,
        channel: Channel,
        link: Uplink,
        layout: GridLayout,
        *,
        in_time: bool = False,
        precoder: Matrix | None = None,
    ) -> None:
        check_offsets(link, layout, in_time=in_time)
        self._link, self._layout, self._in_time, self._precoder = link, layout, in_time, precoder
        self._symbols = link.slots * layout.num_symbols
        self.source: Source | Replay
        if isinstance(channel, RecordedChannel):
            if in_time:
                raise InputError(
                    'A recorded channel has one response a symbol, so it needs link.domain = "frequency".'
                )
            self.source = channel.open("frequency", link.antennas)
            # A recording that does not fit is refused now, and not in the first trial.
            self._replay(self.source, np.random.default_rng(0))
            return
        # One symbol more, so that the lines reach past the last sample.
        symbols, substeps = (self._symbols + 1, SUBSTEPS) if in_time else (self._symbols, 1)
        duration = (layout.fft_size + layout.cyclic_prefix) / layout.sample_rate
        sampling = (layout.sample_rate, duration, symbols, substeps)
        self.source = channel.source(
            Geometry(
                link.users, link.rows, link.array[1], *sampling, link.polarisations, link.antennas_per_user
            )
        )
        if np.any(link.timing_offset) and self.source.pulse == Pulse():
            # Without a pulse, a path between two taps spreads over all of them.
            self.source = self.source._replace(has_support=False)

    def __call__(self, rng: np.random.Generator, x: Array, offsets: Offsets) -> Reception:
        """Draw a channel and send x [slots, streams, symbols, fft_size] through it."""
        layout = self._layout
        if isinstance(self.source, Replay):
            response = precode(self._replay(self.source, rng), self._precoder)
            late = delay_dictionary(layout.frequencies * layout.sample_rate, offsets.timing).T[:, None]
            return self._in_frequency(self._in_slots(response * late), x, offsets)
        paths = self.source.draw(rng)
        late = offsets.timing[:: self._link.streams_per_user].repeat(self._link.antennas_per_user)
        paths = paths._replace(delays=paths.delays + late[:, None])
        if self._in_time:
            return self._through_filter(self.source, paths, x, offsets)
        delays = paths.delays * layout.sample_rate
        atoms = np.array([self.source.pulse.responses(layout.frequencies, one) for one in delays])
        channel, _ = self._channel(self.source, paths, atoms, paths.gains, offsets)
        arrived = self._in_frequency(channel.response, x, offsets)
        return arrived._replace(statistics=channel.statistics, paths=channel.paths)

    def _channel(
        self, source: Source, paths: Multipath, atoms: Array, gains: Array, offsets: Offsets
    ) -> tuple[_Channel, Array]:
        """From each user antenna's atoms [any, K, paths] and its gains on each symbol. Also its scale."""
        layout, link = self._layout, self._link
        response = (atoms @ gains).swapaxes(-1, -2)

        def by_user(values: Vector) -> Vector:
            return values.reshape(link.users, -1).mean(axis=1).repeat(link.antennas_per_user)

        expected = by_user((abs2(atoms).mean(axis=1) * paths.powers).sum(axis=1))
        divisor = np.ones(len(expected)) if source.unit_power == "never" else expected
        in_each_trial = source.unit_power == "in each trial"
        scale = 1 / np.sqrt(by_user(abs2(response).mean(axis=(0, 2, 3))) if in_each_trial else divisor)
        response = self._in_slots(precode(response * scale[:, None, None], self._precoder))
        first_gains = precode(gains[:1, ..., -layout.num_symbols :], self._precoder)[0, 0]
        first = Paths(paths.delays[0] * layout.sample_rate, first_gains.T * scale[0])
        if source.spectrum is None:
            return _Channel(response, None, first), scale
        # A user's antennas share their delays, and so do its layers.
        own = np.arange(link.users).repeat(link.streams_per_user) * link.antennas_per_user
        streams = paths if self._precoder is None else paths.precoded(self._precoder)
        rms_responses = atoms[own] * np.sqrt(streams.powers / divisor[own, None])[:, None]
        shifts = offsets.frequency / layout.symbol_rate if offsets.frequency.any() else None
        statistics = TrueStatistics(rms_responses, source.spectrum, streams.spatial, shifts)
        return _Channel(response, statistics, first), scale

    def _in_frequency(self, response: Array, x: Array, offsets: Offsets) -> Reception:
        """A frequency offset turns each symbol, and leaks it into the other subcarriers."""
        if not offsets.frequency.any():
            return Reception(self._multiply(response, x), response)
        layout = self._layout
        phases = carrier_phases(layout, len(x), offsets.frequency)[:, None]
        y = off_carrier(with_guards(layout, response) * x[:, None], phases).sum(axis=2).astype(np.complex64)
        response = (response * phases.mean(axis=-1, keepdims=True)).astype(np.complex64)
        return Reception(y, response, interference=self._unexplained(y, response, x))

    def _through_filter(self, source: Source, paths: Multipath, x: Array, offsets: Offsets) -> Reception:
        """The time domain, in which each user has one antenna."""
        layout, waveform = self._layout, Waveform(self._layout, self._symbols)
        if offsets.frequency.any():
            times = np.arange(paths.gains.shape[-1]) / (SUBSTEPS * layout.symbol_rate)
            turns = np.exp(2j * np.pi * np.outer(offsets.frequency, times))
            paths = paths._replace(gains=paths.gains * turns[:, None])
        taps, pulses = filter_taps(source.pulse, paths.delays.ravel() * layout.sample_rate)
        pulses = pulses.reshape(len(taps), *paths.delays.shape).swapaxes(0, 1)
        atoms = delay_dictionary(layout.frequencies, taps) * waveform.inside_window(taps) @ pulses
        channel, scale = self._channel(source, paths, atoms, waveform.mean_over_windows(paths.gains), offsets)
        y = waveform.convolve(paths._replace(gains=paths.gains * scale[:, None, None]), taps, pulses, x)
        return Reception(y, *channel, self._unexplained(y, channel.response, x))

    def _unexplained(self, y: Array, response: Array, x: Array) -> Array:
        return (y - self._multiply(response, x)).take(self._layout.used, axis=-1)

    def _replay(self, replay: Replay, rng: np.random.Generator) -> Array:
        layout, link = self._layout, self._link
        grid = (self._symbols, layout.subcarriers, layout.subcarrier_spacing)
        return replay.responses(rng, link.antennas, link.users * link.antennas_per_user, *grid)

    def _in_slots(self, response: Array) -> Array:
        """From [antennas, streams, all symbols, K]."""
        by_slot = response.reshape(*response.shape[:2], self._link.slots, self._layout.num_symbols, -1)
        return np.moveaxis(by_slot, 2, 0).astype(np.complex64, order="C")

    def _multiply(self, response: Array, x: Array) -> Array:
        sent = x.take(self._layout.used, axis=-1)
        return with_guards(self._layout, (response * sent[:, None]).sum(axis=2))


def with_guards(layout: GridLayout, used: Array) -> Array:
    """From the used subcarriers [..., K] to [..., fft_size]."""
    full = np.zeros((*used.shape[:-1], layout.fft_size), used.dtype)
    full[..., layout.used] = used
    return full
