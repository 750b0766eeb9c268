"""Each measured packet's own phase, timing and gain, which hide how slowly the channel changes.

A receiver locks to each packet anew, so it reports h_t[k] = g_t exp(j phi_t - 2j pi k tau_t) c_t[k].
The offsets are chosen to make the channel c_t as like its neighbours in time as possible. Whatever
the channel itself does to all paths alike, such as a common Doppler shift, goes with them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import TINY, Matrix, Vector, abs2
from chanest.dictionaries import delay_dictionary, resolvable_span
from chanest.errors import InputError
from chanest.recordings.lattice import delay_transform

_MEMORY = 0.7  # of the running reference in the first pass
_GRID_MISFIT = 0.1  # the share of the power that a timing between two trials may leave unexplained
_WIDTHS = (0.7, 1.4, 2.8, 5.6, 11.0)  # of the neighbourhoods that are tried as references, in packets
_REFINEMENTS = 6
_DAMPING = 0.7  # all packets move at once, so full steps would swing


@dataclass(frozen=True)
class Offsets:
    """One value for each packet.

    Attributes:
        phase: In radians at subcarrier 0.
        timing: In cycles per subcarrier; over the subcarrier spacing, that is seconds.
        gain: In amplitude, about 1.

    >>> import numpy as np
    >>> from chanest.recordings import fit_offsets
    >>> packets = np.exp(1j * np.array([[0.0], [0.5]])) * np.ones(16)
    >>> np.diff(fit_offsets(packets, np.arange(-8, 8)).phase).round(2).tolist()
    [0.5]
    """

    phase: Vector
    timing: Vector
    gain: Vector

    def response(self, subcarriers: ArrayLike) -> Matrix:
        """The factor on each packet and tone, [T, K]. Dividing a recording by it aligns the packets."""
        return (self.gain * np.exp(1j * self.phase))[:, None] * delay_dictionary(self.timing, subcarriers)


def fit_offsets(h: ArrayLike, subcarriers: ArrayLike) -> Offsets:
    """The offsets of packets h [T, K], in which NaN or a mask marks a missing entry."""
    values, tones = checked_response(h, subcarriers)
    seen = ~np.isnan(values)
    packets = np.where(seen, values, 0)
    live = packets.any(axis=1)
    phase, timing, gain = np.zeros(len(values)), np.zeros(len(values)), np.ones(len(values))
    if live.sum() > 1:
        packets, seen, centre = packets[live], seen[live], tones[seen.any(axis=0)].mean()
        packets = packets / np.abs(packets).max()
        fitted = _refine(packets, seen, tones - centre, _follow(packets, seen, tones - centre))
        phase[live], timing[live], gain[live] = fitted.phase, fitted.timing, fitted.gain
        phase += 2 * np.pi * centre * timing
        # The delay that all packets share belongs to the channel.
        timing[live] -= np.median(timing[live])
    return Offsets(np.angle(np.exp(1j * phase)), timing, gain)


def checked_response(h: ArrayLike, subcarriers: ArrayLike) -> tuple[Matrix, Vector]:
    """h [T, K] as complex numbers or NaN, and its K distinct subcarrier indices."""
    values, tones = checks.masked_as_nan("h", h), checks.finite_array("subcarriers", subcarriers)
    if values.dtype.kind not in "biufc" or values.ndim != 2 or values.size == 0 or np.isinf(values).any():
        raise InputError(f"h must be [T, K] finite numbers or NaN, got {values.dtype} {list(values.shape)}.")
    if tones.shape != values.shape[1:] or np.iscomplexobj(tones) or len(np.unique(tones)) < len(tones):
        raise InputError(
            f"subcarriers must be {values.shape[1]} distinct real indices, one for each tone of h."
        )
    return values.astype(complex), tones


def _follow(packets: Matrix, seen: Matrix, tones: Vector) -> Offsets:
    """Lock each packet to a running mean of those before it, at its most probable timing."""
    used = tones[seen.any(axis=0)]
    bandwidth = np.ptp(used)
    span = min(resolvable_span(used), 4 * len(used) / max(bandwidth, TINY))
    half = int(2 * span * bandwidth)  # four trials for each resolvable delay
    trials = np.arange(-half, half + 1) / max(2 * half, 1) * span
    undo = delay_transform(tones, trials)
    # Where few tones are strong, an alias fits as well as the true timing. A mild prior breaks the tie.
    log_prior = -3 * np.log1p((trials * bandwidth) ** 2)
    level = np.sqrt(abs2(packets).sum(axis=1) / seen.sum(axis=1))
    phase, timing = np.zeros(len(packets)), np.zeros(len(packets))
    reference, usual, misfit = np.zeros(len(tones), complex), 0.0, 0.1
    turn = 2j * np.pi * tones
    for t, packet in enumerate(packets / level[:, None]):
        product, timing[t] = packet * reference.conj(), usual
        if product.any():
            fits = 2 * np.abs(undo(product * np.exp(turn * usual))) / (misfit + _GRID_MISFIT)
            timing[t] += trials[np.argmax(fits + log_prior)]
            timing[t] += _timing_error((product * np.exp(turn * timing[t]))[None], tones)[0]
            phase[t] = np.angle(product @ np.exp(turn * timing[t]))
        aligned = packet * np.exp(turn * timing[t] - 1j * phase[t])
        change = (aligned - reference) * seen[t]
        misfit += 0.1 * (abs2(change[reference != 0]).sum() / seen[t].sum() - misfit)
        usual += 0.1 * (timing[t] - usual)
        reference = reference + np.where(reference == 0, 1, 1 - _MEMORY) * change
    return Offsets(phase, timing, level)


def _timing_error(products: Matrix, tones: Vector) -> Vector:
    """The slope of the phase of each row, by weighted least squares."""
    weights = np.abs(products)
    centred = tones - (weights @ tones / (weights.sum(axis=1) + TINY))[:, None]
    turned = (products * np.exp(-1j * np.angle(products.sum(axis=1, keepdims=True)))).imag
    return -(centred * turned).sum(axis=1) / (2 * np.pi * (weights * centred**2).sum(axis=1) + TINY)


def _refine(packets: Matrix, seen: Matrix, tones: Vector, start: Offsets) -> Offsets:
    """Lock each packet to its neighbours on both sides."""
    phase, timing, gain = start.phase, start.timing, start.gain
    for _ in range(_REFINEMENTS):
        aligned = packets / Offsets(phase, timing, gain).response(tones)
        reference = best_reference(aligned, seen)
        products = aligned * reference.conj()
        shift = _DAMPING * _timing_error(products, tones)
        turn = np.angle((products * delay_dictionary(shift, tones).conj()).sum(axis=1))
        phase, timing = phase + _DAMPING * turn, timing + shift
    return Offsets(phase, timing, _gains(packets / Offsets(phase, timing, gain).response(tones), seen, gain))


def _gains(levelled: Matrix, seen: Matrix, level: Vector) -> Vector:
    """The part of each packet's level that jumps, as far as it stands out from the noise."""
    reference = best_reference(levelled, seen)
    noise = np.median(abs2(levelled - reference).sum(axis=1) / seen.sum(axis=1))
    uncertainty = noise / (2 * seen.sum(axis=1))
    level = np.log(level)[:, None]
    jumps = (level - _neighbours(level, np.ones(level.shape), _WIDTHS[2], own=1.0))[:, 0]
    spread = max(float(np.mean(jumps**2 - uncertainty)), 0.0)
    return np.exp(jumps * spread / (spread + uncertainty + TINY))


def best_reference(aligned: Matrix, seen: Matrix) -> Matrix:
    """Each packet as the mean of its neighbours predicts it, over as many of them as is best."""
    references = (_neighbours(aligned, seen, width) * seen for width in _WIDTHS)
    return min(references, key=lambda reference: abs2(aligned - reference).sum())


def _neighbours(values: Matrix, seen: Matrix, width: float, own: float = 0.0) -> Matrix:
    """A Gaussian-weighted mean over time, in which each packet itself has the weight `own`."""
    from scipy.ndimage import convolve1d

    lags = np.arange(-int(3 * width), int(3 * width) + 1)
    weights = np.where(lags == 0, own, np.exp(-0.5 * (lags / width) ** 2))
    total, count = (convolve1d(x, weights, axis=0, mode="constant") for x in (values, seen.astype(float)))
    return total / np.where(count > 0, count, 1)
