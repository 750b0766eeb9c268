"""Estimate every link of a resource grid, on NumPy arrays."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from chanest import checks
from chanest.arrays import Array
from chanest.dictionaries import check_array_shape
from chanest.doppler.doppler_search import DopplerPrior
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.window import Settings
from chanest.doppler.tuning import ASSUMED_DOPPLER
from chanest.errors import AliasingWarning, ChanestWarning, InputError
from chanest.inference.loss_chain import LossChain
from chanest.plugins import option_names
from chanest.receivers.ofdm.doppler_stream import DopplerStream
from chanest.receivers.ofdm.layout import GridLayout, Paths
from chanest.receivers.ofdm.tracker_stream import TrackerStream
from chanest.trackers.base import Tracker
from chanest.trackers.doppler import DopplerSBL
from chanest.trackers.registry import DEFAULT_TRACKER, tracker_class, usable_options

MAX_DELAY = 1e-2
MAX_MEMORY = 256

_thread_pools = cache(ThreadpoolController)


class GridEstimator:
    """Estimates the channel of every link and stream. `SBLChannelEstimator` documents the arguments."""

    def __init__(
        self,
        layout: GridLayout,
        *,
        tracker: str | type[Tracker] = DEFAULT_TRACKER,
        max_delay: float | None = None,
        max_doppler: float | None = None,
        bundle_size: int | None = None,
        array_shape: int | Sequence[int] | None = None,
        stateful: bool = False,
        memory: int = 16,
        oversampling: int | None = None,
        **options: Any,
    ) -> None:
        self._layout = layout
        self._stateful = checks.flag("stateful", stateful)
        self._array_shape = None if array_shape is None else check_array_shape(array_shape)
        slots = checks.integer("memory", memory, 1, MAX_MEMORY) if stateful else None
        bundle_size = None if bundle_size is None else checks.integer("bundle_size", bundle_size, low=1)
        kind = tracker_class(tracker)
        own_arguments = [name for name in option_names(GridEstimator) if name != "layout"]
        options = usable_options(tracker, options, also=own_arguments)
        checked = kind(**options)  # A tracker checks its own options.
        self._noise_var = options.get("noise_var")
        if "noise_cov" in options:
            raise InputError("The block takes the noise from `no`, so it has no use for noise_cov.")
        settings = Settings(
            _doppler_prior(layout, max_doppler),
            layout.cyclic_prefix,
            _delay_limit(layout, max_delay, _resolved_span(layout)),
            _oversampling(kind, oversampling),
            _loss_chain(checked, options),
        )
        self._streams: Sequence[DopplerStream | TrackerStream]
        if kind is DopplerSBL:
            assert isinstance(checked, DopplerSBL)
            self._streams = self._doppler_streams(settings, slots, bundle_size, checked.lag)
        else:
            _warn_of_unused(array_shape=array_shape, max_doppler=max_doppler)
            self._streams = [
                TrackerStream(layout, stream, settings, kind, options, memory=slots, bundle_size=bundle_size)
                for stream in range(len(layout.stream_pilots))
            ]
        self.reset()

    def reset(self) -> None:
        """Forget all slots."""
        self._links: tuple[int, ...] | None = None
        for stream in self._streams:
            stream.reset()

    def __call__(self, y: Array, no: Array, pilots: Array | None = None) -> tuple[Array, Array]:
        """Sionna's `(y, no) -> (h_hat, err_var)`, with this slot's pilots if they may have changed."""
        noise_var = self._check(y, no)
        if pilots is not None and not np.array_equal(pilots, self._layout.pilots):
            layout = replace(self._layout, pilots=pilots)
            for stream in self._streams:
                stream.follow(layout)
            self._layout = layout
        used = y.reshape(-1, *y.shape[2:]).take(self._layout.used, axis=-1)
        by_link = noise_var.reshape(used.shape[:2]).astype(float)
        h_hat, err_var = self._outputs(y.shape[:3], np.result_type(y, np.complex64))
        # The matrices are small, and BLAS threads would only wait for each other.
        with _thread_pools().limit(limits=1, user_api="blas"):
            for index, stream in enumerate(self._streams):
                stream(used, by_link, h_hat[:, :, index], err_var[:, :, index])
        self._links = y.shape[:3]
        shape = (*self._links, *self._layout.pilots.shape)
        h_hat, err_var = h_hat.reshape(shape), err_var.reshape(shape)
        _avoid_zero(h_hat, err_var, noise_var)
        return h_hat, err_var

    def predict(self, slots: int) -> tuple[Array, Array]:
        """`h_hat` and `err_var` of a slot yet to come."""
        checks.integer("slots", slots, 0, 10_000)
        streams = [stream for stream in self._streams if isinstance(stream, DopplerStream)]
        if self._links is None or not (self._stateful and streams):
            raise InputError("predict needs stateful=True, the tracker doppler-sbl, and at least one call.")
        h_hat, err_var = self._outputs(self._links, np.dtype(complex))
        for index, stream in enumerate(streams):
            stream.predict(slots, h_hat[:, :, index], err_var[:, :, index])
        shape = (*self._links, *self._layout.pilots.shape)
        return h_hat.reshape(shape), err_var.reshape(shape)

    @property
    def paths(self) -> Paths | None:
        """The paths of the first link, stream and antenna in the last call."""
        return None if self._links is None else self._streams[0].paths()

    def _doppler_streams(
        self, settings: Settings, memory: int | None, bundle_size: int | None, lag: int | None
    ) -> list[DopplerStream]:
        return [
            DopplerStream(
                self._layout,
                stream,
                settings,
                memory=memory,
                array_shape=self._array_shape,
                bundle_size=bundle_size,
                lag=lag,
            )
            for stream in range(len(self._layout.stream_pilots))
        ]

    def _outputs(self, links: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Array, Array]:
        """Empty `h_hat` and `err_var`, [batch times receivers, antennas, streams, symbols, K]."""
        checks.size("h_hat", (*links, *self._layout.pilots.shape))
        h_hat = np.empty((links[0] * links[1], links[2], *self._layout.stream_pilots.shape), dtype)
        return h_hat, np.empty(h_hat.shape, h_hat.real.dtype)

    def _check(self, y: Array, no: Array) -> Array:
        """Check the inputs, and return the noise variance of each antenna, [batch, receivers, antennas]."""
        grid = (self._layout.num_symbols, self._layout.fft_size)
        if y.ndim != 5 or y.shape[3:] != grid or y.size == 0:
            raise InputError(
                f"y has shape {list(y.shape)}; it needs [batch, num_rx, num_rx_ant, {grid[0]}, {grid[1]}], "
                "ending in the resource grid's num_ofdm_symbols and fft_size."
            )
        if not np.isfinite(y).all():
            raise InputError(f"y holds NaN or infinity at index {np.argwhere(~np.isfinite(y))[0].tolist()}.")
        links = y.shape[:3]
        no = checks.variances("no", no)
        fits = all(given in (1, needed) for given, needed in zip(no.shape, links, strict=False))
        if no.ndim > 3 or not fits:
            raise InputError(
                f"no has shape {list(no.shape)}; it needs [] or the first axes of {list(links)}."
            )
        if self._array_shape and math.prod(self._array_shape) != links[2]:
            raise InputError(
                f"array_shape is {list(self._array_shape)}, but y has {links[2]} receive antennas."
            )
        if self._stateful and self._links not in (None, links):
            raise InputError(
                f"y has the links {list(links)}, but earlier slots had {self._links}; call reset()."
            )
        no = no if self._noise_var is None else np.array(self._noise_var)
        return np.broadcast_to(no.reshape(no.shape + (1,) * (3 - no.ndim)), links)


def _doppler_prior(layout: GridLayout, max_doppler: float | None) -> DopplerPrior:
    """The prior on the fading, in cycles per symbol, from `max_doppler` in Hz."""
    if max_doppler is None:
        return DopplerPrior(ASSUMED_DOPPLER / layout.symbol_rate, block=layout.num_symbols)
    if checks.number("max_doppler", max_doppler, low=0) > layout.symbol_rate:
        raise InputError(
            f"max_doppler is in Hz and must be at most the symbol rate, {layout.symbol_rate:.4g}; "
            f"got {max_doppler:g}."
        )
    limit = max_doppler / layout.symbol_rate
    return DopplerPrior(assumed=limit, limit=limit, block=layout.num_symbols)


def _oversampling(kind: type[Tracker], oversampling: int | None) -> int:
    """The candidate delays for each tap, as stated or by default."""
    if oversampling is None:
        return 3 if kind is DopplerSBL else 2
    return checks.integer("oversampling", oversampling, 1, 16)


def _loss_chain(tracker: Tracker, options: dict[str, Any]) -> LossChain | None:
    """On a resource grid, `doppler-sbl` looks for lost pilot symbols only if the options ask for that."""
    asked = options.get("detect_losses", "p0" in options or "p1" in options)
    return LossChain(tracker.p0, tracker.p1) if asked and isinstance(tracker, DopplerSBL) else None


def _warn_of_unused(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            warnings.warn(f"Only doppler-sbl has a use for {name}.", ChanestWarning, stacklevel=4)


def _resolved_span(layout: GridLayout) -> float:
    """The delays that the pilots of every stream tell apart. Two streams with the same pilots are refused."""
    heard = map(layout.heard_with, range(len(layout.stream_pilots)))
    return min(PilotModel.of(pilots, layout.subcarriers, layout.fft_size).span for pilots in heard)


def _delay_limit(layout: GridLayout, max_delay: float | None, span: float) -> float | None:
    """`max_delay` in samples, with a warning if it exceeds the `span` that the pilots resolve."""
    if max_delay is None:
        return None
    if checks.number("max_delay", max_delay, low=0) > MAX_DELAY:
        raise InputError(f"max_delay is in seconds and must be at most {MAX_DELAY:g}, got {max_delay:g}.")
    if max_delay * layout.sample_rate > span:
        warnings.warn(
            f"max_delay is {max_delay * 1e6:.3g} us, but the pilots resolve "
            f"{span / layout.sample_rate * 1e6:.3g} us, to which the delay window is cut. Later paths alias; "
            "use denser or irregular pilots.",
            AliasingWarning,
            stacklevel=4,
        )
    return max_delay * layout.sample_rate


def _avoid_zero(h_hat: Array, err_var: Array, noise_var: Array) -> None:
    """Sionna's equalisers divide by h_hat, so an estimate of zero becomes a tiny one that is all error."""
    zero = h_hat == 0
    if not zero.any():
        return
    level = np.where(noise_var > 0, noise_var, 1.0)[..., None, None, None, None]
    err_var[zero] = np.where(err_var[zero] > 0, err_var[zero], np.broadcast_to(level, h_hat.shape)[zero])
    h_hat[zero] = 1e-3 * np.sqrt(err_var[zero])
