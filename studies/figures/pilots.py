"""Pilot patterns with their delay ambiguity, and the beams of a pilot matrix."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from chanest.arrays import Matrix, abs2
from chanest.dictionaries import angular_dictionary
from chanest.metrics import to_db
from chanest.pilots import AngularPrior, Band, Pattern, ambiguity, welch_bound
from chanest.studies.figures.style import COLOURS, GREYS, literal, new_figure, paper_style

_POINTS = 2000  # of an ambiguity curve


@paper_style()
def pattern_figure(
    patterns: dict[str, Pattern], band: Band, num_taps: int, chosen: str | None = None, num_symbols: int = 14
) -> Figure:
    """Each pattern's pilots, and how alike two paths look to them. `chosen` is also shown over a slot."""
    chosen = chosen or next(iter(patterns))
    figure, axes = new_figure(3, size=(7.5, 7.5), height_ratios=[1, 1, 1.6])
    places, slot, lobes = axes[:, 0]
    lags = np.linspace(0, num_taps - 1, _POINTS)
    for row, (name, pattern) in enumerate(patterns.items()):
        colour = COLOURS[row % len(COLOURS)]
        for turn, (positions, energies) in enumerate(pattern.turns()):
            height = 0.7 / pattern.period
            base = row + 0.35 - turn * height
            places.vlines(
                band.subcarriers[positions], base, base - height * energies / energies.max(), colour
            )
        weight = {"linewidth": 1.8, "zorder": 3} if name == chosen else {"linewidth": 0.8}
        lobes.plot(lags, ambiguity(pattern, band, lags), color=colour, label=literal(name), **weight)
    places.set_yticks(range(len(patterns)), list(map(literal, patterns)))
    places.set(ylim=(len(patterns) - 0.5, -0.5), title="Pilots of the first stream; the height is the power")
    _draw_slot(slot, patterns[chosen], band, num_symbols)
    slot.set(title=f"One slot: {literal(chosen)}", xlabel="Subcarrier", ylabel="Symbol")
    for panel in (places, slot):
        panel.set_xlim(band.subcarriers[0] - 1, band.subcarriers[-1] + 1)
        panel.grid(False)
        panel.bar(
            band.subcarriers[band.forbidden], 1, 1, color="#e2e2e2", transform=panel.get_xaxis_transform()
        )
    bound = welch_bound(len(next(patterns[chosen].turns())[0]), num_taps)
    lobes.axhline(bound, color=GREYS[0], linestyle="--", linewidth=0.8, label="Welch bound")
    lobes.set(xlabel="Delay between two paths (taps)", ylabel="Ambiguity", xlim=(0, lags[-1]), ylim=(0, 1.02))
    figure.legend(loc="outside lower center", ncols=len(patterns) + 1)
    return figure


def _draw_slot(panel: Any, pattern: Pattern, band: Band, num_symbols: int) -> None:
    for stream, grid in enumerate(pattern.energies(num_symbols, len(band))):
        symbols, positions = np.nonzero(grid)
        panel.vlines(
            band.subcarriers[positions], symbols - 0.42, symbols + 0.42, COLOURS[stream % len(COLOURS)]
        )
    panel.set_ylim(-0.5, num_symbols - 0.5)
    panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))


@paper_style()
def matrix_figure(matrices: dict[str, Matrix], prior: AngularPrior) -> Figure:
    """The energy that each pilot matrix sends into each DFT beam, under the prior's power there."""
    beams = angular_dictionary(prior.array_shape)
    figure, axes = new_figure(2, size=(6.5, 5), sharex=True)
    expected, sent = axes[:, 0]
    numbers = np.arange(beams.shape[1]) - (beams.shape[1] // 2 if np.size(prior.array_shape) == 1 else 0)
    power = np.maximum((beams.conj() * (prior.covariance @ beams)).sum(axis=0).real, 0)
    expected.plot(numbers, to_db(power + 1e-5), color=GREYS[0], drawstyle="steps-mid")
    expected.set(ylabel="Prior power (dB)")
    for name, matrix in matrices.items():
        sent.plot(
            numbers,
            to_db(abs2(matrix @ beams).sum(axis=0) + 1e-4),
            label=literal(name),
            drawstyle="steps-mid",
        )
    sent.set(xlabel="DFT beam", ylabel="Pilot energy (dB)")
    figure.legend(loc="outside lower center", ncols=len(matrices))
    return figure
