"""The cost of the sum of rays, beside the last release, and that of a moving channel beside a frozen one.

Each case draws the users of a trial and works out all of the channel that its link needs, with no bits,
noise or receiver. Run it in a clone: python benchmarks/rays.py
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from release import in_release
from timing import best_time, report

from chanest.link import scenario_class

OFDM = {"kind": "ofdm", "code": "none", "fft_size": 256, "subcarrier_spacing": 30e3, "cyclic_prefix": 18}
FDD = {"kind": "fdd", "users": 4, "precoder": "off"}
NR = {"kind": "nr-downlink", "users": 2}
CASES = {
    "OFDM, 1 antenna, 1 slot": ("cdl", OFDM),
    "OFDM, 1 antenna, 8 users, 1 slot": ("cdl", OFDM | {"users": 8}),
    "OFDM, 4 antennas, 100 slots": ("cdl", OFDM | {"antennas": 4, "slots": 100}),
    "PUSCH, 8 antennas, 4 users": ("cdl", {"kind": "pusch", "antennas": 8, "users": 4}),
    "PUSCH, 273 blocks, 4 antennas, 10 slots": (
        "cdl",
        {"kind": "pusch", "antennas": 4, "prbs": 273, "slots": 10},
    ),
    "PUSCH, urban, 16 antennas, 4 users": ("urban", {"kind": "pusch", "antennas": 16, "rows": 4, "users": 4}),
    "FDD, 32 antennas, 8 subcarriers": ("cdl", FDD | {"antennas": 32, "subcarriers": 8}),
    "FDD, 128 antennas": ("cdl", FDD),
    "NR, 32 ports, 40 slots": ("cdl", NR),
    "NR, urban, 32 ports, 200 slots": ("urban", NR | {"slots": 200}),
}
SPEED = 30 / 3.6
TRIALS = 3


def work_of(model: str, tables: dict[str, Any], **keys: Any) -> Callable[[np.random.Generator], object]:
    kind = tables["kind"]
    speeds = ("indoor_speed", "outdoor_speed") if (kind, model) == ("nr-downlink", "urban") else ("speed",)
    channel = {"model": model, **dict.fromkeys(speeds, SPEED), **keys}
    link: Any = scenario_class(kind).model_validate({"link": tables, "channel": channel}).build()
    if kind == "nr-downlink":
        return partial(downlink_work, link)
    if kind == "fdd":
        if hasattr(link, "true_channels"):
            return link.true_channels
        return lambda rng: [link._source.draw(own) for own in rng.spawn(tables["users"])]
    from chanest.link.ofdm.offsets import Offsets

    x, offsets = (
        link.transmit(np.random.default_rng(0))[1],
        Offsets.draw(link.settings, np.random.default_rng(0)),
    )
    return lambda rng: link._propagation(rng, x, offsets)


def downlink_work(link: Any, rng: np.random.Generator) -> None:
    """The channel of each CSI-RS, and the precoded channel of each slot."""
    cell, carrier = link.cell, link.cell.link.carrier
    w = np.ones((carrier.prbs // 4, cell.link.num_ports, 4))
    for channel in link._source.draw(rng):
        if hasattr(channel, "precoded"):
            precode = channel.precoded
        else:
            from chanest.channels.base import precoded

            precode = partial(precoded, channel)
        for slot in cell.occasions:
            cell.true_csi(channel, [slot])
        for slot in cell.scored:
            precode(carrier.times(slot, np.arange(14)), carrier.frequencies, w, 48)


def seconds(**keys: Any) -> dict[str, float]:
    found = {}
    for name, case in CASES.items():
        with warnings.catch_warnings(action="ignore"):
            work = work_of(*case, **keys)
        found[name] = (
            best_time(lambda work=work: [work(np.random.default_rng(n)) for n in range(TRIALS)]) / TRIALS
        )
    return found


if __name__ == "__main__":
    import rays

    released, frozen, moving = in_release(rays.seconds), seconds(), seconds(spatial_consistency=True)
    for name in CASES:
        report(f"{name}: frozen, ms", 1e3 * frozen[name])
        report("  over the release", frozen[name] / released[name])
        report("  moving over frozen", moving[name] / frozen[name])
