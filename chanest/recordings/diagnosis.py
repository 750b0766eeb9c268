"""Whether to align a recording: its packets must seem to carry offsets, and removing them must help.

Packets that are different channels, such as those of switched beams, also look more alike once aligned. But
the fitted timings then scatter their delays, and spoil the estimate. So alignment is tried on an excerpt,
with the offsets of each packet fitted on some of its tones, and judged on the others.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from chanest.arrays import TINY, Matrix, Vector, abs2
from chanest.recordings.alignment import Offsets, best_reference, checked_response, fit_offsets
from chanest.recordings.band import NARROW, track_band
from chanest.trackers.doppler import DopplerSBL

_PACKETS = 32  # in the excerpt
_FOLDS = 5  # each leaves this share of a packet's tones out of the fit
# In standard errors: a difference after which no more folds are tried, and one that counts in the end.
_CLEAR, _ENOUGH = 3.0, 1.5
_PLENTY = 600  # hidden entries, after which no more folds are tried either
_ALIKE = 2.0  # errors within this factor are taken to be of one size
# The most of the power that its aligned neighbours may miss in a packet: of a channel with memory, and of
# any other for which alignment is still tried.
_SMOOTH, _NEARLY_ONE = 0.2, 0.05


class Diagnosis(NamedTuple):
    """What aligning would do.

    Attributes:
        stored: The correlation of successive packets.
        aligned: The same once aligned.
        needs_alignment: Whether aligning helps to estimate the channel.
    """

    stored: float
    aligned: float
    needs_alignment: bool

    def describe(self) -> str:
        """The evidence for offsets, in a sentence."""
        return (
            "The packets carry their own phase and timing offsets: successive ones correlate by "
            f"{self.stored:.2f} as stored and by {self.aligned:.2f} once aligned."
        )


def diagnose(h: ArrayLike, subcarriers: ArrayLike, offsets: Offsets, *, replayed: bool = False) -> Diagnosis:
    """Judge whether packets h [T, K] should be aligned by the fitted offsets.

    Fitted offsets also soak up some true fading. But fading is smooth, so what they win back grows
    fourfold from lag 1 to lag 2; with a receiver's offsets it at most doubles.

    Args:
        replayed: The packets are to be played as a channel. It is then enough that they become one that
            changes smoothly, even if it is estimated no better.
    """
    values, tones = checked_response(h, subcarriers)
    aligned = values / offsets.response(tones)
    before, after = (np.array([_correlation(x, lag) for lag in (1, 2)]) for x in (values, aligned))
    won = after - before
    abrupt = won[1] < 2.5 * won[0] and after[1] > 0.5
    suspected = abrupt and won[0] > 0.01 + 0.3 * (1 - after[0])
    helps = suspected and _helps(*_excerpt(values, aligned, tones), replayed)
    return Diagnosis(float(before[0]), float(after[0]), bool(helps))


def _correlation(h: Matrix, lag: int) -> float:
    both = ~np.isnan(h[lag:] + h[:-lag])
    now, before = h[lag:][both], h[:-lag][both]
    scale = np.linalg.norm(now) * np.linalg.norm(before)
    return float(abs(np.vdot(before, now)) / scale) if scale else 0.0


def _excerpt(values: Matrix, aligned: Matrix, tones: Vector) -> tuple[Matrix, Vector]:
    """The run of packets that alignment smooths most, at unit power, on its ascending tones with values."""
    live = np.flatnonzero(np.nan_to_num(values).any(axis=1))
    stored, left = (np.nansum(abs2(np.diff(x[live], axis=0)), axis=1) for x in (values, aligned))
    start = np.argmax(np.convolve(stored - left, np.ones(min(_PACKETS, len(live)) - 1), "valid"))
    h = values[live[start : start + _PACKETS]]
    order = np.argsort(tones)
    order = order[~np.isnan(h[:, order]).all(axis=0)]
    return h[:, order] / np.sqrt(np.nanmean(abs2(h))), tones[order]


def _helps(h: Matrix, tones: Vector, replayed: bool) -> bool:
    """Whether the tracker predicts hidden entries better with the offsets that the other entries give."""
    if len(tones) < 3:
        return False
    floor = _tracker_errors(h, tones, next(_folds(h, tones))[0], np.ones(h.shape))
    before, after = (_neighbours_errors(h, tones, aligning) for aligning in (False, True))
    if not floor.size or _ALIKE * np.median(after) > np.median(before):
        return False
    # Aligned, one channel is predicted by its neighbours down to the noise, or changes smoothly.
    one_channel = np.median(after) < _ALIKE * floor.mean() or _has_memory(h, tones, after.mean())
    if replayed and one_channel:
        return True
    if not one_channel and after.mean() > _NEARLY_ONE:
        return False
    # One channel is aligned even for a tie, which the offsets' own error turns into this small loss.
    allowance, gains = one_channel * floor.mean() / len(tones), np.empty(0)
    for number, (hidden, factors) in enumerate(_folds(h, tones)):
        stored = _tracker_errors(h, tones, hidden, np.ones(h.shape)) if number else floor
        gains = np.r_[gains, stored - _tracker_errors(h, tones, hidden, factors) + allowance]
        evidence = gains.mean() * np.sqrt(len(gains) - 1) / (gains.std() + TINY)
        if abs(evidence) > _CLEAR or len(gains) > _PLENTY:
            break
    return evidence > (0.0 if one_channel else _ENOUGH)


def _folds(h: Matrix, tones: Vector) -> Iterator[tuple[Matrix, Matrix]]:
    """The entries that are hidden, and the offsets' factors that the others give. Both are [T, K].

    The outermost tones are never hidden, since their large errors would drown the others.
    """
    fold = np.full(h.shape, -1)
    fold[:, 1:-1] = np.arange(len(tones) - 2) % _FOLDS
    fold[:, 1:-1] = np.random.default_rng(0).permuted(fold[:, 1:-1], axis=1)
    for hidden in (fold == number for number in range(min(_FOLDS, len(tones) - 2))):
        yield hidden, fit_offsets(np.where(hidden, np.nan, h), tones).response(tones)


def _tracker_errors(h: Matrix, tones: Vector, hidden: Matrix, factors: Matrix) -> Vector:
    """The squared errors on the hidden entries in the middle of the band."""
    first = max(len(tones) - NARROW, 0) // 2
    h, tones, hidden, factors = (x[..., first : first + NARROW] for x in (h, tones, hidden, factors))
    given = np.where(hidden, np.nan, h / factors)
    if (~np.isnan(given)).any(axis=0).sum() < 2:
        return np.empty(0)
    fit, _ = track_band(DopplerSBL(detect_losses=False), given, tones, None, 2, lambda share: None)
    return abs2(fit.h * factors - h)[hidden & ~np.isnan(h)]


def _has_memory(h: Matrix, tones: Vector, error: float) -> bool:
    """Whether the neighbours' `error` is small, and much larger for packets in a random order."""
    shuffled = np.random.default_rng(0).permutation(h)
    return error < _SMOOTH and _ALIKE * error < _neighbours_errors(shuffled, tones, True).sum() / len(h)


def _neighbours_errors(h: Matrix, tones: Vector, aligning: bool) -> Vector:
    """The mean squared error on each packet's hidden entries, as the packets around it predict them."""
    hidden, factors = next(_folds(h, tones))
    factors, seen = factors if aligning else np.ones(1), ~np.isnan(h)
    misfit = abs2(best_reference(np.nan_to_num(h / factors), seen) * factors - h)
    scored = (hidden & seen).sum(axis=1)
    return np.nansum(misfit * hidden, axis=1)[scored > 0] / scored[scored > 0]
