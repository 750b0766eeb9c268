"""Send resource grids through a channel, in the frequency or in the time domain."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2, phasor
from chanest.channels.base import Channel, Geometry, Multipath, normalising_factor, path_terms
from chanest.channels.pulses import Pulse
from chanest.dictionaries import delay_dictionary
from chanest.errors import InputError
from chanest.link.ofdm.offsets import Offsets, carrier_phases, check_offsets, off_carrier
from chanest.link.ofdm.tables import Uplink, UplinkModel
from chanest.link.ofdm.truth import Arrival, Told, true_statistics
from chanest.link.ofdm.waveform import SUBSTEPS, Waveform, filter_taps
from chanest.receivers.ofdm.genie import TrueStatistics
from chanest.receivers.ofdm.layout import GridLayout, Paths


class Reception(NamedTuple):
    """One trial before the noise.

    Attributes:
        y: [slots, antennas, symbols, fft_size].
        response: The true channel with the precoder and the offsets, [slots, antennas, streams, symbols, K].
        told: From a range of slots to what a genie is told of them. A model without statistics has None.
        paths: At the first antenna from the first user, in each slot. A recording has none.
        interference: The part of y that `response` does not explain, on the used subcarriers, if any.
    """

    y: Array
    response: Array
    told: Callable[[range], TrueStatistics] | None = None
    paths: list[Paths] | None = None
    interference: Array | None = None

    @property
    def statistics(self) -> TrueStatistics | None:
        """Of the whole trial."""
        return None if self.told is None else self.told(range(len(self.y)))


class _Genie:
    """Works out the statistics when a receiver first asks for them.

    They are the whole trial's, unless a model states the powers of paths that change their delays.
    """

    def __init__(self, users: list[Told], symbols: int, tell: Callable[[list[Told]], TrueStatistics]) -> None:
        self._users, self._symbols, self._tell = users, symbols, tell
        self._whole: TrueStatistics | None = None

    def __call__(self, slots: range) -> TrueStatistics:
        if any(
            user.arrival.paths.delays.ndim > 1 and user.statistics.powers is not None for user in self._users
        ):
            symbols = slice(slots.start * self._symbols, slots.stop * self._symbols)
            return self._tell([user._replace(arrival=user.arrival.during(symbols)) for user in self._users])
        self._whole = self._whole or self._tell(self._users)
        return self._whole


class Propagation:
    """The channel of a study on its grid. `precoder` is each user's, [its antennas, its layers]."""

    def __init__(
        self,
        channel: UplinkModel,
        link: Uplink,
        layout: GridLayout,
        *,
        in_time: bool = False,
        precoder: Matrix | None = None,
    ) -> None:
        check_offsets(link, layout, in_time=in_time)
        self._link, self._layout, self._in_time = link, layout, in_time
        self._precoder = np.eye(1, dtype=np.complex64) if precoder is None else precoder.astype(np.complex64)
        self._symbols = link.slots * layout.num_symbols
        self._geometry = Geometry(
            link.users,
            *link.panels,
            1 / layout.symbol_rate,
            # In the time domain there is one symbol more, so that the lines reach past the last sample.
            self._symbols + in_time,
            layout.subcarriers,
            layout.subcarrier_spacing,
            uplink=True,
            fft_size=layout.fft_size,
            substeps=SUBSTEPS if in_time else 1,
            grid="subcarriers",
        )
        if in_time and channel.model == "recorded":
            raise InputError(
                'A recorded channel has one response a symbol, so it needs link.domain = "frequency".'
            )
        self.source = channel.source(self._geometry)
        if in_time and not self.source.has_paths:
            raise InputError(
                'A channel without paths has no impulse response, so it needs link.domain = "frequency".'
            )
        if np.any(link.timing_offset) and self.source.pulse == Pulse():
            # Without a pulse, a path between two taps spreads over all of them.
            self.source = self.source._replace(has_support=False)

    def __call__(self, rng: np.random.Generator, x: Array, offsets: Offsets) -> Reception:
        """Draw a channel and send x [slots, streams, symbols, fft_size] through it."""
        channels, grid = self.source.draw(rng), self._geometry
        late = offsets.timing[:: self._link.streams_per_user]
        if not self.source.has_paths:
            responses = [
                channel.response(grid.times, grid.frequencies).transpose(3, 2, 0, 1)
                * phasor(-delay * grid.frequencies)
                for channel, delay in zip(channels, late, strict=True)
            ]
            scales = list(map(self._scale, channels, responses))
            return self._in_frequency(self._in_slots(responses, scales), x, offsets)
        users = [_delayed(channel, grid.times, delay) for channel, delay in zip(channels, late, strict=True)]
        if self._in_time:
            return self._through_filter(channels, users, x, offsets)
        arrivals = [Arrival(paths, self._basis, self._edge) for paths in users]
        truth, _ = self._truth(channels, arrivals, [arrival.response() for arrival in arrivals], offsets)
        return self._in_frequency(truth.response, x, offsets)._replace(told=truth.told, paths=truth.paths)

    @property
    def _edge(self) -> float:
        return float(np.abs(self._geometry.frequencies).max())

    def _basis(self, delays: Vector) -> Matrix:
        if self.source.pulse == Pulse():
            return phasor(np.multiply.outer(-self._geometry.frequencies, delays))
        return self.source.pulse.responses(self._layout.frequencies, delays * self._layout.sample_rate)

    def _truth(
        self, channels: list[Channel], arrivals: list[Arrival], responses: list[Array], offsets: Offsets
    ) -> tuple[Reception, list[float]]:
        """The fields of a `Reception` that do not depend on what was sent, and each user's scale."""
        layout = self._layout
        scales = list(map(self._scale, channels, responses, arrivals))
        truth = Reception(
            np.empty(0), self._in_slots(responses, scales), paths=self._first_paths(arrivals[0], scales[0])
        )
        if not self.source.has_statistics:
            return truth, scales
        users = []
        for channel, arrival, scale in zip(channels, arrivals, scales, strict=True):
            assert channel.statistics is not None
            if self.source.unit_power == "in each trial" and channel.statistics.powers is None:
                # The genie is told the power that the link has set, which the paths' own sum only nears.
                expected = abs2(arrival.paths.gains).mean(axis=(0, 2, 3), dtype=float).sum()
                scale = float(np.sqrt(channel.level / expected))
            users.append(Told(arrival, channel.statistics, scale))
        shifts = offsets.frequency / layout.symbol_rate if offsets.frequency.any() else None
        tell = partial(
            true_statistics, precoder=self._precoder, symbol_duration=self._geometry.step, shifts=shifts
        )
        return truth._replace(told=_Genie(users, layout.num_symbols, tell)), scales

    def _scale(self, channel: Channel, response: Array, arrival: Arrival | None = None) -> float:
        if self.source.unit_power == "in each trial":
            return normalising_factor(channel, response)
        if self.source.unit_power == "never":
            return 1.0
        # The pulse, and the FFT's window, change the mean power of the paths.
        assert arrival and channel.statistics and channel.statistics.powers is not None
        return float(abs2(arrival.rms_responses(channel.statistics.powers)).sum(axis=1).mean() ** -0.5)

    def _first_paths(self, arrival: Arrival, scale: float) -> list[Paths]:
        """Slot by slot. A path whose delay changes within a slot stands at each of its delays."""
        symbols, slots = self._layout.num_symbols, []
        delays, gains = arrival.paths.delays * self._layout.sample_rate, arrival.paths.gains[..., 0]
        gains = gains @ self._precoder[:, 0] * scale
        for start in range(0, self._symbols, symbols):
            own = gains[start : start + symbols]
            if delays.ndim == 1 or not self.source.has_support:
                slots.append(Paths(delays if delays.ndim == 1 else delays[start + symbols // 2], own))
                continue
            distinct, place = np.unique(delays[start : start + symbols], return_inverse=True)
            by_delay = np.zeros((symbols, len(distinct)), complex)
            np.add.at(by_delay, (np.arange(symbols)[:, None], place.reshape(own.shape)), own)
            slots.append(Paths(distinct, by_delay))
        return slots

    def _in_frequency(self, response: Array, x: Array, offsets: Offsets) -> Reception:
        """A frequency offset turns each symbol, and leaks it into the other subcarriers."""
        if not offsets.frequency.any():
            return Reception(self._multiply(response, x), response)
        layout = self._layout
        phases = carrier_phases(layout, len(x), offsets.frequency)[:, None]
        y = off_carrier(with_guards(layout, response) * x[:, None], phases).sum(axis=2).astype(np.complex64)
        response = (response * phases.mean(axis=-1, keepdims=True)).astype(np.complex64)
        return Reception(y, response, interference=self._unexplained(y, response, x))

    def _through_filter(
        self, channels: list[Channel], users: list[Multipath], x: Array, offsets: Offsets
    ) -> Reception:
        """The time domain, in which each user has one antenna."""
        layout, waveform, rate = self._layout, Waveform(self._layout, self._symbols), self._layout.sample_rate
        ends = np.array([(paths.delays.min(), paths.delays.max()) for paths in users]).ravel() * rate
        taps, _ = filter_taps(self.source.pulse, ends)
        by_tap = delay_dictionary(layout.frequencies, taps) * waveform.inside_window(taps)

        def pulses(delays: Vector) -> Matrix:
            return filter_taps(self.source.pulse, np.append(delays * rate, ends))[1][:, : len(delays)]

        arrivals, filters = [], []
        for (delays, gains), shift in zip(users, offsets.frequency, strict=True):
            gains = gains * phasor(shift * self._geometry.times)[:, None, None, None]
            terms = path_terms(Multipath(delays, gains), pulses, rate / 2)
            filters.append(
                np.concatenate([np.tensordot(own[:, :, 0], on_taps, (1, 1)) for _, on_taps, own in terms])
            )
            seen = np.moveaxis(waveform.mean_over_windows(np.moveaxis(gains, 0, -1)), -1, 0)
            at_symbols = Multipath(
                delays if delays.ndim == 1 else delays[SUBSTEPS // 2 :: SUBSTEPS][:-1], seen
            )
            arrivals.append(Arrival(at_symbols, lambda delays: by_tap @ pulses(delays), self._edge))
        # The filter is the truth, also where a path changes its delay within a symbol.
        by_user = np.moveaxis(np.stack(filters, axis=2), 0, -1)
        responses = (by_tap @ waveform.mean_over_windows(by_user)).transpose(1, 0, 3, 2)[:, :, None]
        truth, scales = self._truth(channels, arrivals, list(responses), offsets)
        y = waveform.convolve(by_user * np.reshape(scales, (-1, 1, 1)), taps, x)
        return truth._replace(y=y, interference=self._unexplained(y, truth.response, x))

    def _unexplained(self, y: Array, response: Array, x: Array) -> Array:
        return (y - self._multiply(response, x)).take(self._layout.used, axis=-1)

    def _in_slots(self, responses: list[Array], scales: list[float]) -> Array:
        """[slots, ports, streams, symbols, K], from each user's [ports, antennas, all symbols, K]."""
        (ports, antennas, _, tones), layers = responses[0].shape, self._precoder.shape[1]
        shape = self._link.slots, ports, len(responses) * layers, self._layout.num_symbols, tones
        result = np.empty(shape, np.complex64)
        for user, (response, scale) in enumerate(zip(responses, scales, strict=True)):
            if antennas > 1:
                response = self._precoder.T @ response.reshape(ports, antennas, -1)
            by_slot = np.moveaxis(response.reshape(ports, layers, shape[0], -1, tones), 2, 0)
            np.multiply(
                by_slot, scale, out=result[:, :, user * layers : (user + 1) * layers], casting="same_kind"
            )
        return result

    def _multiply(self, response: Array, x: Array) -> Array:
        sent = x.take(self._layout.used, axis=-1)
        return with_guards(self._layout, (response * sent[:, None]).sum(axis=2))


def _delayed(channel: Channel, times: Vector, delay: float) -> Multipath:
    paths = channel.paths(times)
    assert paths is not None
    return paths._replace(delays=paths.delays + delay)


def with_guards(layout: GridLayout, used: Array) -> Array:
    """From the used subcarriers [..., K] to [..., fft_size]."""
    full = np.zeros((*used.shape[:-1], layout.fft_size), used.dtype)
    full[..., layout.used] = used
    return full
