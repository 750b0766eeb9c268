"""The priors on the powers. Each turns what the data say of the present powers into the next ones.

They start from MacKay's fixed point, power <- power * quality / sparsity. Left to itself it fits the noise,
since every coefficient has a power of its own and may rest on a single sample.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d

from chanest import checks
from chanest.arrays import TINY, Array, Vector
from chanest.doppler.model import Evidence, Smoother, Statistics
from chanest.doppler.tuning import CERTAIN_CELL, NEGLIGIBLE, NEW_PATH, OVER_RELAXATION


class PowerEvidence:
    """What a prior is given in each pass. Its arrays are [links, coefficients].

    On a resource grid, the coefficients are candidate delays in order. On a comb, the last is next to the
    first, since the last ones stand for a signal that comes early.

    Attributes:
        power: The present powers.
        quality: The energy that the data show at each coefficient.
        sparsity: The energy that the present powers expect there. Their ratio is 1 at a maximum.
        oversampling: How many candidate delays share a resolution cell, or None for another dictionary.

    >>> import numpy as np
    >>> import chanest
    >>> def plain_sbl(evidence):
    ...     return evidence.power * evidence.quality / evidence.sparsity
    >>> A = np.random.default_rng(0).standard_normal((8, 16))
    >>> estimate = chanest.track("doppler-sbl", np.tile(A[:, 3], (5, 1)), A, noise_var=1e-4, prior=plain_sbl)
    >>> int(estimate.learnt["power"].argmax())
    3
    """

    def __init__(
        self,
        smoother: Smoother,
        statistics: Statistics,
        evidence: Evidence,
        oversampling: float | None = None,
        relaxation: Vector | float = OVER_RELAXATION,
    ) -> None:
        self.power, self.quality, self.sparsity = statistics.power, evidence.quality, evidence.sparsity + TINY
        self.oversampling = oversampling
        self._smoother, self._noise_var, self._from_noise = (
            smoother,
            statistics.noise_var,
            evidence.from_noise,
        )
        self._relaxation = np.reshape(relaxation, (-1, 1))

    @cached_property
    def floor(self) -> Array:
        """The power at which a path is as strong as the noise in its estimate."""
        weights = self._weights
        return self._cell_noise * weights.sum(axis=-1) / ((weights**2).sum(axis=-1) + TINY)

    @cached_property
    def samples(self) -> Array:
        """The effective number of independent samples of each gain, over antennas and time."""
        in_cell = cell_sum(self.power, self.oversampling or 1)
        variance = self._weights * in_cell[..., None] + self._cell_noise[..., None]
        return sample_count(self._smoother, self._weights / variance)

    def fixed_point(self) -> Array:
        """The powers after MacKay's step, which is lengthened where it would crawl."""
        # Near a maximum, the plain step covers only a share 1 - from_noise / sparsity of the way.
        ratio = self.quality / self.sparsity
        signal = np.maximum(self.sparsity - self._from_noise, self.sparsity / OVER_RELAXATION)
        exponent = np.minimum(self.sparsity / signal, self._relaxation)
        # The clip prevents overflow.
        step = np.minimum(np.clip(ratio, 1e-30, 1e30) ** exponent, np.maximum(ratio, 1.0) * self._relaxation)
        return self.power * step

    def new_paths(self) -> Array:
        """The coefficients of which the data hold far more than the model does, as booleans."""
        return (self.quality / self.sparsity - 1) * np.sqrt(self._weak_samples) > NEW_PATH

    @cached_property
    def _weak_samples(self) -> Array:
        """`samples` of a coefficient without power, [links, 1]."""
        return sample_count(self._smoother, self._smoother.time_weights[:, None])

    @cached_property
    def _weights(self) -> Array:
        """The time weights [links, 1, modes]. Those 90 dB below the strongest are left out, to save work."""
        weights = self._smoother.time_weights[:, None]
        return weights[..., (weights > 1e-9 * weights.max(axis=-1, keepdims=True)).any(axis=(0, 1))]

    @cached_property
    def _cell_noise(self) -> Array:
        energy = self._smoother.column_energy
        return self._noise_var[:, None] / np.maximum(energy, 1e-12 * energy.max())


Prior = Callable[[PowerEvidence], Array]


@dataclass(frozen=True)
class SparsePrior:
    """For any dictionary: drops the coefficients that noise would explain, and revives the others.

    Attributes:
        least_gain: The log-likelihood that a power must gain to be kept.

    >>> import chanest
    >>> from chanest.doppler import SparsePrior
    >>> tracker = chanest.make_tracker("doppler-sbl", prior=SparsePrior(least_gain=3.0))
    """

    least_gain: float = 1.0

    def __post_init__(self) -> None:
        checks.number("least_gain", self.least_gain, low=0)

    def __call__(self, evidence: PowerEvidence) -> Array:
        moved, samples = evidence.fixed_point(), evidence._weak_samples
        sequences = evidence._smoother.observations.y.shape[1]
        exposure = sequences * evidence._smoother.time_weights.sum(axis=1, keepdims=True)
        # The data alone overlook a strong coefficient that its neighbours could stand in for.
        alone = 1 + moved * exposure / (evidence._cell_noise * samples)
        excess = np.maximum(evidence.quality / (evidence._from_noise + TINY), alone)
        # This is the log-likelihood that a variance gains when its samples are `excess` times the noise.
        kept = samples * (excess - 1 - np.log(excess)) > self.least_gain
        revived = np.maximum(evidence.quality / evidence.sparsity - 1, 0.0) * samples / evidence.sparsity
        return np.maximum(moved, revived * (evidence.new_paths() | (evidence.power == 0))) * kept


@dataclass(frozen=True)
class ClusterPrior:
    """For delays in order: a Markov chain of power levels, under which paths come in clusters.

    The defaults were set on simulated TDL, CDL and sparse channels.

    Attributes:
        starts: The chance that a cluster starts in a resolution cell.
        ends: The chance that it ends in one.
        level_change_db: The mean change of power from one candidate delay to the next within a cluster.
        sample_reuse: Neighbouring delays see the same samples, and together count them this many times.
        most_leakage: The most that other delays add to a cell, as a multiple of its noise. Without a bound,
            neighbouring delays could each leave a strong path to the others, and all let it go.

    >>> import chanest
    >>> from chanest.doppler import ClusterPrior
    >>> tracker = chanest.make_tracker("doppler-sbl", prior=ClusterPrior(ends=0.3))  # short clusters
    """

    starts: float = 0.012
    ends: float = 0.09
    level_change_db: float = 7.0
    sample_reuse: float = 1.5
    most_leakage: float = 5.0

    def __post_init__(self) -> None:
        for name in ("starts", "ends"):
            checks.number(name, getattr(self, name), 1e-9, 0.5)
        checks.positive("level_change_db", self.level_change_db)
        checks.positive("sample_reuse", self.sample_reuse)
        checks.number("most_leakage", self.most_leakage, low=1)

    def __call__(self, evidence: PowerEvidence) -> Array:
        """The cell round each delay is seen as samples of its own power, plus noise and leakage."""
        from chanest.doppler.cluster_chain import cell_powers, transition_matrix

        power, floor, samples = evidence.power, evidence.floor, evidence.samples
        oversampling, ratio = evidence.oversampling or 1.0, evidence.quality / evidence.sparsity
        variance = samples / evidence.sparsity
        mean_square = variance * ratio
        background = np.clip(variance - cell_sum(power, oversampling), floor, self.most_leakage * floor)
        # However few the cells, one cluster is to be expected among them.
        starts = max(self.starts / oversampling, 1 / (power.shape[1] + 1))
        transitions = transition_matrix(starts, self.ends / max(oversampling, 1), self.level_change_db)
        shares = samples * self.sample_reuse / max(oversampling, self.sample_reuse)
        lead = int(4 * oversampling)
        cells = floor * cell_powers(mean_square / floor, background / floor, shares, transitions, lead)
        # That power gives the right Wiener gain but understates a strong path. One step of EM corrects it.
        gain = cells / (cells + background)
        cells = gain * (gain * mean_square + background)
        # The fixed point tells where in its cell the power lies, and the more surely the more samples it has.
        exponent = (samples / (samples + 1)).mean(axis=1, keepdims=True)
        shape = (power * ratio + NEGLIGIBLE * floor) ** exponent
        moved = cells * shape / cell_sum(shape, oversampling)
        # A sharp peak is a single link of the chain, which may let it go even if it is the only path.
        peak = power * np.minimum(ratio, 1.0)
        is_certain = (peak == peak.max(axis=1, keepdims=True)) & (peak > CERTAIN_CELL * floor)
        moved = np.maximum(moved, is_certain * peak / 2)
        return np.where(moved > NEGLIGIBLE * floor, moved, 0.0)


def sample_count(smoother: Smoother, weights: Array) -> Array:
    """The effective number of independent complex samples in a sum over sequences and weighted time modes."""
    y, ones = smoother.observations.y, np.ones(weights.shape[-1])
    count = y.shape[1] * (weights @ ones) ** 2 / (weights**2 @ ones + TINY)
    return count if np.iscomplexobj(y) else count / 2


def cell_sum(values: Array, oversampling: float) -> Array:
    """The sum over one resolution cell centred on each delay."""
    reach = int(np.ceil((oversampling - 1) / 2))
    shares = np.minimum((oversampling + 1) / 2 - np.abs(np.arange(-reach, reach + 1)), 1.0)
    return convolve1d(values, shares, mode="wrap") if reach > 0 else values
