"""The LDPC and Turbo decoders beside Sionna's, on the same LLRs and on one thread.

Sionna's decoder runs under XLA, or eagerly on PyTorch, at the best of several batch sizes. Each code is
measured on an AWGN channel in its waterfall, and 2 dB above that.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from timing import best_time, report

from chanest.arrays import Array
from chanest.link.coding.codes import ldpc_code, turbo_code
from chanest.link.coding.decoding import MAX_LLR, Code

WORDS = 1024
BATCHES = (1, 4, 16, 64, 256)
# k, n, and the SNR in dB of a QPSK symbol at which about one block in ten is lost.
LDPC = [(300, 900, -0.7), (1200, 2400, 1.3), (5000, 9216, 1.7), (8448, 11264, 4.15)]
# k, the inverse of the rate, and that SNR.
TURBO = [(1194, 2, 1.2), (2812, 3, -1.33)]


def transmit(code: Code, snr_db: float) -> tuple[Array, Array]:
    rng, snr = np.random.default_rng(0), 10 ** (snr_db / 10)
    bits = rng.random((WORDS, code.k)) < 0.5
    llr = 2 * snr * (2.0 * code.encode(bits) - 1) + 2 * np.sqrt(snr) * rng.standard_normal((WORDS, code.n))
    return bits, np.clip(llr, -MAX_LLR, MAX_LLR).astype(np.float32)


def seconds_a_word(decode: Callable[[Array], object], llr: Array) -> float:
    return best_time(partial(decode, llr), repeats=3) / len(llr)


def compare(name: str, peer: Code, ours: dict[str, Code], snr_db: float) -> None:
    bits, llr = transmit(peer, snr_db)
    batch = min(BATCHES, key=lambda size: seconds_a_word(peer.decode, llr[:size]))
    decoded = np.concatenate([peer.decode(part).bits for part in np.split(llr, WORDS // batch)])
    peer_lost = (decoded != bits).any(axis=1)
    # The least of several turns each, since a machine's speed drifts.
    inputs = {"in the waterfall": llr[:256], "2 dB above it": transmit(peer, snr_db + 2)[1][:256]}
    calls = {"sionna": (peer.decode, llr[:batch])}
    calls |= {
        f"{label}, {where}": (code.decode, inputs[where]) for label, code in ours.items() for where in inputs
    }
    turns = [[seconds_a_word(*call) for call in calls.values()] for _ in range(3)]
    times = dict(zip(calls, np.min(turns, axis=0), strict=True))
    peer_time = times.pop("sionna")

    report(f"{name}: Sionna's Mbit/s, at its best batch of {batch}", peer.k / peer_time / 1e6)
    report("  Sionna's BLER", peer_lost.mean())
    for label, code in ours.items():
        lost = (code.decode(llr).bits != bits).any(axis=1)
        report(f"  {label}: BLER", lost.mean())
        if label == "fast":
            report(
                "  fast: blocks that both lose or both decode, in percent", 100 * np.mean(lost == peer_lost)
            )
    for label, seconds in times.items():
        report(f"  {label}: times faster", peer_time / seconds)


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["ldpc", "turbo"]
    for k, n, snr_db in LDPC if "ldpc" in chosen else []:
        codes = {"fast": ldpc_code(k, n, "fast"), "layered": ldpc_code(k, n, "layered")}
        compare(f"LDPC ({n}, {k})", ldpc_code(k, n, "sionna"), codes, snr_db)
    for k, outputs, snr_db in TURBO if "turbo" in chosen else []:
        codes = {"fast": turbo_code(k, outputs)}
        compare(f"Turbo, k = {k} at rate 1/{outputs}", turbo_code(k, outputs, "sionna"), codes, snr_db)
