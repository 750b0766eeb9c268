"""`doppler-sbl` on streams that share their pilot elements. This holds the engine's states."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.doppler.grid.band import Band
from chanest.doppler.grid.bundles import find_bundle_size, split
from chanest.doppler.grid.phase_noise import phase_from_data, walk_covariance
from chanest.doppler.grid.ports import Ports
from chanest.doppler.grid.self_check import findings
from chanest.doppler.grid.stream import Stream, StreamState
from chanest.doppler.grid.window import Settings, Window
from chanest.doppler.tiles import tiles
from chanest.doppler.tuning import MAX_RECORD, MIN_STRETCH, WEAKEST_CELL
from chanest.errors import ChanestWarning
from chanest.receivers.ofdm.layout import GridLayout, Paths
from chanest.receivers.ofdm.plan import Stages, engine_stages

# More than this share of the pilots' tones are no spurs, but a channel that the model misses.
MOST_SPURS = 0.1


class DopplerOptions(NamedTuple):
    """`SBLChannelEstimator` documents them. `memory` is None if each slot stands alone."""

    settings: Settings
    memory: int | None
    array_shape: tuple[int, ...] | None
    bundle_size: int | None
    lag: int | None


class Part(NamedTuple):
    """A group of like bundles: their subcarriers [bundles, k], and the estimator of each port."""

    columns: Matrix
    ports: Ports
    streams: list[Stream]


def sharing_groups(layout: GridLayout) -> list[list[int]]:
    """The streams that have their pilots on the same elements."""
    groups: dict[bytes, list[int]] = {}
    for stream, pilots in enumerate(layout.stream_pilots):
        groups.setdefault((pilots != 0).tobytes(), []).append(stream)
    return list(groups.values())


class DopplerStream:
    """Runs `doppler-sbl` on one of the `sharing_groups`.

    Attributes:
        slot: The newest slot's number.
        bundle_size: As stated or detected.
        parts: The groups of like bundles.
        states: For each of those, and each port.
        noise_shares: Each antenna's noise over its link's mean, [links, antennas].
    """

    states: list[list[StreamState | None]]

    def __init__(self, layout: GridLayout, streams: list[int], options: DopplerOptions) -> None:
        self.layout, self._streams, self._options = layout, streams, options
        self.ports = [Port(self, place, stream) for place, stream in enumerate(streams)]
        self._splits: dict[tuple[int | None, tuple[int, ...]], list[Part]] = {}
        self.reset()

    def reset(self) -> None:
        """Forget all slots, and any bundles and spurs that were detected."""
        self._use(self._options.bundle_size, ())
        self.slot = -1

    def skip(self, slots: int) -> None:
        self.slot += slots

    def follow(self, layout: GridLayout) -> None:
        """Take new pilots. What was learnt stays, unless the bundles now fall into other groups."""
        self.layout, before, states = layout, self.parts, self.states
        self._splits = {}
        self._use(self.bundle_size, self._spurs, before)
        if [part.columns.tolist() for part in self.parts] == [part.columns.tolist() for part in before]:
            lateness = [[part.streams[0].lateness for part in parts] for parts in (self.parts, before)]
            self.states = states if lateness[0] == lateness[1] else self.states

    def stages(self) -> Stages:
        _, ports, (stream, *_) = self.parts[0]
        stages = list(engine_stages(ports, stream, self.layout.sample_rate, reads_data=self.reads_data))
        if self.bundle_size:
            stages.insert(0, ("Bundles", f"Each {self.bundle_size} subcarriers are estimated apart."))
        return Stages(self._streams, stages)

    def __call__(self, y: Array, noise_var: Matrix, h_hat: Array, err_var: Array) -> None:
        """Fill in these streams of the outputs [links, antennas, streams, symbols, K].

        Args:
            y: [links, antennas, symbols, K].
            noise_var: [links, antennas].
        """
        if self._options.memory is None:
            self.reset()
        self.slot += 1
        self.noise_shares = _noise_shares(noise_var)
        pilots = self._pilots(y, noise_var)
        if self.bundle_size is None and self._finds_bundles(pilots[0]):
            pilots = self._pilots(y, noise_var)
        self._estimate(pilots, h_hat, err_var)
        if self._finds_spurs():
            self._estimate(self._pilots(y, noise_var), h_hat, err_var)
        for port in self.ports:
            port.follow_phase(0, h_hat, err_var, y)
            for part, (_, state) in zip(self.parts, port.fits, strict=True):
                rates = self.layout.sample_rate, self.layout.symbol_rate
                for warning in findings(part.streams[port.place], state, *rates):
                    warnings.warn(warning, stacklevel=2)

    def paths(self) -> Paths:
        """The paths of the first link, bundle, port and antenna in the newest slot."""
        track, symbols = self.ports[0].fits[0][1].track_of(0), self.layout.num_symbols
        channel, frame, at = track.channel, track.frame, self.slot * symbols + np.arange(symbols)
        heard = np.flatnonzero(channel.snr[0] > WEAKEST_CELL)
        heard = heard[np.argsort(channel.delays[0, heard])]
        delays, turn = channel.delays[0, heard], 2 * np.pi / self.layout.fft_size
        # A dictionary's phases count from its first tone, and those of `Paths` from DC.
        origin = channel.dictionary.tones[0] if channel.off_grid is None else 0
        factor = frame.gain / channel.amplitude * np.exp(1j * np.interp(at, frame.times, frame.phase[0]))
        gains = channel.fit.posterior.mean(at)[0, 0][:, heard] * np.exp(1j * turn * origin * delays)
        return Paths(delays + frame.slope[0] / turn, gains * factor[:, None])

    @property
    def reads_data(self) -> bool:
        """Whether the data can show the phase: they are one stream's, and may all be looked at."""
        is_on = self._options.settings.parts.schedule.phase_noise and self._options.lag is None
        return is_on and len(self.layout.stream_pilots) == 1

    def _use(self, size: int | None, spurs: tuple[int, ...], reused: list[Part] | None = None) -> None:
        """Start afresh, with bundles of this size, and without the pilots on these subcarriers."""
        if (size, spurs) not in self._splits:
            self._splits = {key: parts for key, parts in self._splits.items() if not key[1]}
            self._splits[size, spurs] = list(self._split(size, spurs, reused or []))
        self.bundle_size, self._spurs, self.parts = size, spurs, self._splits[size, spurs]
        self.states = [[None] * len(self._streams) for _ in self.parts]

    def _split(self, size: int | None, spurs: tuple[int, ...], reused: list[Part]) -> Iterator[Part]:
        layout, (settings, memory, array_shape, *_) = self.layout, self._options
        others = [stream for stream in range(len(layout.stream_pilots)) if stream not in self._streams]
        pilots = layout.stream_pilots[self._streams + others] * ~np.isin(layout.subcarriers, spurs)
        for model, columns in split(pilots, layout.subcarriers, layout.fft_size, size):
            # A new pilot sequence on the same elements changes nothing.
            same = (
                one
                for one in reused
                if np.array_equal(one.columns, columns) and one.ports.model.same_as(model)
            )
            if part := next(same, None):
                yield part
                continue
            ports = Ports.of(model, len(self._streams), settings)
            lateness = 0.5 if ports.symbols_merged > 1 else 0
            streams = [
                Stream(Band(own, settings), memory or 1, array_shape, lateness) for own in ports.models()
            ]
            yield Part(columns, ports, streams)

    def _pilots(self, y: Array, noise_var: Matrix) -> list[Window]:
        """Of each part. Its sequences are the bundles times the antennas."""
        sent, start = self.layout.stream_pilots[self._streams[0]], self.slot * self.layout.num_symbols
        windows = []
        for columns, ports, _ in self.parts:
            measured = [ports.model.measure(y[..., _span(one)], sent[:, one]) for one in columns]
            windows.append(
                ports.model.window(np.concatenate(measured, axis=1), start, noise_var.mean(axis=1))
            )
        return windows

    def _estimate(self, pilots: list[Window], h_hat: Array, err_var: Array) -> None:
        start = self.slot * self.layout.num_symbols
        for (columns, ports, streams), states, window in zip(self.parts, self.states, pilots, strict=True):
            merged = ports.symbols_merged
            for symbols, at, fresh in self._steps(ports.model.symbols[merged - 1 :: merged]):
                if symbols.start != symbols.stop:
                    first = symbols.start if fresh else 0
                    by_port = ports.separate(window.at(slice(merged * first, merged * symbols.stop)))
                    for place, own in enumerate(by_port):
                        new = own.at(slice(symbols.start - first, None))
                        states[place] = streams[place].update(None if fresh else states[place], new)
                for stream, state, index in (
                    zip(streams, states, self._streams, strict=True) if at.size else ()
                ):
                    # With a short lag, the first symbols are due before any pilot has been seen. The estimate
                    # is zero, and its error is about the power that the pilots will show.
                    power = abs2(window.y).sum(axis=(1, 2, 3), keepdims=True)[..., None] / window.energy
                    response = np.zeros((1,) * 5), power
                    if state:
                        response = stream.response(state, start + at, self.noise_shares)
                    _place(response, at, columns, h_hat[:, :, index], err_var[:, :, index])

    def _finds_bundles(self, pilots: Window) -> bool:
        """Cut the band into bundles if the channel jumps at their edges."""
        if size := find_bundle_size(pilots, self.layout.subcarriers):
            warnings.warn(
                f"The channel jumps every {size} subcarriers, as under a precoder for each bundle, so the "
                f"bundles are estimated apart. Give bundle_size = {size} to be sure of that at any SNR.",
                ChanestWarning,
                stacklevel=3,
            )
            self._use(size, self._spurs)
        return bool(size)

    def _finds_spurs(self) -> bool:
        """Leave out the pilots on any subcarrier that holds far more than the channel explains."""
        if self.bundle_size:
            return False
        ports = self.parts[0].ports
        found = np.concatenate([state.spurs for state in self.states[0] if state])
        tones = ports.model.tones
        # A despread tone stands for a pair.
        found = tones[np.isin(((tones[::2] + tones[1::2]) // 2).repeat(2), found)] if ports.code else found
        spurs = tuple(np.union1d(found, self._spurs).astype(int).tolist())
        if not found.size or len(spurs) > max(MOST_SPURS * len(tones), 2):
            return False
        # Despreading smears a strong spur over the pairs next to it.
        reach = 2 * (tones[2] - tones[0]) if ports.code else 0
        cause = (
            "carrier leakage" if 0 in found and np.abs(found).max() <= reach else "narrowband interference"
        )
        warnings.warn(
            f"The pilots at subcarrier {', '.join(map(str, np.unique(found)))}, counted from DC, hold "
            f"{cause}, so they are left out. The data there suffer from it too.",
            ChanestWarning,
            stacklevel=3,
        )
        # The remembered pilots hold the spur too, so the stream starts afresh.
        self._use(None, spurs)
        return True

    def _steps(self, pilot_symbols: Vector) -> Iterator[tuple[slice, Vector, bool]]:
        """The pilot symbols of each update, the symbols that it estimates, and whether it starts afresh."""
        symbols = np.arange(self.layout.num_symbols)
        if self._options.lag is None:
            for seen, served in tiles(pilot_symbols, symbols, MAX_RECORD):
                yield seen, served, len(pilot_symbols) > MAX_RECORD
            return
        visible = np.searchsorted(pilot_symbols, symbols + self._options.lag, side="right")
        counts = np.unique(visible)
        for start, stop in zip([0, *counts], counts, strict=False):
            yield slice(start, stop), symbols[visible == stop], False


class Port(NamedTuple):
    """One stream of a group: its place in that, and its index among all streams."""

    group: DopplerStream
    place: int
    stream: int

    @property
    def slot(self) -> int:
        return self.group.slot

    @property
    def bundle_size(self) -> int | None:
        return self.group.bundle_size

    @property
    def noise_shares(self) -> Matrix:
        return self.group.noise_shares

    @property
    def fits(self) -> list[tuple[Matrix, StreamState]]:
        """The subcarriers of each group of bundles, with its state after the newest slot."""
        states = (states[self.place] for states in self.group.states)
        return [(part.columns, state) for part, state in zip(self.group.parts, states, strict=True) if state]

    @property
    def noise_var(self) -> Vector:
        """The noise variance in y that each link's pilots show, as a mean over its antennas."""
        return self.fits[0][1].noise_var

    @property
    def has_stepped(self) -> bool:
        """Whether any link's newest slot does not simply continue the one before it."""
        tracks = [(state, track) for _, state in self.fits for track in state.shown]
        return any(
            one.frame.freedom.any() or len(one.window.times) == len(state.pilots.times)
            for state, one in tracks
        )

    def predict(self, slots: int, h_hat: Array, err_var: Array, y: Array | None = None) -> None:
        """Fill in this stream's outputs for the slot `slots` after the newest, whose y may be at hand."""
        at = np.arange(self.group.layout.num_symbols)
        for part, (columns, state) in zip(self.group.parts, self.fits, strict=True):
            response = part.streams[self.place].response(
                state, (self.slot + slots) * len(at) + at, self.noise_shares
            )
            _place(response, at, columns, h_hat[:, :, self.stream], err_var[:, :, self.stream])
        self.follow_phase(slots, h_hat, err_var, y)

    def follow_phase(self, slots: int, h_hat: Array, err_var: Array, y: Array | None) -> None:
        """Allow for phase noise on the symbols without pilots. With y, their data say what it was."""
        symbols, state = self.group.layout.num_symbols, self.fits[0][1]
        y = y if self.group.reads_data else None
        walk = state.gather(lambda track: track.frame.walk)
        known = state.pilots.times - (self.slot + slots) * symbols
        at = np.setdiff1d(np.arange(symbols), known)
        if not at.size or symbols > MIN_STRETCH or (y is None and not walk.any()):
            return
        h, unit = h_hat[:, :, self.stream], walk_covariance(at, known)
        phase, error = np.zeros((len(h), len(at))), np.outer(walk, unit.diagonal())
        if y is not None:
            phase, error, _ = phase_from_data(y[:, :, at], h[:, :, at], state.noise_var, unit, walk)
        if error.any():
            h[:, :, at] *= np.exp(1j * phase)[:, None, :, None]
            # The error of a wholly unknown phase is twice the power.
            err_var[:, :, self.stream, at] += abs2(h[:, :, at]) * -2 * np.expm1(-error / 2)[:, None, :, None]


def _noise_shares(noise_var: Matrix) -> Matrix:
    """Each antenna's noise over its link's mean. A floor keeps a noiseless antenna's covariance regular."""
    equal = np.ptp(noise_var, axis=1, keepdims=True) == 0
    mean = np.where(equal, 1.0, noise_var.mean(axis=1, keepdims=True))
    return np.where(equal, 1.0, np.maximum(noise_var / mean, 1e-3))


def _span(indices: Vector) -> slice:
    return slice(indices[0], indices[-1] + 1)


def _place(response: tuple[Array, Array], at: Vector, columns: Matrix, h_hat: Array, err_var: Array) -> None:
    """Write a `Stream.response` to the symbols `at` and the subcarriers `columns` [bundles, k]."""
    for output, values in zip((h_hat, err_var), response, strict=True):
        for bundle, own in enumerate(columns):
            output[..., _span(at), _span(own)] = values[:, bundle % values.shape[1]]
