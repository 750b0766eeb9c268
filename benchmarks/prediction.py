"""What a Doppler spectrum for each path gains. Run: python benchmarks/prediction.py downlink, or uplink

The downlink is the urban macrocell, predicted one period of 5 ms ahead from 24 noisy measurements.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from timing import report

from chanest import AliasingWarning
from chanest.arrays import abs2, gaussian
from chanest.channels.downlink import DownlinkGeometry
from chanest.channels.models.nr import NrUrbanChannel
from chanest.feedback import AutoregressivePredictor, CsiPredictor, eigenvectors, sgcs
from chanest.link.ofdm.chain import OfdmLink
from chanest.link.ofdm.grid_link import Trial
from chanest.link.ofdm.settings import OfdmScenario
from chanest.metrics import to_db
from chanest.receivers.ofdm.grid_estimator import GridEstimator

PORTS, SUBBANDS, PERIOD, MEASUREMENTS = (8, 2), 13, 5e-3, 24
FREQUENCIES = (np.arange(52) - 25.5) * 180e3
ORDERS = (2, 6, 12, 20)


def predicted(kind: Callable, measured: np.ndarray, noise_var: float) -> np.ndarray:
    predictor = kind(PORTS, memory=MEASUREMENTS)
    for h in measured:
        predictor.step(h, noise_var)
    return predictor.predict(1)


def denoised(measured: np.ndarray, noise_var: float) -> np.ndarray:
    """With a Wiener gain for each beam and delay, so that the baselines use the sparsity too."""
    cells = np.fft.fftn(measured.reshape(*measured.shape[:2], -1, *PORTS), axes=(1, 3, 4), norm="ortho")
    gain = np.maximum(1 - noise_var / abs2(cells).mean(axis=(0, 2), keepdims=True), 0)
    return np.fft.ifftn(gain * cells, axes=(1, 3, 4), norm="ortho").reshape(measured.shape)


def scores(h: np.ndarray, noise_var: float, rng: np.random.Generator) -> list[dict]:
    measured = h[:-1] + np.sqrt(noise_var) * gaussian(rng, h[:-1].shape)
    clean = denoised(measured, noise_var)
    rivals = {"hold": lambda: clean[-1], "sbl": partial(predicted, CsiPredictor, measured, noise_var)}
    for order in ORDERS:
        rivals[f"ar {order}"] = partial(predicted, partial(AutoregressivePredictor, order=order), clean, 0.0)
    rows, truth = [], eigenvectors(h[-1], SUBBANDS)
    for name, run in rivals.items():
        start = time.process_time()
        guess = run()
        seconds, similarity = time.process_time() - start, sgcs(eigenvectors(guess, SUBBANDS), truth)
        rows.append({"name": name, "sgcs": similarity, "nmse": abs2(guess - h[-1]).mean(), "time": seconds})
    return rows


def downlink(users: int, seed: int) -> None:
    geometry = DownlinkGeometry(users, PORTS, 4, (MEASUREMENTS + 1) * PERIOD, np.ptp(FREQUENCIES))
    results = []
    for kmh in (0, 3, 30, 60, 120):
        rng = np.random.default_rng(seed)
        source = NrUrbanChannel(indoor_share=0.0, outdoor_speed=kmh / 3.6).downlink_source(geometry)
        for user, snr_db in product(source.draw(rng), (5, 20)):
            h = user.response(np.arange(MEASUREMENTS + 1) * PERIOD, FREQUENCIES)
            results += [row | {"kmh": kmh, "snr_db": snr_db} for row in scores(h, 10 ** (-snr_db / 10), rng)]
    table = pd.DataFrame(results)
    means = table.groupby(["snr_db", "kmh", "name"]).mean()
    print("SGCS", means.sgcs.unstack().round(3), sep="\n")
    print("NMSE in dB", means.nmse.map(to_db).unstack().round(1), sep="\n")
    seconds = table.groupby("name").time.median()
    report("sbl: ms for a prediction", 1e3 * seconds["sbl"])
    report("sbl: time over that of one autoregressive model of order 6", seconds["sbl"] / seconds["ar 6"])


def followed(link: OfdmLink, trial: Trial, no: float) -> np.ndarray:
    """The error of the last slot but one and of the prediction of the last, and the CPU time of all slots."""
    estimator, start = GridEstimator(link.layout, stateful=True), time.process_time()
    for y in (trial.reception.y + np.sqrt(no) * trial.noise)[:-1]:
        estimate = estimator(y[None, None], np.array(no))
    seconds, pairs = time.process_time() - start, ((estimate, -2), (estimator.predict(1), -1))
    errors = [abs2(h[0, 0, :, :, 0] - trial.reception.response[slot]).mean() for (h, _), slot in pairs]
    return np.array([*errors, seconds])


def uplink(trials: int, seed: int) -> None:
    """A stateful block on four antennas at 20 dB, with a spectrum for each delay and with one for all."""
    for model, kmh in (("urban", 120), ("cdl", 120), ("cdl", 250), ("tdl", 120)):
        tables = {
            "link": {
                "subcarrier_spacing": 30e3,
                "cyclic_prefix": 18,
                "code": "none",
                "slots": 25,
                "antennas": 4,
            },
            "channel": {"model": model, "speed": kmh / 3.6, "carrier_frequency": 3.5e9},
            "pilots": {"spacing": 4, "symbols": [2, 11]},
        }
        link = OfdmScenario.model_validate(tables).build()
        drawn = [link.draw(np.random.default_rng([seed, trial])) for trial in range(trials)]
        own = sum(followed(link, trial, 0.01) for trial in drawn)
        with patch("chanest.doppler.grid.delay_spectra.OWN_SPECTRA_TURNS", np.inf):
            shared = sum(followed(link, trial, 0.01) for trial in drawn)
        report(f"{model}, {kmh} km/h: gain of the estimate in dB", to_db(shared[0] / own[0]))
        report(f"{model}, {kmh} km/h: gain of the prediction in dB", to_db(shared[1] / own[1]))
        report(f"{model}, {kmh} km/h: time over that with one spectrum", own[2] / shared[2])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["downlink", "uplink"])
    parser.add_argument("--users", type=int, default=24)
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=AliasingWarning):
        {"downlink": downlink, "uplink": uplink}[arguments.part](arguments.users, arguments.seed)
