"""The metrics and curves of a linear study."""

import numpy as np

from chanest import metrics
from chanest.arrays import TINY, Array, Vector, abs2
from chanest.link.base import Outcome, Ratio


def error_outcome(error: Vector, energy: Vector, warmup: int) -> Outcome:
    """`rmse` and `tnrmse`, from each step's squared error and signal energy."""
    has_signal = energy > 0
    relative = np.sqrt(np.divide(error, energy, out=np.zeros_like(error), where=has_signal))
    curves = {"rmse": np.array([error, energy]), "tnrmse": np.array([relative, has_signal])}
    return Outcome({name: Ratio(*curve[:, warmup:].sum(axis=1)) for name, curve in curves.items()}, curves)


def add_support(outcome: Outcome, estimate: Array, truth: Array, warmup: int) -> None:
    """`srr` and `support_f1`, for an estimated support [N] or [T, N]."""
    scored = estimate[warmup:] if estimate.ndim == 2 else estimate
    outcome.metrics["srr"] = Ratio(metrics.srr(scored, truth))
    outcome.metrics["support_f1"] = Ratio(metrics.support_f1(scored, truth))


def add_powers(outcome: Outcome, learnt: Array, truth: Vector) -> None:
    """`power_mse` at the end and, from the powers at every step [T, N], its curve and its decay."""
    error, energy = abs2(learnt - truth).sum(axis=-1), float(abs2(truth).sum())
    outcome.metrics["power_mse"] = Ratio(np.ravel(error)[-1], energy)
    if learnt.ndim == 2:
        outcome.curves["power_mse"] = np.array([error, np.full(len(error), energy)])
        if len(error) > 1:
            outcome.metrics["power_decay"] = Ratio(decay_exponent(error))


def decay_exponent(values: Vector) -> float:
    """p of a k^-p for k = 1, 2, ...: a line on logarithmic axes, with equal weight on each decade of k."""
    steps = np.arange(1, len(values) + 1)
    return -float(np.polyfit(np.log(steps), np.log(values + TINY), 1, w=steps**-0.5)[0])
