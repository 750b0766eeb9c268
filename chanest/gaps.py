"""Track a recorded sequence: one with missing entries, and often with far more rows than unknowns."""

from typing import Any

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, abs2, adjoint
from chanest.errors import InputError
from chanest.estimate import Estimate
from chanest.trackers.registry import track

# With this many observations beyond the unknowns, their power gives the noise variance to half a decibel.
_SPARE_OBSERVATIONS = 100


def track_with_gaps(tracker: str, y: Matrix, A: Array, **options: Any) -> Estimate:
    """`chanest.track` for one sequence y [T, m] in which NaN marks the missing entries."""
    if y.ndim != 2 or A.ndim not in (2, 3) or A.shape[:-1] not in (y.shape, y.shape[1:]):
        raise InputError(
            f"y must be [T, m] and A [m, N] or [T, m, N]; got {list(y.shape)} and {list(A.shape)}."
        )
    missing, A = np.isnan(y), checks.finite_array("A", A)
    if missing.all():
        raise InputError("Every entry is missing (NaN).")
    received, rows = ~missing.all(axis=1), ~missing.all(axis=0)
    y, A, missing = (
        checks.finite_array("y", np.where(missing, 0, y))[:, rows],
        A[..., rows, :],
        missing[:, rows],
    )
    counts = (~missing).sum(axis=1)
    if missing[received].any():
        # Each step keeps the rows that it has, padded with rows of zeros to the length of the longest.
        steps, order = (
            np.arange(len(y))[:, None],
            np.argsort(missing, axis=1, kind="stable")[:, : counts.max()],
        )
        checks.size("With scattered gaps, A", (*order.shape, A.shape[-1]))
        A = np.broadcast_to(A, (*y.shape, A.shape[-1]))[steps, order] * ~missing[steps, order, None]
        y = y[steps, order]
    spare = np.maximum(counts - A.shape[-1], 0).sum()
    if spare >= _SPARE_OBSERVATIONS and y.shape[1] > 1.5 * A.shape[-1] and "noise_cov" not in options:
        y, A, unexplained = _within_range(y, A)
        options = {"noise_var": unexplained / spare} | options
    return track(tracker, y, A, received=None if received.all() else received, **options)


def _within_range(y: Matrix, A: Array) -> tuple[Matrix, Array, float]:
    """Rotate y onto the N directions that A reaches, which loses nothing. The energy left over is noise."""
    basis, triangle = np.linalg.qr(A)
    inside = adjoint(basis) @ y[..., None]
    return inside[..., 0], triangle, float(abs2(y - (basis @ inside)[..., 0]).sum())
