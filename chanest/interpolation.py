"""Fill the missing entries of a frequency response, and find the delays at which its power lies."""

import numpy as np

from chanest.arrays import Matrix, Vector, abs2
from chanest.dictionaries import delay_dictionary, resolvable_span

# The delay spectrum is sampled this often for each delay that the bandwidth resolves.
_OVERSAMPLING = 4
_MAX_STEPS = 256  # that the delay spectrum averages


def interpolate(h: Matrix, tones: Vector, wanted: Vector, *, cubic: bool = False) -> Matrix:
    """h [T, K] with NaN where missing, on the tones `wanted`: across frequency, then across empty steps.

    Beyond the outermost entries, their value is held.
    """
    order = np.argsort(tones)
    h, tones = h[:, order], tones[order]
    result = np.full((len(h), len(wanted)), np.nan, complex)
    patterns, pattern_of_step = np.unique(~np.isnan(h), axis=0, return_inverse=True)
    for index, seen in enumerate(patterns):
        if seen.any():
            steps = pattern_of_step.ravel() == index
            result[steps] = _across(h[steps][:, seen], tones[seen], wanted, cubic)
    filled = np.flatnonzero(~np.isnan(result[:, 0]))
    return result if len(filled) == len(h) else _across(result[filled].T, filled, np.arange(len(h)), False).T


def resample(h: Matrix, tones: Vector, wanted: Vector) -> Matrix:
    """Like `interpolate`, as closely as can be: by a spline, with the slope of the mean delay taken out."""
    order = np.argsort(tones)
    h, tones = h[:, order], tones[order]
    if not np.isnan(h).any() and np.isin(wanted, tones).all():
        return h[:, np.searchsorted(tones, wanted)]
    gap = np.median(np.diff(tones)) if len(tones) > 1 else 1.0
    regular = np.flatnonzero(np.isclose(np.diff(tones), gap, rtol=0.01))
    slope = np.angle(np.nansum(h[:, regular + 1] * h[:, regular].conj())) / gap
    level = interpolate(h * np.exp(-1j * slope * tones), tones, wanted, cubic=True)
    return level * np.exp(1j * slope * wanted)


def delay_spectrum(h: Matrix, tones: Vector) -> tuple[Vector, Vector]:
    """Delays in cycles per subcarrier over one period of the tones, centred on 0, and the power at each.

    A Hann taper keeps a strong path's sidelobes from covering the weak ones.
    """
    seen = ~np.isnan(h).all(axis=0)
    live = h[~np.isnan(h).all(axis=1)][:, seen]
    h, tones = np.nan_to_num(live[:: -(-len(live) // _MAX_STEPS)]), tones[seen]
    if len(tones) < 2:
        return np.zeros(1), abs2(h).mean(axis=0)
    gap = np.ptp(tones) / (len(tones) - 1)
    span = min(resolvable_span(tones), 16 / gap)
    count = int(np.ceil(_OVERSAMPLING * span * (np.ptp(tones) + gap)))
    delays = (np.arange(count) - count // 2) * span / count
    taper = np.sin(np.pi * (tones - tones.min() + gap) / (np.ptp(tones) + 2 * gap)) ** 2
    blocks = np.array_split(delays, -(-count // 1024))
    power = [abs2((h * taper) @ delay_dictionary(tones, block).conj()).mean(axis=0) for block in blocks]
    return delays, np.concatenate(power) / taper.sum() ** 2


def occupied_delays(h: Matrix, tones: Vector) -> tuple[float, float]:
    """The stretch of delays outside of which the spectrum is at its floor, in cycles per subcarrier.

    The tones cannot tell a delay from its alias, so the stretch is placed with its peak nearest to zero.
    """
    delays, power = delay_spectrum(h, tones)
    step, peak = delays[1] - delays[0], int(np.argmax(power))
    power = np.roll(power, -peak)
    looks = min((~np.isnan(h).all(axis=1)).sum(), _MAX_STEPS)
    floor = max(np.quantile(power, 0.25) * (1.2 + 30 / looks + 5 / np.sqrt(looks)), 1e-7 * power[0])
    strong = np.r_[0, np.flatnonzero(power > floor), len(power)]
    widest = int(np.argmax(np.diff(strong)))
    last, first = strong[widest], strong[widest + 1]
    margin = 2 * _OVERSAMPLING
    if first - last <= 2 * margin or power[0] <= floor:
        # All delays are needed. Cut their circle where it is weakest, in the half before the peak.
        smooth = sum(np.roll(power, shift) for shift in range(-_OVERSAMPLING, _OVERSAMPLING + 1))
        last = first = len(power) // 2 + int(np.argmin(np.asarray(smooth)[len(power) // 2 :]))
    else:
        last, first = last + margin, first - margin
    return float(delays[peak] + (first - len(power)) * step), float(delays[peak] + last * step)


def first_arrival(h: Matrix, tones: Vector) -> float:
    """The earliest delay within 10 dB of the strongest, in cycles per subcarrier."""
    delays, power = delay_spectrum(h, tones)
    peak = int(np.argmax(power))
    earlier = power[(peak - np.arange(len(power) // 4 + 1)) % len(power)]
    back = np.flatnonzero(earlier >= power[peak] / 10).max()
    return float(delays[peak] - back * np.ptp(delays[:2]))


def _across(values: Matrix, known: Vector, wanted: Vector, cubic: bool) -> Matrix:
    from scipy.interpolate import make_interp_spline

    degree = min(3 if cubic else 1, len(known) - 1)
    if degree == 0:
        return np.repeat(values, len(wanted), axis=1)
    return make_interp_spline(known, values, k=degree, axis=1)(np.clip(wanted, known[0], known[-1]))
