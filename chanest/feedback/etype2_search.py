"""The user's search for an enhanced Type II precoder, which the standard leaves open.

It maximises the SGCS. With c_t the eigenvector of subband t in the chosen beams, and x_t the codeword there,
that is the same as minimising the sum of |c_t - g_t x_t|^2 over a free complex gain g_t: an eigenvector has
no phase of its own, and the station normalises each subband. So the search takes turns between fitting the
gains and keeping the largest coefficients, in every rotation of the beams and from several starts.

Arrays are [candidates..., rank, 2 L, intervals x subbands], or have Doppler shifts x delays as the last axis.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, abs2
from chanest.feedback.beams import dft, orthogonal_beams
from chanest.feedback.etype2_pmi import AMPLITUDES, PHASES, REFERENCE_AMPLITUDES, Dimensions, Pmi

# The effort: starts in each rotation, rotations left after each round with all starts, and further rounds.
STARTS, SURVIVORS, ROUNDS = 4, (6, 4), 2

# Rotations whose beams span the same space tie. This much SGCS decides for the sparser report.
TIE_BREAK = 1e-9

# Common gains to try before rounding: none, and a third of a step either way in amplitude and in phase.
_THIRDS = np.array([0, -1, 1]) / 3
TRIAL_GAINS = np.outer(2 ** (_THIRDS / 2), PHASES[1] ** _THIRDS).ravel()


class Selection(NamedTuple):
    """Unquantised coefficients that the format can carry, with each layer's strongest at index 0."""

    coefficients: Array
    window: Array  # [candidates...]
    delays: Array  # [candidates..., rank, M]
    dopplers: Array  # [candidates..., rank, Q]


def search(v: Array, size: Dimensions) -> Pmi:
    """The best indicator found for the eigenvectors v [intervals, subbands, ports, rank]."""
    beams, targets = strongest_beams(v, size)

    rotations, wanted = np.arange(len(targets)), _starts(targets)
    for survivors in SURVIVORS:
        coefficients = _select(wanted, size).coefficients
        codewords = _synthesise(coefficients, size)
        scores = _similarity(targets, codewords) + TIE_BREAK * abs2(coefficients[..., 0]).max(axis=-1)
        best = _largest(scores.max(axis=0).sum(axis=-1), survivors)
        rotations, targets = rotations[best], targets[best]
        codewords, scores = codewords[:, best], scores[:, best]
        wanted = _turn(targets, codewords)

    # Each layer goes on from its own best start.
    codewords = np.take_along_axis(codewords, scores.argmax(axis=0)[None, ..., None, None], axis=0)[0]
    for _ in range(ROUNDS):
        selection = _select(_descend(targets, codewords), size)
        codewords = _synthesise(selection.coefficients, size)

    winner, quantised = _quantise(selection, targets, size)
    window, delays, dopplers = (part[winner] for part in selection[1:])
    rotation = int(rotations[winner])
    return Pmi(rotation, beams[rotation], int(window), delays, dopplers, *quantised)


def strongest_beams(v: Array, size: Dimensions) -> tuple[Array, Array]:
    """In each rotation, the L beams with the most power [rotations, L], and the eigenvectors in them."""
    basis = orthogonal_beams(size.ports)
    rotations, count, _ = basis.shape
    by_element = v.reshape(-1, 2, count, size.rank).transpose(2, 3, 1, 0).reshape(count, -1)
    in_beams = basis.conj() @ by_element
    beams = np.sort(_largest(abs2(in_beams).sum(axis=-1), size.beams), axis=-1)
    chosen = in_beams[np.arange(rotations)[:, None], beams].reshape(rotations, size.beams, size.rank, 2, -1)
    return beams, chosen.transpose(0, 2, 3, 1, 4).reshape(rotations, size.rank, 2 * size.beams, -1)


def _starts(targets: Array) -> Array:
    """[STARTS, ...]: the targets, turned so that one of their strongest beams has a constant phase."""
    strongest = _largest(abs2(targets).sum(axis=-1), STARTS)
    references = np.moveaxis(np.take_along_axis(targets, strongest[..., None], axis=-2), -2, 0)
    return targets * np.exp(-1j * np.angle(references))[..., None, :]


def _turn(targets: Array, codewords: Array) -> Array:
    """The targets, with each subband turned to the phase of the codeword."""
    return targets * np.exp(1j * np.angle((targets.conj() * codewords).sum(axis=-2, keepdims=True)))


def _descend(targets: Array, codewords: Array) -> Array:
    """The codewords after a step down the gradient of the sum of |c_t - g_t x_t|^2, at the best gains."""
    powers = abs2(codewords).sum(axis=-2, keepdims=True)
    gains = (codewords.conj() * targets).sum(axis=-2, keepdims=True) / (powers + TINY)
    # A subband with more than the mean gain takes a shorter step, which ends on its target.
    curvature = np.maximum(abs2(gains), abs2(gains).mean(axis=-1, keepdims=True))
    return codewords + gains.conj() / (curvature + TINY) * (targets - gains * codewords)


def _similarity(targets: Array, codewords: Array) -> Array:
    """Each layer's SGCS."""
    overlap = abs2((targets.conj() * codewords).sum(axis=-2))
    return (overlap / (abs2(codewords).sum(axis=-2) + TINY)).mean(axis=-1)


def _select(wanted: Array, size: Dimensions) -> Selection:
    """The delays, Doppler shifts and non-zero coefficients that keep the most of `wanted`."""
    coefficients = _analyse(wanted, size)
    # A cyclic shift only turns each subband's phase, so the strongest coefficient can move to index 0.
    peak = abs2(coefficients).max(axis=-2).argmax(axis=-1)
    coefficients = np.take_along_axis(coefficients, _shifts(size)[peak][..., None, :], axis=-1)
    power = abs2(coefficients)
    power[..., 0] *= 1 + TIE_BREAK  # among equals, the strongest must stay

    # A delay is worth what its coefficients have above the weakest that would be kept. Power breaks ties.
    weakest = np.sort(_flat(power), axis=-1)[..., -(size.budget // size.rank), None, None]
    worth = (np.maximum(power - weakest, 0) + 0.1 * power).sum(axis=-2)
    worth = worth.reshape(*worth.shape[:-1], size.intervals, size.subbands)
    dopplers = _with_zero(1 + _largest(worth[..., 1:, :].sum(axis=-1), size.dopplers - 1))
    doppler_used = _mask(dopplers, size.intervals)[..., None]
    window, delays = _choose_delays((worth * doppler_used).sum(axis=-2), size)

    allowed = _flat(doppler_used & _mask(delays, size.subbands)[..., None, :])[..., None, :]
    return Selection(coefficients * _within_budget(power * allowed, size), window, delays, dopplers)


def _choose_delays(worth: Array, size: Dimensions) -> tuple[Array, Array]:
    """The window that all layers share, and each layer's delays in it, from worth [..., rank, subbands]."""
    if size.windows == 1:
        return np.zeros(worth.shape[:-2], int), _with_zero(1 + _largest(worth[..., 1:], size.delays - 1))
    choices = np.array([size.delay_choices(window) for window in range(size.windows)])
    kept = np.sort(worth[..., choices], axis=-1)[..., size.delays :]
    window = kept.sum(axis=(-3, -1)).argmax(axis=-1)
    offered = choices[window][..., None, :]
    best = _largest(np.take_along_axis(worth, offered, axis=-1), size.delays - 1)
    return window, _with_zero(np.take_along_axis(offered, best, axis=-1))


def _within_budget(power: Array, size: Dimensions) -> Array:
    """Which coefficients stay: at most K0 in a layer and 2 K0 in all, with each layer's strongest."""
    by_layer = _flat(power)
    ranked = _largest(by_layer, size.layer_budget)
    kept = _mask(ranked, by_layer.shape[-1])
    if size.rank > 2:
        priority = np.where(kept, by_layer, -1)
        np.put_along_axis(priority, ranked[..., :1], np.inf, axis=-1)
        kept = _mask(_largest(_flat(priority), size.budget), size.rank * by_layer.shape[-1])
    return kept.reshape(power.shape) & (power > 0)


def _quantise(selection: Selection, targets: Array, size: Dimensions) -> tuple[int, list[Array]]:
    """The candidate that is best after rounding, and its last five fields of `Pmi`."""
    columns = _flat(selection.dopplers[..., None] * size.subbands + selection.delays[..., None, :])
    values = np.take_along_axis(selection.coefficients, columns[..., None, :], axis=-1)
    strongest = abs2(values[..., 0]).argmax(axis=-1)
    peak = np.take_along_axis(values[..., :1], strongest[..., None, None], axis=-2)
    values = values / np.where(peak == 0, 1, peak)
    is_strongest = np.zeros(values.shape, bool)
    is_strongest[..., 0] = _mask(strongest[..., None], 2 * size.beams)
    polarisation = np.arange(2 * size.beams) // size.beams
    weaker = (polarisation != polarisation[strongest, None])[..., None]

    # The reference amplitudes just below and above the weaker polarisation's peak offer different grids.
    values = np.where(is_strongest, 1, TRIAL_GAINS[:, None, None, None, None] * values)
    magnitudes = np.abs(values)
    above = np.searchsorted(REFERENCE_AMPLITUDES, (magnitudes * weaker).max(axis=(-2, -1)))
    reference = np.clip([above - 1, above], 1, len(REFERENCE_AMPLITUDES) - 1)
    scale = np.where(weaker, REFERENCE_AMPLITUDES[reference][..., None, None], 1)

    levels = np.array([0, *AMPLITUDES])
    level = np.searchsorted((levels[1:] + levels[:-1]) / 2, magnitudes / scale)
    phases = np.rint(np.angle(values) * len(PHASES) / (2 * np.pi)).astype(int) % len(PHASES)
    vectors = np.kron(dft(size.intervals, size.intervals), dft(size.subbands, size.subbands))[columns]
    scores = _similarity(targets, (scale * levels[level] * PHASES[phases]) @ vectors)
    scores -= TIE_BREAK * np.count_nonzero(level, axis=(-2, -1))

    winner = int(scores.max(axis=(0, 1)).sum(axis=-1).argmax())
    side, gain = np.divmod(scores[:, :, winner].reshape(-1, size.rank).argmax(axis=0), len(TRIAL_GAINS))
    best = side, gain, winner, np.arange(size.rank)
    level, phases = (
        x.swapaxes(-1, -2).reshape(size.coefficient_shape) for x in (level[best], phases[best[1:]])
    )
    bitmap = level > 0
    return winner, [strongest[winner], reference[best], bitmap, (level - 1) * bitmap, phases * bitmap]


def _synthesise(coefficients: Array, size: Dimensions) -> Array:
    return _transform(coefficients, *_bases(size))


def _analyse(codewords: Array, size: Dimensions) -> Array:
    return _transform(codewords, *(basis.conj() for basis in _bases(size)))


def _transform(values: Array, over_time: Array, over_band: Array) -> Array:
    result = values.reshape(-1, len(over_band)) @ over_band
    if len(over_time) > 1:
        result = over_time @ result.reshape(-1, len(over_time), len(over_band))
    return result.reshape(values.shape)


@cache
def _bases(size: Dimensions) -> tuple[Array, ...]:
    """The unitary DFTs over the intervals and over the subbands."""
    return tuple(dft(length, length) / np.sqrt(length) for length in (size.intervals, size.subbands))


@cache
def _shifts(size: Dimensions) -> Array:
    """Row k is the cyclic shift in Doppler and delay that brings index k to the front."""
    doppler, delay = np.indices((size.intervals, size.subbands)).reshape(2, -1)
    shifted_doppler = (doppler[:, None] + doppler) % size.intervals
    return shifted_doppler * size.subbands + (delay[:, None] + delay) % size.subbands


def _largest(values: Array, count: int) -> Array:
    """The indices of the largest values on the last axis, the largest first."""
    return np.argsort(-values, axis=-1)[..., :count]


def _mask(indices: Array, length: int) -> Array:
    mask = np.zeros((*indices.shape[:-1], length), bool)
    np.put_along_axis(mask, indices, True, axis=-1)
    return mask


def _with_zero(indices: Array) -> Array:
    return np.concatenate([np.zeros((*indices.shape[:-1], 1), int), np.sort(indices, axis=-1)], axis=-1)


def _flat(values: Array) -> Array:
    """The last two axes as one."""
    return values.reshape(*values.shape[:-2], -1)
