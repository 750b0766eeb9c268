"""One user's reports through a trial, and what the base station knows of that user in each slot."""

import time
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array
from chanest.feedback import CQI_TABLES, Csi, CsiReporting, Scheme, eigenvectors, layer_sinr, select_cqi
from chanest.feedback.bits import check_bits
from chanest.feedback.reporting import CsiStation, CsiUser
from chanest.link.nr.cell import Cell
from chanest.link.nr.forecast import forecast
from chanest.link.nr.lineup import Receiver
from chanest.link.nr.measurement import User


class Known(NamedTuple):
    """What the base station has of a user in one slot: a precoder [subbands, ports, rank], and the CQI."""

    precoder: Array
    cqi: int


class Exchange(NamedTuple):
    """The outcome of a user's reports.

    Attributes:
        known: By slot. Slots with the same knowledge hold the same object.
        bits: The length of each report that was due to act after the warm-up, lost or not.
        seconds: That the predictor and the two ends of the scheme took.
    """

    known: dict[int, Known]
    bits: list[int]
    seconds: float


def exchange(
    cell: Cell, receiver: Receiver, user: User, csi: Array, noise_var: float, slots: range
) -> Exchange:
    """Send a report on every so many of the user's estimates `csi`, and note its effect on `slots`.

    A report on the CSI-RS of slot s acts from slot s + delay, until the next one that arrives. Its last
    interval lasts until then.
    """
    reported = forecast(cell, receiver, user, csi, noise_var)
    reporting, period, began = receiver.reporting, receiver.period, time.perf_counter()
    sender, station = _ends(cell, reporting)
    loss_period, known, lengths = cell.report_period(cell.feedback), {}, []
    by_interval: list[Known] = []
    for sent, h in zip(range(0, cell.occasions.stop, period), reported.channels, strict=True):
        bits = sender.report(h if len(h) > 1 else h[0], noise_var)
        arrives = bool(user.arrives[sent // loss_period])
        latest = station.receive(bits if arrives else None)
        if receiver.acknowledged:
            sender.acknowledge(arrives)

        start = sent + cell.feedback.delay
        if start + period > cell.scored.start:
            lengths.append(len(bits))
        # In place of a lost report, the one before it goes on, if it reaches beyond its own period.
        if arrives or receiver.window <= period or not by_interval:
            later = [station.precoder(interval) for interval in range(1, reporting.intervals)]
            by_interval, since = [Known(w, latest.cqi) for w in (latest.precoder, *later)], start
        for slot in range(start, start + period):
            if slot in slots:
                interval = (2 * (slot - since) + 1) * reporting.intervals // (2 * receiver.window)
                known[slot] = by_interval[min(interval, reporting.intervals - 1)]
    return Exchange(known, lengths, time.perf_counter() - began + reported.seconds)


def perfect_knowledge(cell: Cell, user: User, noise_var: float, slots: range) -> dict[int, Known]:
    """The true eigenvectors of each slot, at the rank and with the CQI that a user would choose for them."""
    link, ranks = cell.link, sorted(cell.feedback.ranks)
    if not cell.has_full_reports:
        return {
            slot: Known(v / np.sqrt(ranks[0]), 0) for slot, v in zip(slots, user.eigenvectors, strict=True)
        }
    known, table = {}, CQI_TABLES[link.mcs_table]
    for slot in slots:
        h = cell.true_csi(user.channel, [slot])[0]
        scored = slot in cell.scored
        v = (
            user.eigenvectors[cell.scored.index(slot)]
            if scored
            else eigenvectors(h, link.subbands, ranks[-1])
        )
        precoders = [v[..., :rank] / np.sqrt(rank) for rank in ranks]
        choices = [Known(w, select_cqi(layer_sinr(h, w, noise_var), link.mcs_table)) for w in precoders]
        known[slot] = max(choices, key=lambda one: one.precoder.shape[-1] * table[one.cqi].efficiency)
    return known


def _ends(cell: Cell, reporting: CsiReporting) -> tuple["CsiUser | _BareUser", "CsiStation | _BareStation"]:
    if cell.has_full_reports:
        return reporting.user(), reporting.station()
    (scheme,) = reporting.schemes.values()
    return _BareUser(scheme), _BareStation(scheme)


class _BareUser:
    """A scheme's user, called as that of a full report is."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._user = scheme, scheme.user()
        self.acknowledge = self._user.acknowledge

    def report(self, h: Array, noise_var: float) -> Array:
        return check_bits(self._user.report(self._scheme.check_channel(h)))


class _BareStation:
    """A scheme's station, called as that of a full report is."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._station = scheme, scheme.station()

    def receive(self, bits: Array | None) -> Csi:
        precoder = self._scheme.check_precoder(self._station.receive(bits))
        return Csi(precoder, self._scheme.rank, 0, np.zeros(len(precoder), int))

    def precoder(self, interval: int) -> Array:
        return self._scheme.check_precoder(self._station.precoder(interval))
