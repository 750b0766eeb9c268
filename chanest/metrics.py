"""Scores of an estimate against the truth."""

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array, abs2
from chanest.errors import InputError


def to_db(power_ratio: ArrayLike) -> Array:
    """10 log10, with zero mapped to minus infinity."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power_ratio)


def rmse(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The normalised mean square error (NMSE), sum|error|^2 / sum|truth|^2. No root is taken."""
    guess, true = _pair(estimate, truth)
    if not true.any():
        raise InputError("truth is all zero, so a relative error is undefined.")
    return float(abs2(guess - true).sum() / abs2(true).sum())


def tnrmse(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Time-averaged normalised root MSE of [..., T, N] arrays. Snapshots whose truth is zero are left out."""
    guess, true = _pair(estimate, truth)
    error, energy = abs2(guess - true).sum(axis=-1), abs2(true).sum(axis=-1)
    if not energy.any():
        raise InputError("truth is all zero, so a relative error is undefined.")
    return float(np.sqrt(error[energy > 0] / energy[energy > 0]).mean())


def srr(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Support recovery rate: the share of coefficients on which two boolean supports agree."""
    guess, true = _supports(estimate, truth)
    return float((guess == true).mean())


def support_f1(estimate: ArrayLike, truth: ArrayLike) -> float:
    """F1 score of a boolean support. Unlike `srr`, it gives an empty guess 0."""
    guess, true = _supports(estimate, truth)
    marked = guess.sum() + true.sum()
    return float(2 * (guess & true).sum() / marked) if marked else 1.0


def _pair(estimate: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    guess, true = checks.finite_array("estimate", estimate), checks.finite_array("truth", truth)
    if guess.shape != true.shape:
        raise InputError(f"estimate has shape {list(guess.shape)} but truth has {list(true.shape)}.")
    return guess, true


def _supports(estimate: ArrayLike, truth: ArrayLike) -> tuple[Array, ...]:
    guess, true = (
        checks.unmasked("estimate", estimate).astype(bool),
        checks.unmasked("truth", truth).astype(bool),
    )
    if guess.shape[-1:] != true.shape[-1:]:
        raise InputError(f"The estimated support has shape {list(guess.shape)}, the true {list(true.shape)}.")
    return tuple(np.broadcast_arrays(guess, true))
