"""The model of `doppler-sbl`, for a batch of B links.

Each link has L sequences y_t = A_t x_t + noise, such as its antennas, which share their statistics. The
coefficients are independent, and E[x_n(t) conj x_n(s)] = power[n] r(t - s) with one autocorrelation r.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from chanest.arrays import Array, Vector
from chanest.doppler.spectrum import Spectrum, at_lags
from chanest.doppler.tuning import LONG_COMB
from chanest.inference.kronecker import TimeBasis


class Comb(NamedTuple):
    """The A of evenly spaced pilots: A[k, n] = exp(-2j pi k n / atoms), whose delays go round a circle."""

    pilots: int
    atoms: int


class Patterns(NamedTuple):
    """An A that changes with time: A_t = matrices[pattern[t]], [m, N]. A row of zeros observes nothing."""

    matrices: Array
    pattern: Vector


class Elements(NamedTuple):
    """Pilots on any elements of a comb, which S streams may share. x holds the gains of one after another.

    Row k of A_t has weights[s, t, k] exp(-2j pi k bins[n] / atoms) for the nth delay of stream s.
    """

    weights: Array
    atoms: int
    bins: Vector


Sensing = Array | Comb | Patterns | Elements


def matrices(sensing: Sensing, snapshots: int) -> Array:
    """A at each snapshot, [o, m, N]."""
    if isinstance(sensing, Patterns):
        return sensing.matrices[sensing.pattern]
    if isinstance(sensing, Elements):
        atoms = comb_columns(sensing.weights.shape[-1], sensing.atoms, sensing.bins)
        return np.concatenate(sensing.weights[..., None] * atoms, axis=-1)
    if isinstance(sensing, Comb):
        sensing = comb_columns(*sensing, np.arange(sensing.atoms))
    return np.broadcast_to(sensing, (snapshots, *sensing.shape))


def unwrapped_bins(first: Array, atoms: int) -> Array:
    """The alias of each of a comb's delays that comes next after `first` [...]: [..., atoms]."""
    return first[..., None] + (np.arange(atoms) - first[..., None]) % atoms


def is_nearly_a_comb(tones: Vector, least: int = LONG_COMB) -> bool:
    """Whether there are at least so many tones, and all but a few are evenly spaced."""
    return len(tones) >= least and np.mean(np.diff(tones, 2) == 0) > 0.9


def full_symbols(fill: Array) -> Array:
    """Which symbols have a fair share of the pilots, from the pilot energy of each."""
    return fill > fill.max() / 3


def comb_columns(pilots: int, atoms: int, bins: Vector) -> Array:
    return np.exp(-2j * np.pi / atoms * np.outer(np.arange(pilots), bins))


@dataclass(frozen=True)
class Observations:
    """The snapshots of B links, and the sensing matrix that they were taken with.

    Attributes:
        y: [B, L, o, m].
        times: The whole-numbered steps of the o snapshots.
        sensing: A, as one matrix [m, N] or in one of the forms above.
        received: [B, o] bool. The other snapshots hold noise alone.
        gain: A real factor on the signal of each snapshot, [B, o], if any differs from 1.
    """

    y: Array
    times: Vector
    sensing: Sensing
    received: Array
    gain: Array | None = None

    @classmethod
    def of(cls, y: Array, times: Vector, sensing: Sensing, variance: Array | None = None) -> "Observations":
        """With every snapshot received.

        Args:
            variance: Of each observation's noise, over the link's noise variance: [o, m]. The observation and
                its row of A are scaled to make that 1. Infinity is no observation.
        """
        if variance is not None:
            scale = 1 / np.sqrt(variance)
            y = y * scale
            sensing = Patterns(scale[..., None] * matrices(sensing, len(times)), np.arange(len(times)))
        return cls(y, times, sensing, np.ones((len(y), len(times)), bool))

    @property
    def amplitude(self) -> Array:
        """The factor on the signal of each snapshot, which is 0 for a lost one: [B, o]."""
        return self.received if self.gain is None else self.received * self.gain

    def at(self, snapshots: Vector | slice) -> "Observations":
        sensing = self.sensing
        if isinstance(sensing, Patterns):
            sensing = sensing._replace(pattern=sensing.pattern[snapshots])
        elif isinstance(sensing, Elements):
            sensing = sensing._replace(weights=sensing.weights[:, snapshots])
        gain = None if self.gain is None else self.gain[:, snapshots]
        return Observations(
            self.y[:, :, snapshots], self.times[snapshots], sensing, self.received[:, snapshots], gain
        )

    def take(self, links: Vector) -> "Observations":
        gain = None if self.gain is None else self.gain[links]
        return replace(self, y=self.y[links], received=self.received[links], gain=gain)


@dataclass(frozen=True, eq=False)
class Fading:
    """How the coefficients of each link change with time.

    Attributes:
        spectrum: [B, shapes].
        table: The autocorrelation at the first lags, [B, lags], which spares computing it for each snapshot.
        renewal: The share of the power that is drawn anew for each slot, [B].
        slot: The steps in a slot.
    """

    spectrum: Spectrum
    table: Array
    renewal: Vector
    slot: int = 0

    @classmethod
    def of(cls, spectrum: Spectrum, renewal: Vector | None = None, slot: int = 0, lags: int = 1) -> "Fading":
        renewal = np.zeros(len(spectrum.weight)) if renewal is None else renewal
        return cls(spectrum, spectrum.autocorrelation(np.arange(lags)), renewal, slot)

    def kernel(self, rows: Vector, columns: Vector) -> Array:
        """The correlation R between two sets of steps, [B, rows, columns]."""
        lags = np.subtract.outer(rows, columns)
        if lags.dtype.kind == "i" and np.abs(lags).max() < self.table.shape[1]:
            kernel = at_lags(self.table, lags)
        else:
            kernel = self.spectrum.kernel(rows, columns)
        return (
            kernel * carried_share(self.renewal, self.slot, rows, columns) if self.renewal.any() else kernel
        )

    def density(self, span: int) -> tuple[Vector, Array]:
        """Frequencies, and the share of the power at each [B, 4 span], at the resolution of `span` steps."""
        autocorrelation = self.kernel(np.arange(span), np.zeros(1, int))[..., 0]
        # A Bartlett window keeps the transform of the truncated autocorrelation from going negative.
        windowed = (1 - np.arange(span) / span) * autocorrelation
        shares = np.maximum(2 * np.fft.fft(windowed, 4 * span).real - 1, 0.0)
        return np.fft.fftshift(np.fft.fftfreq(4 * span)), np.fft.fftshift(shares / (4 * span), axes=-1)

    def take(self, links: Vector) -> "Fading":
        spectrum = Spectrum(*(part[links] for part in self.spectrum))
        return Fading(spectrum, self.table[links], self.renewal[links], self.slot)

    def updated(self, links: Vector, other: "Fading") -> "Fading":
        """With `other` in place of these links."""
        if len(links) == len(self.renewal):
            return other
        chosen, place = np.zeros(len(self.renewal), bool), np.zeros(len(self.renewal), int)
        chosen[links], place[links] = True, np.arange(len(links))
        spread_out = other.take(place)
        spectrum = Spectrum.mix([self.spectrum.scaled(~chosen), spread_out.spectrum.scaled(chosen)])
        renewal = np.where(chosen, spread_out.renewal, self.renewal)
        return Fading.of(spectrum, renewal, max(self.slot, other.slot), other.table.shape[1])


def carried_share(renewal: Vector, slot: int, rows: Vector, columns: Vector) -> Array:
    """The share of the power that two steps have in common, [B, rows, columns]."""
    return 1 - renewal[:, None, None] * (np.ceil(rows)[:, None] // slot != columns // slot)


class Statistics(NamedTuple):
    """What is learnt: the powers [B, N], the fading, and the noise variances [B]."""

    power: Array
    fading: Fading
    noise_var: Vector

    def take(self, links: Vector) -> "Statistics":
        return Statistics(self.power[links], self.fading.take(links), self.noise_var[links])


class Evidence(NamedTuple):
    """The log-likelihood and its slopes, with C for the covariance of all observations.

    The slope in a parameter is q - s, for the quality factor q = y^H C^-1 C' C^-1 y and the sparsity factor
    s = tr(C^-1 C'). The names are from Tipping and Faul, "Fast Marginal Likelihood Maximisation for Sparse
    Bayesian Models", 2003.

    Attributes:
        log_likelihood: Without its constant term, [B].
        quality: For each power, [B, N].
        sparsity: The same.
        from_noise: What `quality` would be on average if the data held noise alone, [B, N].
        noise_quality: For the noise variance, [B].
        noise_sparsity: The same.
    """

    log_likelihood: Vector
    quality: Array
    sparsity: Array
    from_noise: Array
    noise_quality: Vector
    noise_sparsity: Vector


class Posterior(Protocol):
    """The Gaussian posterior of the coefficients, at any steps between or beyond the observations."""

    def evidence(self) -> Evidence: ...

    def smoothed(self, values: Array) -> Array:
        """The signal's mean in the last snapshots, if they were `values` [B, any, o, m] and others 0."""

    def mean(self, at: Vector) -> Array:
        """The posterior mean at the steps `at`, [B, L, at, N]."""

    def variance(self, at: Vector, readout: Array | None = None) -> Array:
        """The posterior variance of x, [B, at, N], or of readout @ x for a matrix [K, N]."""


class Smoother(Protocol):
    """Exact inference for some observations and one fading. What depends on time alone is done once.

    Attributes:
        time_weights: The eigenvalues of R on the snapshots, [B, o].
        column_energy: Of each column of A, as a mean over the snapshots: [N].
    """

    observations: Observations
    time_weights: Array
    column_energy: Vector

    def solve(self, power: Array, noise_var: Vector) -> Posterior: ...


def observed_kernel(observations: Observations, fading: Fading, at: Vector | None = None) -> Array:
    """R between the steps `at` and the snapshots, or among the snapshots, with their amplitudes."""
    amplitude, times = observations.amplitude, observations.times
    kernel = fading.kernel(times if at is None else at, times)
    if (amplitude == 1).all():
        return kernel
    return kernel * (amplitude[:, None] if at is not None else amplitude[:, :, None] * amplitude[:, None])


def time_basis(observations: Observations, fading: Fading) -> TimeBasis:
    """The eigenvectors of R among the snapshots, weakest first."""
    kernel = observed_kernel(observations, fading)
    heard = np.flatnonzero(observations.received.any(axis=0))
    lost = len(observations.times) - len(heard)
    if not lost:
        return TimeBasis.of(kernel)
    # A lost snapshot is an eigenvector already.
    weight, vectors = np.zeros(kernel.shape[:2]), np.zeros_like(kernel)
    weight[:, lost:], vectors[:, heard, lost:] = TimeBasis.of(kernel[:, heard[:, None], heard])
    vectors[:, ~observations.received.any(axis=0), :lost] = np.eye(lost)
    return TimeBasis(weight, vectors)
