"""`doppler-sbl` on one stream of a resource grid. This holds the state that the engine takes and returns."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.doppler.grid.bundles import find_bundle_size, split
from chanest.doppler.grid.self_check import findings
from chanest.doppler.grid.stream import Stream, StreamState
from chanest.doppler.grid.window import Settings
from chanest.doppler.tiles import tiles
from chanest.doppler.tuning import MAX_RECORD, WEAKEST_CELL
from chanest.errors import ChanestWarning
from chanest.receivers.ofdm.layout import GridLayout, Paths


class Part(NamedTuple):
    """The estimator of a group of like bundles, and their subcarriers [bundles, k]."""

    stream: Stream
    columns: Matrix


class DopplerStream:
    """Runs `doppler-sbl` on one stream, with a `Stream` and its state for each group of like bundles.

    `SBLChannelEstimator` documents the arguments. `memory` is None if each slot stands alone.
    """

    def __init__(
        self,
        layout: GridLayout,
        stream: int,
        settings: Settings,
        *,
        memory: int | None,
        array_shape: tuple[int, ...] | None,
        bundle_size: int | None,
        lag: int | None,
    ) -> None:
        self._stream = stream
        self._settings = settings
        self._memory = memory
        self._array_shape = array_shape
        self._lag = lag
        self._stated_size = bundle_size
        self._layout = layout
        self._splits: dict[int | None, list[Part]] = {}  # By bundle size, stated or detected.
        self.reset()

    def reset(self) -> None:
        """Forget all slots, and any bundles that were detected."""
        self._use(self._stated_size)
        self._slot = -1

    def follow(self, layout: GridLayout) -> None:
        """Take new pilots. What was learnt stays if they measure the channel in the same way."""
        self._layout = layout
        parts = self._split(self._size)
        if len(parts) != len(self._parts) or not all(map(_same, parts, self._parts)):
            self._splits = {self._size: parts}
            self._use(self._size)
        else:
            self._splits = {self._size: self._parts}

    @property
    def slot(self) -> int:
        """The newest slot's number."""
        return self._slot

    @property
    def bundle_size(self) -> int | None:
        """As stated or detected."""
        return self._size

    @property
    def fits(self) -> list[tuple[Part, StreamState]]:
        """Each group of bundles, with its state after the newest slot."""
        return [(part, state) for part, state in zip(self._parts, self._states, strict=True) if state]

    @property
    def noise_var(self) -> Vector:
        """The noise variance in y that each link was fitted with, as a mean over its antennas."""
        part, state = self.fits[0]
        return (state.own.noise_var + state.misfit) * part.stream.model.amplitude**2

    @property
    def noise_shares(self) -> Matrix:
        """Each antenna's noise over that, [links, antennas]."""
        return self.fits[0][1].noise_shares

    def _use(self, size: int | None) -> None:
        """Start afresh, with bundles of this size."""
        if size not in self._splits:
            self._splits[size] = self._split(size)
        self._size, self._parts = size, self._splits[size]
        self._states: list[StreamState | None] = [None] * len(self._parts)

    def _split(self, size: int | None) -> list[Part]:
        layout = self._layout
        bundles = split(layout.heard_with(self._stream), layout.subcarriers, layout.fft_size, size)
        return [
            Part(Stream(model, self._settings, self._memory or 1, self._array_shape), columns)
            for model, columns in bundles
        ]

    def __call__(self, y: Array, noise_var: Matrix, h_hat: Array, err_var: Array) -> None:
        """Fill in the outputs from y, all [links, antennas, symbols, K], and noise_var [links, antennas]."""
        if self._memory is None:
            self.reset()
        self._look_for_bundles(y)
        self._slot += 1
        for index, (stream, _) in enumerate(self._parts):
            state = self._states[index] = self._estimate_part(index, y, noise_var, h_hat, err_var)
            for warning in findings(stream, state, self._layout.sample_rate, self._layout.symbol_rate):
                warnings.warn(warning, stacklevel=2)

    def _estimate_part(
        self, index: int, y: Array, noise_var: Matrix, h_hat: Array, err_var: Array
    ) -> StreamState:
        """Fill in the outputs on one group of bundles, and return its new state."""
        stream, columns = self._parts[index]
        sent = self._layout.stream_pilots[self._stream]
        pilots = np.stack([stream.model.measure(y[..., _span(one)], sent[:, one]) for one in columns], axis=1)
        state = self._states[index]
        for symbols, at, fresh in self._steps(stream.model.symbols):
            if symbols.start != symbols.stop:
                state = stream.update(None if fresh else state, pilots, noise_var, self._slot, symbols)
            if not at.size:
                continue
            if state:
                response = stream.response(state, self._slot * self._layout.num_symbols + at)
            else:
                # With a short lag, the first symbols are due before any pilot has been seen. The estimate
                # is zero, and its error is about the power that the pilots will show.
                power = (
                    abs2(pilots).sum(axis=(3, 4), keepdims=True)
                    / stream.model.counts[stream.model.pattern].sum()
                )
                response = np.zeros((1,) * 5), power
            _place(response, at, columns, h_hat, err_var)
        assert state is not None
        return state

    def predict(self, slots: int, h_hat: Array, err_var: Array) -> None:
        """Fill in the outputs for the slot that lies `slots` after the newest."""
        at = np.arange(self._layout.num_symbols)
        for (stream, columns), state in self.fits:
            _place(stream.response(state, (self._slot + slots) * len(at) + at), at, columns, h_hat, err_var)

    def paths(self) -> Paths:
        """The paths of the first link, bundle and antenna in the newest slot."""
        state, symbols = self._states[0], self._layout.num_symbols
        assert state is not None
        channel = state.own.channel_of(0)[0]
        gains = channel.fit.posterior.mean(self._slot * symbols + np.arange(symbols))[0, 0]
        delays = channel.delays[0]
        heard = np.flatnonzero(channel.snr[0] > WEAKEST_CELL)
        heard = heard[np.argsort(delays[heard])]
        # A comb's phases count from its first pilot, and those of `Paths` from DC.
        origin = self._parts[0].stream.model.tones[0] * channel.on_comb / self._layout.fft_size
        return Paths(delays[heard], gains[:, heard] * np.exp(2j * np.pi * origin * delays[heard]))

    def _look_for_bundles(self, y: Array) -> None:
        """Cut the band into bundles if none were stated but the channel jumps at their edges."""
        if self._size is not None:
            return
        model = self._parts[0].stream.model
        if size := find_bundle_size(model, model.measure(y, self._layout.stream_pilots[self._stream])):
            warnings.warn(
                f"The channel jumps every {size} subcarriers, as under a precoder for each bundle, so the "
                f"bundles are estimated apart. Give bundle_size = {size} to be sure of that at any SNR.",
                ChanestWarning,
                stacklevel=3,
            )
            self._use(size)

    def _steps(self, pilot_symbols: Vector) -> Iterator[tuple[slice, Vector, bool]]:
        """The pilot symbols of each update, the symbols that it estimates, and whether it starts afresh."""
        symbols = np.arange(self._layout.num_symbols)
        if self._lag is None:
            for seen, served in tiles(pilot_symbols, symbols, MAX_RECORD):
                yield seen, served, len(pilot_symbols) > MAX_RECORD
            return
        visible = np.searchsorted(pilot_symbols, symbols + self._lag, side="right")
        counts = np.unique(visible)
        for start, stop in zip([0, *counts], counts, strict=False):
            yield slice(start, stop), symbols[visible == stop], False


def _same(one: Part, other: Part) -> bool:
    return one.stream.model.same_as(other.stream.model) and np.array_equal(one.columns, other.columns)


def _span(indices: Vector) -> slice:
    return slice(indices[0], indices[-1] + 1)


def _place(response: tuple[Array, Array], at: Vector, columns: Matrix, h_hat: Array, err_var: Array) -> None:
    """Write a `Stream.response` to the symbols `at` and the subcarriers `columns` [bundles, k]."""
    for output, values in zip((h_hat, err_var), response, strict=True):
        for bundle, own in enumerate(columns):
            output[..., _span(at), _span(own)] = values[:, bundle % values.shape[1]]
