"""The PDSCH, slot by slot: transport blocks, precoded from the reports and sent over the true channel."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, Vector, gaussian
from chanest.channels.base import Channel, precoded
from chanest.link.base import Ratio
from chanest.link.coding.mcs import mcs_entries
from chanest.link.coding.qam import Qam
from chanest.link.coding.sizes import transport_block_size
from chanest.link.coding.tables import Decoder
from chanest.link.coding.transport import TransportCodec
from chanest.link.nr.adaptation import OuterLoop, Precoding, precode
from chanest.link.nr.carrier import BLOCK, CELL_ID, SYMBOLS
from chanest.link.nr.cell import Cell
from chanest.link.nr.measurement import names_a_tracker
from chanest.link.nr.pdsch import map_to_layers, with_data
from chanest.link.nr.reports import Known
from chanest.link.ofdm.equaliser import equalise
from chanest.receivers.nr.dmrs import TrackedDmrs, WienerDmrs

# The most slots of the warm-up that carry data, so that the outer loop can settle.
SETTLING_SLOTS = 30
# Beside the trackers.
DMRS_ESTIMATORS = ("ideal", "wiener")


class Block(NamedTuple):
    """What became of one transport block."""

    mcs: int
    bits: int
    wrong_bits: int
    decoded: bool  # whether its CRC holds


class Downlink:
    """Sends each user one transport block in a slot, on all resource blocks, without retransmissions.

    A user estimates the layers of all users from the DMRS, and separates them with an LMMSE equaliser.

    Attributes:
        slots: Those that carry data.
    """

    def __init__(self, cell: Cell) -> None:
        link, scored = cell.link, cell.scored
        self._cell, self._bundle = cell, BLOCK * link.bundle_size
        adapts = link.mcs is None and link.outer_loop_step_db > 0
        settling = min(SETTLING_SLOTS, (scored.start - cell.feedback.delay) // scored.step) if adapts else 0
        self.slots = range(scored.start - settling * scored.step, scored.stop, scored.step)
        self._elements = cell.pdsch.data_elements()
        self._beside_csi_rs = cell.pdsch.data_elements(cell.csi_rs.mask)
        self._ports = cell.pdsch.ports(link.users, max(cell.feedback.ranks))
        # What the size of a block counts in each resource block, with or without a CSI-RS in the slot.
        self._counted = len(self._elements) // link.prbs - link.x_overhead
        self._estimator = self._dmrs_estimator()

    def load(self, slot: int) -> float:
        """A block's code rate in this slot, over that of its MCS. Slot 0 has a CSI-RS, and slot 1 none."""
        return self._counted * self._cell.link.prbs / len(self._data_elements(slot))

    def coding(self, slot: int, user: int, rank: int, mcs: int) -> tuple[TransportCodec, Qam]:
        """Of one user's block."""
        link = self._cell.link
        bits, rate = mcs_entries(link.mcs_table)[mcs]
        size = transport_block_size(self._counted, link.prbs, rate, bits, rank)
        return _coding(size, len(self._data_elements(slot)), rate, bits, rank, user + 1, link.decoder)

    def run(
        self,
        channels: Sequence[Channel],
        known: Sequence[dict[int, Known]],
        noise_var: float,
        seed: int,
    ) -> dict[str, Ratio]:
        """The metrics of the scored slots."""
        link = self._cell.link
        loops, blocks = [OuterLoop(link) for _ in channels], []
        previous: list[Known] = []
        for slot in self.slots:
            now = [of_user[slot] for of_user in known]
            if list(map(id, now)) != list(map(id, previous)):
                precoding, previous = precode(link, now), now
            load = self.load(slot)
            choices = [
                loop.choose(sinr_db, load) for loop, sinr_db in zip(loops, precoding.sinr_db, strict=True)
            ]
            sent = self._slot(slot, channels, precoding, choices, noise_var, seed)
            for loop, block in zip(loops, sent, strict=True):
                loop.learn(block.mcs, block.decoded, load)
            if slot in self._cell.scored:
                blocks += sent

        mcs, bits, wrong_bits, _ = np.array(blocks).T
        microseconds = 1e6 * len(self._cell.scored) * link.carrier.slot_duration
        return {
            "ber": Ratio(int(wrong_bits.sum()), int(bits.sum())),
            "bler": Ratio(int(np.count_nonzero(wrong_bits)), len(blocks)),
            "throughput": Ratio(int(bits[wrong_bits == 0].sum()), microseconds),
            **({"mcs": Ratio(int(mcs.sum()), len(blocks))} if link.mcs is None else {}),
        }

    def _data_elements(self, slot: int) -> Vector:
        return self._elements if slot % self._cell.pilots.period else self._beside_csi_rs

    def _slot(
        self,
        slot: int,
        channels: Sequence[Channel],
        precoding: Precoding,
        choices: list[int],
        noise_var: float,
        seed: int,
    ) -> list[Block]:
        link, elements = self._cell.link, self._data_elements(slot)
        # With separate streams, all receivers meet the same noise, whatever they send.
        bit_rng, noise_rng = np.random.default_rng([seed, slot]).spawn(2)
        sent, by_layer, ports = [], [], []
        for user, (layers, mcs) in enumerate(zip(precoding.layers, choices, strict=True)):
            rank = layers.stop - layers.start
            codec, qam = self.coding(slot, user, rank, mcs)
            bits = bit_rng.integers(2, size=codec.k, dtype=bool)
            by_layer.append(map_to_layers(qam.map(codec.encode(bits)), rank))
            sent.append((codec, qam, bits))
            ports += self._ports[user][:rank]
        dmrs = self._cell.pdsch.dmrs(slot, ports)
        grid = with_data(dmrs, np.concatenate(by_layer), elements)

        blocks, times = [], link.carrier.times(slot, np.arange(SYMBOLS))
        for channel, own, mcs, (codec, qam, bits) in zip(
            channels, precoding.layers, choices, sent, strict=True
        ):
            h = precoded(channel, times, link.carrier.frequencies, precoding.w, self._bundle)
            y = (h * grid).sum(axis=1)
            y += np.sqrt(noise_var) * gaussian(noise_rng, y.shape)
            x_hat, no_eff = self._equalise(y, h, dmrs, noise_var, elements)
            result = codec.decode(qam.demap(x_hat[own].T.ravel(), no_eff[own].T.ravel()))
            blocks.append(Block(mcs, codec.k, int(np.count_nonzero(result.bits != bits)), bool(result.valid)))
        return blocks

    def _equalise(
        self, y: Array, h: Array, dmrs: Array, noise_var: float, elements: Vector
    ) -> tuple[Array, Array]:
        """Symbol estimates and their noise variances, [layers, elements]."""
        h_hat, err_var = self._estimator(y, noise_var, dmrs) if self._estimator else (h, np.zeros(h.shape))
        x_hat, no_eff = equalise(y[None], h_hat[None], err_var[None], noise_var, elements)
        return x_hat[:, 0], no_eff[:, 0]

    def _dmrs_estimator(self) -> Callable[[Array, float, Array], tuple[Array, Array]] | None:
        """None is the true channel."""
        cell, table = self._cell, self._cell.dmrs
        if not names_a_tracker("dmrs", table, DMRS_ESTIMATORS):
            return None if table.estimator == "ideal" else WienerDmrs(cell.pdsch.dmrs_symbols, self._bundle)
        options = {**table.estimator_options, "tracker": table.estimator}
        return TrackedDmrs(cell.pdsch.dmrs(0, [0]), cell.link.subcarrier_spacing, self._bundle, options)


@lru_cache(maxsize=256)
def _coding(
    size: int, elements: int, rate: float, bits: int, rank: int, rnti: int, decoder: Decoder
) -> tuple[TransportCodec, Qam]:
    """Cached, since Sionna takes longer to build a code than ten slots take."""
    codec = TransportCodec(
        size, elements * rank * bits, rate, bits, layers=rank, n_rnti=rnti, n_id=CELL_ID, decoder=decoder
    )
    return codec, Qam(bits)
