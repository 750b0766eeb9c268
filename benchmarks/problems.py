"""Slots of a resource grid as plain arrays, which this checkout and an earlier release can both estimate."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from chanest.arrays import abs2
from chanest.receivers.ofdm.grid_estimator import GridEstimator
from chanest.receivers.ofdm.layout import GridLayout


class Problem(NamedTuple):
    """y [slots, links, antennas, symbols, fft_size], and the first stream's h [slots, ..., K].

    With several slots, the estimator is stateful. `layout` holds the arguments of `GridLayout`.
    """

    name: str
    layout: tuple
    y: np.ndarray
    h: np.ndarray
    no: float
    options: dict


class Result(NamedTuple):
    """The mean square error and the mean `err_var` of each slot, the CPU seconds, and whether it warned."""

    error: np.ndarray
    stated: np.ndarray
    seconds: float
    warned: bool


def solve(problem: Problem, **options: Any) -> Result:
    options = {"stateful": len(problem.y) > 1} | problem.options | options
    scores, seconds = [], 0.0
    with warnings.catch_warnings(record=True, action="always") as caught, threadpool_limits(1):
        estimator = GridEstimator(GridLayout(*problem.layout), **options)
        for y, h in zip(problem.y, problem.h, strict=True):
            start = time.process_time()
            h_hat, err_var = estimator(y[:, None], np.array(problem.no))
            seconds += time.process_time() - start
            scores.append([abs2(h_hat[:, 0, :, 0, 0] - h).mean(), err_var[:, 0, :, 0, 0].mean()])
    return Result(*np.transpose(scores), seconds, bool(caught))


def solve_all(problems: list[Problem]) -> list[Result]:
    return list(map(solve, problems))


def best_of(problem: Problem) -> Result:
    """The quickest of the runs that fit in about a second, after one that loads the kernels."""
    runs = [solve(problem), solve(problem)]
    while sum(run.seconds for run in runs[1:]) < 0.7:
        runs.append(solve(problem))
    return min(runs, key=lambda run: run.seconds)
