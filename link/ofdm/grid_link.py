"""What the OFDM and PUSCH links share: channel, noise, estimation and its scores."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from chanest import backend, checks, metrics
from chanest.arrays import Array, Matrix, abs2, gaussian
from chanest.dictionaries import raised_cosine
from chanest.errors import InputError
from chanest.link.base import Link, Outcome, Ratio, ReceiverSpec, collected_warnings
from chanest.link.ofdm.equaliser import equalise
from chanest.link.ofdm.estimators import ChannelEstimate, Lineup, Receiver
from chanest.link.ofdm.interference import equalise_told
from chanest.link.ofdm.iterative import MAX_PASSES, DataAided, Detected, Framing
from chanest.link.ofdm.offsets import Offsets
from chanest.link.ofdm.propagation import Propagation, Reception, with_guards
from chanest.link.ofdm.tables import Uplink, UplinkModel
from chanest.receivers.ofdm.layout import GridLayout, Paths
from chanest.receivers.ofdm.registry import REFERENCES

# A tap belongs to the support if it holds this share of the impulse response's energy in the slot.
SUPPORT_SHARE = 1e-3
# Cases are demapped and decoded together up to this many data symbols, which stay in the processor's cache.
BATCH_SYMBOLS = 2**14


class Trial(NamedTuple):
    """What was sent, what arrived, and unit-variance noise in the shape of the latter."""

    sent: Any
    reception: Reception
    noise: Array


class Equalised(NamedTuple):
    """A case before decoding: its scores so far, and its symbol estimates [streams, slots, data elements]."""

    sent: Any
    outcome: Outcome
    x_hat: Array
    no_eff: Array


class GridLink(Link[Trial]):
    """A subclass supplies the steps from bits to data symbols, and back.

    Args:
        cover: The pilot symbols and the pilots in a symbol that the pilots' orthogonal cover code spans.
        precoder: From each user's layers to its antennas, [antennas, layers].

    Attributes:
        slot_pilots: Those of successive slots, [any, streams, symbols, K], after which they repeat.
    """

    def __init__(
        self,
        link: Uplink,
        channel: UplinkModel,
        grid: Any,
        *,
        in_time: bool = False,
        cover: tuple[int, int] = (1, 1),
        precoder: Matrix | None = None,
    ) -> None:
        self.settings, self.grid, self.layout = link, grid, GridLayout.of(grid)
        # Among a slot's symbols times used subcarriers. All users leave the same elements to the pilots.
        self.data_elements = np.flatnonzero(backend.to_numpy(grid.pilot_pattern.mask)[0, 0] == 0)
        self.slot_pilots = self.layout.stream_pilots[None]
        energy = abs2(self.layout.pilots).sum() + len(self.layout.stream_pilots) * len(self.data_elements)
        self._energy = float(energy) * (1.0 if precoder is None else abs2(precoder).sum(axis=0).mean())
        self._propagation = Propagation(channel, link, self.layout, in_time=in_time, precoder=precoder)
        source = self._propagation.source
        offered = [name for name in REFERENCES if source.has_statistics or name not in ("genie", "lmmse")]
        array_shape = link.array_shape if source.has_angles and link.antennas > 1 else None
        defaults = {"stateful": link.slots > 1}
        self._lineup = Lineup(
            grid, self.layout, link.warmup, offered, cover, defaults, array_shape, source.has_support
        )

    @abstractmethod
    def modulate(self, rng: np.random.Generator) -> tuple[Any, Array]:
        """What `detect` needs to count errors, and the data symbols [slots, streams, data elements]."""

    @abstractmethod
    def detect(self, sent: Sequence[Any], x_hat: Array, no_eff: Array) -> list[dict[str, Ratio]]:
        """Each case's metrics, with `ber` and `bler`, from [cases, streams, scored slots, data elements]."""

    @property
    @abstractmethod
    def bits_per_slot(self) -> float:
        """Information bits of one user."""

    @abstractmethod
    def framing(self) -> Framing:
        """How the code blocks lie on the data symbols of all slots."""

    @abstractmethod
    def count(self, sent: Any, detected: Detected) -> dict[str, Ratio]:
        """The metrics of `detect`, for a data-aided receiver's result."""

    def receiver(self, spec: ReceiverSpec) -> Receiver | DataAided:
        options = dict(spec.options)
        passes = checks.integer("data_aided", options.pop("data_aided", 0), 0, MAX_PASSES)
        spec = replace(spec, options=options)
        if not passes:
            return self._lineup.build(spec)
        if not self.is_coded or self.settings.decoder == "sionna":
            raise InputError(
                'data_aided needs soft symbols from a decoder, which link.code = "none" and '
                'link.decoder = "sionna" do not give.'
            )
        estimator, stateful = self._lineup.data_aided(spec)
        return DataAided(
            estimator, estimator.refiner, passes, self.layout, self.data_elements, self.framing(), stateful
        )

    def notes(self) -> list[str]:
        return list(self._propagation.source.notes)

    def transmit(self, rng: np.random.Generator) -> tuple[Any, Array]:
        """What `detect` needs to count errors, and the grids [slots, streams, symbols, fft_size]."""
        sent, symbols = self.modulate(rng)
        x = self.slot_pilots.astype(np.complex64).take(range(len(symbols)), axis=0, mode="wrap")
        x.reshape(*symbols.shape[:2], -1)[..., self.data_elements] = symbols
        return sent, with_guards(self.layout, x)

    def draw(self, rng: np.random.Generator) -> Trial:
        # Separate streams, so that a sweep over pilots or coding meets the same channels.
        for_bits, for_channel, for_noise, for_offsets = rng.spawn(4)
        sent, x = self.transmit(for_bits)
        reception = self._propagation(for_channel, x, Offsets.draw(self.settings, for_offsets))
        if len(self.slot_pilots) > 1:
            reception = reception._replace(y=reception.y * self._descrambling())
        return Trial(sent, reception, gaussian(for_noise, reception.y.shape).astype(np.complex64))

    def _descrambling(self) -> Array:
        """Turns each slot's pilots into the first slot's, for which the estimators are built.

        The streams on an element share one sequence, so that is a phase for each element, and loses nothing.
        """
        phases = np.angle((self.slot_pilots[0] * self.slot_pilots.conj()).sum(axis=1, keepdims=True))
        turns = np.exp(1j * with_guards(self.layout, phases)).astype(np.complex64)
        return turns.take(range(self.settings.slots), axis=0, mode="wrap")

    def noise_variance(self, snr_db: float) -> float:
        """For channels of unit power, where the received power is what all users send."""
        layout, users, energy = self.layout, self.settings.users, self._energy
        elements = layout.pilots[0, 0].size
        if self.settings.snr == "element":
            return float(energy / elements / 10 ** (snr_db / 10))
        with_prefix = energy * (1 + layout.cyclic_prefix / layout.fft_size)
        return float(with_prefix / (users * self.bits_per_slot) / 10 ** (snr_db / 10))

    def evaluate(self, trial: Trial, snr_db: float, receiver: Receiver | DataAided) -> Outcome:
        if isinstance(receiver, DataAided):
            return self._iterate(trial, snr_db, receiver)
        return self._decode([self._equalise(trial, snr_db, receiver)])[0]

    def evaluate_many(
        self, cases: Sequence[tuple[Trial, float]], receiver: Receiver | DataAided
    ) -> list[Outcome]:
        """An estimator sees one case at a time, so that its rounding cannot depend on the batch."""
        if isinstance(receiver, DataAided):
            return super().evaluate_many(cases, receiver)
        link, outcomes = self.settings, []
        symbols = len(self.layout.stream_pilots) * (link.slots - link.warmup) * len(self.data_elements)
        # Sionna's decoders are compiled anew for each size of batch.
        together = 1 if link.decoder == "sionna" else max(BATCH_SYMBOLS // symbols, 1)
        for start in range(0, len(cases), together):
            batch = []
            for trial, snr_db in cases[start : start + together]:
                with collected_warnings() as texts:
                    batch.append(self._equalise(trial, snr_db, receiver))
                batch[-1].outcome.warnings.extend(texts)
            outcomes += self._decode(batch)
        return outcomes

    @property
    def is_coded(self) -> bool:
        return True

    def _received(self, trial: Trial, snr_db: float) -> tuple[Array, float]:
        """y with its noise, and the noise variance."""
        no = self.noise_variance(snr_db)
        return trial.reception.y + np.float32(np.sqrt(no)) * trial.noise, no

    def _iterate(self, trial: Trial, snr_db: float, receiver: DataAided) -> Outcome:
        detected, scored = receiver(*self._received(trial, snr_db)), slice(self.settings.warmup, None)
        paths = [] if detected.paths is None else [detected.paths]
        estimate = ChannelEstimate(detected.h_hat[scored], detected.err_var[scored], detected.seconds, paths)
        return self._with_counts(
            self._score_estimate(estimate, trial.reception), self.count(trial.sent, detected)
        )

    def _equalise(self, trial: Trial, snr_db: float, receiver: Receiver) -> Equalised:
        y, no = self._received(trial, snr_db)
        estimate = receiver(trial.reception, y, no)
        scored, interference = slice(self.settings.warmup, None), trial.reception.interference
        err_var = estimate.err_var
        if estimate.excess_noise is not None and estimate.excess_noise.any():
            # The equaliser adds each stream's err_var to the noise.
            err_var = err_var + (estimate.excess_noise / err_var.shape[2]).astype(err_var.dtype).reshape(
                -1, 1, 1, 1, 1
            )
        known = y[scored].take(self.layout.used, axis=-1), estimate.h_hat, err_var, no
        if estimate.is_told and interference is not None:
            x_hat, no_eff = equalise_told(*known, self.data_elements, interference[scored])
        else:
            x_hat, no_eff = equalise(*known, self.data_elements)
        return Equalised(trial.sent, self._score_estimate(estimate, trial.reception), x_hat, no_eff)

    def _decode(self, batch: list[Equalised]) -> list[Outcome]:
        sent, outcomes, x_hat, no_eff = zip(*batch, strict=True)
        return list(map(self._with_counts, outcomes, self.detect(sent, np.array(x_hat), np.array(no_eff))))

    def _with_counts(self, outcome: Outcome, counts: dict[str, Ratio]) -> Outcome:
        if self.is_coded:
            failed, blocks = counts["bler"]
            delivered = self.settings.users * self.bits_per_slot * (1 - failed / blocks)
            counts["goodput"] = Ratio(delivered, self.layout.pilots[0, 0].size)
        outcome.metrics = counts | outcome.metrics
        return outcome

    def _score_estimate(self, estimate: ChannelEstimate, reception: Reception) -> Outcome:
        outcome = Outcome({})
        if estimate.seconds:
            truth = reception.response[self.settings.warmup :]
            by_slot = np.transpose(list(map(Ratio.of_error, estimate.h_hat, truth)))
            error = Ratio(*by_slot.sum(axis=1).tolist())
            reported = Ratio(float(estimate.err_var.sum(dtype=float)), error.denominator)
            outcome.metrics |= {"rmse": error, "err_var": reported, "seconds": Ratio(estimate.seconds)}
            if len(truth) > 1:
                outcome.curves["rmse"] = by_slot
        if estimate.paths:
            self._score_paths(outcome, estimate.paths, reception.paths)
        return outcome

    def _score_paths(self, outcome: Outcome, estimated: Sequence[Paths], true: list[Paths] | None) -> None:
        """The estimated paths are those of the last slots."""
        source = self._propagation.source
        for prefix, slots in (("", estimated), ("true_", true)):
            if slots and len(slots[-1].delays):
                outcome.example[f"{prefix}delay"] = slots[-1].delays / self.layout.sample_rate
                outcome.example[f"{prefix}delay_power"] = abs2(slots[-1].gains).mean(axis=0)
        if true is None or not source.has_support:
            return
        delays = np.concatenate([paths.delays for paths in true])
        first = min(math.floor(delays.min()), 0) - 2
        taps = range(first, max(self.layout.cyclic_prefix, math.ceil(delays.max()) + 3))
        guesses, actual = (
            [_support(paths, taps, source.pulse.rolloff or 1.0) for paths in slots]
            for slots in (estimated, true[-len(estimated) :])
        )
        for name, score in (("srr", metrics.srr), ("support_f1", metrics.support_f1)):
            by_slot = list(map(score, guesses, actual))
            outcome.metrics[name] = Ratio(by_slot[-1])
            if len(by_slot) > 1:
                outcome.curves[name] = np.array([by_slot, np.ones(len(by_slot))])


def _support(paths: Paths, taps: range, rolloff: float) -> Array:
    energy = abs2(paths.gains @ _pulses(tuple(paths.delays.tolist()), taps, rolloff)).sum(axis=0)
    return energy > SUPPORT_SHARE * energy.sum()


@lru_cache(maxsize=8)
def _pulses(delays: tuple[float, ...], taps: range, rolloff: float) -> Matrix:
    """[delays, taps]. The true delays and a tracker's grid of them come back in case after case."""
    return raised_cosine(np.subtract.outer(delays, taps), rolloff)
