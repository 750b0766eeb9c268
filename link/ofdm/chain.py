"""The OFDM link: from bits to bits on a Sionna resource grid."""

from collections.abc import Sequence

import numpy as np

from chanest import backend
from chanest.arrays import Array
from chanest.link.base import Ratio
from chanest.link.coding.modem import Frame, Modem, frame_errors
from chanest.link.ofdm.grid_link import GridLink
from chanest.link.ofdm.iterative import Detected, Framing
from chanest.link.ofdm.pilots import PilotSettings
from chanest.link.ofdm.tables import OfdmSettings, UplinkModel


class OfdmLink(GridLink):
    """Encoder, mapper, resource grid, channel, estimator, LMMSE equaliser, demapper and decoder."""

    def __init__(self, link: OfdmSettings, channel: UplinkModel, pilots: PilotSettings) -> None:
        used = link.used_subcarriers
        pattern = pilots.build(
            link.fft_size,
            used,
            link.symbols,
            link.users,
            num_taps=link.cyclic_prefix or None,
            subcarrier_spacing=link.subcarrier_spacing,
        )
        grid = backend.phy().ofdm.ResourceGrid(
            link.symbols,
            link.fft_size,
            link.subcarrier_spacing,
            num_tx=link.users,
            cyclic_prefix_length=link.cyclic_prefix,
            num_guard_carriers=link.guards,
            dc_null=link.dc_null,
            pilot_pattern=pattern.to_sionna(link.symbols, len(used)),
        )
        super().__init__(link, channel, grid, in_time=link.domain == "time")
        self._coded, self._scored = link.code != "none", link.slots - link.warmup
        self._modem = Modem(link, self._scored * len(self.data_elements))

    @property
    def bits_per_slot(self) -> float:
        return self._modem.information_bits / self._scored

    @property
    def is_coded(self) -> bool:
        return self._coded

    def modulate(self, rng: np.random.Generator) -> tuple[Frame, Array]:
        frame = self._modem.transmit(rng, self.settings.users)
        scored = frame.symbols.reshape(self.settings.users, self._scored, -1).swapaxes(0, 1)
        if not self.settings.warmup:
            return frame, scored
        warmup = rng.choice(scored.ravel(), (self.settings.warmup, *scored.shape[1:]))
        return frame, np.concatenate([warmup, scored])

    def detect(self, sent: Sequence[Frame], x_hat: Array, no_eff: Array) -> list[dict[str, Ratio]]:
        streams = (*x_hat.shape[:2], -1)
        return self._modem.score_many(sent, x_hat.reshape(streams), no_eff.reshape(streams))

    def framing(self) -> Framing:
        modem, link = self._modem, self.settings
        per_slot = len(self.data_elements) * modem.qam.bits_per_symbol
        slot, bit = np.divmod(modem.positions[:, None], per_slot)
        stream = (link.warmup + slot) * link.users + np.arange(link.users)[:, None]
        return Framing(modem.code, modem.qam, False, stream * per_slot + bit)

    def count(self, sent: Frame, detected: Detected) -> dict[str, Ratio]:
        coded = detected.llr[self.settings.warmup :].swapaxes(0, 1).reshape(sent.coded.shape) > 0
        return frame_errors(sent, coded, detected.bits.swapaxes(0, 1))
