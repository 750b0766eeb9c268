"""Results that an earlier chanest got wrong or computed otherwise, and the stored trials that they affect."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chanest.link.coding.mcs import mcs_entries
from chanest.link.coding.sizes import LONG_CRC, SMALL_BLOCK, segmentation, transport_block_size
from chanest.studies.loading.document import Flat
from chanest.trackers.registry import tracker_names


class Stored(NamedTuple):
    """The trials of one receiver on one set-up in a folder."""

    setup: Flat
    receiver: Flat
    on_sionna_1: bool
    on_sionna_2: bool

    def uplink_over(self, *models: str) -> bool:
        return self.setup["link.kind"] in ("ofdm", "pusch") and self.setup.get("channel.model") in models


class Correction(NamedTuple):
    """A change to results. It affects the trials that were stored before its `revision`."""

    revision: int
    text: str
    affects: Callable[[Stored], bool]


def _may_start_late(stored: Stored) -> bool:
    setup = stored.setup
    if setup.get("link.domain") != "time" or not stored.uplink_over("sparse"):
        return False
    if delays := setup.get("channel.delays"):
        return bool(min(delays) * setup["link.fft_size"] * setup["link.subcarrier_spacing"] >= 7)
    return bool(setup.get("channel.file")) or setup["channel.profile"] == "random"


def _shares_directions(stored: Stored) -> bool:
    has_line_of_sight = stored.uplink_over("tdl") and stored.setup["channel.profile"] in ("D", "E")
    return (has_line_of_sight or stored.uplink_over("cdl")) and stored.setup["link.antennas"] > 1


def _shares_covariances(stored: Stored) -> bool:
    drawn = stored.uplink_over("cdl", "urban") or stored.setup.get("channel.profile") == "random"
    return stored.receiver["name"] == "lmmse" and drawn and stored.setup["link.users"] > 1


def _tracks_irregular_pilots(stored: Stored) -> bool:
    setup = stored.setup
    if setup["link.kind"] != "ofdm" or stored.receiver["name"] not in tracker_names():
        return False
    return bool(setup.get("pilots.file")) or setup.get("pilots.pattern") in ("random", "coherence", "mse")


def _follows_station_angles(stored: Stored) -> bool:
    return stored.uplink_over("cdl", "urban") and stored.setup["channel.speed"] > 0 and stored.on_sionna_1


def _climbs(stored: Stored) -> bool:
    setup = stored.setup
    is_cdl = setup["link.kind"] in ("ofdm", "pusch", "fdd") and setup.get("channel.model") == "cdl"
    return is_cdl and setup["channel.speed"] > 0


def _meets_interference(stored: Stored) -> bool:
    setup = stored.setup
    leaks = setup.get("link.domain") == "time" or np.any(setup.get("link.frequency_offset", 0))
    return bool(leaks) and stored.receiver["name"] in ("perfect", "genie", "lmmse")


def _had_sionnas_block(stored: Stored) -> bool:
    """Whether Sionna's rules give this PUSCH another base graph, or may round its size to even."""
    setup = stored.setup
    if setup["link.kind"] != "pusch":
        return False
    bits, rate = mcs_entries(setup["link.mcs_table"])[setup["link.mcs"]]
    prbs, layers = setup["link.prbs"], setup.get("link.layers", 1)
    elements = 12 * (14 - setup["pilots.length"] * (1 + setup["pilots.additional_position"]))
    coded_bits = elements * prbs * bits * layers
    graph, _, blocks, block_bits = segmentation(
        transport_block_size(elements, prbs, rate, bits, layers), rate
    )
    block_rate = block_bits * blocks / coded_bits
    takes_second = (
        block_bits <= 292 or (block_bits <= SMALL_BLOCK and block_rate <= 0.67) or block_rate <= 0.25
    )
    payload = int(coded_bits * rate) - LONG_CRC
    steps = payload / 2 ** (payload.bit_length() - 6)
    is_tie = coded_bits * rate > SMALL_BLOCK and (steps % 2 == 0.5 or payload + LONG_CRC == SMALL_BLOCK)
    return takes_second != (graph == "bg2") or (is_tie and stored.on_sionna_1)


def _sends_downlink_data(stored: Stored) -> bool:
    return stored.setup["link.kind"] == "nr-downlink" and stored.setup["link.precoder"] != "off"


def _had_ports_in_order(stored: Stored) -> bool:
    setup = stored.setup
    if _sends_downlink_data(stored):
        rank = max(stored.receiver.get("ranks") or setup["feedback.ranks"])
        return bool(rank > 2 and setup["link.users"] * rank > 4)
    return setup["link.kind"] == "pusch" and setup["pilots.length"] == 2 and setup.get("link.layers", 1) > 2


def _divided_the_period(stored: Stored) -> bool:
    setup, receiver = stored.setup, stored.receiver
    if receiver["name"] != "nr-etype2-doppler":
        return False
    period = receiver.get("period") or setup["feedback.period"] or setup["pilots.period"]
    return bool(period != receiver.get("intervals", 4) * setup["pilots.period"])


def _draws_anew(stored: Stored) -> bool:
    is_fdd_cdl = stored.setup["link.kind"] == "fdd" and stored.setup.get("channel.model") == "cdl"
    return is_fdd_cdl or stored.uplink_over("tdl", "cdl", "urban")


def _had_reversed_line_of_sight(stored: Stored) -> bool:
    setup = stored.setup
    is_urban = (
        setup["link.kind"] in ("ofdm", "pusch", "nr-downlink") and setup.get("channel.model") == "urban"
    )
    return is_urban and stored.on_sionna_1 and setup.get("channel.indoor_share", 0) < 1


def _precodes_coherent_antennas(stored: Stored) -> bool:
    setup = stored.setup
    is_coherent = stored.uplink_over("awgn") or (
        stored.uplink_over("tdl") and setup["channel.profile"] in ("D", "E")
    )
    is_precoded = (setup.get("link.user_antennas") or 1) > 1 or setup.get("link.layers", 1) > 1
    return is_coherent and is_precoded and stored.receiver["name"] in ("genie", "lmmse")


def _predicts_path_by_path(stored: Stored) -> bool:
    if stored.setup["link.kind"] != "nr-downlink" or stored.receiver["name"] == "perfect":
        return False
    usual = "sbl" if stored.receiver["name"] == "nr-etype2-doppler" else "hold"
    return (stored.receiver.get("predictor") or stored.setup.get("feedback.predictor") or usual) == "sbl"


CORRECTIONS = {
    "late first path": Correction(
        1,
        "in the time domain, a channel whose first path was 7 or more samples late was scored against a "
        "wrong response",
        _may_start_late,
    ),
    "urban trial order": Correction(
        1,
        "on Sionna 2, an urban trial depended on the trials that were drawn before it",
        lambda stored: stored.uplink_over("urban") and stored.on_sionna_2,
    ),
    "urban version": Correction(
        1,
        "on Sionna 2, the urban channel followed TR 38.901 V19.2, where it now follows "
        "channel.spec_version, which is V16.1 unless you set it",
        lambda stored: stored.uplink_over("urban") and stored.on_sionna_2,
    ),
    "user directions": Correction(
        1,
        "on CDL, TDL-D and TDL-E, all users reached the array from one direction",
        _shares_directions,
    ),
    "lmmse covariances": Correction(
        1,
        "lmmse was given the mean of all users' covariances, and not each user's own",
        _shares_covariances,
    ),
    "recorded arrays": Correction(
        1,
        "the antennas of a link played independent stretches of a recording, even if that had an array",
        lambda stored: (
            stored.uplink_over("recorded")
            and stored.setup["link.antennas"] > 1
            and bool(stored.setup.get("channel.file"))
        ),
    ),
    "partial aliases": Correction(
        1,
        "with some irregular pilots, a tracker's search stopped short of the cyclic prefix, and it took the "
        "latest paths for early ones",
        _tracks_irregular_pilots,
    ),
    "doppler-sbl engine": Correction(
        1,
        "doppler-sbl used another method, which failed on staggered pilots and on signals that arrive early, "
        "and differs a little elsewhere",
        lambda stored: "doppler-sbl" in (stored.receiver["name"], stored.receiver.get("tracker")),
    ),
    "uplink Doppler": Correction(
        2,
        "on Sionna 1.2, a CDL or urban uplink took its Doppler shifts from the base station's angles, which "
        "made it too easy to track and to predict",
        _follows_station_angles,
    ),
    "level motion": Correction(
        2,
        "a user of a CDL channel also climbed and fell, so the channel faded too slowly for its speed",
        _climbs,
    ),
    "told interference": Correction(
        2,
        "the demappers of perfect, genie and lmmse were not told of the interference between subcarriers, so "
        "their error rates, and the gaps to perfect, were wrong at a high SNR",
        _meets_interference,
    ),
    "PUSCH block": Correction(
        2,
        "the PUSCH's transport block had Sionna's size or LDPC base graph, and not the standard's",
        _had_sionnas_block,
    ),
    "PDSCH block": Correction(
        2,
        "the PDSCH's transport blocks shrank in slots with a CSI-RS, and some had another size or base graph "
        "than the standard's",
        _sends_downlink_data,
    ),
    "DMRS ports": Correction(
        2,
        "users of three or four layers took the ports of a double-symbol DMRS in order, and not the "
        "standard's sets",
        _had_ports_in_order,
    ),
    "Doppler intervals": Correction(
        2,
        "the Doppler codebook's intervals divided the report's period, where each lasts one CSI-RS period",
        _divided_the_period,
    ),
    "channel draws": Correction(
        3,
        "a seed drew another channel from the same model, so those trials cannot be repeated, and a receiver "
        "that is added now is not paired with them",
        _draws_anew,
    ),
    "urban line of sight": Correction(
        3,
        "on Sionna 1.2, an urban line of sight reached its user from the side opposite the base station",
        _had_reversed_line_of_sight,
    ),
    "precoded power": Correction(
        3,
        "genie and lmmse were told a layer's power as if a line of sight faded independently at a "
        "user's antennas",
        _precodes_coherent_antennas,
    ),
    "predictor memory": Correction(
        3, "the predictor sbl had one memory, where it now learns how fast to forget", _predicts_path_by_path
    ),
}
REVISION = max(correction.revision for correction in CORRECTIONS.values())


def corrections_since(revision: int, stored: list[Stored]) -> list[str]:
    """The names of the corrections that affect any of these trials."""
    return [
        name
        for name, correction in CORRECTIONS.items()
        if correction.revision > revision and any(map(correction.affects, stored))
    ]


def explain(name: str) -> str:
    """The warning for a folder that holds trials from before a correction."""
    what = CORRECTIONS[name].text if name in CORRECTIONS else "a later chanest describes it"
    return (
        f'This folder holds trials from before the correction "{name}": {what}. '
        "Stored trials are never run again, so run the study in a new folder before you rely on it."
    )
