"""Full CSI reports: the rank and the CQI in Part 1, and any scheme's precoder in Part 2.

The fields and their order are those of TS 38.212, Tables 6.3.2.1.2-3 and -8.
"""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array
from chanest.errors import InputError
from chanest.feedback.base import MAX_RANK, Scheme, Station
from chanest.feedback.bits import Reader, check_bits, pack, width
from chanest.feedback.cqi import CQI_TABLES, MARGIN_DB, layer_sinr, select_cqi
from chanest.feedback.registry import make_scheme
from chanest.feedback.subbands import subband_index

CQI_BITS, OFFSET_BITS = 4, 2
# TS 38.214, Table 5.2.2.1-1: a subband's CQI less the wideband one. The two ends also stand for all beyond.
CQI_OFFSETS = (0, 1, 2, -1)


class Csi(NamedTuple):
    """What the station knows after a report.

    Attributes:
        precoder: [subbands, ports, rank].
        rank: The number of layers that the user chose.
        cqi: The wideband CQI, which is an index into the CQI table.
        subband_cqi: [subbands]. It repeats the wideband CQI unless subband CQIs are reported.

    >>> import numpy as np
    >>> from chanest.feedback import CsiReporting
    >>> reporting = CsiReporting("nr-type1", ports=(2, 1), subbands=1)
    >>> csi = reporting.station().receive(reporting.user().report(np.ones((24, 1, 4)), noise_var=1e-3))
    >>> csi.rank, csi.cqi
    (1, 15)
    """

    precoder: Array
    rank: int
    cqi: int
    subband_cqi: Array


class CsiReporting:
    """A scheme at several ranks, of which the user chooses one for each report and adds its CQI.

    Args:
        scheme: What `make_scheme` takes.
        ranks: The ranks that the user may report.
        cqi_table: 1 ends at 64-QAM, and 2 at 256-QAM.
        subband_cqi: Add two bits for each subband to the wideband CQI.
        margin_db: See `select_cqi`.
        options: For `make_scheme`, without `rank`.

    Attributes:
        schemes: The scheme for each rank.
        part1_bits: The fixed length of Part 1, with which every report begins.

    >>> from chanest.feedback import CsiReporting
    >>> CsiReporting("nr-etype2", ports=(8, 2), subbands=13, ranks=(1, 2), subband_cqi=True).part1_bits
    34
    """

    def __init__(
        self,
        scheme: str | type[Scheme],
        *,
        ranks: Iterable[int] = (1,),
        cqi_table: int = 1,
        subband_cqi: bool = False,
        margin_db: float = MARGIN_DB,
        **options: Any,
    ) -> None:
        if "rank" in options or not isinstance(ranks, Iterable):
            raise InputError("A full report takes the list of ranks to choose from, such as ranks=[1, 2].")
        self.ranks = sorted({checks.integer("Each of ranks", rank, 1, MAX_RANK) for rank in ranks})
        if not self.ranks:
            raise InputError("ranks is empty; it needs at least one rank.")
        self.cqi_table = checks.integer("cqi_table", cqi_table, 1, len(CQI_TABLES))
        self.margin_db = checks.number("margin_db", margin_db)
        self.schemes = {rank: make_scheme(scheme, rank=rank, **options) for rank in self.ranks}

        lowest = self.schemes[self.ranks[0]]
        self.subbands, self.intervals = lowest.subbands, lowest.intervals
        self.cqi_subband = np.arange(lowest.subbands) // lowest.subbands_per_cqi  # of each precoder
        self.cqi_subbands = int(self.cqi_subband[-1]) + 1 if checks.flag("subband_cqi", subband_cqi) else 0
        _, self.size_bits = lowest.size_field(None, self.ranks[-1])
        self.part1_bits = width(len(self.ranks)) + CQI_BITS + OFFSET_BITS * self.cqi_subbands + self.size_bits

    def user(self) -> "CsiUser":
        """A new user, which has sent nothing."""
        return CsiUser(self)

    def station(self) -> "CsiStation":
        """A new station, which has received nothing."""
        return CsiStation(self)


class _Candidate(NamedTuple):
    """A report at one rank, and what would come of it."""

    rank: int
    bits: Array
    station: Station
    sinr: Array
    cqi: int


class CsiUser:
    """Reports the rank whose CQI promises the most bits. Of equals, it takes the lowest.

    It runs a copy of the station for each rank, so the CQI is that of the precoder which the bits will give.
    To a scheme with memory, a report at a rank that was not chosen is a lost one, at both ends.
    """

    def __init__(self, reporting: CsiReporting) -> None:
        self._reporting = reporting
        self._users = {rank: scheme.user() for rank, scheme in reporting.schemes.items()}
        self._stations = {rank: scheme.station() for rank, scheme in reporting.schemes.items()}
        self._unacknowledged: _Candidate | None = None

    def report(self, h: ArrayLike, noise_var: float) -> Array:
        """Part 1 and then Part 2, as one array of 0 and 1. Ranks above the receive antennas are left out.

        Args:
            h: As the scheme takes it. With several intervals, the rank and the CQI are those of the first.
            noise_var: Of noise and interference on each receive antenna, for data of unit total power.
        """
        reporting = self._reporting
        channel = reporting.schemes[reporting.ranks[0]].check_channel(h)
        noise_var = checks.number("noise_var", noise_var, 0)
        if self._unacknowledged:
            self._stations[self._unacknowledged.rank] = self._unacknowledged.station

        candidates = [
            self._try(rank, channel, noise_var) for rank in reporting.ranks if rank <= channel.shape[-2]
        ]
        table = CQI_TABLES[reporting.cqi_table]
        best = max(candidates, key=lambda candidate: candidate.rank * table[candidate.cqi].efficiency)
        for candidate in candidates:
            if candidate is not best:
                self._users[candidate.rank].acknowledge(False)
                self._stations[candidate.rank].receive(None)
        self._unacknowledged = best
        return np.concatenate([self._part1(best), best.bits])

    def acknowledge(self, received: bool) -> None:
        """Learn whether the latest report arrived. Without this call, the user assumes that it did."""
        received, sent = checks.flag("received", received), self._unacknowledged
        if sent is None:
            raise InputError("There is no report to acknowledge; call acknowledge once after each report.")
        self._users[sent.rank].acknowledge(received)
        if received:
            self._stations[sent.rank] = sent.station
        else:
            self._stations[sent.rank].receive(None)
        self._unacknowledged = None

    def _try(self, rank: int, h: Array, noise_var: float) -> _Candidate:
        scheme = self._reporting.schemes[rank]
        bits = check_bits(self._users[rank].report_in_noise(h, noise_var))
        # The copy shares the scheme, which may hold a large model.
        station = deepcopy(self._stations[rank], {id(scheme): scheme})
        precoder = scheme.check_precoder(station.receive(bits))
        sinr = layer_sinr(h[0] if scheme.intervals > 1 else h, precoder, noise_var)
        return _Candidate(rank, bits, station, sinr, self._cqi(sinr))

    def _cqi(self, sinr: Array) -> int:
        return select_cqi(sinr, self._reporting.cqi_table, self._reporting.margin_db)

    def _part1(self, chosen: _Candidate) -> Array:
        reporting = self._reporting
        fields = [(reporting.ranks.index(chosen.rank), width(len(reporting.ranks))), (chosen.cqi, CQI_BITS)]
        of_block = reporting.cqi_subband[subband_index(len(chosen.sinr), reporting.subbands)]
        for subband in range(reporting.cqi_subbands):
            offset = self._cqi(chosen.sinr[of_block == subband]) - chosen.cqi
            fields.append((CQI_OFFSETS.index(min(max(offset, -1), 2)), OFFSET_BITS))
        return pack([*fields, reporting.schemes[chosen.rank].size_field(chosen.bits, reporting.ranks[-1])])


class CsiStation:
    """Reads full reports. Before the first, it has the lowest rank and CQI 0; a lost one changes neither."""

    def __init__(self, reporting: CsiReporting) -> None:
        self._reporting = reporting
        self._stations = {rank: scheme.station() for rank, scheme in reporting.schemes.items()}
        rank = reporting.ranks[0]
        self._csi = Csi(
            reporting.schemes[rank].default_precoder(), rank, 0, np.zeros(reporting.subbands, int)
        )

    def receive(self, bits: ArrayLike | None) -> Csi:
        """The CSI after this report. None is a lost report."""
        csi, part2 = (self._csi, None) if bits is None else self._read_part1(check_bits(bits))
        precoder = self._reporting.schemes[csi.rank].check_precoder(self._stations[csi.rank].receive(part2))
        for rank, station in self._stations.items():
            if rank != csi.rank:
                station.receive(None)
        self._csi = csi._replace(precoder=precoder)
        return deepcopy(self._csi)

    def precoder(self, interval: int = 0) -> Array:
        """The precoder of a slot interval. For a scheme with one interval, it is the same in all."""
        if checks.integer("interval", interval) == 0 or self._reporting.intervals == 1:
            return self._csi.precoder.copy()
        rank = self._csi.rank
        return self._reporting.schemes[rank].check_precoder(self._stations[rank].precoder(interval))

    def _read_part1(self, bits: Array) -> tuple[Csi, Array]:
        """The CSI with the new rank and CQIs, and Part 2."""
        reporting = self._reporting
        if len(bits) < reporting.part1_bits:
            raise InputError(f"Part 1 of the report alone has {reporting.part1_bits} bits, got {len(bits)}.")
        reader, part2 = Reader(bits), bits[reporting.part1_bits :]
        rank = reporting.ranks[reader.index("rank indicator", len(reporting.ranks))]
        cqi = reader.read(CQI_BITS)
        subband_cqi = np.full(reporting.subbands, cqi)
        if reporting.cqi_subbands:
            offsets = np.array([CQI_OFFSETS[reader.read(OFFSET_BITS)] for _ in range(reporting.cqi_subbands)])
            subband_cqi = np.clip(cqi + offsets[reporting.cqi_subband], 0, 2**CQI_BITS - 1)
        if (
            reader.read(reporting.size_bits)
            != reporting.schemes[rank].size_field(part2, reporting.ranks[-1])[0]
        ):
            raise InputError(f"Part 2 of the report has {len(part2)} bits, but Part 1 gives another length.")
        return self._csi._replace(rank=rank, cqi=cqi, subband_cqi=subband_cqi), part2
