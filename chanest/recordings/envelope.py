"""Smooth delay profiles that could lie behind a response, and their posterior probabilities.

A response is taken as a Gaussian process across the tones. Its covariance is the transform of one of a few
profiles, plus a white part, the nugget: ripple and noise, which no other tone predicts. Each profile has a
centre and a width. The likelihood is evaluated on a grid of all of them, with the power fitted.
See Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006, chapters 4 and 5.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Matrix, Vector, abs2, compressed
from chanest.dictionaries import delay_dictionary, resolvable_span
from chanest.doppler.tuning import PARAMETER_COST

# The correlation of each profile, against 2 pi times its width times the distance between two tones.
_SHAPES: tuple[Callable[[Array], Array], ...] = (
    lambda x: np.exp(-np.abs(x)),  # Lorentzian, under which straight lines are the best interpolation
    lambda x: (1 + np.sqrt(3) * np.abs(x)) * np.exp(-np.sqrt(3) * np.abs(x)),  # the same for cubic splines
    lambda x: np.exp(-(x**2) / 2),  # Gaussian
    lambda x: np.sinc(np.sqrt(3) * x / np.pi),  # uniform
    lambda x: np.exp(1j * x) / (1 + 1j * x),  # exponential decay
    lambda x: np.exp(-1j * x) / (1 - 1j * x),  # its mirror image, as in a conjugated recording
    lambda x: np.exp(0.5j * x) * (1 + 2j * x) ** -0.25,  # a gamma density: one strong path and a tail
)
_MIRRORED = 5  # the one shape that is unlikely beforehand
_WIDTHS = 12
_SHIFTS = np.linspace(-0.25, 0.25, 21)  # of the centre, as shares of the delays that the tones resolve
_USUAL_SHIFT = 0.1  # the standard deviation of its prior
_NUGGETS = 10 ** np.r_[-9, -7.5, -6 : 1.6 : 1 / 3]
# The likelihood is that of a few blocks of neighbouring tones, taken as independent.
_BLOCK, _BLOCKS = 32, 4
# All packets together count as less than one sample: their ripple is the same, and no profile is quite
# right. This was fitted on seeded channels.
_TEMPERING = 0.6


class Envelope(NamedTuple):
    """One profile. Delays are in cycles per subcarrier, and `nugget` is relative to `power`."""

    probability: float
    shape: int
    centre: float
    width: float
    power: float
    nugget: float

    def covariance(self, rows: Vector, columns: Vector) -> Matrix:
        """Between two sets of tones, without the nugget."""
        correlation = _SHAPES[self.shape](2 * np.pi * self.width * np.subtract.outer(rows, columns))
        turn = np.outer(delay_dictionary(rows, self.centre), delay_dictionary(columns, -self.centre))
        return self.power * correlation * turn


def likely_envelopes(h: Matrix, tones: Vector, centre: float, count: int) -> list[Envelope]:
    """At most `count` profiles that stand for the posterior.

    Args:
        h: [rows, K], with h^H h as the sample covariance, on ascending tones.
        centre: A delay near which the profiles are sought.
    """
    span = resolvable_span(tones)
    widths = _widths(span, min(len(tones), _BLOCK * _BLOCKS))
    centres = centre + span * _SHIFTS
    blocks = np.array_split(np.arange(len(tones)), -(-len(tones) // _BLOCK))
    blocks = [blocks[i] for i in np.unique(np.linspace(0, len(blocks) - 1, _BLOCKS).round().astype(int))]
    used = sum(map(len, blocks))
    terms = [_likelihood_terms(compressed(h[:, block]), tones[block], widths, centres) for block in blocks]
    log_det, energy = (np.sum(term, axis=0) for term in zip(*terms, strict=True))
    power = np.maximum(energy / used, np.finfo(float).tiny)
    deviance = _TEMPERING * (log_det + used * np.log(power))
    deviance[_MIRRORED] += PARAMETER_COST
    deviance += (_SHIFTS[:, None] / _USUAL_SHIFT) ** 2 / 2
    cumulative = np.exp(deviance.min() - deviance).cumsum()
    quantiles = np.searchsorted(cumulative, cumulative[-1] * (np.arange(count) + 0.5) / count)
    envelopes = []
    for index, repeats in zip(*np.unique(quantiles, return_counts=True), strict=True):
        shape, width, shift, nugget = map(int, np.unravel_index(index, deviance.shape))
        found = centres[shift], widths[width], power.flat[index], _NUGGETS[nugget]
        envelopes.append(Envelope(repeats / count, shape, *found))
    return envelopes


def deviance_of_centres(h: Matrix, tones: Vector, centres: Vector, span: float) -> Vector:
    """Minus the log-likelihood of the best profile near each of these delays, for a few tones."""
    near = centres[:, None] + span * _SHIFTS[np.abs(_SHIFTS) <= _USUAL_SHIFT]
    log_det, energy = _likelihood_terms(compressed(h), tones, _widths(span, len(tones)), near.ravel())
    deviance = log_det + len(tones) * np.log(energy + TINY)
    return deviance.min(axis=(0, 1, 3)).reshape(near.shape).min(axis=1)


def _widths(span: float, tones: int) -> Vector:
    """From a tenth of the resolution to nearly all the delays that the tones resolve."""
    return span * np.geomspace(0.1 / tones, 0.4, _WIDTHS)


def _likelihood_terms(h: Matrix, tones: Vector, widths: Vector, centres: Vector) -> tuple[Array, Array]:
    """log det C and tr(C^-1 h^H h) at unit power, each [shapes, widths, centres or 1, nuggets]."""
    distance = 2 * np.pi * widths[:, None, None] * np.subtract.outer(tones, tones)
    gain, basis = np.linalg.eigh(np.array([shape(distance) for shape in _SHAPES]))
    # A centre only turns the data, and a nugget only adds to the eigenvalues.
    turned = (h * delay_dictionary(-centres, tones)[:, None]).reshape(-1, len(tones))
    energy = abs2(turned @ basis.conj()).reshape(*gain.shape[:2], len(centres), -1, len(tones)).sum(axis=3)
    variance = np.maximum(gain, 0.0)[..., None] + _NUGGETS
    return np.log(variance).sum(axis=2)[:, :, None], energy @ (1 / variance)
