"""`doppler-sbl` on a frequency response of any width, at a cost that grows about as its tones do.

A narrow band gets a dictionary of the delays that hold power. A wide one on evenly spaced tones gets the
engine's comb, which needs no dictionary. Any other is tracked in overlapping parts.
"""

import math
from dataclasses import replace

import numpy as np

from chanest import checks
from chanest.arrays import Matrix, Vector, abs2
from chanest.dictionaries import delay_dictionary, resolvable_span
from chanest.doppler.model import Comb
from chanest.doppler.tiles import tiles
from chanest.estimate import Estimate
from chanest.recordings.delay_window import bulk_delay, mean_delay, occupied_delays
from chanest.recordings.interpolation import resample
from chanest.recordings.kriging import predict_tones
from chanest.recordings.lattice import Lattice, delay_transform, lattice_of
from chanest.recordings.smoothing import Progress, Smoothed, part_of, smooth
from chanest.trackers.doppler import DopplerSBL

Window = tuple[float, float]

# The tones that one dictionary spans: without a stated window, and with one, which rules out the comb.
NARROW, _NARROW_IN_WINDOW = 64, 256
_MIN_FILL = 0.6  # the share of a comb's teeth that must have values
_EARLY = 0.4  # the share of the circle of delays that is placed before their mean
# The comb's own prediction of a tone stands if its variance is this many times below that of kriging.
_CLEARLY_BETTER = 4.0
_SPARSE = 1 / 3  # the most coefficients in its support for each tone
_DYNAMIC_RANGE = 1e-5  # of a profile that is a transform
_LEAST_SNR = 10.0  # of a delay in the support
_MARGIN = 3  # resolution cells that are kept on each side of the support


def candidate_delays(h: Matrix, tones: Vector, window: Window | None, oversampling: int) -> Vector:
    """The multiples of one step that lie in the window, or else where h has power."""
    step = 1 / (oversampling * (np.ptp(tones) + np.diff(np.sort(tones)).min()))
    if window is None:
        bulk = bulk_delay(h, tones)
        first, last = occupied_delays(h * delay_dictionary(-bulk, tones), tones)
        window = first + bulk, last + bulk
    start, stop = window[0] / step, window[1] / step
    checks.size("The delay dictionary", (len(tones), stop - start + 2))
    return step * np.arange(math.ceil(start - 1e-9), max(math.ceil(start) + 1, stop))


def track_band(
    tracker: DopplerSBL,
    y: Matrix,
    tones: Vector,
    window: Window | None,
    oversampling: int,
    progress: Progress,
) -> tuple[Smoothed, Vector]:
    """The estimate of y [T, K] on all the ascending tones, and the delays of its coefficients."""
    seen = ~np.isnan(y).all(axis=0)
    centre = mean_delay(y, tones)
    lattice = lattice_of(tones[seen]) if window is None and seen.sum() > NARROW else None
    on_comb = lattice is not None and seen.sum() >= _MIN_FILL * lattice.size
    delays: Vector | None
    if lattice and on_comb:
        result, delays = _on_comb(tracker, y, tones, lattice, centre, oversampling, progress)
    else:
        result, delays = _in_parts(tracker, y, tones, window, oversampling, progress)
    h, var, coefficients = result
    # The comb's own prediction stands in a single packet, where ripple passes for noise, and on the few
    # tones that scattered gaps happen to leave empty.
    by_chance = (~seen).mean() < np.isnan(y).mean() / 2
    unseen = np.isnan(h[0]) if on_comb and (len(y) == 1 or by_chance) else ~seen
    if window is None and unseen.any():
        mean, added = predict_tones(y[:, seen], h[:, seen], h[:, unseen], tones[seen], tones[unseen], centre)
        own = var[:, unseen].mean(axis=0) + coefficients.learnt["noise_var"]
        # A fit that has taken in the ripple is sure of itself too, but it is not sparse.
        sparse = on_comb and coefficients.support.sum() < _SPARSE * seen.sum()
        kept = sparse & (_CLEARLY_BETTER * own < added)
        carried = np.array([np.interp(tones[unseen], tones[seen], row) for row in var[:, seen]])
        h[:, unseen] = np.where(kept, h[:, unseen], mean)
        var[:, unseen] = np.where(kept, var[:, unseen], carried + added)
    if delays is None:
        coefficients, delays = _transformed(result, tones, window, centre, oversampling)
    return Smoothed(h, var, coefficients), delays


def _on_comb(
    tracker: DopplerSBL,
    y: Matrix,
    tones: Vector,
    lattice: Lattice,
    centre: float,
    oversampling: int,
    progress: Progress,
) -> tuple[Smoothed, Vector]:
    """Tones between the teeth of the comb are left NaN."""
    teeth = lattice.first + lattice.step * np.arange(lattice.size)
    comb = Comb(lattice.size, oversampling * lattice.size)
    values = lattice.spread(y[:, ~np.isnan(y).all(axis=0)], np.nan)
    h, var, found = smooth(tracker, values, resample(values, teeth, teeth), comb, progress)
    nearest = np.clip(np.round((tones - lattice.first) / lattice.step), 0, lattice.size - 1).astype(int)
    off_comb = np.where(np.abs(teeth[nearest] - tones) < 1e-5 * lattice.step, 0.0, np.nan)
    # The comb counts its delays round a circle, and their phases from its first tooth.
    turns = round((centre * lattice.step - _EARLY) * comb.atoms) + np.arange(comb.atoms)
    delays, order = turns / (comb.atoms * lattice.step), turns % comb.atoms
    coefficients = _selected(found, order)
    coefficients = replace(coefficients, mean=coefficients.mean * delay_dictionary(-lattice.first, delays))
    coefficients, delays = _trimmed(coefficients, delays, oversampling)
    return Smoothed(h[:, nearest] + off_comb, var[:, nearest] + off_comb, coefficients), delays


def _in_parts(
    tracker: DopplerSBL,
    y: Matrix,
    tones: Vector,
    window: Window | None,
    oversampling: int,
    progress: Progress,
) -> tuple[Smoothed, Vector | None]:
    """Several parts have no coefficients in common, and so no delays."""
    seen = np.flatnonzero(~np.isnan(y).all(axis=0))
    parts = list(tiles(seen, np.arange(len(tones)), _NARROW_IN_WINDOW if window else NARROW))
    h, var, found = np.zeros(y.shape, complex), np.zeros(y.shape), []
    for number, (near, served) in enumerate(parts):
        own = np.union1d(seen[near], served)
        values, place = y[:, own], np.searchsorted(own, served)
        delays = candidate_delays(values, tones[own], window, oversampling)
        guess, atoms = resample(values, tones[own], tones[own]), delay_dictionary(tones[own], delays)
        part = smooth(tracker, values, guess, atoms, part_of(progress, number, len(parts)))
        h[:, served], var[:, served] = part.h[:, place], part.var[:, place]
        found.append(part.coefficients)
    if len(found) == 1:
        return Smoothed(h, var, found[0]), delays
    pooled = ("noise_var", "doppler", "doppler_power")
    whole = replace(
        found[0],
        received=np.any([one.received for one in found], axis=0),
        converged=all(one.converged for one in found),
        learnt={key: np.mean([one.learnt[key] for one in found], axis=0) for key in pooled},
    )
    return Smoothed(h, var, whole), None


def _transformed(
    result: Smoothed, tones: Vector, window: Window | None, centre: float, oversampling: int
) -> tuple[Estimate, Vector]:
    """Coefficients for a band that was tracked in parts: the delay transform of its estimate."""
    span = min(resolvable_span(tones), (len(tones) - 1) / np.ptp(tones))
    whole = centre - _EARLY * span, centre + (1 - _EARLY) * span
    delays = candidate_delays(result.h, tones, window or whole, oversampling)
    # Each tone stands for its share of the band, and a Hann taper keeps the side lobes out of the profile.
    taper = 2 * np.sin(np.pi * (tones - tones[0] + 1 / span) / (np.ptp(tones) + 2 / span)) ** 2
    weights = taper * np.minimum(np.gradient(tones), 1 / span) * np.ptp(delays[:2])
    mean = delay_transform(tones, delays)(result.h * weights)
    var = np.repeat(result.var @ weights[:, None] ** 2, len(delays), axis=1)
    power = abs2(mean).mean(axis=0)
    # The errors of neighbouring tones are alike, so `var` is too low to tell the support.
    noise = result.coefficients.learnt["noise_var"] * (weights**2).sum() / len(mean)
    support = power > max(_DYNAMIC_RANGE * power.max(), _LEAST_SNR * noise)
    learnt = result.coefficients.learnt | {"power": power}
    found = replace(result.coefficients, mean=mean, var=var, support=support, learnt=learnt)
    return _trimmed(found, delays, oversampling)


def _trimmed(found: Estimate, delays: Vector, oversampling: int) -> tuple[Estimate, Vector]:
    """Without the empty delays before and after the support, so that a profile starts near its first path."""
    if not found.support.any():
        return found, delays
    first, last = np.flatnonzero(found.support)[[0, -1]]
    kept = np.arange(
        max(first - _MARGIN * oversampling, 0), min(last + _MARGIN * oversampling + 1, len(delays))
    )
    return _selected(found, kept), delays[kept]


def _selected(found: Estimate, indices: Vector) -> Estimate:
    return replace(
        found,
        mean=found.mean[:, indices],
        var=found.var[:, indices],
        support=found.support[indices],
        learnt=found.learnt | {"power": found.learnt["power"][indices]},
    )
