"""The NR codebooks: the CPU time of a report, beside that of the subbands' eigendecomposition alone.

Run: python benchmarks/codebooks.py
"""

from collections.abc import Callable

import numpy as np
from timing import best_time, report

from chanest.arrays import Array, adjoint, gaussian
from chanest.feedback import CsiReporting, make_scheme

STUDY = {"ports": (8, 2), "subbands": 13}
CHANNELS = gaussian(np.random.default_rng(0), (20, 52, 4, 32))


def seconds(work: Callable[[Array], object], inputs: Array | list[Array] = CHANNELS) -> float:
    return best_time(lambda: [work(one) for one in inputs]) / len(inputs)


def eigendecomposition(h: Array) -> object:
    rows = h.reshape(13, -1, 32)
    return np.linalg.eigh(adjoint(rows) @ rows)


def main() -> None:
    peer = seconds(eigendecomposition)
    report("NumPy's eigh of 13 covariances of 32 ports, ms", 1e3 * peer)

    def compare(what: str, time: float) -> None:
        report(f"{what}, ms", 1e3 * time)
        report("  over the eigendecomposition", time / peer)

    for name, options in [
        ("nr-type1", {"rank": 1}),
        ("nr-etype2", {"rank": 1, "combination": 1}),
        ("nr-etype2", {"rank": 1, "combination": 6}),
        ("nr-etype2", {"rank": 1, "combination": 8}),
        ("nr-etype2", {"rank": 4, "combination": 6}),
        ("nr-etype2-doppler", {"rank": 1, "combination": 7}),
    ]:
        scheme = make_scheme(name, **STUDY, **options)
        user, label = scheme.user(), ", ".join([name, *(f"{key} {value}" for key, value in options.items())])
        compare(label, seconds(user.report))
        report(
            "  the station, ms", 1e3 * seconds(scheme.station().receive, [user.report(h) for h in CHANNELS])
        )

    for name, options in [("nr-type1", {}), ("nr-etype2", {"combination": 6})]:
        full = CsiReporting(name, **STUDY, ranks=(1, 2, 3, 4), subband_cqi=True, **options).user()
        compare(f"{name}, a full report over four ranks", seconds(lambda h, user=full: user.report(h, 1.0)))


if __name__ == "__main__":
    main()
