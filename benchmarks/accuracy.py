"""The accuracy of doppler-sbl, as `rmse` in dB beside a reference on the same trials.

Run all parts, or name some: python benchmarks/accuracy.py pedb umi tdl fdd raytraced
The last reads rt_munich_siso.npz and rt_munich_ula.npz from CHANEST_TEST_DATA, or else the one-user samples.
"""

import os
import sys
from pathlib import Path

import pandas as pd
from timing import report

from chanest.metrics import to_db
from chanest.studies import load_study, run_study

UNCODED = {"link.code": "none"}


def rmse(preset: str, changes: dict, metric: str = "rmse") -> pd.DataFrame:
    table = run_study(load_study(preset, changes), workers=2).table
    rows = to_db(table[table.metric == metric].pivot(index="snr_db", columns="receiver", values="value"))
    print(f"\n{preset} {changes}\n{rows.T.round(1).to_string()}")
    return rows


def pedb() -> None:
    receivers = ["doppler-sbl", "km-sbl", "m-sbl", "ls-linear", "genie"]
    rows = rmse("ofdm-pedb", UNCODED | {"snr_db": [10, 20, 30], "trials": 64, "receivers": receivers})
    report("km-sbl ahead of ls-linear at 20 dB", (rows["ls-linear"] - rows["km-sbl"])[20], at_least=12)
    for snr_db, gap in (rows["doppler-sbl"] - rows["genie"]).items():
        report(f"doppler-sbl behind genie at {snr_db:g} dB", gap, at_most=2.5)


def umi() -> None:
    rows = rmse("umi-uplink", {"trials": 64})
    for (snr_db, value), record in zip(rows["doppler-sbl"].items(), (-18.7, -26.6, -33.6), strict=True):
        report(f"doppler-sbl at {snr_db:g} dB", value, at_most=record)


def tdl() -> None:
    for profile in "AC":
        rows = rmse("ofdm-tdl", UNCODED | {"channel.profile": profile, "snr_db": [10, 20], "trials": 32})
        for snr_db, gap in (rows["doppler-sbl"] - rows["lmmse"]).items():
            report(f"doppler-sbl behind lmmse at {snr_db:g} dB", gap, at_most=0.5)


def fdd() -> None:
    receivers = [{"name": "doppler-sbl", "learn_noise": True}, "km-sbl-viterbi", "genie"]
    changes = {"link.precoder": "off", "snr_db": [10, 20], "trials": 20, "receivers": receivers}
    rows = rmse("fdd-bursty", changes, "rmse_smoothed")
    for snr_db, gap in (rows["doppler-sbl"] - rows["genie"]).items():
        report(f"doppler-sbl behind genie at {snr_db:g} dB", gap, at_most=1.5)


def raytraced() -> None:
    def recording(name: str) -> dict:
        folder = os.environ.get("CHANEST_TEST_DATA")
        return {"channel.model": "recorded"} | ({"channel.file": str(Path(folder, name))} if folder else {})

    common = {"snr_db": [20], "trials": 30}
    rows = rmse("ofdm-raytraced", UNCODED | common | recording("rt_munich_siso.npz"))
    report("OFDM, km-sbl", rows["km-sbl"][20], at_most=-27)
    report("OFDM, doppler-sbl", rows["doppler-sbl"][20], at_most=-35)
    array = {"link.precoder": "off", "pilots.pattern": "random-phase", "receivers": ["doppler-sbl"]}
    lossless = {"feedback.p0": 0, "feedback.p1": 1}
    rows = rmse("fdd-bursty", common | array | lossless | recording("rt_munich_ula.npz"), "rmse_smoothed")
    report("linear array, doppler-sbl", rows["doppler-sbl"][20], at_most=-27)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pedb, umi, tdl, fdd, raytraced)}
    for name in sys.argv[1:] or parts:
        parts[name]()
