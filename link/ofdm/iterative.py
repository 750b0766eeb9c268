"""The data-aided receiver: it estimates the channel again from the decoder's soft symbols.

It learns that a block is right from the code's checks or CRC. Nothing here sees the sent bits.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Vector
from chanest.link.coding.decoding import MAX_LLR, Code
from chanest.link.coding.qam import Qam
from chanest.link.ofdm.equaliser import equalise
from chanest.link.ofdm.estimators import excess_noise
from chanest.receivers.ofdm.data_aided import Refiner
from chanest.receivers.ofdm.grid_estimator import GridEstimator
from chanest.receivers.ofdm.layout import GridLayout, Paths

MAX_PASSES = 16


class Framing(NamedTuple):
    """How a trial's code blocks lie on its data symbols.

    Attributes:
        code: It takes one block of every user at once.
        qam: The constellation.
        max_log: Whether the demapper is.
        positions: Of each coded bit, [blocks, users, n], among [slots, streams, data elements, bits].
    """

    code: Code
    qam: Qam
    max_log: bool
    positions: Array


class Detected(NamedTuple):
    """What the receiver made of a trial.

    Attributes:
        bits: [blocks, users, k].
        llr: From the demapper, [slots, streams, data elements times bits].
        h_hat: The last estimate of each slot, [slots, antennas, streams, symbols, K].
        err_var: In the same shape.
        seconds: That the estimator took.
        paths: As the last slot's pilots gave them.
    """

    bits: Array
    llr: Array
    h_hat: Array
    err_var: Array
    seconds: float
    paths: Paths | None


@dataclass(frozen=True)
class DataAided:
    """Runs up to `passes` further passes on each slot in which a block fails.

    Attributes:
        data: The indices of the data elements among a slot's symbols times K.
        carries: Whether the estimator is stateful, and so takes each slot's symbols forward.
    """

    estimator: GridEstimator
    refiner: Refiner
    passes: int
    layout: GridLayout
    data: Vector
    framing: Framing
    carries: bool

    def __call__(self, y: Array, no: float) -> Detected:
        """From y [slots, antennas, symbols, fft_size]."""
        self.estimator.reset()
        trial = _Trial(self, len(y), no)
        h_hat, err_var = map(np.array, zip(*map(trial.receive, range(len(y)), y), strict=True))
        return Detected(trial.bits, trial.llr, h_hat, err_var, trial.seconds, self.estimator.paths)


class _Trial:
    """What is known of one trial's bits so far."""

    def __init__(self, receiver: DataAided, slots: int, no: float) -> None:
        self._receiver, self._no, self.seconds = receiver, no, 0.0
        self._code, self._qam, self._max_log, self._positions = receiver.framing
        streams = len(receiver.layout.stream_pilots)
        self.llr = np.zeros((slots, streams, len(receiver.data) * self._qam.bits_per_symbol), np.float32)
        self.bits = np.zeros((*self._positions.shape[:2], self._code.k), bool)
        self._valid = np.zeros(self._positions.shape[:2], bool)
        # What the code adds to the demapper's LLRs. It is infinite for the bits of a valid block.
        self._extrinsic = np.zeros_like(self.llr)
        self._last_slots = self._positions.max(axis=(1, 2)) // self.llr[0].size

    def receive(self, slot: int, y: Array) -> tuple[Array, Array]:
        """Decode the blocks that end in this slot, and return its last estimate."""
        receiver, start = self._receiver, time.perf_counter()
        estimate = receiver.estimator(y[None, None], np.array(self._no, np.float32))
        h_hat, err_var = (
            part[0, 0].reshape(len(y), *receiver.layout.stream_pilots.shape) for part in estimate
        )
        self.seconds += time.perf_counter() - start
        blocks, used = np.flatnonzero(self._last_slots == slot), y.take(receiver.layout.used, axis=-1)
        no = self._no + excess_noise(receiver.estimator, self._no)
        for done in range(receiver.passes + 1):
            x_hat, no_eff = (
                part[:, 0] for part in equalise(used[None], h_hat[None], err_var[None], no, receiver.data)
            )
            self.llr[slot] = self._qam.demap(x_hat, no_eff, max_log=self._max_log)
            self._decode(blocks[~self._valid[blocks].all(axis=1)], first=done == 0)
            if done == receiver.passes or self._valid[blocks].all():
                break
            symbols, start = self._soft_symbols(slot, x_hat, no_eff), time.perf_counter()
            # Learning costs most, and most slots decode within two passes without it.
            h_hat, err_var = receiver.refiner.refine(*symbols, relearn=done == min(receiver.passes - 1, 2))[0]
            self.seconds += time.perf_counter() - start
        if receiver.carries and slot < len(self.llr) - 1:
            receiver.refiner.remember(*self._soft_symbols(slot, x_hat, no_eff))
        return h_hat, err_var

    def _decode(self, blocks: Vector, *, first: bool) -> None:
        """A later pass replaces a block's bits only if they are valid, so it loses no block."""
        if not blocks.size:
            return
        positions, was_valid = self._positions[blocks], self._valid[blocks]
        llr, extrinsic = np.clip(self.llr.take(positions), -MAX_LLR, MAX_LLR), self._extrinsic.take(positions)
        decoded = self._code.decode(np.where(was_valid[..., None], extrinsic, llr), posterior=True)
        assert decoded.valid is not None and decoded.llr is not None
        replaced = ~was_valid & (decoded.valid | first)
        self.bits[blocks] = np.where(replaced[..., None], decoded.bits, self.bits[blocks])
        self._valid[blocks] = valid = was_valid | decoded.valid
        certain = np.where(self._code.encode(self.bits[blocks]), np.inf, -np.inf)
        self._extrinsic.put(positions, np.where(valid[..., None], certain, decoded.llr - llr))

    def _soft_symbols(self, slot: int, x_hat: Array, no_eff: Array) -> tuple[Array, Array]:
        """The means and variances of a slot's grid, [1, streams, symbols, K]."""
        pilots = self._receiver.layout.stream_pilots
        grids = pilots.reshape(len(pilots), -1).copy(), np.zeros((len(pilots), pilots[0].size))
        for grid, values in zip(grids, self._qam.moments(self._extrinsic[slot], x_hat, no_eff), strict=True):
            grid[:, self._receiver.data] = values
        return grids[0].reshape(1, *pilots.shape), grids[1].reshape(1, *pilots.shape)
