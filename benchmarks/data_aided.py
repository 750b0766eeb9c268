"""What decoded data win: the SNR at a BLER of 0.1 beside perfect CSI, and the cost beside pilots alone.

Run all parts, or name some: python benchmarks/data_aided.py slow fast pusch range
"""

import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits
from timing import report

from chanest.arrays import abs2
from chanest.link import ReceiverSpec
from chanest.link.ofdm.grid_link import GridLink, Trial
from chanest.metrics import to_db
from chanest.studies import load_study

RECEIVERS = {
    "perfect": ReceiverSpec("perfect", "perfect"),
    "pilots alone": ReceiverSpec("doppler-sbl", "pilots alone"),
    "one pass": ReceiverSpec("doppler-sbl", "one pass", {"data_aided": 1}),
    "three passes": ReceiverSpec("doppler-sbl", "three passes", {"data_aided": 3}),
}
TARGET, STEP_DB = 0.1, 0.5


def built(preset: str, changes: dict) -> GridLink:
    return load_study(preset, changes).points[0].setup.scenario.build()


def normalised(trial: Trial) -> Trial:
    """With unit power in the slot, which makes the curves steep."""
    y, response = trial.reception[:2]
    scale = np.float32(abs2(response).mean() ** -0.5)
    return trial._replace(reception=trial.reception._replace(y=y * scale, response=response * scale))


def run(link: GridLink, trials: list[Trial], name: str, snr_db: float) -> tuple[dict, float]:
    """The metrics, and the CPU time."""
    receiver, start = link.receiver(RECEIVERS[name]), time.process_time()
    outcomes = [one.metrics for one in link.evaluate_many([(trial, snr_db) for trial in trials], receiver)]
    sums = {key: np.sum([one[key] for one in outcomes], axis=0) for key in outcomes[0]}
    return {key: top / bottom for key, (top, bottom) in sums.items()}, time.process_time() - start


def crossing(link: GridLink, trials: list[Trial], name: str, snr_db: float) -> float:
    """Step from `snr_db` until the BLER crosses the target, and interpolate its logarithm."""

    def excess(at: float) -> float:
        return np.log(max(run(link, trials, name, at)[0]["bler"], 0.5 / len(trials)) / TARGET)

    before = excess(snr_db)
    step = np.copysign(STEP_DB, before)
    while (after := excess(snr_db + step)) * step > 0:
        snr_db, before = snr_db + step, after
    return snr_db + step * before / (before - after)


def gaps(title: str, link: GridLink, trials: list[Trial], start_db: float) -> None:
    found = {}
    for name in ("perfect", "three passes", "one pass", "pilots alone"):
        start_db = found[name] = crossing(link, trials, name, start_db)
    report(f"{title}: SNR at a BLER of {TARGET} with perfect CSI, dB", found["perfect"])
    for name in list(RECEIVERS)[1:]:
        report(f"  {name}: dB more", found[name] - found["perfect"])
    # The two run by turns, since the machine's speed drifts.
    seconds = [
        [
            run(link, trials[part::8], name, found["three passes"])[1]
            for name in ("three passes", "pilots alone")
        ]
        for part in range(8)
    ]
    report(
        "  time of three passes over that of pilots alone, at their crossing",
        np.divide(*np.sum(seconds, axis=0)),
    )


def tdl_trials(speed: float) -> tuple[GridLink, list[Trial]]:
    link = built("ofdm-data-aided", {"sweep": {}, "channel.speed": speed})
    return link, [normalised(link.draw(np.random.default_rng([1, trial]))) for trial in range(500)]


def tdl(speed: float) -> None:
    gaps(f"TDL-C at {speed} m/s", *tdl_trials(speed), 8.5)


def pusch() -> None:
    link = built("pusch-cdl", {})
    gaps("pusch-cdl", link, [link.draw(np.random.default_rng([1, trial])) for trial in range(64)], 5.0)


def whole_range() -> None:
    """Three passes beside pilots alone, from -10 to 30 dB."""
    for modulation in ("qpsk", "16-qam", "64-qam", "256-qam"):
        link = built("ofdm-data-aided", {"sweep": {}, "channel.speed": 70, "link.modulation": modulation})
        trials = [link.draw(np.random.default_rng([2, trial])) for trial in range(24)]
        print(f"{modulation}: SNR; then BLER, rmse and err_var with pilots alone, and with three passes")
        for snr_db in range(-10, 31, 5):
            results = [run(link, trials, name, snr_db)[0] for name in ("pilots alone", "three passes")]
            row = [
                f"{one['bler']:8.2f}{to_db(one['rmse']):7.1f}{to_db(one['err_var']):7.1f}" for one in results
            ]
            print(f"{snr_db:5}", *row, flush=True)


if __name__ == "__main__":
    parts = {"slow": lambda: tdl(10), "fast": lambda: tdl(70), "pusch": pusch, "range": whole_range}
    with threadpool_limits(1):
        for chosen in sys.argv[1:] or parts:
            parts[chosen]()
