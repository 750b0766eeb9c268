"""What follows from a study's tables: the reference signals, and which slots measure, report and count."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array
from chanest.channels.base import Channel
from chanest.errors import InputError
from chanest.link.nr.csi_rs import CsiRs
from chanest.link.nr.pdsch import Pdsch
from chanest.link.nr.tables import CsiRsSettings, DmrsSettings, NrFeedback, NrSettings

# Of the CSI or the precoders of one trial. A few arrays of this size are alive at once.
MAX_SAMPLES = 2**26


@dataclass(frozen=True)
class Cell:
    """The tables of one set-up. Building it checks that they fit together."""

    link: NrSettings
    pilots: CsiRsSettings
    dmrs: DmrsSettings
    feedback: NrFeedback

    def __post_init__(self) -> None:
        link, rank, most = self.link, max(self.feedback.ranks), 4 * self.dmrs.cdm_groups
        if rank > link.user_antennas:
            raise InputError(f"feedback.ranks has {rank}, but link.user_antennas is {link.user_antennas}.")
        if link.has_data and link.users * rank > min(most, link.num_ports):
            raise InputError(
                f"{link.users} users at rank {rank} need {link.users * rank} layers, but there are {most} "
                f"DMRS ports and {link.num_ports} antenna ports. Lower link.users or feedback.ranks."
            )
        if self.scored.start < self.feedback.delay:
            raise InputError(
                f"link.warmup must be at least feedback.delay, {self.feedback.delay}, since no report acts "
                f"before that; got {link.warmup}."
            )
        self.report_period(self.feedback)
        of_csi = len(self.occasions), link.prbs * link.user_antennas
        of_precoders = len(self.scored), link.subbands * rank
        for shape in (of_csi, of_precoders):
            checks.size(
                "A trial's users, ports, slots and band", (link.users, link.num_ports, *shape), MAX_SAMPLES
            )
        _ = self.csi_rs

    @cached_property
    def pdsch(self) -> Pdsch:
        layers = self.link.users * max(self.feedback.ranks) if self.link.has_data else 1
        length = 1 if layers <= 2 * self.dmrs.cdm_groups else 2
        return Pdsch(self.link.carrier, length, self.dmrs.additional_position, self.dmrs.cdm_groups)

    @cached_property
    def csi_rs(self) -> CsiRs:
        taken = self.pdsch.dmrs_symbols.ravel().tolist()
        return CsiRs(self.link.carrier, self.link.num_ports, self.pilots.row, self.pilots.density, taken)

    @property
    def scored(self) -> range:
        """The slots that count. Its `stop` is the length of a trial."""
        warmup = self.feedback.delay if self.link.warmup is None else self.link.warmup
        return range(warmup, warmup + self.link.slots, self.link.stride)

    @property
    def occasions(self) -> range:
        """The slots with a CSI-RS early enough for a report on it to act."""
        return range(0, self.scored.stop - self.feedback.delay, self.pilots.period)

    @property
    def has_full_reports(self) -> bool:
        """Without data and at a fixed rank, nobody needs Part 1, and a report is the precoder alone."""
        return self.link.has_data or len(set(self.feedback.ranks)) > 1

    def report_period(self, feedback: NrFeedback) -> int:
        """In slots, for the study's table or a receiver's version of it."""
        period = feedback.period or self.pilots.period
        if period % self.pilots.period:
            raise InputError(
                f"Reports need a period that is a multiple of pilots.period, {self.pilots.period}; "
                f"got {period}."
            )
        return period

    def true_csi(self, channel: Channel, slots: ArrayLike) -> Array:
        """[slots, resource blocks, antennas, ports], at the place that the CSI-RS has in its own slots."""
        carrier = self.link.carrier
        times = carrier.times(np.asarray(slots), self.csi_rs.symbols.mean())
        return channel.response(times, carrier.block_frequencies)
