"""From a user's file to estimates: the work of `chanest estimate`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from chanest import checks, units
from chanest.arrays import Array, Matrix, abs2
from chanest.channels.files import load, read_array, variable_names
from chanest.channels.files.formats import is_table
from chanest.channels.recording import Recording
from chanest.dictionaries import PRECURSOR_SHARE, resolvable_span
from chanest.errors import ChanestWarning, InputError
from chanest.recordings.gaps import track_with_gaps
from chanest.recordings.hold_out import Holdout, choose_seen, holdout
from chanest.recordings.response import ResponseEstimate, estimate_array_response, estimate_response
from chanest.recordings.smoothing import Progress, part_of
from chanest.studies.analysis.findings import Findings, linear_findings
from chanest.studies.analysis.skipped_traces import findings_with_gaps
from chanest.trackers.registry import DEFAULT_TRACKER, make_tracker

# The grid on which path gains and delays are evaluated, unless another is given.
PATH_SUBCARRIERS, PATH_SPACING = 256, 15e3

_FOR_TONES = ("spacing", "fft_order", "subcarriers", "max_delay", "align")
_EARLY_SHARE = 0.1  # of the delays that the tones resolve. A timing offset is smaller.
_JUNK_ABOVE = 100  # times the power of the tones around it


@dataclass(frozen=True, kw_only=True)
class Job:
    """The options of `chanest estimate`, under the same names."""

    file: Path
    tracker: str = DEFAULT_TRACKER
    options: dict[str, Any] = field(default_factory=dict)
    variable: str | None = None
    axes: str | None = None
    layout: str | None = None
    phase_unit: str | None = None
    trace: int | None = None
    spacing: float | None = None
    time_step: float | None = None
    fft_order: bool = False
    ignore: list[int] = field(default_factory=list)
    subcarriers: int | None = None
    max_delay: float | None = None
    antennas: tuple[int, ...] | None = None
    sensing: str | None = None
    align: bool | None = None
    holdout: bool = False
    seen: int | None = None
    snr_db: float | None = None
    seed: int = 0

    def run(self, say: Callable[[str], None], progress: Progress = lambda share: None) -> Findings:
        """Estimate every trace.

        Args:
            say: Is told how the file was understood, before the work starts.
            progress: Is told the share of the work that is done.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ChanestWarning)
            make_tracker(
                self.tracker, **self.options
            )  # a bad name or option is refused before the file is read
        names = [] if is_table(self.file) else variable_names(self.file)
        if self.sensing or ({"y", "A"} <= set(names) and self.variable in (None, "y")):
            return self._run_linear(names, say, progress)
        recording = self._recording(say)
        estimator = self._estimator(recording)
        first, traces = self.trace or 0, recording.traces
        checks.integer("--seed", self.seed)
        estimates, scores, refusals = {}, [], {}
        for index, h in enumerate(traces):
            estimate = partial(estimator, progress=part_of(progress, index, len(traces)))
            if reason := _unusable(h, self.holdout):
                refusals[index] = reason
            elif self.holdout:
                scores.append(self._score(estimate, h, recording, self.seed + first + index))
                estimates[index] = scores[-1].estimate
            else:
                estimates[index] = estimate(h)
            progress((index + 1) / len(traces))
        if not estimates:
            others = ", and no other can be used" if len(traces) > 1 else ""
            raise InputError(f"Trace {first} of {self.file} {refusals[0]}{others}.")
        findings = findings_with_gaps(recording, estimates, scores, first, refusals)
        findings.advice += _delay_advice(list(estimates.values()), recording)
        return findings

    def _score(
        self, estimator: Callable[[Matrix], ResponseEstimate], h: Matrix, recording: Recording, seed: int
    ) -> Holdout:
        rng = np.random.default_rng([seed, 1]) if recording.kind == "array" else None
        seen = choose_seen(h, recording.tones, self.seen, rng)
        return holdout(estimator, h, recording.tones, seen, snr_db=self.snr_db, seed=seed)

    def _recording(self, say: Callable[[str], None]) -> Recording:
        stated = {key: getattr(self, key) for key in ("axes", "layout", "spacing", "time_step", "phase_unit")}
        recording = load(
            self.file, self.variable, last_axis="antenna" if self.antennas else "subcarrier", **stated
        )
        if recording.kind is None:
            h = recording.h if recording.h.ndim > 2 else recording.traces[0]
            recording = replace(recording, h=h, kind="array" if self.antennas else "frequency")
        say(f"{recording.name}: {recording.describe()}")
        if self.trace is not None:
            recording = recording.trace(self.trace)
        if recording.kind == "taps":
            recording = recording.from_taps()
            say(f"Transformed to {len(recording.tones)} subcarriers.")
        if recording.kind == "paths":
            count = checks.integer(
                "--subcarriers", PATH_SUBCARRIERS if self.subcarriers is None else self.subcarriers, 2, 2**14
            )
            spacing = recording.spacing or PATH_SPACING
            recording = recording.on_subcarriers(np.arange(count) - count // 2, spacing)
            say(f"Evaluated on {count} subcarriers, {spacing / 1e3:g} kHz apart (--subcarriers, --spacing).")
        else:
            self._refuse(["subcarriers"], "a response; it is for path gains and delays")
        if recording.kind == "array":
            self._refuse(_FOR_TONES, "an array response")
        else:
            self._refuse(["antennas"], "a frequency response")
        if self.fft_order:
            if recording.subcarriers is not None:
                raise InputError(
                    f"--fft-order does not apply: the subcarriers of {recording.name} are known."
                )
            recording = replace(recording, subcarriers=np.fft.ifftshift(recording.tones))
        if self.ignore:
            stored = np.arange(len(recording.tones))
            checks.integer("--ignore", self.ignore[-1], 0, stored[-1])
            recording = replace(recording, h=np.where(np.isin(stored, self.ignore), np.nan, recording.h))
        _warn_of_junk(recording)
        return recording

    def _estimator(self, recording: Recording) -> Callable[..., ResponseEstimate]:
        if recording.kind == "array":
            return partial(
                estimate_array_response, tracker=self.tracker, array_shape=self.antennas, **self.options
            )
        window = None
        if self.max_delay is not None:
            if recording.spacing is None:
                raise InputError("--max-delay is in seconds, so it needs the subcarriers' --spacing.")
            longest = checks.positive("--max-delay", self.max_delay) * recording.spacing
            if longest * (1 + PRECURSOR_SHARE) > 1:
                limit = 1 / ((1 + PRECURSOR_SHARE) * recording.spacing)
                raise InputError(
                    f"--max-delay is in seconds, and {limit:.3g} at most here; got {self.max_delay:g}. "
                    f"{units.DELAY.advice('It', self.max_delay)}".rstrip()
                )
            window = (-PRECURSOR_SHARE * longest, longest)
        settings = {"tracker": self.tracker, "align": self.align, "window": window, **self.options}
        return partial(estimate_response, subcarriers=recording.tones, **settings)

    def _run_linear(self, names: list[str], say: Callable[[str], None], progress: Progress) -> Findings:
        self._refuse(
            [*_FOR_TONES, "axes", "layout", "trace", "ignore", "antennas", "holdout"], "your own y and A"
        )
        source = self.sensing or "A"
        in_file = source in names or not (Path(source).suffix or Path(source).exists())
        A = (
            read_array(self.file, source)
            if in_file
            else read_array(source, "A" if "A" in variable_names(source) else None)
        )
        y: Array = np.atleast_2d(read_array(self.file, self.variable or ("y" if "y" in names else None)))
        if A.ndim in (2, 3) and y.ndim == 2 and y.shape[1] != A.shape[-2] == y.shape[0]:
            say("y has one column for each step, and is transposed.")
            y = y.T
        say(f"{self.file.name}: y {list(y.shape)} (..., steps, rows), A {list(A.shape)}")
        sequences = y.reshape(-1, *y.shape[-2:])
        estimates = []
        for one in sequences:
            estimates.append(track_with_gaps(self.tracker, one, A, **self.options))
            progress(len(estimates) / len(sequences))
        return linear_findings(y, estimates, self.time_step)

    def _refuse(self, names: Sequence[str], what: str) -> None:
        unset = Job(file=self.file)
        if given := [name for name in names if getattr(self, name) != getattr(unset, name)]:
            raise InputError(f"--{given[0].replace('_', '-')} does not apply to {what}.")


def _unusable(h: Matrix, scored: bool) -> str:
    """Why a trace must be left out, or ""."""
    tones = (~np.isnan(h)).any(axis=0).sum()
    if tones < 2 + scored:
        return f"has values on only {tones} of its tones" if tones else "has no values"
    return "is all zero" if scored and not np.nan_to_num(h).any() else ""


def _delay_advice(estimates: list[ResponseEstimate], recording: Recording) -> list[str]:
    """No path arrives before it was sent, so power far before zero is the alias of a long delay."""
    peaks = [
        one.delays[np.argmax(one.profile)]
        for one in estimates
        if one.delays is not None and one.profile.any()
    ]
    period = resolvable_span(recording.tones)
    if not peaks or (peak := np.median(peaks)) > -_EARLY_SHARE * period:
        return []
    unit, scale = ("s", 1 / recording.spacing) if recording.spacing else ("cycles per subcarrier", 1.0)
    return [
        f"The strongest path is shown at {peak * scale:.3g} {unit}. The tones cannot tell that from its "
        f"alias at {(peak + period) * scale:.3g} {unit}, which a long bulk delay gives. A conjugated "
        "recording looks the same."
    ]


def _warn_of_junk(recording: Recording) -> None:
    """Raw captures hold status words in some bins, and nothing in the guard bins."""
    from scipy.ndimage import median_filter

    h = recording.traces.reshape(-1, len(recording.tones))
    present = np.flatnonzero(~np.isnan(h).all(axis=0))
    power = np.nanmean(abs2(h[:, present]), axis=0)
    around = median_filter(power, 15, mode="mirror")
    odd = (power > _JUNK_ABOVE * around) | ((power == 0) & power.any())
    if len(h) > 1 and odd.any():
        listed = ",".join(map(str, present[odd][:40]))
        warnings.warn(
            f"Some tones are all zero or 20 dB above those around them, so they may not be channel values. "
            f"To leave them out: --ignore {listed}",
            ChanestWarning,
            stacklevel=2,
        )
