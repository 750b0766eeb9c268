"""The receivers of an OFDM or PUSCH study."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from chanest import backend
from chanest.arrays import Array, abs2
from chanest.errors import InputError, unknown_name
from chanest.link.base import ReceiverSpec
from chanest.link.ofdm.least_squares import LeastSquares
from chanest.link.ofdm.propagation import Reception
from chanest.link.ofdm.references import Genie, Lmmse
from chanest.plugins import check_options, import_object
from chanest.receivers.ofdm.grid_estimator import GridEstimator
from chanest.receivers.ofdm.layout import GridLayout, Paths
from chanest.receivers.ofdm.options import runs_on_engine
from chanest.receivers.ofdm.registry import REFERENCES, registered_estimators
from chanest.trackers.base import Tracker
from chanest.trackers.registry import DEFAULT_TRACKER, tracker_class, tracker_names


class ChannelEstimate(NamedTuple):
    """`h_hat` and `err_var` of the scored slots, [slots, antennas, streams, symbols, K].

    With `is_told`, the receiver is a reference that knows the power of the interference. `excess_noise` is
    what an estimator has found in its pilots beyond the thermal noise, [slots].
    """

    h_hat: Array
    err_var: Array
    seconds: float
    paths: Sequence[Paths] = ()
    is_told: bool = False
    excess_noise: Array | None = None


# Takes the trial, its noisy y [slots, antennas, symbols, fft_size], and the noise variance.
Receiver = Callable[[Reception, Array, float], ChannelEstimate]


class Lineup(NamedTuple):
    """Builds receivers for one link.

    Attributes:
        grid: Sionna's resource grid.
        layout: The same as arrays.
        warmup: Slots that are not scored.
        offered: The references that this link has.
        cover: The span of the pilots' cover code, over which least squares averages.
        defaults: Options for the SBL block that a receiver may override.
        array_shape: Of the receive array, if the channel has angles.
        has_support: Whether the paths that an estimator finds are scored in each slot.
    """

    grid: Any
    layout: GridLayout
    warmup: int
    offered: list[str]
    cover: tuple[int, int]
    defaults: dict[str, Any]
    array_shape: tuple[int, ...] | None
    has_support: bool = False

    def data_aided(self, spec: ReceiverSpec) -> tuple[GridEstimator, bool]:
        """The estimator of a data-aided receiver, and whether it is stateful."""
        if spec.name != DEFAULT_TRACKER:
            raise InputError(f"Only {DEFAULT_TRACKER} has the option data_aided, and {spec.name} has not.")
        options = {**self.defaults, "array_shape": self.array_shape, **spec.options}
        # It makes no tensors, so these two change nothing.
        options = {name: value for name, value in options.items() if name not in ("precision", "device")}
        return GridEstimator(self.layout, **options), options["stateful"]

    def build(self, spec: ReceiverSpec) -> Receiver:
        if spec.name in REFERENCES:
            return self._reference(spec)
        own = registered_estimators()
        found = import_object(spec.name) if ":" in spec.name else own.get(spec.name)
        if found is None and spec.name not in tracker_names():
            raise unknown_name("receiver", spec.name, [*self.offered, *tracker_names(), *own])
        if found is None or (isinstance(found, type) and issubclass(found, Tracker)):
            beams = (
                {"array_shape": self.array_shape} if runs_on_engine(found or tracker_class(spec.name)) else {}
            )
            options = {"tracker": found or spec.name, **self.defaults, **beams, **spec.options}
            if options.keys().isdisjoint({"precision", "device"}):
                return partial(self._run_block, GridEstimator(self.layout, **options))
            from chanest.receivers.ofdm.block import SBLChannelEstimator

            return partial(self._run_block, SBLChannelEstimator(self.grid, **options))
        check_options(spec.label, found, spec.options)
        factory: Callable[..., Any] = found
        return partial(self._run_block, factory(self.grid, **spec.options))

    def _reference(self, spec: ReceiverSpec) -> Receiver:
        if spec.name not in self.offered:
            raise InputError(
                f"The receiver {spec.name} is not offered here; use one of {', '.join(self.offered)}."
            )
        if spec.name in ("genie", "lmmse"):
            reference: Callable[..., Genie | Lmmse] = partial(Genie, self.layout)
            if spec.name == "lmmse":
                reference = partial(
                    Lmmse, self.layout, LeastSquares(self.layout, linear=False, cover=self.cover)
                )
            check_options(spec.name, reference, spec.options)
            return partial(self._run_reference, reference(**spec.options))
        if spec.options:
            raise InputError(f"The receiver {spec.name} takes no options, got {', '.join(spec.options)}.")
        if spec.name == "perfect":
            return self._perfect
        estimator = LeastSquares(self.layout, linear=spec.name == "ls-linear", cover=self.cover)
        return partial(self._run_least_squares, estimator)

    def _run_least_squares(
        self, estimator: LeastSquares, trial: Reception, y: Array, no: float
    ) -> ChannelEstimate:
        start = time.perf_counter()
        h_hat, err_var = estimator(y[self.warmup :], no)
        return ChannelEstimate(h_hat, err_var, time.perf_counter() - start)

    def _perfect(self, trial: Reception, y: Array, no: float) -> ChannelEstimate:
        response = trial.response[self.warmup :]
        return ChannelEstimate(response, np.zeros(response.shape, np.float32), 0.0, is_told=True)

    def _run_reference(
        self, reference: Genie | Lmmse, trial: Reception, y: Array, no: float
    ) -> ChannelEstimate:
        assert trial.told is not None
        noise_var = no if trial.interference is None else no + float(abs2(trial.interference).mean())
        ends = range(self.warmup + 1, len(y) + 1)
        truths = [trial.told(range(max(end - reference.memory, 0), end)) for end in ends]
        start = time.perf_counter()
        slots = [reference(truth, y[:end], noise_var) for truth, end in zip(truths, ends, strict=True)]
        h_hat, err_var = map(np.array, zip(*slots, strict=True))
        return ChannelEstimate(h_hat, err_var, time.perf_counter() - start, is_told=True)

    def _run_block(self, block: Any, trial: Reception, y: Array, no: float) -> ChannelEstimate:
        """Slot by slot. Only a block with a `reset` can hold state, and so needs the warm-up."""
        stateful = hasattr(block, "reset")
        if stateful:
            block.reset()
        shape, slots, seconds = (1, 1, y.shape[1], *self.layout.pilots.shape), [], 0.0
        excess, found = [], []
        for slot in range(0 if stateful else self.warmup, len(y)):
            start = time.perf_counter()
            h_hat, err_var = _on_arrays(block, y[slot][None, None], no)
            seconds += time.perf_counter() - start
            if h_hat.shape != shape:
                raise InputError(
                    f"{type(block).__name__} returned h_hat of shape {list(h_hat.shape)}, not {list(shape)}."
                )
            if not (np.isfinite(h_hat).all() and np.isfinite(err_var).all()):
                raise InputError(f"{type(block).__name__} returned NaN or infinity.")
            if slot >= self.warmup:
                by_stream = (y.shape[1], *self.layout.stream_pilots.shape)
                slots.append([np.broadcast_to(part, shape).reshape(by_stream) for part in (h_hat, err_var)])
                excess.append(excess_noise(block, no))
                if self.has_support or slot == len(y) - 1:
                    found.append(getattr(block, "paths", None))
        h_hat, err_var = map(np.array, zip(*slots, strict=True))
        paths: list[Any] = found if all(isinstance(one, Paths) for one in found) else []
        return ChannelEstimate(h_hat, err_var, seconds, paths, excess_noise=np.array(excess))


def excess_noise(block: Any, no: float) -> float:
    """The interference that chanest's own estimator has found in the last slot, for the equaliser."""
    estimator = getattr(block, "_estimator", block)
    shown = float(estimator.noise_var.mean()) if isinstance(estimator, GridEstimator) else no
    return shown - no if shown > 1.001 * no else 0.0


def _on_arrays(block: Any, y: Array, no: float) -> tuple[Array, Array]:
    """chanest's own estimator needs no tensors. It gets the single precision that its Sionna block would."""
    if isinstance(block, GridEstimator):
        return block(y, np.array(no, np.float32))
    h_hat, err_var = block(backend.to_tensor(y), backend.to_tensor(no))
    return backend.to_numpy(h_hat), backend.to_numpy(err_var)
