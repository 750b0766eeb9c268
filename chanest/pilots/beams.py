"""The downlink pilots P [m, antennas] of an FDD array, whose users feed back y = P h + noise.

A pilot has unit energy on average, and so has each antenna's channel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import TINY, Matrix, Vector, abs2, adjoint, gaussian
from chanest.dictionaries import angular_dictionary, check_array_shape, steering_vectors
from chanest.errors import InputError
from chanest.pilots.designer import CRITERIA

MAX_ANTENNAS = 1024
LIKELY_WITHIN_DB = 10  # of the strongest DFT beam


@dataclass(frozen=True, eq=False)
class AngularPrior:
    """Where the users of a uniform array at half-wavelength spacing are expected.

    Attributes:
        array_shape: The antennas of a linear array, or the rows and columns of a planar one.
        covariance: E[h h^H]; it is scaled to a mean diagonal of 1.
        snr_db: Of a pilot that leaves one antenna.

    >>> from chanest.pilots import AngularPrior, design_matrix
    >>> prior = AngularPrior.sector(32, azimuth=(-10, 10))
    >>> design_matrix(prior, 12).shape  # pilots, antennas
    (12, 32)
    """

    array_shape: int | Sequence[int]
    covariance: Matrix
    snr_db: float = 20.0

    def __post_init__(self) -> None:
        antennas = math.prod(_rows_and_columns(self.array_shape))
        covariance = checks.finite_array("covariance", self.covariance)
        checks.number("snr_db", self.snr_db, -50, 80)
        if covariance.shape != (antennas, antennas) or np.trace(covariance).real <= 0:
            raise InputError(
                f"{antennas} antennas need a covariance [{antennas}, {antennas}] that is not zero; "
                f"got {list(covariance.shape)}."
            )
        covariance = covariance * antennas / np.trace(covariance).real
        if np.abs(covariance - adjoint(covariance)).max() > 1e-5 or np.linalg.eigvalsh(covariance)[0] < -1e-4:
            raise InputError("covariance must be Hermitian and positive semi-definite.")
        object.__setattr__(self, "covariance", covariance)

    @classmethod
    def sector(
        cls,
        array_shape: int | Sequence[int],
        azimuth: tuple[float, float] = (-60.0, 60.0),
        elevation: tuple[float, float] = (0.0, 0.0),
        snr_db: float = 20.0,
    ) -> "AngularPrior":
        """Angles spread evenly between two limits, in degrees from broadside."""
        rows, columns = _rows_and_columns(array_shape)
        sideways, covariance = (
            _angles("azimuth", azimuth, 8 * columns),
            np.zeros((rows * columns,) * 2, complex),
        )
        for tilt in np.unique(_angles("elevation", elevation, 4 * rows)):
            vertical = steering_vectors(rows, [np.sin(tilt) / 2])
            horizontal = steering_vectors(columns, np.cos(tilt) * np.sin(sideways) / 2)
            covariance += np.kron(vertical @ adjoint(vertical), horizontal @ adjoint(horizontal))
        return cls(array_shape, covariance, snr_db)

    @classmethod
    def learnt(cls, array_shape: int | Sequence[int], h: ArrayLike, snr_db: float = 20.0) -> "AngularPrior":
        """From array responses [..., antennas], recorded or estimated. Those with a NaN are left out."""
        responses, antennas = np.atleast_2d(h), math.prod(_rows_and_columns(array_shape))
        if responses.shape[-1] != antennas:
            raise InputError(f"h has shape {list(responses.shape)}; its last axis needs {antennas} antennas.")
        responses = checks.finite_array("h", responses[~np.isnan(responses).any(axis=-1)])
        return cls(array_shape, responses.T @ responses.conj(), snr_db)

    @property
    def noise_var(self) -> float:
        """The noise variance at `snr_db`, for a channel of unit power."""
        return 10 ** (-self.snr_db / 10)

    def likely_beams(self) -> Matrix:
        """The DFT beams on which a user's paths are expected, [antennas, beams]."""
        beams = angular_dictionary(self.array_shape)
        power = (beams.conj() * (self.covariance @ beams)).sum(axis=0).real
        return beams[:, power >= power.max() / 10 ** (LIKELY_WITHIN_DB / 10)]


def design_matrix(
    prior: AngularPrior, num_pilots: int, *, criterion: str | None = None, seed: int = 0
) -> Matrix:
    """Pilots [num_pilots, antennas] for a prior.

    Args:
        criterion: "mse" gives the least Wiener error for the prior's covariance, and is blind to the
            directions beyond its `num_pilots` strongest. "coherence" keeps all likely beams apart, for
            users who each occupy a few. The default is "mse" if there is a pilot for every likely beam.
        seed: Of the search for low coherence.
    """
    checks.integer("num_pilots", num_pilots, 1, len(prior.covariance))
    if checks.choice("criterion", criterion or default_criterion(prior, num_pilots), CRITERIA) == "mse":
        rows = _water_filled(prior, num_pilots)
    else:
        beams, rng = prior.likely_beams(), np.random.default_rng(checks.integer("seed", seed))
        rows = _incoherent_frame(num_pilots, beams.shape[1], rng) @ adjoint(beams)
    # Orthogonal rows, mixed by a DFT, share their energy equally. A rotation changes neither criterion.
    rotation = np.linalg.svd(rows)[0]
    pilots = np.fft.fft(adjoint(rotation) @ rows, axis=0)
    return pilots * np.sqrt(num_pilots / abs2(pilots).sum())


def default_criterion(prior: AngularPrior, num_pilots: int) -> str:
    return "mse" if prior.likely_beams().shape[1] <= num_pilots else "coherence"


def matrix_mse(pilots: Matrix, prior: AngularPrior) -> float:
    """The `rmse` of the Wiener estimate from one report, for a channel with the prior's covariance."""
    cross = _checked(pilots, prior) @ prior.covariance
    total = cross @ adjoint(pilots) + prior.noise_var * np.eye(len(pilots))
    return float(1 - np.vdot(cross, np.linalg.solve(total, cross)).real / len(prior.covariance))


def matrix_coherence(pilots: Matrix, prior: AngularPrior) -> float:
    """The mutual coherence of the likely beams as the pilots see them. It is 1 if they miss one."""
    columns = _checked(pilots, prior) @ prior.likely_beams()
    norms = np.linalg.norm(columns, axis=0)
    if norms.min() <= 1e-9 * norms.max():
        return 1.0
    return float(np.abs(np.triu(adjoint(columns / norms) @ (columns / norms), 1)).max())


def _checked(pilots: Matrix, prior: AngularPrior) -> Matrix:
    pilots = checks.finite_array("pilots", pilots)
    if pilots.ndim != 2 or pilots.shape[1] != len(prior.covariance):
        raise InputError(f"pilots must be [m, {len(prior.covariance)}], got {list(pilots.shape)}.")
    return pilots


def _rows_and_columns(array_shape: int | Sequence[int]) -> tuple[int, ...]:
    axes = check_array_shape(array_shape)
    if len(axes) > 2 or math.prod(axes) > MAX_ANTENNAS:
        raise InputError(
            f"array_shape must be linear or planar, of {MAX_ANTENNAS} antennas at most; got {axes}."
        )
    return (1, *axes)[-2:]


def _angles(name: str, limits: tuple[float, float], count: int) -> Vector:
    low = checks.number(name, limits[0], -90, 90)
    high = checks.number(f"The upper limit of {name}", limits[1], low, 90)
    return np.radians(low + (high - low) * (np.arange(count) + 0.5) / count)


def _water_filled(prior: AngularPrior, count: int) -> Matrix:
    """The strongest eigenvectors, each with the energy that tops its noise up to a common level."""
    gains, vectors = (part[..., ::-1][..., :count] for part in np.linalg.eigh(prior.covariance))
    floors = prior.noise_var / np.maximum(gains, 1e-15 * gains[0])
    level = ((count + np.cumsum(floors)) / np.arange(1, count + 1)).min()
    return np.sqrt(np.maximum(level - floors, 0))[:, None] * adjoint(vectors)


def _incoherent_frame(rows: int, columns: int, rng: np.random.Generator) -> Matrix:
    """Unit columns, pushed apart by minimising ever higher norms of their inner products."""
    from scipy.optimize import minimize

    if columns <= rows:
        return np.eye(rows, columns)

    def norm(flat: Vector, order: int) -> tuple[float, Vector]:
        lengths = np.linalg.norm(raw := flat.view(complex).reshape(rows, columns), axis=0)
        frame = raw / lengths
        gram = adjoint(frame) @ frame - np.eye(columns)
        squares = abs2(gram)
        peak = squares.max() + TINY
        weights = (squares / peak) ** (order - 1)
        total = (weights * squares).sum()
        slope = 4 * frame @ (weights * gram) / total
        slope -= frame * (frame.conj() * slope).sum(axis=0).real
        return np.log(peak) + np.log(total / peak) / order, (slope / lengths).ravel().view(float)

    flat = gaussian(rng, rows * columns).view(float)
    for order in (2, 8, 32, 128):
        flat = minimize(norm, flat, args=(order,), jac=True, method="L-BFGS-B", options={"maxiter": 100}).x
    frame = flat.view(complex).reshape(rows, columns)
    return frame / np.linalg.norm(frame, axis=0)
