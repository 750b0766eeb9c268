"""Predict the channel to the time at which a precoder will act."""

from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, abs2
from chanest.errors import InputError, unknown_name
from chanest.feedback.csi_predictor import CsiPredictor
from chanest.plugins import import_object

# The Doppler shifts on which the model's spectrum is summed, and the floor that keeps it finite.
SHIFTS, FLOOR = 4096, 1e-9


class Predictor(Protocol):
    """What a link needs of a predictor.

    It builds a new one for each user of each trial, as `Class(ports=(N1, N2), **predictor_options)`.
    """

    def step(self, h: ArrayLike, noise_var: float) -> None:
        """Take the measurement [resource blocks, receive antennas, ports] of the next CSI-RS period."""

    def predict(self, periods: float) -> Array:
        """The channel so many periods after the latest measurement, which may be a fraction."""


class AutoregressivePredictor:
    """One autoregressive model for all entries of the channel, fitted to the latest measurements.

    The prediction is the Wiener filter of that model's spectrum, so it reaches between the periods too.
    Doppler shifts beyond half a cycle in a period alias. After one measurement, it holds that one.

    Args:
        ports: Not used, since the model is the same for all ports.
        order: Of the model, once there are more measurements than that.
        memory: The measurements that it is fitted to.

    >>> import numpy as np
    >>> from chanest.feedback import AutoregressivePredictor
    >>> predictor = AutoregressivePredictor()
    >>> for period in range(4):
    ...     predictor.step([np.exp(0.5j * period)], 0.0)
    >>> np.angle(predictor.predict(1.5)).round(2).tolist()
    [2.25]
    """

    def __init__(self, ports: tuple[int, int] | None = None, *, order: int = 6, memory: int = 16) -> None:
        self._order = checks.integer("order", order, 1, 64)
        self._history: deque[Array] = deque(maxlen=checks.integer("memory", memory, order + 1))
        self._spectrum: Vector | None = None

    def step(self, h: ArrayLike, noise_var: float = 0.0) -> None:
        """Take the next measurement. The model includes the noise, and so has no use for `noise_var`."""
        channel = checks.finite_array("h", h).astype(complex)
        if self._history and channel.shape != self._history[-1].shape:
            raise InputError(f"h has shape {list(channel.shape)}, but had {list(self._history[-1].shape)}.")
        self._history.append(channel)
        self._spectrum = None

    def predict(self, periods: float) -> Array:
        """The channel so many periods after the latest measurement."""
        ahead = checks.number("periods", periods, 0)
        if not self._history:
            raise InputError("predict needs at least one call of step before it.")
        history = np.array(self._history)
        order = min(self._order, len(history) - 1)
        if order == 0:
            return history[-1]
        if self._spectrum is None:
            error_filter = _burg(history.reshape(len(history), -1), order)
            self._spectrum = 1 / (abs2(np.fft.fft(error_filter, SHIFTS)) + FLOOR)
        shifts = np.fft.fftfreq(SHIFTS)
        past = np.exp(2j * np.pi * np.outer(np.arange(-order, 1), shifts))
        weighted = past.conj() * self._spectrum
        taps = np.linalg.solve(weighted @ past.T, weighted @ np.exp(2j * np.pi * ahead * shifts))
        return np.tensordot(taps, history[-order - 1 :], axes=1)


PREDICTORS: dict[str, Callable[..., Predictor]] = {"sbl": CsiPredictor, "ar": AutoregressivePredictor}


def predictor_class(name: str) -> Callable[..., Predictor]:
    """The class behind a name or a "package.module:Class" path."""
    if ":" not in name and name not in PREDICTORS:
        raise unknown_name("predictor", name, PREDICTORS)
    found = PREDICTORS.get(name) or import_object(name)
    if not all(callable(getattr(found, method, None)) for method in ("step", "predict")):
        raise InputError(f"The predictor {name!r} must be a class with the methods step and predict.")
    return found


def _burg(series: Matrix, order: int) -> Vector:
    """The prediction-error filter that the columns of `series` share, by Burg's method. It is stable."""
    error_filter, forward, backward = np.ones(1, complex), series, series
    for _ in range(order):
        forward, backward = forward[1:], backward[:-1]
        energy = np.vdot(forward, forward).real + np.vdot(backward, backward).real
        reflection = -2 * np.vdot(backward, forward) / energy if energy else 0j
        forward, backward = forward + reflection * backward, backward + np.conj(reflection) * forward
        padded = np.append(error_filter, 0)
        error_filter = padded + reflection * padded[::-1].conj()
    return error_filter
