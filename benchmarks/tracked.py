"""Tracked and compressed feedback beside enhanced Type II at its best combination and period.

All get the true channel of the urban macrocell every 5 ms, and the same losses. Users move past scatterers
10 m away. A precoder is scored 5 ms after its latest report could have been made, from report 30 on.
Run: python benchmarks/tracked.py
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits
from timing import report

from chanest.channels.feedback import MarkovLoss
from chanest.feedback import Scheme, eigenvectors, make_scheme, sgcs
from chanest.link.nr.channels import NrModel, NrRecordedTable, NrUrbanTable
from chanest.link.nr.tables import NrSettings

SUBBANDS, PERIOD, SETTLED, REPORTS = 13, 5e-3, 30, 70
FREQUENCIES = (np.arange(52) - 25.5) * 180e3
# A whole number of periods seldom meets a bit rate, so the codebook may exceed it by this factor.
ALLOWANCE = 1.2
NEAR = {"spatial_consistency": True, "scatterer_distance": 10.0}
SCHEMES = {
    "tracked": ("tracked", {}),
    "tracked without acknowledgements": ("tracked", {"acknowledged": False}),
    "compressed": ("compressed", {}),
}


class Users(NamedTuple):
    """A panel, and each user's strongest eigenvectors [users, REPORTS + 1, subbands, ports, 1]."""

    ports: tuple[int, int]
    vectors: np.ndarray

    @classmethod
    def draw(cls, channel: NrModel, ports: tuple[int, int], antennas: int, count: int, seed: int) -> "Users":
        geometry = NrSettings(users=count, ports=ports, user_antennas=antennas).geometry(5 * (REPORTS + 1))
        drawn = channel.source(geometry).draw(np.random.default_rng(seed))
        times = np.arange(REPORTS + 1) * PERIOD
        return cls(
            ports, np.array([eigenvectors(one.response(times, FREQUENCIES), SUBBANDS) for one in drawn])
        )

    def scheme(self, name: str, **options: object) -> Scheme:
        return make_scheme(name, ports=self.ports, subbands=SUBBANDS, **options)


def as_channel(vectors: np.ndarray) -> np.ndarray:
    """The schemes look at the eigenvectors alone, so those can stand for the channel."""
    return vectors.conj().swapaxes(-1, -2)


def play(scheme: Scheme, vectors: np.ndarray, loss_rate: float = 0.0, period: int = 1) -> np.ndarray:
    """The SGCS, [users, reports]."""
    scores, reports = [], vectors.shape[1] - 1
    for index, own in enumerate(vectors):
        arrives = MarkovLoss.from_rate(loss_rate, 2)(np.random.default_rng(index), reports)
        user, station, precoders = scheme.user(), scheme.station(), []
        for step in range(0, reports, period):
            bits = user.report(as_channel(own[step]))
            precoders += [station.receive(bits if arrives[step] else None)] * period
            if getattr(scheme, "acknowledged", False):
                user.acknowledge(bool(arrives[step]))
        scores.append(sgcs(precoders[:reports], own[1:]))
    return np.array(scores)


def best_codebook(users: Users, bits: int, loss_rate: float) -> tuple[str, np.ndarray]:
    """Tries every combination at the shortest period that the mean length of its reports allows."""
    scores = {}
    for combination in range(1, 9):
        codebook = users.scheme("nr-etype2", combination=combination)
        length = np.mean([len(codebook.user().report(h)) for h in as_channel(users.vectors[:, SETTLED])])
        period = int(np.ceil(length / (ALLOWANCE * bits)))
        name = f"combination {combination} every {5 * period} ms, {length / period:.0f} bits in 5 ms"
        scores[name] = play(codebook, users.vectors, loss_rate, period)[:, SETTLED:].mean(axis=1)
    return max(scores.items(), key=lambda item: item[1].mean())


def compare(users: Users, bits: int, loss_rate: float, *, also_half: bool = False) -> None:
    name, rival = best_codebook(users, bits, loss_rate)
    report(f"{bits} bits, {loss_rate:.0%} lost: {name}", rival.mean())
    schemes = {label: users.scheme(name, bits=bits, **own) for label, (name, own) in SCHEMES.items()}
    if bits > 200:
        del schemes["compressed"]  # Its tracker would take most of the benchmark's time.
    if also_half:
        schemes["tracked with half the bits"] = users.scheme("tracked", bits=bits // 2)
    for label, scheme in schemes.items():
        lead = play(scheme, users.vectors, loss_rate)[:, SETTLED:].mean(axis=1) - rival
        margin = stats.sem(lead) * stats.t.ppf(0.975, len(lead) - 1)
        report(f"  lead of {label} (+-{margin:.3f})", lead.mean())


def first_reports(users: Users) -> None:
    for name in ("nr-etype2", "tracked"):
        found = play(users.scheme(name), users.vectors[:, :9]).mean(axis=0)
        print(f"The first reports of {name}, with 62 bits in each: {found.round(3)}")


def speed(users: Users) -> None:
    """The median CPU time of each end, for channels of 52 resource blocks and 4 antennas."""
    channels = np.tile(as_channel(users.vectors[0]).repeat(4, axis=1), (1, 1, 4, 1))
    schemes = {"nr-etype2": users.scheme("nr-etype2")}
    schemes |= {label: users.scheme(name, **own) for label, (name, own) in SCHEMES.items()}
    ends = {label: (scheme.user(), scheme.station(), []) for label, scheme in schemes.items()}
    # The schemes take turns, so that a change in the machine's load meets them all.
    for h in channels:
        for user, station, seconds in ends.values():
            start = time.process_time()
            bits = user.report(h)
            sent = time.process_time()
            station.receive(bits)
            seconds.append((sent - start, time.process_time() - sent))
            user.acknowledge(True)
    medians = {label: 1e3 * np.median(seconds, axis=0) for label, (*_, seconds) in ends.items()}
    for label, (at_user, at_station) in medians.items():
        report(f"{label}: the user, ms", at_user)
        report("  over that of nr-etype2", at_user / medians["nr-etype2"][0])
        report("  the station, ms", at_station)


def urban(count: int, seed: int, motion: dict) -> None:
    walking = Users.draw(NrUrbanTable(indoor_share=1.0, **motion), (8, 2), 4, count, seed)
    speed(walking)
    print("Indoors at 3 km/h")
    first_reports(walking)
    compare(walking, 62, 0.0, also_half=True)
    compare(walking, 62, 0.2)
    print("Outdoors at 30 km/h")
    driving = Users.draw(NrUrbanTable(indoor_share=0.0, **motion), (8, 2), 4, count // 2, seed)
    for bits, loss_rate in ((62, 0.0), (62, 0.2), (168, 0.0), (328, 0.0)):
        compare(driving, bits, loss_rate)


def ray_traced(file: Path, seed: int) -> None:
    """Five users of a linear array, traced every 0.5 ms at 27 km/h, and played nine times slower."""
    channel = NrRecordedTable(file=file, axes="user,time,port", time_step=9 * 0.5e-3)
    users = Users.draw(channel, (16, 1), 1, 5, seed)
    for loss_rate in (0.0, 0.2):
        compare(users, 62, loss_rate)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=48, help="indoors, and half as many outdoors")
    parser.add_argument("--seed", type=int, default=2718)
    parser.add_argument("--ray-traced", type=Path, help="rt_munich_ula.npz, in place of the macrocell")
    parser.add_argument("--frozen", action="store_true", help="rays that keep their angles and powers")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if arguments.ray_traced:
            ray_traced(arguments.ray_traced, arguments.seed)
        else:
            urban(arguments.users, arguments.seed, {} if arguments.frozen else NEAR)
