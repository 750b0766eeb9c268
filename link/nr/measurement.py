"""What a user knows of its channel at each CSI-RS."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from chanest.arrays import Array, gaussian
from chanest.channels.base import Channel
from chanest.errors import InputError, unknown_name
from chanest.link.nr.cell import Cell
from chanest.link.nr.tables import DmrsSettings, NrFeedback
from chanest.receivers.nr.csi import LeastSquaresCsi, TrackedCsi
from chanest.trackers.registry import tracker_names

# A run of a tracker or a predictor serves every receiver of a study. A user keeps at most so many of each.
KEPT_RUNS = 16


class Forecast(NamedTuple):
    """The channels [reports, intervals, resource blocks, antennas, ports], and the time to predict them."""

    channels: Array
    seconds: float


@dataclass(frozen=True)
class User:
    """One user of a trial.

    Attributes:
        channel: The true one.
        csi: Its value at each CSI-RS, [occasions, resource blocks, antennas, ports].
        despread: The CSI-RS without noise, [occasions, antennas, ports, measured blocks].
        noise_seed: Of the noise on that.
        arrives: For each period of the [feedback] table, whether a report sent in it arrives.
        eigenvectors: In each scored slot, [slots, subbands, ports, highest rank].
    """

    channel: Channel
    csi: Array
    despread: Array
    noise_seed: int
    arrives: Array
    eigenvectors: Array
    estimates: dict[str, Array] = field(default_factory=dict, init=False)
    forecasts: dict[tuple[object, ...], Forecast] = field(default_factory=dict, init=False)


class Measurement:
    """Runs the estimator that a [feedback] table names."""

    def __init__(self, cell: Cell, feedback: NrFeedback) -> None:
        self._cell, self._feedback = cell, feedback
        self._tracks = names_a_tracker("feedback", feedback, ("ideal", "ls"))
        self._least_squares = LeastSquaresCsi(cell.csi_rs.centres, cell.link.prbs)
        self._estimator()  # refuses bad options now

    @property
    def is_ideal(self) -> bool:
        return self._feedback.estimator == "ideal"

    def noise_var(self, data_noise_var: float) -> float:
        """On the despread CSI-RS."""
        return 0.0 if self.is_ideal else data_noise_var * 10 ** (-self._cell.pilots.power_db / 10)

    def key(self, data_noise_var: float) -> str:
        """What a user's estimates depend on."""
        return repr(
            (self._feedback.estimator, self._feedback.estimator_options, self.noise_var(data_noise_var))
        )

    def __call__(self, user: User, data_noise_var: float) -> Array:
        """[occasions, resource blocks, antennas, ports]. Each rests on its own CSI-RS and earlier ones."""
        if self.is_ideal:
            return user.csi
        key = self.key(data_noise_var)
        if key in user.estimates:
            return user.estimates[key]
        estimator, noise_var = self._estimator(), self.noise_var(data_noise_var)
        rng, estimates = np.random.default_rng(user.noise_seed), np.empty_like(user.csi)
        for occasion, signal in enumerate(user.despread):
            estimates[occasion] = estimator(
                signal + np.sqrt(noise_var) * gaussian(rng, signal.shape), noise_var
            )
        estimates.flags.writeable = False
        if self._tracks and len(user.estimates) < KEPT_RUNS:
            user.estimates[key] = estimates
        return estimates

    def _estimator(self) -> Callable[[Array, float], Array]:
        """One that has seen nothing."""
        if not self._tracks:
            return self._least_squares
        cell, carrier = self._cell, self._cell.link.carrier
        options = {**self._feedback.estimator_options, "tracker": self._feedback.estimator}
        period = cell.pilots.period * carrier.slot_duration
        return TrackedCsi(cell.csi_rs.centres, carrier.prbs, carrier.spacing, period, **options)


def names_a_tracker(name: str, table: NrFeedback | DmrsSettings, others: tuple[str, ...]) -> bool:
    """Whether a table's estimator is a tracker. Anything but a tracker or one of `others` is refused."""
    if table.estimator in others:
        if table.estimator_options:
            raise InputError(f"{name}.estimator_options are for a tracker, and {table.estimator!r} is none.")
        return False
    if ":" not in table.estimator and table.estimator not in tracker_names():
        raise unknown_name(f"{name}.estimator", table.estimator, [*others, *tracker_names()])
    return True
