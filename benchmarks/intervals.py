"""How often the 95% intervals cover the closed-form BER of QPSK in Rayleigh fading.

    python benchmarks/intervals.py

Each trial sends 10,000 bits through one fade, so a few rare trials hold most of the errors.
"""

import numpy as np
from scipy import special

from chanest.studies.intervals import ratio_interval

BITS, REPETITIONS = 10_000, 2000
TRIALS = (3, 10, 30, 100, 1000)


def coverage(snr_db: float, trials: int, kind: str) -> float:
    rng = np.random.default_rng([int(snr_db), trials])
    per_bit = 10 ** (snr_db / 10) / 2
    truth = (1 - np.sqrt(per_bit / (1 + per_bit))) / 2
    covered = 0
    for _ in range(REPETITIONS):
        errors = rng.binomial(BITS, special.erfc(np.sqrt(per_bit * rng.exponential(size=trials))) / 2)
        u = np.stack(np.broadcast_arrays(errors, BITS, 1.0))
        _, low, high = ratio_interval(u @ u.T, kind)
        covered += low <= truth <= high
    return 100 * covered / REPETITIONS


if __name__ == "__main__":
    print("Coverage in %, with that of Student's t in brackets")
    print("SNR (dB)", *(f"{trials:>6} trials" for trials in TRIALS))
    for snr_db in (0, 10, 20, 30, 40):
        cells = (f"{coverage(snr_db, n, 'errors'):.1f} ({coverage(snr_db, n, 'real'):.0f})" for n in TRIALS)
        print(f"{snr_db:>8}", *(f"{cell:>13}" for cell in cells))
