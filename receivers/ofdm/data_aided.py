"""Data-aided estimation for all links of a resource grid. This holds the slots that it carries forward."""

import warnings
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from chanest.arrays import Array, Matrix, abs2
from chanest.doppler.grid.band import Band
from chanest.doppler.grid.bundles import split
from chanest.doppler.grid.soft_symbols import (
    Prior,
    Response,
    SoftGrid,
    as_pilots,
    deviance,
    missing_share,
    overlap,
    solve,
)
from chanest.doppler.grid.stream import Stream, StreamState, sees_fading
from chanest.doppler.grid.window import Settings
from chanest.doppler.tuning import CARRIED_SLOTS, FAR_OFF, MAX_RECORD, SIGNIFICANCE
from chanest.errors import ChanestWarning
from chanest.receivers.ofdm.doppler_stream import Port
from chanest.receivers.ofdm.layout import GridLayout


class Refiner:
    """Improves the newest slot's estimate, once the `streams` have fitted its pilots.

    Arrays have the B links as their first axis. `memory` is None if each slot stands alone.
    """

    def __init__(
        self,
        layout: GridLayout,
        streams: Sequence[Port],
        settings: Settings,
        memory: int | None,
        array_shape: tuple[int, ...] | None,
    ) -> None:
        self._layout, self._streams, self._settings = layout, streams, settings
        self._array_shape = array_shape
        self._full_grids: dict[int | None, list[tuple[Stream, Matrix]]] = {}  # By bundle size.
        carried = min(CARRIED_SLOTS, (memory or 1) - 1, MAX_RECORD // layout.num_symbols - 1)
        self._past: deque[list[SoftGrid] | None] = deque(maxlen=max(carried, 0))
        self.reset()

    def reset(self) -> None:
        self._past.clear()
        self._known: list[SoftGrid] | None = None

    def begin(self, y: Array, pilots: Array) -> None:
        """Take a new slot: y [B, antennas, T, K], and the streams' pilots [S, T, K]."""
        self._past.append(self._known)
        if any(stream.has_stepped for stream in self._streams):
            self._past.clear()
        self._y, self._pilots, self._known = y, pilots, None
        self._first: list[Response] = []
        # By link, and then by stream: as the pilots gave them, and as the soft symbols did.
        self._priors: dict[int, list[list[Prior]]] = {}
        self._learnt: dict[int, list[list[Prior]]] = {}

    @property
    def carries(self) -> bool:
        """Whether the data of an earlier slot bear on this one."""
        return any(self._past)

    @property
    def _pilots_show_fading(self) -> bool:
        tracks = [track for own in self._streams for _, state in own.fits for track in state.shown]
        return all(sees_fading(track, self._layout.num_symbols).all() for track in tracks)

    def first_estimates(self) -> list[Response]:
        """Each link's estimate from this slot's pilots and the earlier slots."""
        if not self._first:
            shape = (*self._y.shape[:2], *self._pilots.shape)
            h_hat, err_var = np.empty(shape, complex), np.empty(shape)
            for stream in self._streams:
                stream.predict(0, h_hat, err_var, self._y)
            self._first = list(map(Response, h_hat, err_var))
            if self.carries:
                self._first = [self._carried(link, plain) for link, plain in enumerate(self._first)]
        return self._first

    def remember(self, mean: Array, variance: Array) -> None:
        """Take what is known of this slot's symbols, both [B, S, T, K], for the slots that follow."""
        self._known = [self._grid(link, mean[link], variance[link]) for link in range(len(mean))]

    def refine(self, mean: Array, variance: Array, *, relearn: bool = True) -> list[Response]:
        """Each link's estimate from those symbols.

        Args:
            relearn: Learn the statistics from these symbols too. Otherwise those of the slot's last call
                stand, or at first those that the pilots gave, unless they show no fading.
        """
        self.remember(mean, variance)
        assert self._known is not None
        estimates, grids = list(self.first_estimates()), self._known
        links = np.flatnonzero((mean != self._pilots).any(axis=(1, 2, 3))).tolist()
        if not links:
            self._known = None
            return estimates
        starts = {link: self._with_past(link, grids[link], estimates[link]) for link in links}
        if relearn or not (self._learnt or self._pilots_show_fading):
            even = [link for link in links if grids[link].is_even]
            learnt = (
                self._learn([as_pilots(grids[link], starts[link]) for link in even], even) if even else []
            )
            self._learnt = {
                link: priors
                for link, priors in zip(even, learnt, strict=True)
                if not any(prior.fits_anything(grids[link]) for prior in chain(*priors))
            }
        for link, start in starts.items():
            candidates = [estimates[link], start]
            if link in self._learnt:
                candidates.append(solve(grids[link], self._learnt[link], start.mean, self._array_shape))
            best = _best(grids[link], candidates)
            # Wrong decisions on streams that are hard to separate can mislead all of them.
            if len(self._streams) == 1 or _fits_as_well(self._pilot_grid(link), best, estimates[link]):
                estimates[link] = best
        return estimates

    def checked(self, estimates: list[Response]) -> list[Response]:
        """Where the pilots contradict a refined estimate, the first one stands, with a warning."""
        wrong = [link for link, estimate in enumerate(estimates) if self._contradicts(link, estimate)]
        if wrong:
            self._known = None
            warnings.warn(
                "The soft symbols give a channel that the pilots contradict, so they were left out. The "
                "cause may be wrong symbols, another order of them, or too small an x_var.",
                ChanestWarning,
                stacklevel=3,
            )
        return [self._first[link] if link in wrong else one for link, one in enumerate(estimates)]

    def _contradicts(self, link: int, estimate: Response) -> bool:
        grid = self._pilot_grid(link)
        # The first estimate has fitted some of the pilots' noise, which the refined one need not.
        expected = sum(deviance(grid, self._first[link]))
        limit = FAR_OFF * expected + SIGNIFICANCE * np.sqrt(grid.samples)
        return bool(deviance(grid, estimate)[0] > limit)

    def _pilot_grid(self, link: int) -> SoftGrid:
        return self._grid(link, self._pilots, np.zeros(self._pilots.shape))

    def _grid(self, link: int, mean: Array, variance: Array) -> SoftGrid:
        """The noise is the one that the pilots were fitted with, since that was checked against them."""
        shares, symbols = self._streams[0].noise_shares[link], self._layout.num_symbols
        noise_var = np.full(mean.shape[1:], np.mean([stream.noise_var[link] for stream in self._streams]))
        unknown, shared = variance * (mean == 0), np.zeros((len(shares), *mean.shape))
        if variance.any():
            first = self.first_estimates()[link]
            shared = overlap(
                first.mean, noise_var.mean() * shares + first.variance.sum(axis=1).mean(axis=(1, 2))
            )
            power = np.tensordot(1 / shares, abs2(first.mean) + first.variance, axes=1) / len(shares)
            noise_var += (power * unknown).sum(axis=0)
        times = self._streams[0].slot * symbols + np.arange(symbols)
        return SoftGrid(self._y[link], mean, variance - unknown, shared, noise_var, shares, times)

    def _with_past(self, link: int, grid: SoftGrid, start: Response) -> Response:
        """From this slot and the carried ones, under the statistics that the pilots gave."""
        if link not in self._priors:
            self._priors[link] = [_priors(stream.fits, link) for stream in self._streams]
        window = SoftGrid.joined([*(slot[link] for slot in self._past if slot), grid])
        return solve(window, self._priors[link], start.mean, self._array_shape)

    def _carried(self, link: int, plain: Response) -> Response:
        """The estimate with the earlier data, unless it is less certain or the new pilots contradict it."""
        grid = self._pilot_grid(link)
        carried = self._with_past(link, grid, plain)
        # The plain estimate gives each beam its own delay profile, which gains more than its variance says.
        margin = FAR_OFF if self._array_shape else 1.0
        more_certain = margin * carried.variance.mean() < plain.variance.mean()
        return carried if more_certain and _fits_as_well(grid, carried, plain) else plain

    def _learn(self, as_full_grids: list[tuple[Array, Array]], links: list[int]) -> list[list[list[Prior]]]:
        """Run the engine on these links as on a grid full of pilots. The priors are by link and stream."""
        z, noise = map(np.array, zip(*as_full_grids, strict=True))
        by_stream = []
        for index, own in enumerate(self._streams):
            fits = []
            for stream, bundles in self._full_grid(own.bundle_size):
                pilots = np.concatenate([z[:, :, index][..., columns] for columns in bundles], axis=1)
                fits.append(
                    (bundles, stream.update(None, stream.band.model.window(pilots, 0, noise[:, index])))
                )
            by_stream.append(fits)
        return [[_priors(fits, link) for fits in by_stream] for link in range(len(links))]

    def _full_grid(self, bundle_size: int | None) -> list[tuple[Stream, Matrix]]:
        """The estimators of a grid with a pilot on every element, each with its bundles' subcarriers."""
        if bundle_size not in self._full_grids:
            layout, parts = self._layout, self._settings.parts
            # The spectrum must take in any phase noise, since it alone goes into the prior.
            parts = parts._replace(schedule=replace(parts.schedule, phase_noise=False))
            settings = self._settings._replace(parts=parts)
            ones = np.ones((1, *layout.pilots.shape[2:]), complex)
            bundles = split(ones, layout.subcarriers, layout.fft_size, bundle_size)
            self._full_grids[bundle_size] = [(Stream(Band(model, settings)), own) for model, own in bundles]
        return self._full_grids[bundle_size]


def _priors(fits: Sequence[tuple[Matrix, StreamState]], link: int) -> list[Prior]:
    """One link's prior on each group of bundles."""
    return [Prior.of(state.track_of(link), columns) for columns, state in fits]


def _fits_as_well(pilots: SoftGrid, estimate: Response, first: Response) -> bool:
    """Whether the pilots show no significantly larger error in an estimate than in the first one."""
    scores: Matrix = np.array([deviance(pilots, one) for one in (estimate, first)])
    risk, first_risk = scores @ [1, 2]
    return bool(risk < first_risk + 2.5 * np.sqrt(scores[1, 1]))


def _best(grid: SoftGrid, candidates: list[Response]) -> Response:
    """The candidate with the least estimated error. The first rests on no data symbol of this slot."""
    scores: Matrix = np.array([deviance(grid, one) for one in candidates])
    best = int(np.argmin(scores @ [1, 2]))
    chosen = candidates[best]
    if not best:
        return chosen
    # Wrong decisions leave more in y than the noise, and their part of the error is as much larger.
    excess = max(scores[best].sum() / grid.samples, 1.0)
    inherited = missing_share(grid, chosen) ** 2 * candidates[0].variance
    return chosen._replace(variance=chosen.variance * excess + inherited)
