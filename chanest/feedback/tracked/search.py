"""The user's choice of a report: the one that brings the shared estimate closest to the eigenvectors.

An eigenvector has no phase of its own. So the user turns each subband to make the innovation sparse.
"""

import numpy as np

from chanest.arrays import Array, abs2
from chanest.feedback.tracked.belief import Belief, analyse, synthesise
from chanest.feedback.tracked.innovation import SCALES, Code, Innovation
from chanest.feedback.tracked.quantiser import Points, keep_best

# The effort: the strongest beams whose phase starts a search, and the rounds of turning the subbands.
STARTS, ROUNDS = 2, 2


def best_innovation(targets: Array, belief: Belief, budget: int) -> Innovation:
    """Quantise the eigenvectors [rank, subbands, ports] under each rho and scale, and keep the best."""
    on_beams = _turned_to_beams(targets, belief)
    starts = np.array([_turned(targets, belief.mean), *on_beams])
    found = [_quantised(starts, belief, speed, budget) for speed in belief.speeds_to_try()]
    return min(found, key=lambda one: one[0])[1]


def _quantised(starts: Array, belief: Belief, speed: int, budget: int) -> tuple[float, Innovation]:
    """The squared error to expect of the best report with this rho, and that report."""
    code, prediction = Code.of(belief, speed, budget), belief.prediction(speed)
    basis, targets = _sparsest(starts, prediction, belief.bases, code)
    beams = belief.bases[basis]
    for _ in range(ROUNDS):
        # Only the part of the innovation that rises above the step will reach the station.
        residual = analyse(targets - prediction, beams)
        power = np.maximum(code.variance, abs2(residual) / 2)
        targets = _turned(targets, prediction + synthesise(residual * power / (power + code.step**2), beams))

    steps = code.step * np.sqrt(SCALES)
    residual = analyse(targets - prediction, beams).ravel()
    points, errors = keep_best(residual / steps[:, None], code.relative_variance, code.bits)
    scale = int(np.argmin(errors * steps**2))
    innovation = Innovation(speed, basis, scale, Points(points.ring[scale], points.phase[scale]), code)
    error = errors[scale] * steps[scale] ** 2
    return error + belief.risk(speed) * max(abs2(residual).sum() - error, 0.0), innovation


def _sparsest(starts: Array, prediction: Array, bases: Array, code: Code) -> tuple[int, Array]:
    """The basis, and each layer's start, in which the innovation would take the fewest bits."""
    residual = analyse(starts - prediction, bases[:, None, None])
    bits = np.log1p(abs2(residual) / (code.variance + 2 * code.step**2)).sum(axis=(-2, -1))
    basis = int(bits.min(axis=1).sum(axis=1).argmin())
    return basis, starts[bits[basis].argmin(axis=0), np.arange(len(prediction))]


def _turned(targets: Array, reference: Array) -> Array:
    """With each subband at the phase of the reference."""
    return targets * np.exp(1j * np.angle((targets.conj() * reference).sum(axis=-1, keepdims=True)))


def _turned_to_beams(targets: Array, belief: Belief) -> Array:
    """[STARTS, ...]: the targets, turned so that one of their strongest beams has the delay zero."""
    gains = targets @ belief.bases[:, None].conj()
    power, layers = abs2(gains).sum(axis=2), np.arange(len(targets))
    basis = power.max(axis=2).argmax(axis=0)
    strongest = np.argsort(-power[basis, layers], axis=1)[:, :STARTS].T
    turned = targets * np.exp(-1j * np.angle(gains[basis, layers, :, strongest]))[..., None]
    # A common phase is still free, and goes to that of the estimate.
    return turned * np.exp(1j * np.angle((turned.conj() * belief.mean).sum(axis=(2, 3), keepdims=True)))
