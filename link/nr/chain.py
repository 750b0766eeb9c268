"""One trial of the NR downlink, from the CSI-RS to error counts."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from chanest.channels.base import Channel, Scaled, normalising_factor
from chanest.errors import ChanestWarning, InputError
from chanest.feedback import eigenvectors
from chanest.link.base import Link, Outcome, Ratio, ReceiverSpec
from chanest.link.coding.transport import MAX_RATE
from chanest.link.nr.cell import Cell
from chanest.link.nr.channels import NrModel
from chanest.link.nr.data import DMRS_ESTIMATORS, Downlink
from chanest.link.nr.lineup import Receiver, build_receiver
from chanest.link.nr.measurement import User, names_a_tracker
from chanest.link.nr.reports import Known, exchange, perfect_knowledge
from chanest.link.nr.scores import score_precoders
from chanest.metrics import to_db

# Of the users, the most that may start a trial without a report before a warning says so.
UNHEARD_SHARE = 0.03
# In seconds, from a CSI-RS to a periodic or semi-persistent report on it.
LEAST_DELAY = 4e-3


@dataclass(frozen=True)
class Trial:
    """The users, and the seed of their data and its noise."""

    users: list[User]
    data_seed: int


class NrLink(Link[Trial]):
    """The chain that an `NrScenario` describes."""

    def __init__(self, cell: Cell, channel: NrModel) -> None:
        self.cell = cell
        self._losses = cell.feedback.loss_model()
        self._downlink = Downlink(cell) if cell.link.has_data else None
        self._source = channel.source(cell.link.geometry(cell.scored.stop))
        self._receiver_notes: list[str] = []
        for text in (*self._departures(), *self._cautions()):
            warnings.warn(text, ChanestWarning, stacklevel=2)

    def receiver(self, spec: ReceiverSpec) -> Receiver | None:
        receiver = build_receiver(spec, self.cell)
        if receiver and receiver.window != receiver.period:
            self._receiver_notes.append(
                f"A report of {spec.label} describes {receiver.window} slots, a CSI-RS period for each "
                f"interval, and one is sent every {receiver.period}. With period = {receiver.window}, each "
                "interval is used once."
            )
        return receiver

    def draw(self, rng: np.random.Generator) -> Trial:
        # With a stream for each part, the points of a sweep share all that the swept key leaves alone.
        channel_rng, user_rng = rng.spawn(2)
        channels = self._source.draw(channel_rng)
        users = list(map(self._user, channels, user_rng.spawn(len(channels))))
        return Trial(users, int(rng.integers(2**63)))

    def evaluate(self, trial: Trial, snr_db: float, receiver: Receiver | None) -> Outcome:
        noise_var, slots = 10 ** (-snr_db / 10), self._downlink.slots if self._downlink else self.cell.scored
        metrics: dict[str, Ratio] = {}
        if receiver is None:
            known = [perfect_knowledge(self.cell, user, noise_var, slots) for user in trial.users]
        else:
            known, metrics = self._feedback(trial, receiver, noise_var, slots)
        outcome = score_precoders(self.cell, trial.users, known)
        outcome.metrics.update(metrics)
        if self._downlink:
            channels = [user.channel for user in trial.users]
            outcome.metrics.update(self._downlink.run(channels, known, noise_var, trial.data_seed))
        return outcome

    def notes(self) -> list[str]:
        cell, delay = self.cell, self.cell.feedback.delay
        ages = (np.array(cell.scored) - delay) % cell.report_period(cell.feedback) + delay
        counted = "the rank, the CQI and the precoder" if cell.has_full_reports else "the precoder alone"
        notes = [
            *self._source.notes,
            f"The SNR is that of one port. Precoding adds up to {to_db(cell.link.num_ports):.0f} dB.",
            "sgcs compares a reported precoder with the eigenvectors of the slot that uses it. Without "
            f"losses or a receiver's own period, that averages {ages.mean():.3g} slots after the CSI-RS.",
            f"feedback_bits counts {counted}.",
        ]
        if self._scores_compression:
            notes.append("Reports act without delay, which no real report does.")
        if self._downlink:
            notes.append(
                f"A block's code rate is {self._downlink.load(0):.3g} times that of its MCS in a slot with a "
                f"CSI-RS, and {self._downlink.load(1):.3g} times in the others."
                + (" The choice of the MCS allows for that." if cell.link.mcs is None else "")
            )
        return notes + self._receiver_notes

    @property
    def _scores_compression(self) -> bool:
        """Without data or delay, a study asks what the quantiser loses, and not how a cell would fare."""
        return not self.cell.link.has_data and self.cell.feedback.delay == 0

    def _departures(self) -> Iterator[str]:
        """Settings that run as stated, though the standard forbids them."""
        cell, carrier = self.cell, self.cell.link.carrier
        least = round(LEAST_DELAY / carrier.slot_duration)
        if cell.feedback.delay < least and not self._scores_compression:
            yield (
                f"feedback.delay is {cell.feedback.delay} slots, but at {carrier.spacing / 1e3:g} kHz a "
                f"periodic report is at least {least} slots old (TS 38.214, 5.2.2.5). The CSI is fresher "
                f"than NR allows; set feedback.delay = {least}."
            )
        if cell.pdsch.length == 2 and cell.pdsch.cdm_groups == 1:
            yield (
                "More than 2 layers on one CDM group need a double-symbol DMRS, which NR allows only with "
                "two groups (TS 38.212, Table 7.3.1.2.2-2); set dmrs.cdm_groups = 2."
            )

    def _cautions(self) -> Iterator[str]:
        """Settings that may be slips, or whose results mislead."""
        cell, rng = self.cell, np.random.default_rng(0)
        early = (cell.scored.start - cell.feedback.delay) // cell.report_period(cell.feedback) + 1
        unheard = np.mean([not self._losses(rng, min(early, 200)).any() for _ in range(1000)])
        if self._losses.loss_rate == 1:
            yield (
                "Every report is lost, so the base station never has a precoder or a CQI, and all schemes "
                "score alike. feedback.loss_rate is a share from 0 to 1: for 1%, write 0.01."
            )
        elif unheard > UNHEARD_SHARE:
            # Such a user gets no beam, which overstates the cost of losses.
            yield (
                f"About {unheard:.0%} of the users have lost all their reports when the scored slots begin. "
                "For the cost of losses in the long run, raise link.warmup."
            )
        if not self._downlink:
            try:
                names_a_tracker("dmrs", cell.dmrs, DMRS_ESTIMATORS)
            except InputError as error:
                yield f'{error} The study runs only because link.precoder = "off" sends no DMRS.'
        elif cell.link.mcs is not None:
            fullest = max(cell.scored[: cell.pilots.period], key=self._downlink.load)
            codec, _ = self._downlink.coding(fullest, 0, min(cell.feedback.ranks), cell.link.mcs)
            if codec.effective_rate > MAX_RATE:
                yield (
                    f"At link.mcs = {cell.link.mcs}, the blocks of some slots have a code rate of "
                    f"{codec.effective_rate:.2f}, since their size ignores the CSI-RS. Above {MAX_RATE}, a "
                    "block may fail at any SNR. Lower link.mcs, or raise link.x_overhead."
                )

    def _user(self, channel: Channel, rng: np.random.Generator) -> User:
        cell, rank = self.cell, max(self.cell.feedback.ranks)
        csi = np.array([cell.true_csi(channel, [slot])[0] for slot in cell.occasions])
        if self._source.unit_power == "in each trial":
            factor = normalising_factor(channel, csi)
            channel, csi = Scaled(channel, factor), csi * factor
        despread = np.array([cell.csi_rs.measure(channel, slot) for slot in cell.occasions])
        vectors = [
            eigenvectors(cell.true_csi(channel, [slot])[0], cell.link.subbands, rank) for slot in cell.scored
        ]
        noise_seed = int(rng.integers(2**63))
        arrives = self._losses(rng, cell.occasions[-1] // cell.report_period(cell.feedback) + 1)
        return User(channel, csi, despread, noise_seed, arrives, np.array(vectors))

    def _feedback(
        self, trial: Trial, receiver: Receiver, noise_var: float, slots: range
    ) -> tuple[list[dict[int, Known]], dict[str, Ratio]]:
        """What the base station knows of each user, and the metrics of the measurements and the reports."""
        cell, exchanges, errors = self.cell, [], []
        # The occasions from the one whose report the first scored slot may use.
        counted = slice((cell.scored.start - cell.feedback.delay) // cell.pilots.period, None)
        for user in trial.users:
            csi = receiver.measurement(user, noise_var)
            errors.append(Ratio.of_error(csi[counted], user.csi[counted]))
            exchanges.append(exchange(cell, receiver, user, csi, noise_var, slots))

        metrics = {}
        if not receiver.measurement.is_ideal:
            metrics["rmse"] = Ratio(*np.sum(errors, axis=0).tolist())
        if receiver.counts_bits:
            bits = [length for one in exchanges for length in one.bits]
            period = receiver.period * cell.link.carrier.slot_duration
            metrics["feedback_bits"] = Ratio(sum(bits), len(bits))
            metrics["feedback_rate"] = Ratio(sum(bits), len(bits) * period)
            metrics["seconds"] = Ratio(sum(one.seconds for one in exchanges))
        return [one.known for one in exchanges], metrics
