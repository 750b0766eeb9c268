"""Tracked feedback beside enhanced Type II at its best combination and period for the same bit rate.

Both get the true channel of the urban macrocell every 5 ms, and the same losses. A precoder is scored 5 ms
after its latest report could have been made, from report 30 on. Run: python benchmarks/tracked.py --seed 1
"""

import argparse
import time
from itertools import product

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits
from timing import report

from chanest.channels.downlink import DownlinkGeometry
from chanest.channels.feedback import MarkovLoss
from chanest.channels.models.nr import NrUrbanChannel
from chanest.feedback import Scheme, eigenvectors, make_scheme, sgcs

PANEL, PERIOD, SETTLED, REPORTS = {"ports": (8, 2), "subbands": 13}, 5e-3, 30, 70
FREQUENCIES = (np.arange(52) - 25.5) * 180e3


def draw(seed: int, users: int, *, indoors: bool) -> np.ndarray:
    """Each user's strongest eigenvectors, [users, REPORTS + 1, subbands, ports, 1]."""
    geometry = DownlinkGeometry(users, PANEL["ports"], 4, (REPORTS + 1) * PERIOD, np.ptp(FREQUENCIES))
    source = NrUrbanChannel(indoor_share=float(indoors)).downlink_source(geometry)
    times, channels = np.arange(REPORTS + 1) * PERIOD, source.draw(np.random.default_rng(seed))
    return np.array([eigenvectors(one.response(times, FREQUENCIES), 13) for one in channels])


def play(scheme: Scheme, vectors: np.ndarray, loss_rate: float, period: int = 1) -> np.ndarray:
    """Each user's mean SGCS. Both schemes look at the eigenvectors alone, so those stand for the channel."""
    scores = []
    for index, own in enumerate(vectors):
        arrives = MarkovLoss.from_rate(loss_rate, 2)(np.random.default_rng(index), REPORTS)
        user, station, precoders = scheme.user(), scheme.station(), []
        for step in range(0, REPORTS, period):
            bits = user.report(own[step].conj().swapaxes(1, 2))
            precoders += [station.receive(bits if arrives[step] else None)] * period
            if getattr(scheme, "acknowledged", False):
                user.acknowledge(bool(arrives[step]))
        scores.append(sgcs(precoders[SETTLED:REPORTS], own[SETTLED + 1 :]).mean())
    return np.array(scores)


def best_codebook(vectors: np.ndarray, bits: int, loss_rate: float) -> tuple[str, np.ndarray]:
    """At each period, the two longest combinations that fit. They may exceed the bit rate by an eighth."""
    codebooks = [make_scheme("nr-etype2", **PANEL, combination=row) for row in range(1, 9)]
    codebooks.sort(key=lambda codebook: codebook.pmi_bits)
    rivals = {}
    for period in range(1, 11):
        fitting = [one for one in codebooks if one.pmi_bits <= 1.125 * bits * period]
        for one in fitting[-2:]:
            rivals.setdefault(one.combination, period)
    scores = {
        f"combination {one.combination} every {5 * period} ms": play(one, vectors, loss_rate, period)
        for one in codebooks
        if (period := rivals.get(one.combination))
    }
    return max(scores.items(), key=lambda item: item[1].mean())


def compare(vectors: np.ndarray, bits: int, loss_rate: float, budgets: list[int]) -> None:
    name, rival = best_codebook(vectors, bits, loss_rate)
    report(f"{bits} bits, {loss_rate:.0%} lost: enhanced Type II, {name}", rival.mean())
    for budget, acknowledged in product(budgets, (True, False)):
        scheme = make_scheme("tracked", **PANEL, bits=budget, acknowledged=acknowledged)
        lead = play(scheme, vectors, loss_rate) - rival
        margin = stats.sem(lead) * stats.t.ppf(0.975, len(lead) - 1)
        report(f"  lead of tracked, {budget} bits, acknowledged {acknowledged} (+-{margin:.3f})", lead.mean())


def speed(vectors: np.ndarray) -> None:
    """Of a user's report from a full channel, beside that of enhanced Type II."""
    channels = np.tile(vectors[:40].conj().swapaxes(2, 3).repeat(4, axis=1), (1, 1, 4, 1))
    for name, options in (("nr-etype2", {}), ("tracked", {}), ("tracked", {"acknowledged": False})):
        user, seconds = make_scheme(name, **PANEL, **options).user(), []
        for h in channels:
            start = time.process_time()
            user.report(h)
            seconds.append(time.process_time() - start)
            user.acknowledge(True)
        report(f"a report of {name} {options or ''}, ms", 1e3 * np.median(seconds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=32)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        print("Indoors at 3 km/h")
        walking = draw(arguments.seed, arguments.users, indoors=True)
        compare(walking, 62, 0.0, [62, 31])
        compare(walking, 62, 0.2, [62])
        print("Outdoors at 30 km/h")
        driving = draw(arguments.seed, arguments.users // 2, indoors=False)
        for bits in (62, 168, 328):
            compare(driving, bits, 0.0, [bits])
        speed(walking[0])
