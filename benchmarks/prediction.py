"""What a Doppler spectrum for each path gains. Run: python benchmarks/prediction.py downlink, or uplink

The downlink is the urban macrocell, predicted from noisy measurements that are 5 ms apart. By default
that is one period ahead, from 25 of them. Its rays are frozen, or move with far or with near scatterers.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from itertools import cycle, product
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits
from timing import best_time, report

from chanest import AliasingWarning
from chanest.arrays import abs2, gaussian
from chanest.feedback import AutoregressivePredictor, CsiPredictor, eigenvectors, sgcs
from chanest.feedback.prediction import Predictor
from chanest.link.nr.channels import NrUrbanTable
from chanest.link.nr.tables import NrSettings
from chanest.link.ofdm.chain import OfdmLink
from chanest.link.ofdm.grid_link import Trial
from chanest.link.ofdm.settings import OfdmScenario
from chanest.metrics import to_db
from chanest.receivers.ofdm.grid_estimator import GridEstimator

PORTS, SUBBANDS, PERIOD = (8, 2), 13, 5e-3
FREQUENCIES = (np.arange(52) - 25.5) * 180e3
# The orders and memories that the autoregressive model chooses from.
AUTOREGRESSIVE = ((1, 3), (2, 6), (4, 8), (6, 12), (6, 24), (12, 24), (20, 24))
MOTIONS = {
    "frozen": {},
    "far": {"spatial_consistency": True},
    "near": {"spatial_consistency": True, "scatterer_distance": 10.0},
}


def predicted(predictor: Predictor, measured: np.ndarray, noise_var: float, ahead: float) -> np.ndarray:
    for h in measured:
        predictor.step(h, noise_var)
    return predictor.predict(ahead)


def denoised(measured: np.ndarray, noise_var: float) -> np.ndarray:
    """With a Wiener gain for each beam and delay, so that the baselines use the sparsity too."""
    cells = np.fft.fftn(measured.reshape(*measured.shape[:2], -1, *PORTS), axes=(1, 3, 4), norm="ortho")
    gain = np.maximum(1 - noise_var / abs2(cells).mean(axis=(0, 2), keepdims=True), 0)
    return np.fft.ifftn(gain * cells, axes=(1, 3, 4), norm="ortho").reshape(measured.shape)


def scores(h: np.ndarray, noise_var: float, ahead: float, rng: np.random.Generator) -> list[dict]:
    """The last of h is the one to predict."""
    measured = h[:-1] + np.sqrt(noise_var) * gaussian(rng, h[:-1].shape)
    clean, ours = denoised(measured, noise_var), CsiPredictor(PORTS)
    guesses = {
        "sbl": predicted(ours, measured, noise_var, ahead),
        "hold": clean[-1],
        "hold sbl": ours.predict(0),
    }
    with patch.object(CsiPredictor, "_weigh", lambda self: np.eye(len(self._memories) + 1)[0]):
        guesses["one memory"] = predicted(CsiPredictor(PORTS), measured, noise_var, ahead)
    for order, memory in AUTOREGRESSIVE:
        model = AutoregressivePredictor(order=order, memory=memory)
        guesses[f"ar {order} {memory}"] = predicted(model, clean[-memory:], 0.0, ahead)
    truth = eigenvectors(h[-1], SUBBANDS)
    return [
        {"name": name, "sgcs": sgcs(eigenvectors(guess, SUBBANDS), truth), "nmse": abs2(guess - h[-1]).mean()}
        for name, guess in guesses.items()
    ]


def summary(rows: pd.DataFrame) -> dict[str, float]:
    """Of one case. Each baseline has the settings that give it the highest SGCS there."""
    by_user, nmse = rows.pivot(index="user", columns="name", values="sgcs"), rows.groupby("name").nmse.mean()
    means = by_user.mean()
    hold, lead = means.filter(like="hold"), by_user.sbl - by_user[means.filter(like="hold").idxmax()]
    return {
        **means[["sbl", "one memory"]],
        "ar": means.filter(like="ar ").max(),
        "hold": hold.max(),
        "lead": lead.mean(),
        "+-": stats.sem(lead) * stats.t.ppf(0.975, len(lead) - 1),
        "NMSE": to_db(nmse.sbl),
        "of hold": to_db(nmse.filter(like="hold").min()),
    }


def downlink(arguments: argparse.Namespace) -> None:
    geometry, count = NrSettings(users=arguments.users).geometry(1), arguments.measurements
    times, results = np.append(np.arange(count), count - 1 + arguments.ahead) * PERIOD, {}
    for motion, kmh in product(arguments.motions, arguments.kmh):
        rng = np.random.default_rng(arguments.seed)
        users = NrUrbanTable(indoor_share=0.0, speed=kmh / 3.6, **MOTIONS[motion]).source(geometry).draw(rng)
        channels = [user.response(times, FREQUENCIES) for user in users]
        for snr_db in (5, 20):
            found = [scores(h, 10 ** (-snr_db / 10), arguments.ahead, rng) for h in channels]
            rows = [row | {"user": user} for user, own in enumerate(found) for row in own]
            results[motion, snr_db, kmh] = summary(pd.DataFrame(rows))
    print(pd.DataFrame(results).T.sort_index().round(3).to_string())

    def followed_by(predictor: Predictor) -> Callable[[], object]:
        """Each call is one more period of a link that predicts in all of them."""
        stream = cycle(channels[0][:-1])
        predicted(predictor, channels[0][:-1], 0.01, 1)
        return lambda: predicted(predictor, [next(stream)], 0.01, 1)

    ours, theirs = (best_time(followed_by(one)) for one in (CsiPredictor(PORTS), AutoregressivePredictor()))
    report("sbl: ms for a period", 1e3 * ours)
    report("sbl: time over that of one autoregressive model of order 6", ours / theirs)


def followed(link: OfdmLink, trial: Trial, no: float) -> np.ndarray:
    """The error of the last slot but one and of the prediction of the last, and the CPU time of all slots."""
    estimator, start = GridEstimator(link.layout, stateful=True), time.process_time()
    for y in (trial.reception.y + np.sqrt(no) * trial.noise)[:-1]:
        estimate = estimator(y[None, None], np.array(no))
    seconds, pairs = time.process_time() - start, ((estimate, -2), (estimator.predict(1), -1))
    errors = [abs2(h[0, 0, :, :, 0] - trial.reception.response[slot]).mean() for (h, _), slot in pairs]
    return np.array([*errors, seconds])


def uplink(arguments: argparse.Namespace) -> None:
    """A stateful block on four antennas at 20 dB, with a spectrum for each delay and with one for all."""
    trials, seed = arguments.users, arguments.seed
    cases = [
        *product((("urban", 120), ("cdl", 120), ("cdl", 250)), arguments.motions),
        (("tdl", 120), "frozen"),
    ]
    for (model, kmh), motion in cases:
        tables = {
            "link": {
                "subcarrier_spacing": 30e3,
                "cyclic_prefix": 18,
                "code": "none",
                "slots": 25,
                "antennas": 4,
            },
            "channel": {"model": model, "speed": kmh / 3.6, **MOTIONS[motion]},
            "pilots": {"spacing": 4, "symbols": [2, 11]},
        }
        link = OfdmScenario.model_validate(tables).build()
        drawn = [link.draw(np.random.default_rng([seed, trial])) for trial in range(trials)]
        own = sum(followed(link, trial, 0.01) for trial in drawn)
        with patch("chanest.doppler.grid.delay_spectra.OWN_SPECTRA_TURNS", np.inf):
            shared = sum(followed(link, trial, 0.01) for trial in drawn)
        case = f"{model}, {kmh} km/h, {motion}"
        for index, what in enumerate(("estimate", "prediction")):
            report(f"{case}: NMSE of the {what} in dB", to_db(own[index] / trials))
            report("  its gain over one spectrum, in dB", to_db(shared[index] / own[index]))
        report("  time over that with one spectrum", own[2] / shared[2])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["downlink", "uplink"])
    parser.add_argument("--users", type=int, default=24)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--motions", nargs="+", choices=MOTIONS, default=list(MOTIONS))
    parser.add_argument("--kmh", nargs="+", type=float, default=[3, 30, 60, 120], help="on the downlink")
    parser.add_argument("--measurements", type=int, default=25, help="on the downlink")
    parser.add_argument("--ahead", type=float, default=1.0, help="in periods, on the downlink")
    arguments = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=AliasingWarning):
        {"downlink": downlink, "uplink": uplink}[arguments.part](arguments)
