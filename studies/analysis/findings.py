"""What `chanest estimate` saves, prints and draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Matrix, Vector, abs2
from chanest.channels.recording import Recording
from chanest.estimate import Estimate, stack
from chanest.metrics import to_db
from chanest.recordings.hold_out import Holdout
from chanest.recordings.response import ResponseEstimate

_SEGMENT = 256  # steps in a stretch of the Doppler spectrum
_LISTED = 24  # traces in the printed table


class Spectrum(NamedTuple):
    """Shares of the power along an axis."""

    label: str
    axis: Vector
    power: Vector


@dataclass
class Findings:
    """The results for all the traces of a file.

    Attributes:
        arrays: To save.
        header: Of the printed table.
        rows: One for each trace.
        profile: Over delay, angle or coefficient, with every trace counting alike.
        doppler: The same over Doppler shift.
        given: The first trace as it was recorded, [T, K].
        remarks: To print.
        advice: To print as warnings.
    """

    arrays: dict[str, Any]
    header: list[str]
    rows: list[list[str]]
    profile: Spectrum
    doppler: Spectrum
    given: Matrix
    remarks: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)


def response_findings(
    recording: Recording, estimates: Sequence[ResponseEstimate], scores: Sequence[Holdout], first: int
) -> Findings:
    """For frequency or array responses, of which the first is trace number `first`."""
    traces, leading = recording.traces, recording.h.shape[:-2]
    axis, power = _pooled_profile(estimates)
    frequency, spectrum = _doppler_spectrum([one.aligned for one in estimates])
    arrays: dict[str, Any] = {
        "h": np.reshape([one.h for one in estimates], recording.h.shape),
        "var": np.reshape([one.var for one in estimates], recording.h.shape),
        "received": np.reshape([one.coefficients.received for one in estimates], (*leading, -1)),
        "time_step_s": recording.time_step,
        "gain_db": recording.gain_db,
        "doppler": frequency,
        "doppler_power": spectrum,
    }
    if recording.kind == "array":
        profile = Spectrum("Beam of the oversampled DFT", axis, power)
        arrays |= {"antenna_index": np.arange(traces.shape[-1]), "beam_power": power}
    else:
        spacing = recording.spacing
        profile = _delay_axis(axis, power, recording)
        arrays |= {"subcarrier_index": recording.tones, "subcarrier_spacing_hz": spacing}
        arrays |= {"delay": axis, "delay_s": axis / spacing if spacing else None, "delay_power": power}
    columns = _columns(traces, [one.coefficients for one in estimates], [one.h for one in estimates], scores)
    findings = Findings(
        arrays,
        *_table(columns, first),
        profile,
        _doppler_axis(frequency, spectrum, recording.time_step),
        traces[0],
    )
    _add_alignment(findings, estimates, leading)
    if scores:
        _add_holdout(findings, scores, leading, "antennas" if recording.kind == "array" else "tones")
    return findings


def linear_findings(y: Array, estimates: Sequence[Estimate], time_step: float | None) -> Findings:
    """For the user's own y [..., T, m] and A."""
    whole = stack(estimates, y.shape[:-2]) if y.ndim > 2 else estimates[0]
    sequences = y.reshape(-1, *y.shape[-2:])
    power = np.mean([_shares(abs2(one.mean).mean(axis=0)) for one in estimates], axis=0)
    frequency, spectrum = _doppler_spectrum([one.mean for one in estimates])
    arrays = {name: getattr(whole, name) for name in ("mean", "var", "support", "received")}
    arrays |= {"doppler": frequency, "doppler_power": spectrum}
    return Findings(
        arrays,
        *_table(_columns(sequences, estimates, [], []), 0),
        Spectrum("Coefficient", np.arange(len(power)), power),
        _doppler_axis(frequency, spectrum, time_step),
        sequences[0],
    )


def _shares(power: Vector) -> Vector:
    return power / (power.sum() + TINY)


def _pooled_profile(estimates: Sequence[ResponseEstimate]) -> tuple[Vector, Vector]:
    """The traces have windows of their own, on one lattice of delays."""
    grids = [np.arange(len(one.profile)) if one.delays is None else one.delays for one in estimates]
    axis, places = np.unique(np.concatenate(grids), return_inverse=True)
    return axis, _shares(np.bincount(places, np.concatenate([_shares(one.profile) for one in estimates])))


def _doppler_spectrum(sequences: Sequence[Matrix]) -> tuple[Vector, Vector]:
    """Welch's estimate, against cycles per step."""
    length = min(len(sequences[0]), _SEGMENT)
    taper, total = np.hanning(length + 2)[1:-1, None], np.zeros(4 * length)
    for h in sequences:
        starts = range(0, len(h) - length + 1, max(length // 2, 1))
        spectra = (np.fft.fft(taper * h[start : start + length], len(total), axis=0) for start in starts)
        total += _shares(np.sum([abs2(spectrum).sum(axis=1) for spectrum in spectra], axis=0))
    return np.fft.fftshift(np.fft.fftfreq(len(total))), np.fft.fftshift(_shares(total))


def _delay_axis(delays: Vector, power: Vector, recording: Recording) -> Spectrum:
    if recording.spacing is None:
        return Spectrum("Delay (1 / bandwidth)", delays * (np.ptp(recording.tones) + 1), power)
    seconds = delays / recording.spacing
    unit, scale = ("\u00b5s", 1e6) if np.abs(seconds).max() > 2e-6 else ("ns", 1e9)
    return Spectrum(f"Delay ({unit})", seconds * scale, power)


def _doppler_axis(frequency: Vector, power: Vector, time_step: float | None) -> Spectrum:
    return Spectrum(
        f"Doppler shift ({'Hz' if time_step else 'cycles per step'})", frequency / (time_step or 1), power
    )


def _columns(
    given: Array, estimates: Sequence[Estimate], responses: Sequence[Matrix], scores: Sequence[Holdout]
) -> dict[str, list[str]]:
    power = np.nanmean(abs2(given), axis=(1, 2))
    columns = {"power": _in_db(power)}
    if all("noise_var" in one.learnt for one in estimates):
        columns["noise"] = _in_db([np.mean(one.learnt["noise_var"]) for one in estimates])
    columns["support"] = [
        f"{np.atleast_2d(one.support).sum(axis=1).mean():.0f} of {one.mean.shape[1]}" for one in estimates
    ]
    if scores:
        columns["hold-out rmse"] = _in_db([score.rmse for score in scores])
        columns["linear interpolation"] = _in_db([score.linear_rmse for score in scores])
    elif responses:
        columns["residual / power"] = _in_db(
            np.nanmean(abs2(given - responses), axis=(1, 2)) / (power + TINY)
        )
    return columns


def _in_db(values: Any) -> list[str]:
    return [f"{round(value, 1) + 0:.1f} dB" for value in to_db(values)]


def _table(columns: dict[str, list[str]], first: int) -> tuple[list[str], list[list[str]]]:
    rows = [[str(number), *row] for number, row in enumerate(zip(*columns.values(), strict=True), first)]
    if len(rows) > _LISTED:
        rows[_LISTED:] = [[f"{len(rows) - _LISTED} more", *[""] * len(columns)]]
    return ["trace", *columns], rows


def _add_alignment(
    findings: Findings, estimates: Sequence[ResponseEstimate], leading: tuple[int, ...]
) -> None:
    needy = [
        (one.diagnosis, one.offsets) for one in estimates if one.diagnosis and one.diagnosis.needs_alignment
    ]
    if needy and needy[0][1] is None:
        findings.advice.append(f"{needy[0][0].describe()} They need alignment; --align removes the offsets.")
    elif needy:
        findings.remarks.append(needy[0][0].describe())
    if aligned := sum(one.offsets is not None for one in estimates):
        which = "" if aligned == len(estimates) else f" in {aligned} of {len(estimates)} traces"
        findings.remarks.append(
            f"Each packet's phase, timing and gain offset was removed{which} before tracking. "
            "--no-align keeps them."
        )
        findings.arrays["h_aligned"] = np.reshape(
            [one.aligned for one in estimates], findings.arrays["h"].shape
        )
        for name, neutral in (("phase", 0.0), ("timing", 0.0), ("gain", 1.0)):
            values = [getattr(one.offsets, name, np.full(len(one.h), neutral)) for one in estimates]
            findings.arrays[f"{name}_offset"] = np.reshape(values, (*leading, -1))


def _add_holdout(findings: Findings, scores: Sequence[Holdout], leading: tuple[int, ...], what: str) -> None:
    ours, linear = np.array([(score.rmse, score.linear_rmse) for score in scores]).T
    findings.arrays |= {
        "seen": np.reshape([score.seen for score in scores], (*leading, -1)),
        "holdout_rmse": ours.reshape(leading),
        "holdout_linear_rmse": linear.reshape(leading),
    }
    mean, baseline = to_db([ours.mean(), linear.mean()])
    counts = " or ".join(map(str, sorted({score.seen.sum() for score in scores})))
    findings.remarks.append(
        f"Hold-out with {counts} of {len(scores[0].seen)} {what} seen: "
        f"{mean:.1f} dB on the others, against {baseline:.1f} dB for linear interpolation."
    )
