"""Predict the tones that a recording never shows, from a tracker's estimate on the others.

A sparse fit explains a radio's fixed ripple by weak paths at far delays, and picks among their aliases by
chance. Between the tones those paths are all error. So the prediction is made by kriging, that is by Wiener
interpolation, averaged over the smooth profiles of `envelope`, with single paths added where they stand out.
"""

import numpy as np

from chanest.arrays import TINY, Matrix, Vector, abs2, adjoint, compressed
from chanest.dictionaries import delay_dictionary, resolvable_span
from chanest.doppler.tiles import tiles
from chanest.recordings.envelope import Envelope, likely_envelopes
from chanest.recordings.interpolation import interpolate

_TILE = 96  # seen tones from which a prediction is made
# The fewer the tones, the more profiles fit them and the less each costs. This is their product.
_ENVELOPES_TIMES_TONES, _MAX_ENVELOPES = 1536, 64
# The most single paths in a tile, the log-likelihood that each must gain, and the samples that count for it.
_MAX_PATHS, _PATH_COST, _PATH_SAMPLES = 8, 3.0, 2.0
_OVERSAMPLING = 8
# Straight lines between two of three tones pass on this share of a white error.
_WHITE_GAIN = 5 / 9
# The most weight that straight lines get. It gives up a little of a gain for much of its scatter (fitted).
_CAUTION = 0.6
# The odds of a path fall as this power of its distance from the mean delay. Early ones count as farther.
_TAIL, _EARLY = 8, 1.5
# The tracker's own prediction counts half where its squared difference is this many times below the lead.
_AGREEMENT = 5.0
# The standard deviations that chance may reach.
_DEVIATIONS = 2.5


def predict_tones(
    y: Matrix, tracked: Matrix, sparse: Matrix, seen: Vector, wanted: Vector, centre: float
) -> tuple[Matrix, Vector]:
    """The response on the `wanted` tones [T, W], and the variance that interpolating adds to it [W].

    Args:
        y: As recorded on the `seen` tones, [T, K], with NaN where missing. Both sets of tones ascend.
        tracked: The tracker's estimate of it.
        sparse: The tracker's own prediction of the wanted tones, or NaN where it has none.
        centre: The mean delay.
    """
    h = _with_dominant_residual(tracked, np.nan_to_num(y - tracked))
    residual = np.nan_to_num(y - h)
    # Straight lines through the recording would carry this noise, which averaging over time has removed.
    lead = _WHITE_GAIN * abs2(residual).mean()
    mean, var = np.zeros((len(y), len(wanted)), complex), np.zeros(len(wanted))
    for near, served in tiles(seen, wanted, _TILE):
        if served.size and h[:, near].any():
            mean[:, served], var[served] = _krige(h[:, near], seen[near], wanted[served], centre, lead)
    # The two predictions are averaged as far as their difference is small beside that lead.
    difference = np.nan_to_num(sparse - mean)
    mean += difference / 2 * lead / (lead + _AGREEMENT * abs2(difference).mean() + TINY)
    level, turn = delay_dictionary(-centre, seen), delay_dictionary(centre, wanted)
    return mean + _smooth_part(residual * level, seen, wanted) * turn, var


def _with_dominant_residual(tracked: Matrix, residual: Matrix) -> Matrix:
    """The estimate, plus the part of the residual that changes with time as the estimate does.

    That part holds what the tracker took for noise in a few packets, and hardly any noise in many.
    """
    courses, strength, _ = np.linalg.svd(tracked, full_matrices=False)
    above_noise = strength**2 >= min(strength[0] ** 2, abs2(residual).mean() * sum(tracked.shape))
    return tracked + courses[:, above_noise] @ (adjoint(courses[:, above_noise]) @ residual)


def _krige(h: Matrix, seen: Vector, wanted: Vector, centre: float, lead: float) -> tuple[Matrix, Vector]:
    """The posterior mean and variance on one tile."""
    scale = np.sqrt(abs2(h).mean())
    rows = compressed(h / scale) / np.sqrt(len(h))
    count = _OVERSAMPLING * len(seen)
    delays = centre + resolvable_span(seen) * (np.arange(count) / count - 0.5)
    atoms = delay_dictionary(seen, delays), _hedged_paths(seen, wanted, delays, centre)
    envelopes = likely_envelopes(rows, seen, centre, min(_ENVELOPES_TIMES_TONES // len(seen), _MAX_ENVELOPES))
    filters, variances = zip(*(_wiener(one, rows, seen, wanted, *atoms) for one in envelopes), strict=True)
    shares = np.array([one.probability for one in envelopes])
    wiener = np.tensordot(shares, filters, axes=1)
    disagreement = [abs2(rows @ (one - wiener).T).sum(axis=0) for one in filters]
    var = shares @ (np.maximum(variances, 0.0) + disagreement)
    # Where the gain over straight lines is small beside the error, the model may as well be wrong.
    level = np.diag(delay_dictionary(-centre, seen))
    straight = (interpolate(level, seen, wanted) * delay_dictionary(centre, wanted)).T
    gain = abs2(rows @ (wiener - straight).T).sum(axis=0)
    inside = (wanted > seen[0]) & (wanted < seen[-1])
    doubtful = var.mean() / (var.mean() + gain.mean() + lead / scale**2 + TINY)
    caution = inside * _CAUTION * doubtful / _sample_count(rows)
    return h @ (wiener + caution[:, None] * (straight - wiener)).T, scale**2 * (var + caution**2 * gain)


def _hedged_paths(seen: Vector, wanted: Vector, delays: Vector, centre: float) -> Matrix:
    """The response [W, N] of a path at each delay, averaged with that of its alias beyond the centre."""
    span, offsets = resolvable_span(seen), delays - centre
    to_alias = np.where(offsets < 0, span, -span)
    own, other = (np.where(x < 0, -_EARLY * x, x) ** _TAIL for x in (offsets, offsets + to_alias))
    # The two agree on the nearest seen tone, and part with the distance from it.
    distance = wanted - seen[np.abs(np.subtract.outer(wanted, seen)).argmin(axis=1)]
    return (
        delay_dictionary(wanted, delays)
        * (other + own * delay_dictionary(distance, to_alias))
        / (own + other)
    )


def _wiener(
    envelope: Envelope, rows: Matrix, seen: Vector, wanted: Vector, atoms: Matrix, readout: Matrix
) -> tuple[Matrix, Vector]:
    """The filter [W, K] and its error variance [W], under one envelope and the paths that it overlooks.

    Paths are added as in Tipping and Faul, "Fast Marginal Likelihood Maximisation for Sparse Bayesian
    Models", 2003.
    """
    nugget = envelope.power * envelope.nugget
    precision = np.linalg.inv(envelope.covariance(seen, seen) + nugget * np.eye(len(seen)))
    cross, prior = envelope.covariance(wanted, seen), envelope.power + nugget
    solved, samples = precision @ atoms, min(_sample_count(rows), _PATH_SAMPLES)
    scores, expected = rows @ solved.conj(), (atoms.conj() * solved).real.sum(axis=0)
    for _ in range(_MAX_PATHS):
        ratio = abs2(scores).sum(axis=0) / np.where(expected > 0, expected, np.inf)
        best = int(np.argmax(ratio))
        if ratio[best] <= 1 or samples * (ratio[best] - 1 - np.log(ratio[best])) < _PATH_COST:
            break
        power, column = (ratio[best] - 1) / expected[best], precision @ atoms[:, best]
        weight, overlap = power / ratio[best], column.conj() @ atoms
        precision = precision - weight * np.outer(column, column.conj())
        scores = scores - weight * np.outer(scores[:, best], overlap.conj())
        expected = expected - weight * abs2(overlap)
        cross, prior = cross + power * np.outer(readout[:, best], atoms[:, best].conj()), prior + power
    wiener = cross @ precision
    return wiener, prior - (wiener * cross.conj()).real.sum(axis=1)


def _sample_count(h: Matrix) -> float:
    """The effective number of independent rows in h: 1 for a static channel."""
    energy = np.linalg.svd(h, compute_uv=False) ** 2
    return float(energy.sum() ** 2 / (energy**2).sum())


def _smooth_part(residual: Matrix, seen: Vector, wanted: Vector) -> Matrix:
    """Straight lines through the residual, as far as its neighbouring tones agree.

    They do in a packet that the tracker smoothed over, such as one with a jump of gain or a burst of
    interference. Each packet gets the correlation of all, unless its own is significantly higher.
    """
    product, energy = (residual[:, 1:] * residual[:, :-1].conj()).real.sum(axis=1), abs2(residual).sum(axis=1)
    chance = _DEVIATIONS / np.sqrt(2 * len(seen))
    usual = np.mean(product / (energy + TINY))
    own = product / (energy + TINY)
    correlation = np.clip(np.where(own > usual + chance, own, usual), 0.0, 1.0)[:, None]
    return correlation / (correlation + _WHITE_GAIN * (1 - correlation)) * interpolate(residual, seen, wanted)
