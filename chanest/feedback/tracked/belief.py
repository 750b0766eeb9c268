"""What both ends know of the precoder, and how a report or a loss changes that.

Each coefficient follows x(t) = rho (x(t - 1) + trend) + innovation, where the report names rho. A belief is
immutable, and depends on the reports alone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.feedback.beams import dft_bases

# These were set on simulated urban macrocells, and serve every speed and budget.
# The share of the last reports' changes that is expected again, and how fast those are forgotten.
TREND_GAIN, TREND_MEMORY = 0.2, 0.5
# The weight of the newest report in the powers, and in the covariance of the ports.
POWER_RATE, COVARIANCE_RATE = 0.15, 0.1
# The share of the power that is spread over all beams and delays, so that new paths stay affordable.
POWER_FLOOR = 0.02
# The share of lost reports for which a user without acknowledgements prepares.
ASSUMED_LOSS_RATE = 0.15


@dataclass(frozen=True)
class Belief(ABC):
    """The estimate of the precoder, and the model of the next report.

    Attributes:
        mean: The estimate, [rank, subbands, ports].
        trend: The recent corrections to it, of the same shape.
        bases: The orthonormal beams among which a report chooses, [choices, ports, beams].
        speed: The index of the last report's rho in `CORRELATIONS`.
        age: The reports since the first, received or not.
    """

    mean: Array
    trend: Array
    bases: Array
    speed: int
    age: int

    CORRELATIONS: ClassVar[tuple[float, ...]]

    @abstractmethod
    def speed_weights(self) -> Vector:
        """How likely the next report is to name each rho."""

    @abstractmethod
    def speeds_to_try(self) -> list[int]:
        """Those that are worth the user's time."""

    @abstractmethod
    def innovation_variance(self, speed: int) -> Array:
        """Of each coefficient of the precoder less its prediction."""

    def risk(self, speed: int) -> float:
        """The error that unnoticed losses add in the long run, for each unit of a correction's energy."""
        return 0.0

    def prediction(self, speed: int) -> Array:
        return self.CORRELATIONS[speed] * (self.mean + TREND_GAIN * self.trend)

    def opened(self, precoder: Array) -> Self:
        """After a first report in a codebook's format."""
        return replace(self, mean=precoder, age=1)

    def corrected(self, speed: int, basis: int, innovation: Array, variance: Array, step: float) -> Self:
        """After a report of these coefficients, which had this variance and were quantised by this step."""
        correction = synthesise(innovation, self.bases[basis])
        trend = TREND_MEMORY * self.trend + self.CORRELATIONS[speed] * correction
        return replace(
            self, mean=self.prediction(speed) + correction, trend=trend, speed=speed, age=self.age + 1
        )

    def after_loss(self) -> Self:
        mean = self.prediction(self.speed)
        return replace(self, mean=mean, trend=TREND_MEMORY * self.trend, age=self.age + 1)


@dataclass(frozen=True)
class LeakyBelief(Belief):
    """For a link without acknowledgements, where the two ends differ after a loss.

    The model of a report never changes, so the station can always read it. Since rho stays well below 1, what
    the station missed fades at both ends, and the user sends it again.
    """

    CORRELATIONS = (0.0, 0.5, 0.8, 0.92)

    @classmethod
    def empty(cls, ports: tuple[int, int], subbands: int, rank: int) -> Self:
        bases = dft_bases(ports)
        zeros = np.zeros((rank, subbands, bases.shape[-1]), complex)
        return cls(zeros, zeros, bases, len(cls.CORRELATIONS) - 1, 0)

    def speed_weights(self) -> Vector:
        return np.array([2.0, 1.0, 1.0, 4.0])

    def speeds_to_try(self) -> list[int]:
        return list(range(len(self.CORRELATIONS)))

    def risk(self, speed: int) -> float:
        # A missed correction stays in the station's error, and fades by rho with each report.
        kept = self.CORRELATIONS[speed] ** 2
        return ASSUMED_LOSS_RATE * kept / (1 - kept)

    def innovation_variance(self, speed: int) -> Array:
        # Beside the change of the channel, the last reports left about a tenth of the precoder unknown.
        return (1 - 0.9 * self.CORRELATIONS[speed] ** 2) * usual_powers(self.mean.shape)


@dataclass(frozen=True)
class SparseBelief(Belief):
    """For a link with acknowledgements: a Kalman filter for each coefficient, with powers learnt by EM.

    Attributes:
        variance: Of each coefficient's estimate.
        power: Of each coefficient.
        covariance: Of the ports, [ports, ports]. Its eigenvectors are the beams.
        dft: The beams that stand in where the covariance is empty, [ports, beams].
    """

    variance: Array
    power: Array
    covariance: Matrix
    dft: Matrix

    CORRELATIONS = (0.0, 0.4, 0.65, 0.8, 0.9, 0.95, 0.975, 0.988, 0.995)

    @classmethod
    def empty(cls, ports: tuple[int, int], subbands: int, rank: int) -> Self:
        dft = dft_bases(ports)[0]
        zeros = np.zeros((rank, subbands, len(dft)), complex)
        power = usual_powers(zeros.shape)
        return cls(zeros, zeros, dft[None], len(cls.CORRELATIONS) // 2, 0, power, power, 0 * dft, dft)

    def speed_weights(self) -> Vector:
        distance = np.abs(np.arange(len(self.CORRELATIONS)) - self.speed)
        return np.array([60.0, 10.0, 1.0])[np.minimum(distance, 2)]

    def speeds_to_try(self) -> list[int]:
        # A correlation of zero lets a user who jumps to a new channel start afresh.
        return [speed for speed in range(len(self.CORRELATIONS)) if speed == 0 or abs(speed - self.speed) < 2]

    def innovation_variance(self, speed: int) -> Array:
        # A few reports show a power only roughly, so it leans on those of its beam and its delay.
        power = self.power + _separable(self.power, POWER_FLOOR)
        kept = self.CORRELATIONS[speed] ** 2
        return kept * self.variance + (1 - kept) * power / power.sum(axis=(1, 2), keepdims=True)

    def opened(self, precoder: Array) -> Self:
        # A codebook finds about two thirds of the precoder. The rest lies mostly in its beams and delays.
        found = abs2(analyse(precoder, self.bases[0]))
        unknown = _separable(found, 0.4) / 3
        belief = replace(super().opened(precoder), variance=unknown, power=found * 2 / 3 + unknown)
        return belief._with_new_beams()

    def corrected(self, speed: int, basis: int, innovation: Array, variance: Array, step: float) -> Self:
        belief = super().corrected(speed, basis, innovation, variance, step)
        # A coefficient that was not sent is known to have stayed within about a step of its prediction.
        variance = np.minimum(np.where(innovation != 0, step**2 / 6, 1 / (1 / variance + 1 / step**2)), 1.0)
        energy = abs2(analyse(belief.mean, self.bases[0])) + variance
        rate = max(POWER_RATE, 1 / (belief.age + 1))
        power = (1 - rate) * self.power + rate * energy
        return replace(belief, variance=variance, power=power)._with_new_beams()

    def after_loss(self) -> Self:
        if self.age == 0:
            return self
        return replace(super().after_loss(), variance=self.innovation_variance(self.speed))

    def _with_new_beams(self) -> Self:
        """Turn the beams to the eigenvectors of the recent estimates, in which the precoder is sparsest."""
        rows, rate = self.mean.reshape(-1, len(self.dft)), max(COVARIANCE_RATE, 1 / self.age)
        covariance = (1 - rate) * self.covariance + rate * rows.T @ rows.conj()
        by_beam = (self.dft.conj() * (covariance @ self.dft)).real.sum(axis=0)
        # Both polarisations of a beam have about the same power. The ramp keeps equal eigenvalues apart.
        by_beam = by_beam + np.roll(by_beam, len(by_beam) // 2) + np.linspace(0, 2e-4, len(by_beam))
        beams = np.linalg.eigh(covariance + POWER_FLOOR / 2 * (self.dft * by_beam) @ adjoint(self.dft))[1]
        overlap = abs2(self.bases[0].T @ beams.conj())
        variance, power = self.variance @ overlap, self.power @ overlap
        return replace(self, bases=beams[None], variance=variance, power=power, covariance=covariance)


def analyse(precoder: Array, basis: Array) -> Array:
    """The coefficients in delays and in the beams of `basis` [..., ports, beams]."""
    return np.fft.ifft(precoder, axis=-2, norm="ortho") @ basis.conj()


def synthesise(coefficients: Array, basis: Matrix) -> Array:
    """The inverse of `analyse`."""
    return np.fft.fft(coefficients @ basis.T, axis=-2, norm="ortho")


def usual_powers(shape: tuple[int, ...]) -> Array:
    """Before anything is known: equal in all beams, and falling away from the strongest path's delay."""
    _, subbands, beams = shape
    by_delay = 1 / (1 + np.abs(np.fft.fftfreq(subbands, 1 / subbands)))
    return np.broadcast_to((by_delay / by_delay.sum() / beams)[:, None], shape)


def _separable(power: Array, floor: float) -> Array:
    """The product of each layer's profiles over delays and over beams, with unit sum."""
    shares = power / power.sum(axis=(1, 2), keepdims=True)
    by_delay, by_beam = shares.sum(axis=2, keepdims=True), shares.sum(axis=1, keepdims=True)
    return ((1 - floor) * by_delay + floor / power.shape[1]) * (
        (1 - floor) * by_beam + floor / power.shape[2]
    )
