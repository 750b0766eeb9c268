"""One trial of the NR downlink, from the CSI-RS to error counts."""

import warnings
from dataclasses import dataclass

import numpy as np

from chanest.channels.downlink import DownlinkChannel
from chanest.errors import ChanestWarning
from chanest.feedback import eigenvectors
from chanest.link.base import Link, Outcome, Ratio, ReceiverSpec
from chanest.link.nr.cell import Cell
from chanest.link.nr.data import Downlink
from chanest.link.nr.lineup import Receiver, build_receiver
from chanest.link.nr.measurement import User
from chanest.link.nr.reports import Known, exchange, perfect_knowledge
from chanest.link.nr.scores import score_precoders
from chanest.link.nr.tables import Channel
from chanest.metrics import to_db

# Of the users, the most that may start a trial without a report before a warning says so.
UNHEARD_SHARE = 0.03


@dataclass(frozen=True)
class Trial:
    """The users, and the seed of their data and its noise."""

    users: list[User]
    data_seed: int


class NrLink(Link[Trial]):
    """The chain that an `NrScenario` describes."""

    def __init__(self, cell: Cell, channel: Channel) -> None:
        self.cell = cell
        self._losses = cell.feedback.loss_model()
        self._downlink = Downlink(cell) if cell.link.has_data else None
        self._source = channel.downlink_source(cell.link.geometry(cell.scored.stop))
        self._warn_of_a_short_warmup()

    def receiver(self, spec: ReceiverSpec) -> Receiver | None:
        return build_receiver(spec, self.cell)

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
        return [
            *self._source.notes,
            f"The SNR is that of one port. Precoding adds up to {to_db(cell.link.num_ports):.0f} dB.",
            "sgcs compares a reported precoder with the eigenvectors of the slot that uses it. Without "
            f"losses or a receiver's own period, that averages {ages.mean():.3g} slots after the CSI-RS.",
            f"feedback_bits counts {counted}.",
        ]

    def _warn_of_a_short_warmup(self) -> None:
        """A user none of whose reports has arrived yet gets no beam, which overstates the cost of losses."""
        cell, rng = self.cell, np.random.default_rng(0)
        early = (cell.scored.start - cell.feedback.delay) // cell.report_period(cell.feedback) + 1
        unheard = np.mean([not self._losses(rng, min(early, 200)).any() for _ in range(1000)])
        if unheard > UNHEARD_SHARE and self._losses.loss_rate < 1:
            warnings.warn(
                f"About {unheard:.0%} of the users have lost all their reports when the scored slots begin. "
                "For the cost of losses in the long run, raise link.warmup.",
                ChanestWarning,
                stacklevel=2,
            )

    def _user(self, channel: DownlinkChannel, rng: np.random.Generator) -> User:
        cell, rank = self.cell, max(self.cell.feedback.ranks)
        csi = np.array([cell.true_csi(channel, [slot])[0] for slot in cell.occasions])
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
