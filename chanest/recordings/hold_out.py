"""Score an estimator on a recording that has no ground truth: hide some tones, and predict them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Matrix, Vector, abs2, gaussian
from chanest.dictionaries import delay_dictionary, resolvable_span
from chanest.errors import AliasingWarning, InputError
from chanest.metrics import rmse
from chanest.recordings.alignment import checked_response
from chanest.recordings.delay_window import aliases, mean_delay, rival_centres
from chanest.recordings.interpolation import interpolate
from chanest.recordings.response import ResponseEstimate

_USELESS = 0.5  # an error of half the power
_UNEVEN_SHARE = 3 / 8  # of the tones, which makes every third gap a short one


@dataclass(frozen=True)
class Holdout:
    """The `rmse` on the hidden tones. The recording's own noise is in it, and sets its floor.

    Attributes:
        estimate: From the seen tones alone.
        seen: [K] bool.
        rmse: Of the estimate.
        linear_rmse: Of linear interpolation across each packet, after the same alignment and with the
            mean delay taken out.

    >>> from functools import partial
    >>> import numpy as np
    >>> from chanest.recordings import estimate_response, holdout
    >>> tones = np.arange(-30, 30)
    >>> h = np.tile(1 + 0.5 * np.exp(-2j * np.pi * 0.08 * tones), (10, 1))
    >>> scores = holdout(partial(estimate_response, subcarriers=tones), h, tones, snr_db=30)
    >>> scores.rmse < scores.linear_rmse
    True
    """

    estimate: ResponseEstimate
    seen: Vector
    rmse: float
    linear_rmse: float


def choose_seen(
    h: Matrix, subcarriers: Vector, count: int | None = None, rng: np.random.Generator | None = None
) -> Vector:
    """[K] bool: `count` of the tones that have values, by default a third, and the outermost among them.

    They are evenly spread, or drawn from `rng`. An array needs that, as even gaps give it grating lobes.
    If a bulk delay puts the channel at an alias of every third tone, the default is a few more tones, whose
    gaps are uneven.
    """
    present = np.flatnonzero(~np.isnan(h).all(axis=0))
    last = len(present) - 1
    if last < 2:
        raise InputError(f"A hold-out needs at least 3 tones with values, but there are {len(present)}.")
    ascending = present[np.argsort(subcarriers[present])]

    def shown(ranks: Vector) -> Vector:
        return np.isin(np.arange(len(subcarriers)), ascending[ranks])

    number = (last + 2) // 3 + 1 if count is None else checks.integer("The number seen", count, 2, last)
    if rng is not None:
        return shown(np.r_[0, last, 1 + rng.choice(last - 1, number - 2, replace=False)])
    even = shown(np.linspace(0, last, number).round().astype(int))
    if count is None and _lies_at_an_alias(h, subcarriers, even):
        return shown(np.linspace(0, last, _uneven_count(len(present))).round().astype(int))
    return even


def _uneven_count(tones: int) -> int:
    """A number of seen tones, a little above a third, that has many short gaps among the usual ones."""
    return min(max(round(_UNEVEN_SHARE * (tones - 1)) + 1, (tones + 1) // 3 + 3), tones - 1)


def _lies_at_an_alias(h: Matrix, tones: Vector, shown: Vector) -> bool:
    """Whether straight lines between the shown tones fit far better at an alias of the delay nearest zero."""
    given, hidden = np.where(shown, h, np.nan), ~shown & ~np.isnan(h)
    if not h[hidden].any() or not np.nan_to_num(given).any():
        return False
    errors = []
    for delay in rival_centres(given, tones):
        slope = delay_dictionary(tones, delay)
        errors.append(rmse((interpolate(given / slope, tones, tones) * slope)[hidden], h[hidden]))
    return min(errors) < errors[0] / 2


def holdout(
    estimator: Callable[[Matrix], ResponseEstimate],
    h: ArrayLike,
    subcarriers: ArrayLike,
    seen: int | Vector | None = None,
    *,
    snr_db: float | None = None,
    seed: int = 0,
) -> Holdout:
    """Give an estimator some tones, and compare what it makes of the others with the recording.

    Args:
        estimator: Gets h with NaN on the hidden tones, so not even its alignment can use them.
            For instance, `functools.partial(estimate_response, subcarriers=...)`.
        h: [T, K], NaN or masked where an entry is missing.
        subcarriers: [K].
        seen: The number of tones that are shown, or [K] bool. By default a third, and a few more
            if a bulk delay would alias on those.
        snr_db: Add noise this far below the mean power to the tones that are shown.
        seed: Of that noise.
    """
    values, tones = checked_response(h, subcarriers)
    counted = seen is None or isinstance(seen, int | np.integer)
    shown = choose_seen(values, tones, cast(int | None, seen)) if counted else checks.unmasked("seen", seen)
    if shown.dtype != bool or shown.shape != tones.shape:
        raise InputError(f"seen must be a number of tones or {len(tones)} booleans.")
    hidden, given = ~shown & ~np.isnan(values), np.where(shown, values, np.nan)
    if not values[hidden].any() or np.isnan(given).all():
        raise InputError("A hold-out needs values on some seen tones, and power on some hidden ones.")
    if snr_db is not None:
        noise_var = np.nanmean(abs2(given)) / 10 ** (checks.number("snr_db", snr_db, -100, 200) / 10)
        given += np.sqrt(noise_var) * gaussian(
            np.random.default_rng(checks.integer("seed", seed)), given.shape
        )
    estimate = estimator(given.copy())
    factors = np.ones(1) if estimate.offsets is None else estimate.offsets.response(tones)
    if estimate.delays is not None:
        # Straight lines cannot follow the phase slope of a common delay, so they are spared it.
        factors = factors * delay_dictionary(tones, mean_delay(given / factors, tones))
    linear = interpolate(given / factors, tones, tones) * factors
    if estimate.delays is not None:
        _warn_of_aliasing(estimate, np.where(shown, np.nan, values), tones, tones[shown])
    return Holdout(estimate, shown, *(rmse(guess[hidden], values[hidden]) for guess in (estimate.h, linear)))


def _warn_of_aliasing(estimate: ResponseEstimate, hidden: Matrix, tones: Vector, seen: Vector) -> None:
    """Say so if the hidden tones hold delays that the seen ones took for others. The score stays as it is.

    The estimate is moved to each of its aliases, and scored again.
    """
    there = ~np.isnan(hidden)
    # An alias agrees with the estimate on the nearest seen tone.
    ordered = np.sort(seen)
    distance = tones - ordered[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, tones)]
    shifts = aliases(seen, tones)
    errors = [rmse((estimate.h * delay_dictionary(distance, s))[there], hidden[there]) for s in (0, *shifts)]
    span = resolvable_span(seen)
    count = len(seen) + there.any(axis=0).sum()
    uneven = _uneven_count(count)
    better = uneven if len(seen) < uneven else max(round(0.6 * count), len(seen) + 2)
    advice = f"Show more tones, with uneven gaps, as --seen {min(better, count - 1)} does."
    if min(errors) < errors[0] / 2:
        text = (
            f"The seen tones tell delays apart only within {span:.2g} cycles per subcarrier, and the channel "
            f"lies at an alias, {shifts[np.argmin(errors) - 1]:+.2g} away. Both scores suffer from that, "
            "although the estimate's magnitudes look right."
        )
    elif errors[0] > _USELESS and shifts.size:
        text = (
            f"The hidden tones are hardly predicted. Either they hold mostly noise, or the delays spread "
            f"over more than the {span:.2g} cycles per subcarrier that the seen tones resolve, and alias."
        )
    else:
        return
    warnings.warn(f"{text} {advice}", AliasingWarning, stacklevel=3)
