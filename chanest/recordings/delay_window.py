"""Find the delays at which a recorded frequency response has power. They are in cycles per subcarrier."""

import numpy as np

from chanest.arrays import Matrix, Vector, abs2, adjoint
from chanest.dictionaries import delay_dictionary, resolvable_span
from chanest.recordings.envelope import deviance_of_centres
from chanest.recordings.interpolation import steps_by_pattern
from chanest.recordings.lattice import delay_transform

_OVERSAMPLING = 4  # points of the spectrum for each delay that the bandwidth resolves
_MARGIN = 3 * _OVERSAMPLING  # points beyond the fitted stretch, which also explains paths just outside it
_MAX_STEPS = 128  # that are averaged
_WIDENINGS = 4
_DYNAMIC_RANGE = 1e-7
_MAX_ALIASES = 16
# An alias must beat the delay nearest to zero by this log-likelihood, on so many tones each side of a gap.
_ALIAS_EVIDENCE, _AROUND_GAP, _TESTED_GAPS = 6.0, 8, 4


def delay_spectrum(h: Matrix, tones: Vector) -> tuple[Vector, Vector]:
    """Delays over one period of the tones, centred on 0, and the power of h [T, K] at each.

    NaN counts as zero. A Hann taper keeps a strong path's sidelobes from covering the weak ones.
    """
    h, tones = _excerpt(h, tones)
    if len(tones) < 2:
        return np.zeros(1), abs2(h).mean(axis=0)
    gap = np.ptp(tones) / (len(tones) - 1)
    span = resolvable_span(tones)
    count = int(np.ceil(_OVERSAMPLING * span * (np.ptp(tones) + gap)))
    delays = (np.arange(count) - count // 2) * span / count
    taper = np.sin(np.pi * (tones - tones.min() + gap) / (np.ptp(tones) + 2 * gap)) ** 2
    return delays, abs2(delay_transform(tones, delays)(np.nan_to_num(h) * taper / taper.sum())).mean(axis=0)


def mean_delay(h: Matrix, tones: Vector) -> float:
    """The centre of the power, taken around the circle of delays so that noise pulls it nowhere.

    Of its aliases this is the one nearest to zero, unless the tones clearly prefer another.
    """
    bulk = bulk_delay(h, tones)
    centre = bulk + _centre(h * delay_dictionary(-bulk, tones), tones)
    if abs(centre - bulk) > resolvable_span(_excerpt(h, tones)[1]) / 4:
        # Uneven tones do not quite close the circle, which pulls a centre that is near its cut.
        centre += _centre(h * delay_dictionary(-centre, tones), tones)
    return centre


def aliases(seen: Vector, tones: Vector) -> Vector:
    """The shifts of delay, other than zero, that the `seen` tones hardly notice but all the tones would."""
    return _turns(resolvable_span(seen), resolvable_span(tones))


def rival_centres(h: Matrix, tones: Vector) -> Vector:
    """The centre of the power nearest to zero, and then the others that the usual gap in h's tones allows."""
    excerpt, seen = _excerpt(h, tones)
    nearest = _centre(h, tones)
    if len(seen) < 2:
        return np.array([nearest])
    order = np.argsort(seen)
    excerpt, usual = np.nan_to_num(excerpt[:, order]), _usual_gaps(seen[order])
    span, period = 1 / np.diff(seen[order])[usual].mean(), resolvable_span(tones)
    if period < 1.5 * span:
        return np.array([nearest])
    # The phase turns across a gap by the mean delay, and by any number of whole turns.
    turn = np.angle((excerpt[:, :-1] * excerpt[:, 1:].conj())[:, usual].sum()) / (2 * np.pi)
    centres = turn * span + np.r_[0, _turns(span, period)]
    return np.r_[nearest, centres[np.abs(centres - nearest) > span / 8]]


def bulk_delay(h: Matrix, tones: Vector) -> float:
    """Zero, or a delay beyond those that the tones resolve, around which h is explained far better.

    Tones that are nearly a comb tell aliases apart only at their few odd gaps, across which the wrong
    delay makes the phase jump. A radio's phase may jump at DC too, so the clearest gap does not count.
    """
    excerpt, seen = _excerpt(h, tones)
    order = np.argsort(seen)
    excerpt, seen = np.nan_to_num(excerpt[:, order]), seen[order]
    if len(seen) < 4 or len(seen) == len(tones):
        return 0.0
    odd = 1 + np.flatnonzero(~_usual_gaps(seen))
    if len(odd) < 2 or len(centres := rival_centres(h, tones)) < 2:
        return 0.0
    span, evidence = resolvable_span(seen), []
    for gap in np.unique(odd[np.linspace(0, len(odd) - 1, _TESTED_GAPS).round().astype(int)]):
        near = slice(max(gap - _AROUND_GAP, 0), gap + _AROUND_GAP)
        deviance = deviance_of_centres(excerpt[:, near], seen[near], centres, span)
        evidence.append(deviance[0] - deviance)
    total = np.sum(evidence, axis=0)
    best = int(np.argmax(total))
    return float(centres[best]) if (total - np.max(evidence, axis=0))[best] > _ALIAS_EVIDENCE else 0.0


def first_arrival(h: Matrix, tones: Vector) -> float:
    """The earliest delay within 10 dB of the strongest."""
    delays, power = delay_spectrum(h, tones)
    peak = int(np.argmax(power))
    earlier = power[(peak - np.arange(len(power) // 4 + 1)) % len(power)]
    back = np.flatnonzero(earlier >= power[peak] / 10).max()
    return float(delays[peak] - back * np.ptp(delays[:2]))


def occupied_delays(h: Matrix, tones: Vector) -> tuple[float, float]:
    """The stretch of delays outside of which nothing stands out from the noise.

    Gaps between the tones spread a strong path over all delays, where it hides the weak ones. So what
    the stretch explains is taken out, and the rest is searched again. The tones cannot tell a delay
    from its alias, so the stretch is placed with its peak nearest to zero.
    """
    h, tones = _excerpt(h, tones)
    delays, whole = delay_spectrum(h, tones)
    step, peak, count = delays[1] - delays[0], int(np.argmax(whole)), len(whole)
    # From here on, delays are counted around their circle from the peak.
    power = whole = np.roll(whole, -peak)
    clear_of_noise = 1.2 + 30 / len(h) + 5 / np.sqrt(len(h))
    strong, last, first = np.array([0, count]), 0, count
    for _ in range(_WIDENINGS):
        floor = max(np.quantile(power[last:first], 0.25) * clear_of_noise, _DYNAMIC_RANGE * whole[0])
        found = last + np.flatnonzero(power[last:first] > floor)
        if not found.size and last:
            start, end = delays[peak] + np.array([first - count - _MARGIN, last + _MARGIN]) * step
            return float(start), float(end)
        strong = np.union1d(strong, found)
        widest = int(np.argmax(np.diff(strong)))
        last, first = strong[widest] + 2, strong[widest + 1] - 2
        inside = delays[peak] + np.arange(first - count, last + 1, 2) * step
        if (
            not found.size
            or first - last < 2 * _MARGIN
            or len(inside) > 1.5 * (~np.isnan(h)).sum(axis=1).mean()
        ):
            break
        power = np.roll(delay_spectrum(_unexplained(h, tones, inside), tones)[1], -peak)
    # All delays are needed. Their circle is cut where it is weakest, in the half before the peak.
    smooth = np.sum([np.roll(whole, shift) for shift in range(-_OVERSAMPLING, _OVERSAMPLING + 1)], axis=0)
    cut = count // 2 + int(np.argmin(smooth[count // 2 :]))
    return float(delays[peak] + (cut - count) * step), float(delays[peak] + cut * step)


def _centre(h: Matrix, tones: Vector) -> float:
    delays, power = delay_spectrum(h, tones)
    span = len(delays) * np.ptp(delays[:2])
    return float(span * np.angle(power @ np.exp(2j * np.pi * delays / span)) / (2 * np.pi)) if span else 0.0


def _turns(span: float, period: float) -> Vector:
    """The multiples of `span`, other than zero, that go once round a circle of delays."""
    count = min(round(period / span), _MAX_ALIASES) if span else 1
    return span * np.array([n for n in range(-((count - 1) // 2), count // 2 + 1) if n])


def _usual_gaps(tones: Vector) -> Vector:
    """Which gaps between ascending tones have the median width."""
    gaps = np.diff(tones)
    return np.isclose(gaps, np.quantile(gaps, 0.5, method="higher"), rtol=0.05)


def _excerpt(h: Matrix, tones: Vector) -> tuple[Matrix, Vector]:
    """Steps with values, on the tones that have any. A stride could miss a turn of a staggered pattern."""
    live = np.flatnonzero(~np.isnan(h).all(axis=1))
    h = h[np.sort(np.random.default_rng(0).permutation(live)[:_MAX_STEPS])]
    seen = ~np.isnan(h).all(axis=0)
    return h[:, seen], tones[seen]


def _unexplained(h: Matrix, tones: Vector, delays: Vector) -> Matrix:
    """What is left of each step after a least-squares fit of paths at these delays."""
    paths, rest = delay_dictionary(tones, delays), h.copy()
    for steps, seen in steps_by_pattern(h):
        rows, values = paths[seen], h[np.ix_(steps, seen)].T
        gram = adjoint(rows) @ rows + 1e-6 * len(seen) * np.eye(len(delays))
        rest[np.ix_(steps, seen)] = (values - rows @ np.linalg.solve(gram, adjoint(rows) @ values)).T
    return rest
