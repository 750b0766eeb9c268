"""Checked input to a tracker."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array, Matrix, abs2
from chanest.errors import InputError

MAX_DIMENSION = 16_384  # rows or columns of A


@dataclass(frozen=True)
class Snapshots:
    """One sequence of observations. `y` and `sensing` have the same dtype, and lost snapshots are zero.

    Attributes:
        y: [T, m], or [L, T, m] for L sequences that share their statistics and losses.
        sensing: A, [m, N] or [T, m, N].
        received: [T] bool.

    >>> import numpy as np
    >>> import chanest
    >>> data = chanest.Snapshots(np.ones((5, 2)), np.ones((2, 3)), np.ones(5, bool))
    >>> data.steps, data.coefficients
    (5, 3)
    """

    y: Array
    sensing: Array
    received: Array

    @property
    def steps(self) -> int:
        """The number of snapshots, T."""
        return self.y.shape[-2]

    @property
    def coefficients(self) -> int:
        """The number of coefficients, N."""
        return self.sensing.shape[-1]

    @property
    def is_real(self) -> bool:
        """Whether the data are real, and not complex."""
        return not np.iscomplexobj(self.y)

    @property
    def energy(self) -> float:
        """Mean power of a received entry, or 0 if nothing was received."""
        return float(abs2(self.y[..., self.received, :]).mean()) if self.received.any() else 0.0

    def sensing_at(self, step: int) -> Matrix:
        """The matrix A of one snapshot, [m, N]."""
        return self.sensing if self.sensing.ndim == 2 else self.sensing[step]

    def flat_power(self) -> float:
        """The prior variance that, given to every coefficient, explains the received power."""
        sensing = self.sensing if self.sensing.ndim == 2 else self.sensing[self.received]
        row_gain = abs2(sensing).sum(axis=-1).mean() if sensing.size else 0.0
        return float(self.energy / row_gain) if row_gain else 0.0


def check_input(
    y: ArrayLike, A: ArrayLike, received: ArrayLike | None, *, drop_rows: bool = False
) -> tuple[Array, Array, Array, Array]:
    """Return y [..., T, m], A, received [..., T], and which of the caller's rows they keep.

    A lost snapshot may hold anything, NaN included. One that is wholly masked is lost. With `drop_rows`,
    a row that is masked in all the other snapshots is left out.
    """
    sensing = checks.finite_array("A", A)
    if sensing.ndim not in (2, 3) or sensing.size == 0:
        raise InputError(f"A must be [m, N] or [T, m, N], got shape {list(sensing.shape)}.")
    if max(sensing.shape[-2:]) > MAX_DIMENSION:
        raise InputError(f"A has shape {list(sensing.shape)}; the limit for m and N is {MAX_DIMENSION:,}.")
    values, masked = checks.data_and_mask("y", y)
    if values.dtype.kind not in "biufc":
        raise InputError(f"y must hold numbers, got {values.dtype} ({type(y).__name__}).")
    if values.ndim < 2 or values.size == 0:
        raise InputError(f"y must be [..., T, m] and not empty, got shape {list(values.shape)}.")
    if values.shape[-1] != sensing.shape[-2]:
        raise InputError(
            f"y has shape {list(values.shape)} and A has {list(sensing.shape)}: "
            f"the last axis of y must match the {sensing.shape[-2]} rows of A."
        )
    if sensing.ndim == 3 and len(sensing) != values.shape[-2]:
        raise InputError(f"A holds {len(sensing)} matrices but y has {values.shape[-2]} snapshots.")
    checks.size("The estimate", (*values.shape[:-1], sensing.shape[-1]))
    mask = _check_received(received, values.shape[:-1])
    rows: Array = np.ones(values.shape[-1], bool)
    if masked is not None:
        mask = mask & ~masked.all(axis=-1)
        if drop_rows and mask.any():
            rows = np.asarray(~masked[mask].all(axis=0))
        _refuse_scattered(masked & mask[..., None] & rows)
    if received is not None or masked is not None:
        values = np.where(mask[..., None] & rows, values, 0)
    values = checks.finite_array("y", values)
    if not rows.all():
        values, sensing = values[..., rows], sensing[..., rows, :]
    dtype = np.result_type(values, sensing)
    return values.astype(dtype, copy=False), sensing.astype(dtype, copy=False), mask, rows


def _refuse_scattered(masked: Array) -> None:
    if masked.any():
        raise InputError(
            f"y is masked at index {np.argwhere(masked)[0].tolist()}, in part of a snapshot. A tracker takes "
            "snapshots that are wholly masked, and track also takes rows that are masked throughout. "
            "For scattered gaps, use chanest.recordings.estimate_response."
        )


def _check_received(received: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if received is None:
        return np.ones(shape, bool)
    mask = checks.unmasked("received", received)
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise InputError("received must hold True or False for each snapshot.")
    trailing = zip(mask.shape[::-1], shape[::-1], strict=False)
    if mask.shape[-1:] != shape[-1:] or mask.ndim > len(shape) or any(a not in (1, b) for a, b in trailing):
        raise InputError(f"received has shape {list(mask.shape)}; it needs [{shape[-1]}] or {list(shape)}.")
    return np.broadcast_to(mask.astype(bool), shape)
