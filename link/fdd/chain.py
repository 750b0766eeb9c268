"""One trial of the FDD downlink, from pilots to error counts."""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chanest.arrays import Matrix
from chanest.channels.files import read_pilot_matrix
from chanest.errors import InputError
from chanest.link.base import Link, Outcome, Ratio, ReceiverSpec
from chanest.link.fdd.channels import SUBBAND, FddModel, TrueChannel
from chanest.link.fdd.downlink import Downlink, Payload
from chanest.link.fdd.lineup import Receiver, build_receiver
from chanest.link.fdd.scores import Scorer
from chanest.link.fdd.tables import FddPilots, FddSettings, Feedback
from chanest.link.fdd.uplink import Impairments, Uplink
from chanest.receivers.fdd.codebook import Codebook
from chanest.receivers.fdd.csi_genie import GenieCsi
from chanest.receivers.fdd.reports import Csi, CsiReceiver, Reports


@dataclass(frozen=True)
class Trial:
    """The pilots [m, antennas], each user's channel and impairments, and the data if any is sent."""

    pilots: Matrix
    users: list[TrueChannel]
    impairments: list[Impairments]
    payload: Payload | None


class FddLink(Link[Trial]):
    """The chain that an `FddScenario` describes."""

    def __init__(self, link: FddSettings, channel: FddModel, pilots: FddPilots, feedback: Feedback) -> None:
        self._link, self._channel, self._pilot_table, self._feedback_table = link, channel, pilots, feedback
        self._geometry = link.geometry(getattr(channel, "subcarrier_spacing", None) or SUBBAND)
        self._source = channel.source(self._geometry)
        self._pilots = None if pilots.file is None else read_pilot_matrix(pilots.file)
        if self._pilots is not None and self._pilots.shape[1] != link.antennas:
            raise InputError(
                f"{pilots.file} holds pilots of shape {list(self._pilots.shape)}; "
                f"the link needs [m, {link.antennas}], a column for each antenna."
            )
        self._uplink = Uplink(link, feedback, pilots.count if self._pilots is None else len(self._pilots))
        self._scorer = Scorer(link, self._uplink.schedule)

    def receiver(self, spec: ReceiverSpec) -> Receiver:
        return build_receiver(spec, self._link, self._channel, self._feedback_table, self._uplink)

    def draw(self, rng: np.random.Generator) -> Trial:
        # With a stream for each part, the points of a sweep share all that the swept key leaves alone.
        link = self._link
        pilot_rng, channel_rng, uplink_rng, data_rng = map(np.random.default_rng, rng.integers(2**63, size=4))
        return Trial(
            self._pilot_table.draw(pilot_rng, link.antennas) if self._pilots is None else self._pilots,
            self.true_channels(channel_rng),
            [self._uplink.draw(own) for own in uplink_rng.spawn(link.users)],
            None if link.precoder == "off" else self._downlink.draw(data_rng),
        )

    def true_channels(self, rng: np.random.Generator) -> list[TrueChannel]:
        return [TrueChannel.of(one, self._geometry, self._source) for one in self._source.draw(rng)]

    def evaluate(self, trial: Trial, snr_db: float, receiver: Receiver) -> Outcome:
        noise_var, causal, smoothed, seconds = 10 ** (-snr_db / 10), [], [], 0.0
        for user, impairments in zip(trial.users, trial.impairments, strict=True):
            if receiver.name == "perfect":
                causal.append(Csi(user.h))
                continue
            source, reports = self._feedback(receiver, user, impairments, trial.pilots, noise_var)
            start = time.perf_counter()
            causal.append(source.predict(reports))
            seconds += time.perf_counter() - start
            if (smoothed_csi := source.smooth(reports)) is not None:
                smoothed.append(smoothed_csi)

        arrivals = [own.received | (receiver.losses == "absent") for own in trial.impairments]
        outcome = Outcome({})
        if receiver.name != "perfect":
            directions_only = isinstance(receiver.csi, Codebook)
            outcome = self._scorer.outcome(trial.users, arrivals, causal, smoothed, directions_only)
            outcome.metrics["seconds"] = Ratio(seconds)
        if receiver.bits is not None:
            outcome.metrics["feedback_bits"] = Ratio(receiver.bits)
        if trial.payload is not None:
            h, csi = np.stack([user.h for user in trial.users]), np.stack([view.h for view in causal])
            outcome.metrics.update(self._downlink.score(trial.payload, h, csi, noise_var))
        return outcome

    def notes(self) -> list[str]:
        link = self._link
        return [
            *self._source.notes,
            f"{self._uplink.loss_model.loss_rate:.1%} of the reports are lost.",
            f"rmse is that of the channel that the precoder used, from slot {link.first_scored} on: it is "
            "predicted across the feedback delay. Metrics named smoothed use "
            "all the reports of a trial, later ones too, and no precoder could reach them.",
        ]

    @cached_property
    def _downlink(self) -> Downlink:
        return Downlink(self._link)

    def _feedback(
        self,
        receiver: Receiver,
        user: TrueChannel,
        impairments: Impairments,
        pilots: Matrix,
        noise_var: float,
    ) -> tuple[CsiReceiver, Reports]:
        """Who reads this user's reports, and those reports."""
        if isinstance(receiver.csi, Codebook):
            return receiver.csi, self._uplink.measurements(user.h, impairments, noise_var, receiver.losses)
        reports = self._uplink.reports(user.h, pilots, impairments, noise_var, receiver.losses)
        if receiver.csi is not None:
            return receiver.csi, reports
        assert user.angular is not None
        cluster, autocorrelation = user.angular.cluster, user.angular.model.autocorrelation(self._link.slots)
        return GenieCsi(cluster.steering, cluster.power, autocorrelation), reports
