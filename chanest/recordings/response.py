"""Run a tracker on a recorded frequency or array response."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Matrix, Vector, abs2
from chanest.dictionaries import angular_dictionary, check_array_shape, delay_dictionary
from chanest.errors import InputError
from chanest.estimate import Estimate
from chanest.recordings.alignment import Offsets, checked_response, fit_offsets
from chanest.recordings.band import candidate_delays, track_band
from chanest.recordings.diagnosis import Diagnosis, diagnose
from chanest.recordings.gaps import track_with_gaps
from chanest.recordings.interpolation import interpolate, resample
from chanest.recordings.smoothing import MANY_GAPS, Progress, Smoothed, smooth
from chanest.trackers.doppler import DopplerSBL
from chanest.trackers.registry import DEFAULT_TRACKER, tracker_class, usable_options

# With more gaps than this among the steps and tones that have values, filling them converges too slowly.
_MAX_GAPS = 0.85


@dataclass(frozen=True)
class ResponseEstimate:
    """A response on every step and tone, the missing ones included.

    Attributes:
        h: [T, K], with the packets' offsets, as it was recorded.
        var: Its error variance, [T, K]. The error of the offsets is not in it.
        coefficients: The tracker's own result, which is free of offsets. For a wide band that was tracked
            in parts, it is a tapered delay transform of `aligned`.
        aligned: `h` without the offsets.
        make_dictionary: Builds `dictionary`, which is large for a wide band.
        delays: Of the coefficients in cycles per subcarrier, [N]. None for an array.
        offsets: Those that were removed before tracking, if any.
        diagnosis: Whether the packets need alignment. None for an array.

    >>> import numpy as np
    >>> from chanest.recordings import estimate_response
    >>> h = np.ones((10, 32), complex)
    >>> h[4, 7] = np.nan  # a missing entry
    >>> round(float(estimate_response(h, np.arange(-16, 16)).h[4, 7].real), 2)
    1.0
    """

    h: Matrix
    var: Matrix
    coefficients: Estimate
    aligned: Matrix
    make_dictionary: Callable[[], Matrix] = field(repr=False)
    delays: Vector | None = None
    offsets: Offsets | None = None
    diagnosis: Diagnosis | None = None

    @cached_property
    def dictionary(self) -> Matrix:
        """[K, N], from the coefficients to the response on the tones that had values."""
        return self.make_dictionary()

    @property
    def profile(self) -> Vector:
        """The mean power of each coefficient's estimate, [N]."""
        return abs2(self.coefficients.mean).mean(axis=0)


def estimate_response(
    h: ArrayLike,
    subcarriers: ArrayLike,
    tracker: str = DEFAULT_TRACKER,
    *,
    align: bool | None = None,
    window: tuple[float, float] | None = None,
    oversampling: int = 2,
    progress: Progress | None = None,
    **options: Any,
) -> ResponseEstimate:
    """Denoise a frequency response and fill its gaps, taking it to be sparse in delay.

    Args:
        h: [T, K], NaN or masked where an entry is missing.
        subcarriers: The index of each tone, [K], in any order and at any distances.
        tracker: Its name.
        align: Remove each packet's phase, timing and gain offset. None does so if that helps to predict
            tones that the offsets were not fitted on.
        window: The first and last delay, in cycles per subcarrier (seconds times the spacing).
            Without it, the delays at which the response has power, and `doppler-sbl` predicts the tones
            that have no value at all by kriging.
        oversampling: Coefficients for each delay that the bandwidth resolves.
        progress: Is called now and then with the share of the work that is done.
        options: The tracker's.
    """
    values, tones = checked_response(h, subcarriers)
    seen = tones[~np.isnan(values).all(axis=0)]
    if len(seen) < 2:
        raise InputError(f"A delay needs at least 2 tones with values, but h has {len(seen)}.")
    offsets = fit_offsets(values, tones)
    diagnosis = diagnose(values, tones, offsets)
    aligning = diagnosis.needs_alignment if align is None else checks.flag("align", align)
    factors = offsets.response(tones) if aligning else np.ones(1)
    values = values / factors

    checks.integer("oversampling", oversampling, 1, 64)
    window = None if window is None else _checked_window(window)
    if smoother := _as_smoother(tracker, options, values):
        order = np.argsort(tones)
        (aligned, var, coefficients), delays = track_band(
            smoother, values[:, order], tones[order], window, oversampling, progress or _ignore
        )
        aligned, var = aligned[:, np.argsort(order)], var[:, np.argsort(order)]
    else:
        delays = candidate_delays(values, tones, window, oversampling)
        atoms = delay_dictionary(tones, delays)
        aligned, var, coefficients = _track(values, resample(values, tones, tones), atoms, tracker, options)
    return ResponseEstimate(
        aligned * factors,
        var * abs2(factors),
        coefficients,
        aligned,
        partial(delay_dictionary, tones, delays),
        delays,
        offsets if aligning else None,
        diagnosis,
    )


def estimate_array_response(
    h: ArrayLike,
    tracker: str = DEFAULT_TRACKER,
    *,
    array_shape: int | Sequence[int] | None = None,
    oversampling: int = 2,
    progress: Progress | None = None,
    **options: Any,
) -> ResponseEstimate:
    """The same for h [T, antennas] of a uniform array, taking it to be sparse in angle."""
    values, _ = checked_response(h, np.arange(np.shape(h)[-1] if np.ndim(h) else 0))
    axes = check_array_shape(values.shape[1] if array_shape is None else array_shape)
    if math.prod(axes) != values.shape[1]:
        raise InputError(f"array_shape {list(axes)} does not make the {values.shape[1]} antennas of h.")
    steps = np.arange(len(values))
    make_beams = partial(angular_dictionary, axes, oversampling)
    guess = interpolate(values.T, steps, steps).T
    if smoother := _as_smoother(tracker, options, values):
        result = smooth(smoother, values, guess, make_beams(), progress or _ignore)
    else:
        result = _track(values, guess, make_beams(), tracker, options)
    return ResponseEstimate(*result, result.h, make_beams)


def _as_smoother(tracker: str, options: dict[str, Any], h: Matrix) -> DopplerSBL | None:
    """`doppler-sbl`, if it is to smooth the whole record and can fill the gaps."""
    missing = np.isnan(h)
    gaps = missing[~missing.all(axis=1)][:, ~missing.all(axis=0)]
    if (
        tracker_class(tracker) is not DopplerSBL
        or options.get("lag") is not None
        or not np.nan_to_num(h).any()
    ):
        return None
    # Staggered pilots repeat a few patterns, for which the tracker has an exact form that is quick.
    staggered = gaps.mean() > MANY_GAPS and 4 * len(np.unique(gaps, axis=0)) <= len(gaps)
    return None if staggered or gaps.mean() > _MAX_GAPS else DopplerSBL(**usable_options(tracker, options))


def _track(h: Matrix, guess: Matrix, dictionary: Matrix, tracker: str, options: dict[str, Any]) -> Smoothed:
    estimate = track_with_gaps(tracker, h, dictionary, guess=guess, **options)
    return Smoothed(*estimate.project(dictionary), estimate)


def _ignore(share: float) -> None:
    """For work whose progress nobody follows."""


def _checked_window(window: tuple[float, float]) -> tuple[float, float]:
    first = checks.number("The window's start", window[0])
    return first, checks.number("The window's end, in cycles per subcarrier,", window[1], first, first + 1)
