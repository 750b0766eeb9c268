"""What a tracker returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from chanest import checks
from chanest.arrays import TINY, Array, Matrix, abs2


@dataclass(frozen=True)
class Estimate:
    """The posterior of the coefficients, after any leading batch axes.

    Attributes:
        mean: [T, N].
        var: [T, N].
        support: [N] bool, or [T, N] where the support moves.
        received: [T] bool, the snapshots judged to carry signal.
        converged: False if an iteration hit its limit or diverged.
        learnt: The statistics in use at the end, such as `power`, `rho` and `noise_var`.
        readout_var: Maps B [K, N] to the variance of B x, [T, K]. Without it, `project`
            takes the errors of the coefficients as uncorrelated.

    >>> import numpy as np
    >>> import chanest
    >>> estimate = chanest.track("kalman", [[2.0]], [[1.0]], rho=0.9, power=1.0, noise_var=1.0)
    >>> estimate.mean.round(3).tolist(), estimate.var.round(3).tolist()
    ([[1.0]], [[0.5]])
    """

    mean: Array
    var: Array
    support: Array
    received: Array
    converged: bool = True
    learnt: dict[str, Any] = field(default_factory=dict)
    readout_var: Callable[[Matrix], Array] | None = field(default=None, repr=False, compare=False)

    def project(self, readout: Matrix) -> tuple[Array, Array]:
        """Mean and variance of B x, each [T, K], for B [K, N]: the frequency or antenna response."""
        readout = checks.unmasked("readout", readout)
        var = self.readout_var(readout) if self.readout_var else self.var @ abs2(readout).T
        mean = self.mean @ readout.T
        return mean, np.broadcast_to(var, mean.shape)


def stack(estimates: Sequence[Estimate], batch: tuple[int, ...]) -> Estimate:
    """Put the estimates of independent sequences behind the leading axes `batch`."""
    fields = {
        name: _gather([getattr(one, name) for one in estimates], batch)
        for name in ("mean", "var", "support", "received")
    }
    shared_keys = [key for key in estimates[0].learnt if all(key in one.learnt for one in estimates)]
    return Estimate(
        **fields,
        converged=all(one.converged for one in estimates),
        learnt={key: _gather([one.learnt[key] for one in estimates], batch) for key in shared_keys},
        readout_var=partial(_stacked_readout_var, estimates, batch),
    )


def concatenate(parts: Sequence[Estimate]) -> Estimate:
    """Join consecutive stretches of one sequence. Support and statistics are the last stretch's."""
    moving = parts[-1].support.ndim == parts[-1].mean.ndim
    return Estimate(
        mean=np.concatenate([part.mean for part in parts], axis=-2),
        var=np.concatenate([part.var for part in parts], axis=-2),
        support=np.concatenate([part.support for part in parts], axis=-2) if moving else parts[-1].support,
        received=np.concatenate([part.received for part in parts], axis=-1),
        converged=all(part.converged for part in parts),
        learnt=parts[-1].learnt,
    )


def significant(mean: Array, var: Array) -> Array:
    """The coefficients whose estimate stands out from its own error, [N] bool.

    Noise alone gives a ratio of estimate to error that falls with the effective sample count,
    so the threshold falls too: from 6.5 for one sample towards 0.5.

    Args:
        mean: [..., T, N]; leading axes are sequences that share one support.
        var: The same shape.
    """
    mean = mean.reshape(-1, *mean.shape[-2:])
    sequences, steps, _ = mean.shape
    energy = abs2(mean).sum(axis=(0, 1))
    now, before = mean[:, 1:], mean[:, :-1]
    scale = np.sqrt(abs2(now).sum(axis=(0, 1))) * np.sqrt(abs2(before).sum(axis=(0, 1)))
    memory = (np.abs((now * before.conj()).sum(axis=(0, 1))) / (scale + TINY)) ** 2
    effective_samples = sequences * (1 + (steps - 1) * (1 - memory) / (1 + memory))
    return energy > (0.5 + 6 / effective_samples) * var.reshape(mean.shape).sum(axis=(0, 1))


def _gather(values: Sequence[Any], batch: tuple[int, ...]) -> Array:
    return np.stack(values).reshape(*batch, *np.shape(values[0]))


def _stacked_readout_var(estimates: Sequence[Estimate], batch: tuple[int, ...], readout: Matrix) -> Array:
    return _gather([one.project(readout)[1] for one in estimates], batch)
