"""Ticks along an x axis, whose labels never run into each other."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter, NullLocator

from chanest.arrays import Array
from chanest.studies.figures.style import literal

# In inches: a generous width of a letter, the height of a line, and a figure's width outside its panels.
LETTER, LINE, MARGIN = 0.075, 0.17, 1.0


def number_ticks(ax: Axes, text: Callable[[float], str] = "{:.10g}".format) -> None:
    """Round numbers within the axis's limits, as many as fit."""
    choices: list[Locator]
    if ax.get_xscale() == "log":
        ax.xaxis.set_minor_formatter(NullFormatter())
        choices = [LogLocator(subs=subs, numticks=99) for subs in ((1, 2, 5), (1, 3), (1,))]
        choices += [LogLocator(numticks=count) for count in (4, 3)]
    else:
        choices = [MaxNLocator(count, steps=[1, 2, 5, 10]) for count in (8, 5, 3, 2)]
    low, high = ax.get_xlim()
    for locator in choices:
        ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
        if _fit(ax, ticks, [text(tick) for tick in ticks]):
            break
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda tick, _: _minus(text(tick))))


def value_ticks(ax: Axes, values: Array, text: Callable[[float], str]) -> None:
    """The simulated values, in ascending order, where they are few and well spread."""
    labels = [text(value) for value in values]
    if len(values) <= 12 and len(set(labels)) == len(labels) and _fit(ax, values, labels):
        ax.set_xticks(values, list(map(_minus, labels)))
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        number_ticks(ax, text)


def name_ticks(axes: Sequence[Axes], names: Sequence[str]) -> None:
    """Names at 0, 1 and so on. They are turned if they are long, and thinned out if they are many."""
    axes[0].set_xlim(-0.4, len(names) - 0.6)
    room = _panel_width(axes[0]) / len(names)
    places = range(0, len(names), int(np.ceil(LINE / room)))
    labels = [literal(names[place][-30:]) for place in places]
    axes[0].set_xticks(places, labels)
    if not _fit(axes[0], places, labels):
        slanted = room > 2 * LINE
        for ax in axes:
            ax.tick_params("x", labelrotation=35 if slanted else 90)
            for label in ax.get_xticklabels():
                label.set_horizontalalignment("right" if slanted else "center")
        figure, longest = axes[0].figure, LETTER * max(map(len, labels))
        assert isinstance(figure, Figure)
        figure.set_figheight(figure.get_figheight() + longest * (0.5 if slanted else 0.9))


def _fit(ax: Axes, ticks: Sequence[float] | Array, labels: Sequence[str]) -> bool:
    along = ax.xaxis.get_transform().transform
    inches = along(np.array(ticks, float)) / np.ptp(along(np.array(ax.get_xlim()))) * _panel_width(ax)
    widths = LETTER * (np.array([len(label) for label in labels]) + 1)
    return bool((np.diff(inches) >= (widths[1:] + widths[:-1]) / 2).all())


def _panel_width(ax: Axes) -> float:
    """An estimate, since the layout is only made when the figure is drawn."""
    grid = ax.get_gridspec()
    assert grid is not None
    return (ax.figure.bbox.width / ax.figure.dpi - MARGIN) / grid.ncols


def _minus(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")
