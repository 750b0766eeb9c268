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
from chanest.doppler.grid.soft_symbols import Response
from chanest.doppler.tuning import MAX_RECORD
from chanest.errors import ChanestWarning, InputError
from chanest.plugins import option_names
from chanest.receivers.ofdm.data_aided import Refiner
from chanest.receivers.ofdm.doppler_stream import DopplerOptions, DopplerStream, Port, sharing_groups
from chanest.receivers.ofdm.layout import GridLayout, Paths
from chanest.receivers.ofdm.options import engine_settings, runs_on_engine
from chanest.receivers.ofdm.plan import Plan
from chanest.receivers.ofdm.symbols import soft_symbols
from chanest.receivers.ofdm.tracker_stream import TrackerStream
from chanest.trackers.base import Tracker
from chanest.trackers.doppler import DopplerSBL
from chanest.trackers.registry import DEFAULT_TRACKER, tracker_class, usable_options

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
        settings = engine_settings(layout, checked, options, max_delay, max_doppler, oversampling)
        self._streams: Sequence[DopplerStream | TrackerStream]
        self._refiner: Refiner | None = None
        self._ports: list[Port] = []
        if runs_on_engine(kind):
            assert isinstance(checked, DopplerSBL)
            self._options = DopplerOptions(settings, slots, self._array_shape, bundle_size, checked.lag)
            self._start(layout)
        else:
            if issubclass(kind, DopplerSBL):
                warnings.warn(
                    f"{kind.__name__} overrides how DopplerSBL estimates, so it gets a plain dictionary like "
                    "any other tracker, and not the engine for resource grids. To change a part of that "
                    "engine, give the option prior, learner or schedule.",
                    ChanestWarning,
                    stacklevel=3,
                )
            _warn_of_unused(array_shape=array_shape, max_doppler=max_doppler)
            self._streams = [
                TrackerStream(layout, stream, settings, kind, options, memory=slots, bundle_size=bundle_size)
                for stream in range(len(layout.stream_pilots))
            ]
        self.reset()

    def _start(self, layout: GridLayout) -> None:
        """Give the engine each group of streams that share their pilot elements."""
        options = self._options
        self._streams = groups = [DopplerStream(layout, group, options) for group in sharing_groups(layout)]
        self._ports = sorted((port for group in groups for port in group.ports), key=lambda port: port.stream)
        if options.lag is None and layout.num_symbols <= MAX_RECORD:
            self._refiner = Refiner(layout, self._ports, options.settings, options.memory, self._array_shape)

    def skip(self, slots: int) -> None:
        """Let so many slots pass without a signal."""
        slots = checks.integer("slots", slots, 0, 10**9)
        if not self._stateful:
            raise InputError("skip needs stateful=True. Without it, each slot stands alone.")
        for stream in self._streams:
            stream.skip(slots)
        if self._refiner and slots:
            self._refiner.reset()
        self._is_current &= not slots

    @property
    def plan(self) -> Plan:
        """The stages that this grid gets, and why."""
        return Plan([stream.stages() for stream in self._streams])

    @property
    def noise_var(self) -> Array:
        """The noise and interference that the last slot's pilots showed, [batch, receivers, antennas]."""
        if self._links is None:
            raise InputError("There is no noise variance before the estimator's first call.")
        if not self._ports:
            return self._inputs[1]
        shown = np.mean([port.noise_var for port in self._ports], axis=0)
        return (shown[:, None] * self._ports[0].noise_shares).reshape(self._links)

    def reset(self) -> None:
        """Forget all slots."""
        self._links: tuple[int, ...] | None = None
        self._is_current = False  # whether no slot has passed since the last call
        for stream in self._streams:
            stream.reset()
        if self._refiner:
            self._refiner.reset()

    def __call__(self, y: Array, no: Array, pilots: Array | None = None) -> tuple[Array, Array]:
        """Sionna's `(y, no) -> (h_hat, err_var)`, with this slot's pilots if they may have changed."""
        noise_var = self._check(y, no)
        if pilots is not None and not np.array_equal(pilots, self._layout.pilots):
            layout = replace(self._layout, pilots=pilots)
            if self._ports and sharing_groups(layout) != sharing_groups(self._layout):
                self._start(layout)
            for stream in self._streams:
                stream.follow(layout)
            self._layout = layout
        used = self._on_used(y)
        by_link = noise_var.reshape(used.shape[:2]).astype(float)
        h_hat, err_var = self._outputs(y.shape[:3], np.result_type(y, np.complex64))
        # The matrices are small, and BLAS threads would only wait for each other.
        with _thread_pools().limit(limits=1, user_api="blas"):
            for stream in self._streams:
                stream(used, by_link, h_hat, err_var)
            self._links, self._inputs, self._is_current = y.shape[:3], (used, noise_var.copy()), True
            if self._refiner:
                self._refiner.begin(used, self._layout.stream_pilots)
                if self._refiner.carries:
                    return self._from_links(self._refiner.first_estimates())
        return self._finished(h_hat, err_var)

    @property
    def refiner(self) -> Refiner:
        """What uses the data symbols of the last call's slot."""
        if self._refiner is None:
            raise InputError(
                "Data-aided estimation needs the tracker doppler-sbl without a lag, and at most "
                f"{MAX_RECORD} symbols in a slot."
            )
        return self._refiner

    def refine(
        self,
        y: Array,
        no: Array,
        x_mean: Array,
        x_var: Array,
        *,
        pilots: Array | None = None,
        mask: Array | None = None,
    ) -> tuple[Array, Array]:
        """`SBLChannelEstimator.refine`. `mask` marks the elements without data, by default the pilots."""
        refiner, noise_var = self.refiner, self._check(y, no)
        layout = self._layout if pilots is None else replace(self._layout, pilots=pilots)
        symbols = soft_symbols(layout, mask, y.shape[:2], x_mean, x_var)
        last = (*self._inputs, self._layout.pilots) if self._is_current else ()
        if not last or not all(map(np.array_equal, last, (self._on_used(y), noise_var, layout.pilots))):
            self(y, no, pilots)
        with _thread_pools().limit(limits=1, user_api="blas"):
            return self._from_links(refiner.checked(refiner.refine(*symbols)))

    def _on_used(self, y: Array) -> Array:
        """[batch times receivers, antennas, symbols, K]."""
        return y.reshape(-1, *y.shape[2:]).take(self._layout.used, axis=-1)

    def _from_links(self, estimates: list[Response]) -> tuple[Array, Array]:
        dtype = np.result_type(self._inputs[0], np.complex64)
        means, variances = zip(*estimates, strict=True)
        return self._finished(np.array(means, dtype), np.array(variances, np.finfo(dtype).dtype))

    def _finished(self, h_hat: Array, err_var: Array) -> tuple[Array, Array]:
        """The outputs with Sionna's axes."""
        noise_var = self._inputs[1]
        h_hat, err_var = (
            part.reshape(*noise_var.shape, *self._layout.pilots.shape) for part in (h_hat, err_var)
        )
        _avoid_zero(h_hat, err_var, noise_var)
        return h_hat, err_var

    def predict(self, slots: int) -> tuple[Array, Array]:
        """`h_hat` and `err_var` of a slot yet to come."""
        checks.integer("slots", slots, 0, 10_000)
        if self._links is None or not (self._stateful and self._ports):
            raise InputError("predict needs stateful=True, the tracker doppler-sbl, and at least one call.")
        h_hat, err_var = self._outputs(self._links, np.dtype(complex))
        for port in self._ports:
            port.predict(slots, h_hat, err_var)
        shape = (*self._links, *self._layout.pilots.shape)
        return h_hat.reshape(shape), err_var.reshape(shape)

    @property
    def paths(self) -> Paths | None:
        """The paths of the first link, stream and antenna in the last call."""
        return None if self._links is None else self._streams[0].paths()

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


def _warn_of_unused(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            warnings.warn(f"Only doppler-sbl has a use for {name}.", ChanestWarning, stacklevel=4)


def _avoid_zero(h_hat: Array, err_var: Array, noise_var: Array) -> None:
    """Sionna's equalisers divide by h_hat, so an estimate of zero becomes a tiny one that is all error."""
    zero = h_hat == 0
    if not zero.any():
        return
    level = np.where(noise_var > 0, noise_var, 1.0)[..., None, None, None, None]
    err_var[zero] = np.where(err_var[zero] > 0, err_var[zero], np.broadcast_to(level, h_hat.shape)[zero])
    h_hat[zero] = 1e-3 * np.sqrt(err_var[zero])
