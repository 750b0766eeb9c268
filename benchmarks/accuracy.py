"""The accuracy of doppler-sbl, as `rmse` in dB beside a reference on the same trials.

Run all parts, or name some: python benchmarks/accuracy.py pedb umi tdl moving fdd raytraced
The part umi needs Sionna 2 for the version of the channel that the leaderboard uses.
The last reads rt_munich_siso.npz and rt_munich_ula.npz from CHANEST_TEST_DATA, or else the one-user samples.
"""

import os
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from chanest.arrays import abs2
from chanest.link import ReceiverSpec
from chanest.metrics import to_db
from chanest.studies import load_study, run_study

UNCODED = {"link.code": "none"}


def measure(preset: str, changes: dict) -> pd.DataFrame:
    print(f"\n{preset} {changes}")
    return run_study(load_study(preset, changes), workers=2).table


def rows_of(table: pd.DataFrame, metric: str) -> pd.DataFrame:
    return table[table.metric == metric].pivot(index="receiver", columns="snr_db", values="value")


def rmse(preset: str, changes: dict, metric: str = "rmse") -> None:
    print(to_db(rows_of(measure(preset, changes), metric)).round(1).to_string())


def pedb() -> None:
    receivers = ["doppler-sbl", "km-sbl", "m-sbl", "ls-linear", "genie"]
    common = UNCODED | {"snr_db": [10, 20, 30], "trials": 64, "receivers": receivers}
    for pulse in ("raised-cosine", "root-raised-cosine"):
        rmse("ofdm-pedb", common | {"channel.pulse": pulse})


def umi() -> None:
    """The error alone on the leaderboard's 252 drops, which needs no decoder, and then the preset."""
    study = load_study("umi-uplink")
    link, names = study.points[0].setup.scenario.build(), ("doppler-sbl", "ls-linear")
    receivers = [link.receiver(ReceiverSpec(name, name)) for name in names]
    errors, power = pd.DataFrame(0.0, names, study.plan.snr_db), 0.0
    for drop in range(252):
        trial = link.draw(np.random.default_rng([1, drop]))
        power += abs2(trial.reception.response).sum(dtype=float)
        for (name, receiver), snr_db in product(zip(names, receivers, strict=True), errors.columns):
            no = link.noise_variance(snr_db)
            estimate = receiver(trial.reception, trial.reception.y + np.float32(no**0.5) * trial.noise, no)
            errors.loc[name, snr_db] += abs2(estimate.h_hat - trial.reception.response).sum(dtype=float)
    print(f"\numi-uplink, 252 drops\n{to_db(errors / power).round(1).to_string()}")
    table = measure("umi-uplink", {})
    print(to_db(rows_of(table, "rmse")).round(1).to_string())
    print(rows_of(table, "bler").round(3).to_string())


def tdl() -> None:
    for profile in "AC":
        rmse("ofdm-tdl", UNCODED | {"channel.profile": profile, "snr_db": [10, 20], "trials": 32})


def moving() -> None:
    """The same link at 120 km/h, in the last 20 of 100 slots, with frozen rays and with near scatterers."""
    receivers = [
        "doppler-sbl",
        {"name": "doppler-sbl", "stateful": False, "label": "doppler-sbl, one slot"},
        {"name": "genie", "memory": 16},
        "ls-linear",
    ]
    common = UNCODED | {"snr_db": [10, 20], "trials": 16, "link.slots": 100, "link.warmup": 80}
    common |= {"receivers": receivers, "channel.model": "cdl", "channel.speed": 120 / 3.6}
    for motion in ({}, {"channel.spatial_consistency": True, "channel.scatterer_distance": 10.0}):
        rmse("ofdm-tdl", common | motion)


def fdd() -> None:
    receivers = [{"name": "doppler-sbl", "learn_noise": True}, "km-sbl-viterbi", "genie"]
    changes = {"link.precoder": "off", "snr_db": [10, 20], "trials": 20, "receivers": receivers}
    rmse("fdd-bursty", changes, "rmse_smoothed")


def raytraced() -> None:
    def recording(name: str) -> dict:
        folder = os.environ.get("CHANEST_TEST_DATA")
        return {"channel.model": "recorded"} | ({"channel.file": str(Path(folder, name))} if folder else {})

    common = {"snr_db": [20], "trials": 30}
    rmse("ofdm-raytraced", UNCODED | common | recording("rt_munich_siso.npz"))
    array = {"link.precoder": "off", "pilots.pattern": "random-phase", "receivers": ["doppler-sbl"]}
    lossless = {"feedback.p0": 0, "feedback.p1": 1}
    rmse("fdd-bursty", common | array | lossless | recording("rt_munich_ula.npz"), "rmse_smoothed")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pedb, umi, tdl, moving, fdd, raytraced)}
    for name in sys.argv[1:] or parts:
        parts[name]()
