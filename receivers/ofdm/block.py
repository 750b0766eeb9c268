"""The trackers as a Sionna block."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from chanest import backend
from chanest.arrays import Array, Vector, abs2
from chanest.backend import Tensor
from chanest.errors import InputError
from chanest.receivers.ofdm.grid_estimator import GridEstimator
from chanest.receivers.ofdm.layout import GridLayout, Paths, pilot_grid
from chanest.receivers.ofdm.plan import Plan
from chanest.trackers.base import Tracker
from chanest.trackers.registry import DEFAULT_TRACKER


class SBLChannelEstimator(backend.estimator_base()):  # type: ignore[misc]
    """Sparse Bayesian channel estimation, wherever Sionna takes a channel estimator.

    The pilots of each stream are y = A x + noise, where x holds the gains of candidate delays.
    A tracker estimates x on every OFDM symbol, which gives the response on every subcarrier.
    It runs eagerly, in `tf.function` and under `torch.compile`, but not in XLA, and passes no gradient.

    Args:
        resource_grid: With any pilot pattern, guards, DC null, transmitters and streams. Its pilots
            are read at each call, so they may change from slot to slot.
        tracker: A name from `chanest.tracker_names()`, or a `Tracker` subclass.
        max_delay: The latest path, in seconds. By default, the latest that the pilots resolve.
        max_doppler: The largest Doppler shift, in Hz. It matters most where a slot has one pilot symbol.
        bundle_size: The subcarriers that share a precoder, counted from the first used one: 48 for bundles of
            four resource blocks. By default, the whole band.
        array_shape: The receive array's elements along each axis, the slowest-running antenna index
            first. Each beam then gets its own delay profile.
        stateful: Each call is the next slot of the same links, until `reset`.
        memory: How many slots a stateful estimator remembers.
        oversampling: Candidate delays per sample: 3 for doppler-sbl and 2 for the others, by default.
        precision: "single" or "double"; by default Sionna's setting. It computes in double either way.
        device: Of the outputs, on Sionna 2; by default Sionna's setting. It computes on the CPU either way.
        options: The tracker's own, such as `rho`, or the `prior`, `learner` and `schedule` of doppler-sbl.

    Inputs:
        y: [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
        no: The noise variance: [], or the first one to three of those axes.

    Outputs:
        h_hat: [batch, num_rx, num_rx_ant, num_tx, num_streams_per_tx, num_ofdm_symbols,
            num_effective_subcarriers].
        err_var: Its error variance, of the same shape.

    >>> import sionna.phy as phy
    >>> from chanest.channels import SparseDelayChannel
    >>> from chanest.receivers import SBLChannelEstimator
    >>> grid = phy.ofdm.ResourceGrid(14, 64, 30e3, pilot_pattern="kronecker",
    ...                              pilot_ofdm_symbol_indices=[2, 11])
    >>> x = phy.mapping.QAMSource(2)([8, 1, 1, int(grid.num_data_symbols)])
    >>> y = phy.channel.OFDMChannel(SparseDelayChannel(), grid)(phy.ofdm.ResourceGridMapper(grid)(x), 0.01)
    >>> h_hat, err_var = SBLChannelEstimator(grid)(y, 0.01)
    >>> tuple(h_hat.shape)
    (8, 1, 1, 1, 1, 14, 64)
    """

    def __init__(
        self,
        resource_grid: Any,
        *,
        tracker: str | type[Tracker] = DEFAULT_TRACKER,
        max_delay: float | None = None,
        max_doppler: float | None = None,
        bundle_size: int | None = None,
        array_shape: int | Sequence[int] | None = None,
        stateful: bool = False,
        memory: int = 16,
        oversampling: int | None = None,
        precision: str | None = None,
        device: str | None = None,
        **options: Any,
    ) -> None:
        layout = GridLayout.of(resource_grid)
        super().__init__(resource_grid, precision=precision, device=device)
        self._grid, self._layout = resource_grid, layout
        self._estimator = GridEstimator(
            layout,
            tracker=tracker,
            max_delay=max_delay,
            max_doppler=max_doppler,
            bundle_size=bundle_size,
            array_shape=array_shape,
            stateful=stateful,
            memory=memory,
            oversampling=oversampling,
            **options,
        )

    def call(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        return self._run(self._estimate, y, no)

    def refine(self, y: Tensor, no: Tensor, x_mean: Tensor, x_var: Tensor) -> tuple[Tensor, Tensor]:
        """`h_hat` and `err_var` from the pilots and from soft data symbols, such as a decoder gives.

        If `y` and `no` are those of the last call, it refines that slot. Otherwise they are a new slot.
        A stateful estimator keeps the symbols of a slot's last `refine` for the slots that follow.

        Args:
            y: As for a call.
            no: As for a call.
            x_mean: The posterior mean of each symbol, or 0 if it is unknown. It is either the data symbols,
                [batch, num_tx, num_streams_per_tx, num_data_symbols], or a grid that ends in
                [num_ofdm_symbols, fft_size or num_effective_subcarriers]. Its values at pilots are ignored.
            x_var: Their variances, in a shape that broadcasts against `x_mean`. It is 0 for a known symbol,
                and the constellation's mean energy for an unknown one.
        """
        return self._run(self._refine, y, no, x_mean, x_var)

    def _run(self, function: Callable[..., tuple[Array, Array]], y: Tensor, *inputs: Tensor) -> Any:
        """Call a function of arrays with the grid's present mask and pilots, and then the inputs."""
        links = list(y.shape[:3]) if y.shape else [None] * 3
        shape = [*links, *self._layout.pilots.shape]
        pattern = self._grid.pilot_pattern
        return backend.call_numpy(self, function, (pattern.mask, pattern.pilots, y, *inputs), (shape, shape))

    def _estimate(self, mask: Array, pilots: Array, y: Array, no: Array) -> tuple[Array, Array]:
        return self._estimator(y, no, pilot_grid(mask, pilots))

    def _refine(self, mask: Array, pilots: Array, y: Array, no: Array, *x: Array) -> tuple[Array, Array]:
        return self._estimator.refine(y, no, *x, pilots=pilot_grid(mask, pilots), mask=mask.astype(bool))

    def reset(self) -> None:
        """Forget all slots, so that the next call starts new links."""
        self._estimator.reset()

    def skip(self, slots: int = 1) -> None:
        """Let so many slots pass without a signal, as in TDD. Needs `stateful=True`."""
        self._estimator.skip(slots)

    @property
    def plan(self) -> Plan:
        """The stages that this grid gets, and why. It is meant to be printed."""
        return self._estimator.plan

    @property
    def noise_var(self) -> Tensor:
        """The noise and interference that the last call's pilots showed, [batch, num_rx, num_rx_ant].

        It is `no` unless the pilots contradict that. Give it to the equaliser where subcarriers interfere.
        """
        return backend.to_tensor(self._estimator.noise_var)

    def predict(self, slots: int = 1) -> tuple[Tensor, Tensor]:
        """`h_hat` and `err_var` for the slot that lies `slots` after the last call. Needs `stateful=True`."""
        shape = [None] * 7
        return backend.call_numpy(self, partial(self._estimator.predict, slots), (), (shape, shape))

    @property
    def paths(self) -> Paths:
        """The last call's impulse response at the first antenna and stream, with delays in samples."""
        if (paths := self._estimator.paths) is None:
            raise InputError("There are no paths before the estimator's first call.")
        return paths

    def delay_profile(self) -> tuple[Vector, Vector]:
        """The delays of `paths` in seconds, and their mean powers."""
        delays, gains = self.paths
        return delays / self._layout.sample_rate, abs2(gains).mean(axis=0)
