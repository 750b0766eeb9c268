"""The findings for a recording of which some traces could not be used."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from chanest.channels.recording import Recording
from chanest.recordings.hold_out import Holdout
from chanest.recordings.response import ResponseEstimate
from chanest.studies.analysis.findings import Findings, response_findings

_BY_TRACE = (
    *("h", "var", "received", "h_aligned", "phase_offset", "timing_offset", "gain_offset"),
    *("seen", "holdout_rmse", "holdout_linear_rmse"),
)
_NAMED = 5  # traces in the warning


def findings_with_gaps(
    recording: Recording,
    estimates: Mapping[int, ResponseEstimate],
    scores: Sequence[Holdout],
    first: int,
    skipped: Mapping[int, str],
) -> Findings:
    """`response_findings`, with NaN or False in the place of each trace that was skipped.

    Args:
        estimates: By the index of their trace.
        skipped: For the other traces, the reason.
    """
    if not skipped:
        return response_findings(recording, list(estimates.values()), scores, first)
    used = list(estimates)
    kept = replace(recording, h=recording.traces[used], leading=())
    findings = response_findings(kept, list(estimates.values()), scores, first)
    for name in findings.arrays.keys() & _BY_TRACE:
        values = findings.arrays[name]
        whole = np.full(
            (len(recording.traces), *values.shape[1:]), values.dtype != bool and np.nan, values.dtype
        )
        whole[used] = values
        findings.arrays[name] = whole.reshape(*recording.h.shape[:-2], *values.shape[1:])
    for row, index in zip(findings.rows, used, strict=False):
        row[0] = str(first + index) if row[0].isdecimal() else row[0]
    reasons = [f"trace {first + index} {reason}" for index, reason in skipped.items()]
    more = f", and {len(reasons) - _NAMED} more" if len(reasons) > _NAMED else ""
    findings.advice.append(f"Left out, and NaN in the output: {', '.join(reasons[:_NAMED])}{more}.")
    return findings
