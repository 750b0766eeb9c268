"""One trial of the FDD link: the losses under the tracking error, and the angular spectrum over time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from chanest.arrays import Array
from chanest.metrics import to_db
from chanest.studies.figures.style import GREYS, WIDTH, line_styles, literal, new_figure, paper_style

Examples = dict[str, dict[str, Array]]

MAX_LINES, MAX_SPECTRA = 5, 2
SPECTRUM_RANGE_DB = 35


@paper_style()
def example_figures(
    examples: Examples, title: str, styles: dict[str, dict] | None = None
) -> dict[str, Figure]:
    """The figures by file stem, for the first receivers of a study. Other links have none.

    Args:
        examples: The arrays of `Outcome.example`, by label.
        title: Names the SNR and the sweep point.
        styles: From `line_styles`, to match the colours of other figures.
    """
    tracked = {label: arrays for label, arrays in examples.items() if "tracking_error" in arrays}
    if not tracked:
        return {}
    return {
        "loss_timeline": _timeline(
            dict(list(tracked.items())[:MAX_LINES]), title, styles or line_styles(tracked)
        ),
        "angular_spectrum": _spectra(dict(list(tracked.items())[:MAX_SPECTRA]), title),
    }


def _timeline(examples: Examples, title: str, styles: dict[str, dict]) -> Figure:
    # A receiver without losses sees other arrivals than the rest.
    truth = min(examples.values(), key=lambda arrays: arrays["reports_received"].sum())
    slots, received = truth["report_slots"], truth["reports_received"]
    detectors = [label for label, arrays in examples.items() if "reports_detected" in arrays]
    strip = 0.22 * (1 + len(detectors))
    figure, axes = new_figure(2, size=(1.6 * WIDTH, 3.3 + strip), sharex=True, height_ratios=[2.6, strip])
    errors, losses = axes[:, 0]
    for label, arrays in examples.items():
        style = styles[label] | {"marker": "", "linewidth": 1}
        errors.plot(to_db(arrays["tracking_error"]), label=literal(label), **style)
    errors.set(ylabel="Error of the precoder's channel (dB)", title=literal(title))
    errors.legend(loc="upper left", bbox_to_anchor=(1, 1))

    width = slots[1] - slots[0] if len(slots) > 1 else 1

    def mark(row: int, where: Array, colour: str) -> None:
        losses.broken_barh(
            [(slot - 0.5, width) for slot in slots[where]], (row - 0.4, 0.8), facecolors=colour
        )

    mark(0, ~received, GREYS[0])
    for row, label in enumerate(detectors, start=1):
        detected = examples[label]["reports_detected"]
        mark(row, ~detected, styles[label]["color"])
        wrong = slots[detected != received] + (width - 1) / 2
        if len(wrong):
            losses.plot(wrong, np.full(len(wrong), row), "x", color=GREYS[0], label="wrong decision")
    if handles := losses.get_lines():
        losses.legend(handles=handles[:1], loc="upper left", bbox_to_anchor=(1, 1))
    names = ["lost", *(f"detected by {literal(label)}" for label in detectors)]
    losses.set_yticks(range(len(names)), names)
    losses.set(xlabel="Slot", xlim=(-0.5, len(truth["tracking_error"]) - 0.5), ylim=(len(names) - 0.5, -0.5))
    losses.grid(False)
    return figure


def _spectra(examples: Examples, title: str) -> Figure:
    truth = next(iter(examples.values()))["true_angular_spectrum"]
    panels = [
        ("True channel", truth),
        *((literal(k), arrays["angular_spectrum"]) for k, arrays in examples.items()),
    ]
    figure, axes = new_figure(1, len(panels), size=(1.2 + 2.5 * len(panels), 3.2), sharex=True, sharey=True)
    slots, beams = truth.shape
    sines = 2 * (np.arange(beams + 1) - beams // 2 - 0.5) / beams
    angles = np.degrees(np.arcsin(np.clip(sines, -1, 1)))
    scale: dict[str, Any] = {"vmin": -SPECTRUM_RANGE_DB, "vmax": 0, "rasterized": True}
    for panel, (name, power) in zip(axes[0], panels, strict=True):
        level = np.maximum(to_db(power.T / (truth.max() or 1.0)), -SPECTRUM_RANGE_DB)
        mesh = panel.pcolormesh(np.arange(slots + 1) - 0.5, angles, level, **scale)
        panel.set(xlabel="Slot", title=name)
    strong = np.flatnonzero(truth.mean(axis=0) >= 1e-2 * truth.mean(axis=0).max())
    margin = max(len(strong), 4)
    shown = angles[max(strong[0] - margin, 0)], angles[min(strong[-1] + 1 + margin, beams)]
    axes[0, 0].set(ylabel="Angle from broadside (degrees)", ylim=shown)
    figure.colorbar(mesh, ax=axes[0], label="Power (dB)")
    figure.suptitle(literal(title))
    return figure
