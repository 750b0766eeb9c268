"""The 5G NR uplink, with Sionna's PUSCH configuration and DMRS."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chanest import backend
from chanest.arrays import Array
from chanest.link.base import Ratio
from chanest.link.coding.modem import block_errors
from chanest.link.coding.qam import Qam
from chanest.link.coding.transport import TransportCodec
from chanest.link.ofdm.grid_link import GridLink
from chanest.link.ofdm.tables import Channel
from chanest.link.pusch.tables import Dmrs, PuschSettings


class PuschLink(GridLink):
    """Each user sends one transport block in a slot, which is what `bler` counts.

    The steps are those of Sionna's `PUSCHTransmitter` and `PUSCHReceiver`, whose demapper is max-log.
    """

    def __init__(self, link: PuschSettings, channel: Channel, dmrs: Dmrs) -> None:
        configs = [_config(link, dmrs, user) for user in range(link.users)]
        shared = backend.phy().nr.check_pusch_configs(configs)
        grid = backend.phy().ofdm.ResourceGrid(
            shared["num_ofdm_symbols"],
            shared["num_subcarriers"],
            shared["subcarrier_spacing"],
            num_tx=link.users,
            cyclic_prefix_length=shared["cyclic_prefix_length"],
            pilot_pattern=backend.phy().nr.PUSCHPilotPattern(configs),
        )
        super().__init__(link, channel, grid, cover=(dmrs.length, 2))
        self.qam = Qam(int(shared["num_bits_per_symbol"]))
        self.codec = TransportCodec(
            int(shared["num_coded_bits"]),
            float(shared["target_coderate"]),
            self.qam.bits_per_symbol,
            size=int(shared["tb_size"]),
            n_rnti=shared["n_rnti"],
            n_id=shared["n_id"],
            decoder=link.decoder,
        )

    @property
    def bits_per_slot(self) -> float:
        return self.codec.k

    def modulate(self, rng: np.random.Generator) -> tuple[Array, Array]:
        bits = rng.integers(2, size=(self.settings.slots, self.settings.users, self.codec.k)) > 0
        return bits[self.settings.warmup :], self.qam.map(self.codec.encode(bits))

    def detect(self, sent: Sequence[Array], x_hat: Array, no_eff: Array) -> list[dict[str, Ratio]]:
        llr = self.qam.demap(x_hat, no_eff, max_log=True).swapaxes(1, 2)
        return list(map(block_errors, self.codec.decode(llr).bits, sent))


def _config(link: PuschSettings, dmrs: Dmrs, user: int) -> Any:
    config = backend.phy().nr.PUSCHConfig()
    config.carrier.subcarrier_spacing = int(link.subcarrier_spacing / 1e3)
    config.carrier.n_size_grid = link.prbs
    config.n_rnti = user + 1
    config.tb.mcs_table, config.tb.mcs_index = link.mcs_table, link.mcs
    config.dmrs.config_type, config.dmrs.length = dmrs.config_type, dmrs.length
    config.dmrs.additional_position = dmrs.additional_position
    config.dmrs.num_cdm_groups_without_data = dmrs.cdm_groups
    config.dmrs.dmrs_port_set = [user]
    return config
