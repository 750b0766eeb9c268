"""The base station's choices from the reports: the precoders of all users, and each user's MCS."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Vector, abs2, adjoint
from chanest.feedback import CQI_TABLES, subband_index
from chanest.feedback.cqi import CqiEntry, information_curve
from chanest.link.coding.mcs import mcs_entries
from chanest.link.coding.transport import TOP_RATE
from chanest.link.fdd.downlink import precoding_matrices
from chanest.link.nr.reports import Known
from chanest.link.nr.tables import NrSettings
from chanest.metrics import to_db

# CQI 0 means out of range. It is taken to lie so far below CQI 1.
OUT_OF_RANGE_DB = 3.0


class Precoding(NamedTuple):
    """One slot's precoders.

    Attributes:
        w: [bundles, ports, layers], with unit power on each bundle.
        layers: Each user's.
        sinr_db: What the base station expects of each user, on the scale of `threshold_db`.
    """

    w: Array
    layers: list[slice]
    sinr_db: list[float]


def precode(link: NrSettings, users: Sequence[Known]) -> Precoding:
    """Each layer gets an equal share of the power.

    With several users, the base station takes a layer's channel to be its reported precoder, at the gain
    that the CQI implies.
    """
    firsts = np.arange(0, link.prbs, link.bundle_size)
    reported = [user.precoder[subband_index(link.prbs, len(user.precoder))[firsts]] for user in users]
    ends = np.cumsum([w.shape[-1] for w in reported]).tolist()
    layers = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    alone_db = [float(cqi_thresholds_db(link.mcs_table)[user.cqi]) for user in users]
    if len(users) == 1:
        return Precoding(reported[0], layers, alone_db)

    # A column has the power 1 / rank, and so had the layer whose SINR the CQI gives.
    rows = [adjoint(w) * w.shape[-1] * 10 ** (db / 20) for w, db in zip(reported, alone_db, strict=True)]
    channels = np.concatenate(rows, axis=1)
    w = precoding_matrices(channels, link.precoder, loading=ends[-1])
    powers, expected = abs2(channels @ w), []
    for own in layers:
        others = powers[:, own].sum(axis=-1) - powers[:, own, own].sum(axis=-1)
        sinr = np.diagonal(powers[:, own, own], axis1=1, axis2=2) / (1 + others)
        expected.append(float(to_db(np.expm1(np.log1p(sinr).mean()) + TINY)))
    return Precoding(w, layers, expected)


class OuterLoop:
    """Chooses one user's MCS, with an offset to the SINR that steers the BLER to its target.

    A slot's `load` is the resource elements that the size of a block counts, over those that carry it. A
    CSI-RS raises it, and with it the code rate that each MCS really has.
    """

    def __init__(self, link: NrSettings) -> None:
        self._link, self._offset_db = link, 0.0

    def choose(self, sinr_db: float, load: float = 1.0) -> int:
        """The highest MCS that this SINR supports, or the lowest of all."""
        if self._link.mcs is not None:
            return self._link.mcs
        return self._highest(sinr_db + self._offset_db, load)

    def learn(self, mcs: int, decoded: bool, load: float = 1.0) -> None:
        """At either end of the table the offset stays, since moving it on would change no choice."""
        step, target = self._link.outer_loop_step_db, self._link.target_bler
        if decoded and mcs < self._highest(np.inf, load):
            self._offset_db += step * target / (1 - target)
        elif not decoded and mcs > 0:
            self._offset_db -= step

    def _highest(self, sinr_db: float, load: float) -> int:
        thresholds_db = mcs_thresholds_db(self._link.mcs_table, load)
        return max((mcs for mcs, needed_db in thresholds_db.items() if needed_db <= sinr_db), default=0)


def threshold_db(entry: CqiEntry) -> float:
    """The SINR at which a modulation's mutual information equals the efficiency of this entry."""
    snr_db, information = information_curve(entry.bits_per_symbol)
    return float(np.interp(entry.efficiency, information, snr_db))


@cache
def mcs_thresholds_db(table: int, load: float) -> dict[int, float]:
    """By MCS, for those whose rate at this load can be decoded."""
    loaded = [CqiEntry(bits, rate * load) for bits, rate in mcs_entries(table)]
    return {mcs: threshold_db(entry) for mcs, entry in enumerate(loaded) if entry.code_rate <= TOP_RATE}


@cache
def cqi_thresholds_db(table: int) -> Vector:
    thresholds = [threshold_db(entry) for entry in CQI_TABLES[table][1:]]
    return np.array([thresholds[0] - OUT_OF_RANGE_DB, *thresholds])
