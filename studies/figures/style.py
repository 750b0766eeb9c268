"""The look that all figures share. Figures are made without pyplot, so they need no display."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import cycle, repeat
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font_names

from chanest.text import replacing

WIDTH, HEIGHT = 5.0, 3.6  # inches, for one panel
DPI = 200

# Okabe and Ito's colours and then Tol's, which readers with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933", "#332288"]
MARKERS = ["o", "s", "^", "D", "P", "X", "<", ">", "h", "*"]
GREYS = ["#000000", "#6b6b6b", "#9a9a9a"]
DASHES = ["--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5))]

# STIX matches Times and ships with Matplotlib. The others supply the letters of a label that it lacks.
_FALLBACKS = ["DejaVu Sans", "Noto Sans CJK JP", "Microsoft YaHei", "Malgun Gothic", "Arial Unicode MS"]
_FONTS = ["STIXGeneral", *(name for name in _FALLBACKS if name in get_font_names())]

_RC = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.linewidth": 0.7,
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "font.family": _FONTS,
    "font.size": 10.5,
    "grid.color": "#e2e2e2",
    "grid.linewidth": 0.5,
    "legend.fontsize": 9.5,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.2,
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}


class PaperFigure(Figure):
    """A figure that also shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=110)


@contextmanager
def paper_style() -> Iterator[None]:
    """Draw inside this block, or use it as a decorator. The user's Matplotlib settings stay as they are."""
    with matplotlib.style.context(["default", _RC]):
        yield


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **subplots: Any
) -> tuple[Figure, Any]:
    """A figure and its [rows, columns] array of axes."""
    size = size or (WIDTH * (0.35 + 0.65 * columns), HEIGHT * (0.3 + 0.7 * rows))
    figure = PaperFigure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **subplots)


def literal(text: object) -> str:
    """A user's text, safe from being read as mathematics or hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


def line_styles(labels: Iterable[str], references: Iterable[str] = ()) -> dict[str, dict[str, Any]]:
    """Keywords for `Axes.plot`, by receiver. References are grey and dashed, and the others coloured."""
    every, bounds = list(labels), set(references)
    plain = zip(cycle(COLOURS), cycle(MARKERS), repeat("-"), repeat(2))
    grey = zip(cycle(GREYS), cycle(".x+1"), cycle(DASHES), repeat(2.5))  # on top, since others end up on them
    keywords = ("color", "marker", "linestyle", "zorder")
    return {
        label: dict(zip(keywords, next(grey if label in bounds else plain), strict=True)) for label in every
    }


def render(figure: Figure, format: str, dpi: int = DPI) -> bytes:
    """The figure as the bytes of a file."""
    buffer = io.BytesIO()
    with paper_style():
        figure.savefig(
            buffer, format=format, dpi=dpi, metadata={"CreationDate": None} if format == "pdf" else None
        )
    return buffer.getvalue()


def save_figure(figure: Figure, stem: Path) -> bytes:
    """Write `stem`.png and `stem`.pdf, and return the PNG."""
    engine = figure.get_layout_engine()
    try:
        with paper_style():
            if engine:  # laying out once, where saving would do it for each format, halves the time
                engine.execute(figure)
                figure.set_layout_engine(None)
        files = {format: render(figure, format) for format in ("png", "pdf")}
    finally:
        figure.set_layout_engine(engine or "none")
    for format, content in files.items():
        with replacing(f"{stem}.{format}") as scratch:
            scratch.write_bytes(content)
    return files["png"]
