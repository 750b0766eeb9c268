"""The delay profile that each receiver learnt in one trial, over the true one."""

import numpy as np
from matplotlib.figure import Figure

from chanest.arrays import Array
from chanest.metrics import to_db
from chanest.studies.figures.style import WIDTH, line_styles, literal, new_figure, paper_style

RANGE_DB = 40
MAX_RECEIVERS = 8


@paper_style()
def example_figures(
    examples: dict[str, dict[str, Array]], title: str, styles: dict[str, dict] | None = None
) -> dict[str, Figure]:
    """One panel for each receiver that has a profile. Each profile is scaled to unit total power.

    Args:
        examples: By label: `delay` (s) and `delay_power`, and `true_delay` and `true_delay_power` if known.
        title: Names the SNR and the sweep point.
        styles: From `line_styles`, to match the colours of other figures.
    """
    profiles = [(label, arrays) for label, arrays in examples.items() if "delay_power" in arrays][
        :MAX_RECEIVERS
    ]
    if not profiles:
        return {}
    truth = next((arrays for arrays in examples.values() if "true_delay_power" in arrays), None)
    styles = styles or line_styles(examples)
    longest = max(np.abs(arrays["delay"]).max() for _, arrays in profiles)
    unit, per_second = ("\N{MICRO SIGN}s", 1e6) if longest >= 1e-6 else ("ns", 1e9)
    size = (1.2 * WIDTH, 1.0 + 1.45 * len(profiles))
    figure, axes = new_figure(len(profiles), 1, size, sharex=True, sharey=True)
    for ax, (label, arrays) in zip(axes[:, 0], profiles, strict=True):
        delay, power = _visible(arrays["delay"] * per_second, arrays["delay_power"])
        colour = styles[label]["color"]
        ax.vlines(delay, -RANGE_DB, power, color=colour, linewidth=1.0)
        lines = ax.plot(delay, power, ".", color=colour)
        if truth:
            paths = _visible(truth["true_delay"] * per_second, truth["true_delay_power"])
            lines += ax.plot(*paths, "o", color="black", markerfacecolor="none", markersize=6)
        ax.legend(
            lines,
            [literal(label), "true paths"][: len(lines)],
            loc="upper right",
            ncols=2,
            handlelength=1,
            borderpad=0,
        )
        ax.set(ylim=(-RANGE_DB, 7), ylabel="Power (dB)", yticks=range(-RANGE_DB, 1, 10))
    axes[0, 0].set_title(literal(title))
    axes[-1, 0].set_xlabel(f"Delay ({unit})")
    return {"delay_profile": figure}


def _visible(delay: Array, power: Array) -> tuple[Array, Array]:
    """The paths within the range, with their shares in dB. The others would only stretch the delay axis."""
    share = power / (power.sum() or 1)
    shown = share > 10 ** (-RANGE_DB / 10)
    return delay[shown], to_db(share[shown])
