"""Inputs for decoders, and a way to run Sionna's blocks on arrays."""

import numpy as np

from chanest import backend


def awgn_llr(rng, coded, snr_db):
    """Of BPSK, with an SNR of Es/N0 for two bits in a QPSK symbol."""
    snr = 10 ** (snr_db / 10)
    return 2 * snr * (2.0 * coded - 1) + 2 * np.sqrt(snr) * rng.standard_normal(coded.shape)


def sionna(block, *arrays):
    result = block(*(backend.to_tensor(np.asarray(array) + 0.0) for array in arrays))
    return tuple(map(backend.to_numpy, result)) if isinstance(result, tuple) else backend.to_numpy(result)
