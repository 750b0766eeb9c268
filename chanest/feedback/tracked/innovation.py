"""A report: three indices and the quantised innovation, arithmetic-coded under the shared belief."""

from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Vector
from chanest.feedback.tracked.belief import Belief
from chanest.feedback.tracked.quantiser import Points, centroids, read_points, squared_step, write_points
from chanest.feedback.tracked.range_coder import Decoder, Encoder, edges_of

# The innovation's power over what the belief expects, and how likely a report is to name each.
SCALES = 1.5 ** np.array([-6, -4, -2, -1, 0, 1, 2, 4, 6])
SCALE_WEIGHTS = np.array([1.0, 2.0, 8.0, 16.0, 24.0, 16.0, 8.0, 2.0, 1.0])


class Innovation(NamedTuple):
    """The indices of rho, of the beams and of the scale, and a point for each coefficient under `code`."""

    speed: int
    basis: int
    scale: int
    points: Points
    code: "Code"


class Code(NamedTuple):
    """How coefficients are coded once a report has named rho.

    Attributes:
        variance: That the belief expects of them, [rank, delays, beams].
        step: Of the quantiser, at which they would fill the report.
        bits: Those that are left for them under each scale.
    """

    variance: Array
    step: float
    bits: Vector

    @classmethod
    def of(cls, belief: Belief, speed: int, budget: int) -> "Code":
        weights, variance = belief.speed_weights(), belief.innovation_variance(speed)
        chances = weights[speed] / weights.sum() / len(belief.bases) * SCALE_WEIGHTS / SCALE_WEIGHTS.sum()
        bits = budget + np.log2(chances)
        return cls(variance, np.sqrt(squared_step(variance.ravel(), bits.max())), bits)

    @property
    def relative_variance(self) -> Vector:
        """In squared steps. A scale acts on both, and so leaves the probabilities alone."""
        return self.variance.ravel() / self.step**2


def encode(innovation: Innovation, belief: Belief, budget: int) -> Array:
    encoder = Encoder(budget)
    for index, edges in zip(innovation[:3], _header_edges(belief), strict=True):
        encoder.write_index(index, edges)
    write_points(encoder, innovation.points, innovation.code.relative_variance)
    return encoder.finish()


def decode(bits: Array, belief: Belief) -> Innovation:
    decoder = Decoder(bits)
    speed, basis, scale = (decoder.read_index(edges) for edges in _header_edges(belief))
    code = Code.of(belief, speed, len(bits))
    return Innovation(speed, basis, scale, read_points(decoder, code.relative_variance), code)


def apply(innovation: Innovation, belief: Belief) -> Belief:
    """The belief after this report."""
    code, root = innovation.code, np.sqrt(SCALES[innovation.scale])
    values = centroids(innovation.points, code.relative_variance).reshape(code.variance.shape)
    step = code.step * root
    # A few strong coefficients may set the scale, so the variances follow it only half way.
    return belief.corrected(innovation.speed, innovation.basis, step * values, root * code.variance, step)


def _header_edges(belief: Belief) -> list[list[float]]:
    return [
        edges_of(weights) for weights in (belief.speed_weights(), np.ones(len(belief.bases)), SCALE_WEIGHTS)
    ]
