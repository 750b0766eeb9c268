"""The channel that each report describes: the latest CSI, or a prediction to when the report will act."""

import time

import numpy as np

from chanest import checks
from chanest.arrays import Array, Vector
from chanest.errors import InputError
from chanest.feedback.prediction import Predictor
from chanest.link.nr.cell import Cell
from chanest.link.nr.lineup import HOLD, Receiver
from chanest.link.nr.measurement import KEPT_RUNS, Forecast, User


def forecast(cell: Cell, receiver: Receiver, user: User, csi: Array, noise_var: float) -> Forecast:
    """For each report on the user's estimates `csi`. Receivers with the same predictor share its run."""
    intervals, period, predictor = receiver.reporting.intervals, receiver.period, receiver.predictor
    every = period // cell.pilots.period
    if predictor == HOLD:
        return Forecast(csi[::every, None], 0.0)
    # The slots from a CSI-RS to the middle of each interval.
    ahead = cell.feedback.delay - 0.5 + (np.arange(intervals) + 0.5) * receiver.window / intervals
    if isinstance(predictor, str):
        future = [cell.true_csi(user.channel, slot + ahead) for slot in cell.occasions[::every]]
        return Forecast(np.array(future), 0.0)

    key = receiver.measurement.key(noise_var), predictor.func, repr(predictor.keywords), period, *ahead
    if key in user.forecasts:
        return user.forecasts[key]
    horizons = np.maximum(ahead, 0) / cell.pilots.period
    result = _predict(predictor(), csi, receiver.measurement.noise_var(noise_var), every, horizons)
    if len(user.forecasts) < KEPT_RUNS:
        user.forecasts[key] = result
    return result


def _predict(predictor: Predictor, csi: Array, noise_var: float, every: int, horizons: Vector) -> Forecast:
    """The predictor sees every CSI-RS, and predicts after every so many."""
    began, predicted = time.perf_counter(), []
    for occasion, h in enumerate(csi):
        predictor.step(h.copy(), noise_var)
        if occasion % every == 0:
            predicted.append([_checked(predictor, periods, h.shape) for periods in horizons])
    return Forecast(np.array(predicted), time.perf_counter() - began)


def _checked(predictor: Predictor, periods: float, shape: tuple[int, ...]) -> Array:
    name = f"The prediction of {type(predictor).__name__}"
    h = checks.finite_array(name, predictor.predict(periods))
    if h.shape != shape:
        raise InputError(f"{name} must have the shape of h, {list(shape)}; got {list(h.shape)}.")
    return np.array(h, np.complex64)
