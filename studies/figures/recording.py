"""A recording's estimate, with its delay profile and Doppler spectrum."""

import numpy as np
from matplotlib.figure import Figure

from chanest.arrays import TINY, abs2
from chanest.metrics import to_db
from chanest.studies.figures.style import COLOURS, GREYS, literal, new_figure, paper_style
from chanest.studies.reporting.findings import Findings

_RANGE_DB = 50


@paper_style()
def recording_figure(findings: Findings, title: str) -> Figure:
    """Both spectra of all traces and, for a response, the first trace in whole and at its middle step."""
    response = findings.arrays.get("h")
    figure, axes = new_figure(1 if response is None else 2, 2)
    figure.suptitle(literal(title))
    for panel, (label, axis, power) in zip(axes[0], (findings.profile, findings.doppler), strict=True):
        level = np.maximum(to_db(power / (power.max() + TINY)), -_RANGE_DB)
        if panel is axes[0, 0]:
            panel.vlines(axis, -_RANGE_DB, level, COLOURS[0], linewidth=1)
        else:
            panel.plot(axis, level)
        panel.set(xlabel=label, ylabel="Relative power (dB)", ylim=(-_RANGE_DB, 2))
    if response is None:
        return figure

    given, arrays = findings.given, findings.arrays
    tones = arrays.get("subcarrier_index", arrays.get("antenna_index"))
    name, order = "Subcarrier" if "subcarrier_index" in arrays else "Antenna", np.argsort(tones)
    level = to_db(abs2(response.reshape(-1, *given.shape)[0][:, order]) + TINY)
    whole, cut = axes[1]
    mesh = whole.pcolormesh(
        tones[order], np.arange(len(level)), level, vmin=max(level.min(), level.max() - 35), rasterized=True
    )
    figure.colorbar(mesh, ax=whole, label="Estimated power (dB)")
    whole.set(xlabel=name, ylabel="Step", title="First trace")
    whole.grid(False)

    present = np.flatnonzero(~np.isnan(given).all(axis=1))
    step = present[len(present) // 2]
    seen = arrays["seen"].reshape(-1, len(tones))[0] if "seen" in arrays else np.ones(len(tones), bool)
    recorded = to_db(abs2(given[step]))
    cut.plot(tones[seen], recorded[seen], ".", color=GREYS[1], label="recorded")
    if not seen.all():
        cut.plot(tones[~seen], recorded[~seen], ".", color=COLOURS[1], label="recorded, hidden")
    cut.plot(tones[order], level[step], color=COLOURS[0], label="estimate")
    cut.set(xlabel=name, ylabel="Power (dB)", title=f"Step {step}")
    cut.legend()
    return figure
