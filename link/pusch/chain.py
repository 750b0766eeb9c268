"""The 5G NR uplink, with Sionna's PUSCH configuration and DMRS."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from chanest import backend
from chanest.arrays import Array
from chanest.errors import ChanestWarning
from chanest.link.base import Ratio
from chanest.link.coding.modem import block_errors
from chanest.link.coding.qam import Qam
from chanest.link.coding.sizes import transport_block_size
from chanest.link.coding.transport import MAX_RATE, TransportCodec
from chanest.link.dmrs import dmrs_ports
from chanest.link.ofdm.grid_link import GridLink
from chanest.link.ofdm.iterative import Detected, Framing
from chanest.link.ofdm.tables import UplinkModel
from chanest.link.pusch.tables import Dmrs, PuschSettings
from chanest.receivers.ofdm.layout import pilot_grid


class PuschLink(GridLink):
    """Each user sends one transport block in a slot, which is what `bler` counts.

    The steps are those of Sionna's `PUSCHTransmitter` and `PUSCHReceiver`, whose demapper is max-log.
    The size and the base graph of a block are the standard's, from which Sionna's can differ.
    """

    def __init__(self, link: PuschSettings, channel: UplinkModel, dmrs: Dmrs) -> None:
        configs = [_config(link, dmrs, user) for user in range(link.users)]
        shared = backend.phy().nr.check_pusch_configs(configs)
        grid = backend.phy().ofdm.ResourceGrid(
            shared["num_ofdm_symbols"],
            shared["num_subcarriers"],
            shared["subcarrier_spacing"],
            num_tx=link.users,
            num_streams_per_tx=link.layers,
            cyclic_prefix_length=shared["cyclic_prefix_length"],
            pilot_pattern=backend.phy().nr.PUSCHPilotPattern(configs),
        )
        precoder = configs[0].precoding_matrix if link.antennas_per_user > 1 else None
        super().__init__(link, channel, grid, cover=(dmrs.length, 2), precoder=precoder)
        in_frame = min(link.slots, configs[0].carrier.num_slots_per_frame)
        pilots = [self.layout.pilots, *(_dmrs(configs, slot) for slot in range(1, in_frame))]
        self.slot_pilots = np.reshape(pilots, (in_frame, *self.layout.stream_pilots.shape))
        self.qam = Qam(int(shared["num_bits_per_symbol"]))
        self._link, self._rate = link, float(shared["target_coderate"])
        elements, bits = len(self.data_elements), self.qam.bits_per_symbol
        self.codec = TransportCodec(
            transport_block_size(elements // link.prbs, link.prbs, self._rate, bits, link.layers),
            elements * bits * link.layers,
            self._rate,
            bits,
            layers=link.layers,
            n_rnti=shared["n_rnti"],
            n_id=shared["n_id"],
            decoder=link.decoder,
        )
        for text in _cautions(link, dmrs, self.codec):
            warnings.warn(text, ChanestWarning, stacklevel=2)

    def notes(self) -> list[str]:
        """Each names the settings that it rests on, since a sweep's report lists those of all points."""
        link, codec, bits = self._link, self.codec, self.qam.bits_per_symbol
        elements = self.layout.pilots[0, 0].size
        pilots = elements - len(self.data_elements)
        dmrs = _count(pilots // (12 * link.prbs), "DMRS symbol")
        allocation = f"{_count(link.prbs, 'resource block')}, {_count(link.layers, 'layer')} and {dmrs}"
        return [
            *super().notes(),
            f"MCS {link.mcs} of table {link.mcs_table} is {'QPSK' if bits == 2 else f'{2**bits}-QAM'} at a "
            f"code rate of {1024 * self._rate:g}/1024 = {self._rate:.3f}. With {allocation}, a user's "
            f"transport block has {codec.k:,} bits, in {_count(codec.segments.blocks, 'code block')} of LDPC "
            f"base graph {codec.segments.graph[-1]}. It is sent as {codec.n:,} coded bits, an effective rate "
            f"of {codec.effective_rate:.3f} with the CRCs.",
            f"With {dmrs}, the overhead of the pilots is {pilots / elements:.1%} of the resource elements.",
        ]

    @property
    def bits_per_slot(self) -> float:
        return self.codec.k

    def modulate(self, rng: np.random.Generator) -> tuple[Array, Array]:
        bits = rng.integers(2, size=(self.settings.slots, self.settings.users, self.codec.k)) > 0
        return bits[self.settings.warmup :], self._to_layers(self.qam.map(self.codec.encode(bits)))

    def detect(self, sent: Sequence[Array], x_hat: Array, no_eff: Array) -> list[dict[str, Ratio]]:
        llr = self.qam.demap(
            *(self._from_layers(part.swapaxes(1, 2)) for part in (x_hat, no_eff)), max_log=True
        )
        return list(map(block_errors, self.codec.decode(llr).bits, sent))

    def framing(self) -> Framing:
        link, bits = self.settings, self.qam.bits_per_symbol
        symbols = np.arange(link.slots * link.users * self.codec.n // bits)
        in_blocks = self._from_layers(symbols.reshape(link.slots, link.users * self._link.layers, -1))
        positions = bits * in_blocks[..., None] + np.arange(bits)
        return Framing(self.codec, self.qam, True, positions.reshape(link.slots, link.users, -1))

    def count(self, sent: Array, detected: Detected) -> dict[str, Ratio]:
        return block_errors(detected.bits[self.settings.warmup :], sent)

    def _to_layers(self, symbols: Array) -> Array:
        """From [slots, users, symbols] to [slots, streams, data elements]. The layers take turns."""
        by_layer = symbols.reshape(*symbols.shape[:2], -1, self._link.layers).swapaxes(2, 3)
        return by_layer.reshape(len(symbols), -1, by_layer.shape[-1])

    def _from_layers(self, values: Array) -> Array:
        """From [..., streams, data elements] back to [..., users, symbols]."""
        by_user = values.reshape(*values.shape[:-2], -1, self._link.layers, values.shape[-1]).swapaxes(-1, -2)
        return by_user.reshape(*by_user.shape[:-2], -1)


def _cautions(link: PuschSettings, dmrs: Dmrs, codec: TransportCodec) -> Iterator[str]:
    if link.layers > 2 and dmrs.length == 2 and link.users > dmrs.cdm_groups:
        yield (
            f"On a double-symbol DMRS, TS 38.212 has ports for {dmrs.cdm_groups} users of {link.layers} "
            f"layers, not {link.users}. The last user takes the ports that the others leave."
        )
    if codec.effective_rate > MAX_RATE:
        yield (
            f"The transport block has an effective code rate of {codec.effective_rate:.3f}, and above "
            f"{MAX_RATE} it may fail at any SNR. Lower link.mcs, or raise link.prbs."
        )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _dmrs(configs: list[Any], slot: int) -> Array:
    """The pilots of a slot in the frame, [users, layers, symbols, K]."""
    for config in configs:
        config.carrier.slot_number = slot
    pattern = backend.phy().nr.PUSCHPilotPattern(configs)
    return pilot_grid(backend.to_numpy(pattern.mask), backend.to_numpy(pattern.pilots))


def _config(link: PuschSettings, dmrs: Dmrs, user: int) -> Any:
    config = backend.phy().nr.PUSCHConfig()
    config.carrier.subcarrier_spacing = int(link.subcarrier_spacing / 1e3)
    config.carrier.n_size_grid = link.prbs
    config.n_rnti = user + 1
    config.tb.mcs_table, config.tb.mcs_index = link.mcs_table, link.mcs
    config.dmrs.config_type, config.dmrs.length = dmrs.config_type, dmrs.length
    config.dmrs.additional_position = dmrs.additional_position
    config.dmrs.num_cdm_groups_without_data = dmrs.cdm_groups
    config.dmrs.dmrs_port_set = dmrs_ports(
        link.users, link.layers, dmrs.config_type, dmrs.length, dmrs.cdm_groups
    )[user]
    if link.antennas_per_user > 1:
        config.precoding, config.tpmi = "codebook", link.tpmi
        config.num_antenna_ports, config.num_layers = link.antennas_per_user, link.layers
    return config
