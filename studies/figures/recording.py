"""A recording's estimate, with its delay profile and Doppler spectrum."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from chanest.arrays import TINY, Array, abs2
from chanest.metrics import to_db
from chanest.studies.analysis.findings import Findings, Spectrum
from chanest.studies.figures.style import COLOURS, GREYS, literal, new_figure, paper_style

_RANGE_DB = 50


@paper_style()
def recording_figure(findings: Findings, title: str) -> Figure:
    """Both spectra of all traces and, for a response, the first trace at one step and over time."""
    moving, response = len(findings.given) > 1, "h" in findings.arrays
    figure, axes = new_figure(1 + response + (moving and response), 1 + (moving or response))
    figure.suptitle(literal(title))
    panels = list(axes.flat)
    # Where the panels are odd in number, the last spans its row.
    if response:
        panels.pop().remove()
        panels[-1].set_subplotspec(panels[-1].get_gridspec()[-1, :])
    profile = panels.pop(0 if moving or not response else -1)
    _draw_spectrum(profile, findings.profile, lines=True)
    if moving:
        _draw_spectrum(panels.pop(0), findings.doppler, lines=False)
    if response:
        _draw_response(figure, panels, findings)
    return figure


def _draw_spectrum(panel: Any, spectrum: Spectrum, lines: bool) -> None:
    level = np.maximum(to_db(spectrum.power / (spectrum.power.max() + TINY)), -_RANGE_DB)
    if lines:
        panel.vlines(spectrum.axis, -_RANGE_DB, level, COLOURS[0], linewidth=1)
    else:
        panel.plot(spectrum.axis, level)
    panel.set(xlabel=spectrum.label, ylabel="Relative power (dB)", ylim=(-_RANGE_DB, 2))


def _draw_response(figure: Figure, panels: list[Any], findings: Findings) -> None:
    """Power and phase at one step, and the power over time. An alias shows in the phase alone."""
    given, arrays = findings.given, findings.arrays
    name = "Subcarrier" if "subcarrier_index" in arrays else "Antenna"
    tones = arrays[f"{name.lower()}_index"]
    order = np.argsort(tones)
    traces = arrays["h"].reshape(-1, *given.shape)
    first = int(np.argmin(np.isnan(traces[:, 0, 0])))  # of those that were not left out
    present = np.flatnonzero(~np.isnan(given).all(axis=1))
    step = present[len(present) // 2]
    seen = arrays["seen"].reshape(-1, len(tones))[first] if "seen" in arrays else np.ones(len(tones), bool)
    # The estimate's mean slope is taken out of both, or the phase of a long delay would be a blur.
    line, gaps = traces[first, step, order], np.diff(tones[order])
    near = gaps <= 1.01 * np.median(gaps)
    slope = np.angle((line[1:] * line[:-1].conj())[near].sum()) / np.median(gaps)
    flat = np.exp(-1j * slope * tones)
    flat *= np.exp(-1j * np.angle(traces[first, step] @ flat))
    views = (("Power (dB)", _level), ("Phase less its slope (deg)", lambda h: np.angle(h * flat, deg=True)))
    for panel, (label, view) in zip(panels, views, strict=False):
        recorded = view(given[step])
        if not seen.all():
            panel.plot(tones[~seen], recorded[~seen], ".", color=COLOURS[1], label="recorded, hidden")
        panel.plot(tones[seen], recorded[seen], ".", color=GREYS[0], label="recorded")
        panel.plot(tones[order], view(traces[first, step])[order], color=COLOURS[0], label="estimate")
        panel.set(xlabel=name, ylabel=label, title=f"First trace, step {step}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower left", ncols=3)
    for panel in panels[2:]:
        level = _level(traces[first][:, order])
        floor = max(np.nanmin(level), np.nanmax(level) - 35)
        mesh = panel.pcolormesh(tones[order], np.arange(len(level)), level, vmin=floor, rasterized=True)
        figure.colorbar(mesh, ax=panel, label="Power (dB)")
        panel.set(xlabel=name, ylabel="Step", title="First trace, estimated")
        panel.grid(False)


def _level(h: Array) -> Array:
    """In dB. An entry that is zero is drawn as a gap."""
    return to_db(np.where(h == 0, np.nan if h.any() else 1.0, abs2(h)))
