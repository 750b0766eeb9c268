"""Any tracker on one stream of a resource grid. Each OFDM symbol is a snapshot, lost if it has no pilots."""

from collections import deque
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from chanest.arrays import Array, Matrix, Vector
from chanest.dictionaries import PRECURSOR_SHARE
from chanest.doppler.grid.bundles import split
from chanest.doppler.grid.dictionary import candidates, grid_spacing
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.grid.window import Settings
from chanest.doppler.tiles import tiles
from chanest.estimate import Estimate, concatenate
from chanest.plugins import option_names
from chanest.receivers.ofdm.layout import GridLayout, Paths
from chanest.receivers.ofdm.plan import Stages
from chanest.trackers.base import OnlineTracker, Tracker

# A wider band is estimated in overlapping parts, so that the cost grows linearly with it.
MAX_PILOT_TONES = 192


class Part(NamedTuple):
    """The pilots of a part of the band, the subcarriers [k] that it estimates, and its dictionary.

    Attributes:
        sensing: A on each symbol, [symbols, m, all N], or [m, all N] if they agree.
        readout: From the coefficients of all streams to this one's response, [k, all N].
    """

    model: PilotModel
    served: Vector
    delays: Vector
    sensing: Array
    readout: Matrix


class TrackerStream:
    """Runs a tracker other than `doppler-sbl` on one stream, for each link and each part of the band.

    `SBLChannelEstimator` documents the arguments. `memory` is None if each slot stands alone.
    """

    def __init__(
        self,
        layout: GridLayout,
        stream: int,
        settings: Settings,
        tracker: type[Tracker],
        options: dict[str, Any],
        *,
        memory: int | None,
        bundle_size: int | None,
    ) -> None:
        self._stream = stream
        self._settings = settings
        self._tracker = tracker
        self._options = options
        self._memory = memory
        self._bundle_size = bundle_size
        self._parts: list[Part] = []
        self.follow(layout)

    def reset(self) -> None:
        self._runs: dict[tuple[int, int], _Run] = {}

    def skip(self, slots: int) -> None:
        """Let so many slots pass without pilots."""
        if slots >= (self._memory or 0):
            self.reset()
        for run in self._runs.values():
            for _ in range(slots):
                run.skip()

    def follow(self, layout: GridLayout) -> None:
        """Take new pilots. What was learnt stays if they measure the channel in the same way."""
        self._layout = layout
        pilots = layout.heard_with(self._stream)
        bundles = split(pilots, layout.subcarriers, layout.fft_size, self._bundle_size)
        parts = []
        for model, columns in bundles:
            for bundle in columns:
                parts += self._cut(pilots, model, bundle)
        alike = all(new.model.same_as(old.model) for new, old in zip(parts, self._parts, strict=False))
        if len(parts) != len(self._parts) or not alike:
            self._parts = parts
            self.reset()

    def __call__(self, y: Array, noise_var: Matrix, h_hat: Array, err_var: Array) -> None:
        """Fill in this stream's outputs, as `DopplerStream` does."""
        h_hat, err_var = h_hat[:, :, self._stream], err_var[:, :, self._stream]
        symbols = self._layout.num_symbols
        own = self._layout.stream_pilots[self._stream]
        for link, index in np.ndindex(len(y), len(self._parts)):
            part = self._parts[index]
            run = self._runs.get((link, index))
            if run is None:
                run = _Run(part, self._tracker, self._options, symbols, self._memory or 1)
            if self._memory:
                self._runs[link, index] = run
            estimates = run(part.model.measure(y[link], own) * part.model.amplitude, noise_var[link])
            projected = zip(*(estimate.project(part.readout) for estimate in estimates), strict=True)
            for output, values in zip((h_hat, err_var), projected, strict=True):
                newest = [one[..., -symbols:, :].reshape(-1, symbols, len(part.served)) for one in values]
                output[link][..., part.served] = np.concatenate(newest)
            if link == index == 0:
                gains = estimates[0].mean * estimates[0].support
                first_antenna = gains[(0,) * (gains.ndim - 2)]
                self._paths = Paths(part.delays, first_antenna[-symbols:, : len(part.delays)])

    def stages(self) -> Stages:
        part = self._parts[0]
        how = f"{len(part.delays)} candidate delays, in each of {len(self._parts)} parts of the band"
        return Stages([self._stream], [(self._tracker.__name__, f"It runs on a plain dictionary of {how}.")])

    def paths(self) -> Paths:
        """The paths of the first link, part and antenna in the newest slot."""
        return self._paths

    def _cut(self, pilots: Array, bundle: PilotModel, columns: Vector) -> list[Part]:
        """A bundle in overlapping parts, which all have its window of delays."""
        layout, settings = self._layout, self._settings
        parts = []
        window = _window(bundle, settings)
        tones = columns[pilots[0][:, columns].any(axis=0)]
        for seen, served in tiles(tones, columns, MAX_PILOT_TONES):
            inside = np.isin(np.arange(pilots.shape[-1]), tones[seen])
            model = PilotModel.of(pilots * inside, layout.subcarriers, layout.fft_size)
            spacing = grid_spacing(model.cell, settings.oversampling)
            delays = spacing * candidates(window, spacing)
            atoms = model.atoms(delays)
            matrices = model.sensing(atoms) * model.amplitude
            # A symbol without pilots is lost, so any A will do. It gets that of the last pilot symbol.
            pilots_so_far = np.searchsorted(model.symbols, np.arange(layout.num_symbols), side="right")
            latest = np.maximum(pilots_so_far - 1, 0)
            sensing = matrices[0] if len(matrices) == 1 else matrices[model.pattern[latest]]
            readout = np.pad(atoms[columns[served]], ((0, 0), (0, matrices.shape[-1] - len(delays))))
            parts.append(Part(model, columns[served], delays, sensing, readout))
        return parts


class _Run:
    """The trackers of one link on one part of the band. Each call takes the next slot.

    A tracker with a bounded lag runs on from where it stopped. Any other reruns the remembered slots.
    """

    def __init__(
        self, part: Part, tracker: type[Tracker], options: dict[str, Any], symbols: int, memory: int
    ) -> None:
        self._sensing, self._class, self._options = part.sensing, tracker, options
        self._history: deque[tuple[Array, Vector]] = deque(maxlen=memory)
        self._running: list[OnlineTracker] = []
        self._seen = np.isin(np.arange(symbols), part.model.symbols)

    def __call__(self, pilots: Array, noise_var: Vector) -> list[Estimate]:
        """One estimate for all antennas if the tracker can share statistics between them, else one each."""
        snapshots = np.zeros((len(pilots), len(self._seen), pilots.shape[-1]), complex)
        snapshots[:, self._seen] = pilots
        self._history.append((snapshots, self._seen))
        trackers = self._running or [self._tracker(variance) for variance in noise_var]
        if self._history.maxlen != 1 and all(map(_has_bounded_lag, trackers)):
            self._running = trackers
            return [
                self._run_on(*each, self._seen) for each in zip(trackers, snapshots, noise_var, strict=True)
            ]
        y = np.concatenate([one for one, _ in self._history], axis=1)
        slots = len(self._history)
        sensing = self._sensing if self._sensing.ndim == 2 else np.tile(self._sensing, (slots, 1, 1))
        seen = np.concatenate([one for _, one in self._history])
        if len(y) > 1 and np.ptp(noise_var) == 0 and "joint" in option_names(self._class):
            return [self._tracker(noise_var[0], joint=True).track(y, sensing, received=seen)]
        return [tracker.track(one, sensing, received=seen) for tracker, one in zip(trackers, y, strict=True)]

    def skip(self) -> None:
        """A slot in which every symbol is lost."""
        nothing, unseen = np.zeros_like(self._history[-1][0]), np.zeros_like(self._seen)
        self._history.append((nothing, unseen))
        for tracker, y in zip(self._running, nothing, strict=False):
            self._run_on(tracker, y, tracker.noise_var, unseen)

    def _tracker(self, noise_var: float, **extra: Any) -> Any:
        return self._class(**{"noise_var": noise_var, **self._options, **extra})

    def _run_on(self, tracker: OnlineTracker, y: Array, noise_var: float | None, seen: Vector) -> Estimate:
        tracker.noise_var = self._options.get("noise_var", noise_var)
        sensing = np.broadcast_to(self._sensing, (*y.shape, self._sensing.shape[-1]))
        parts = [tracker.step(*step, received=one) for *step, one in zip(y, sensing, seen, strict=True)]
        # The slot's last symbols are due now, though the tracker would wait for more.
        parts.append(deepcopy(tracker).flush())
        return concatenate([part for part in parts if part is not None])


def _window(model: PilotModel, settings: Settings) -> tuple[float, float]:
    """The first and the last delay, in samples. In a window wider than the pilots resolve, paths alias."""
    if settings.max_delay is None:
        longest = max(settings.prefix, (1 if settings.prefix else 3) * len(model.tones) * model.cell)
    else:
        longest = settings.max_delay + model.cell
    start = -PRECURSOR_SHARE * min(model.span, max(longest, 20 * model.cell))
    return start, min(longest, model.last_delay(start, settings.prefix))


def _has_bounded_lag(tracker: Tracker) -> bool:
    return isinstance(tracker, OnlineTracker) and getattr(tracker, "lag", 0) is not None
