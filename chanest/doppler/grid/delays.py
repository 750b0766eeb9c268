"""The candidate delays, in samples. Those of a comb are periodic, and so go round a circle."""

import numpy as np
from scipy.fft import next_fast_len

from chanest.arrays import Array, Vector
from chanest.dictionaries import PRECURSOR_SHARE
from chanest.doppler.grid.pilots import PilotModel
from chanest.doppler.learning import Fit
from chanest.doppler.powers import cell_sum
from chanest.doppler.tuning import FEW_CELLS, MAX_REFINEMENT, WINDOW_CELLS


def circle_atoms(model: PilotModel, step: int, oversampling: int) -> int:
    """How many candidate delays go round the circle of a comb with this step."""
    span = model.fft_size / step
    atoms = round(span / refined_step(model, oversampling, span))
    return next_fast_len(max(atoms, np.ptp(model.tones) // step + 1))


def grid_step(cell: float, oversampling: int) -> float:
    """The spacing of the candidates: `oversampling` of them share a tap, or a narrow band's cell."""
    return max(np.floor(cell), 1) / oversampling


def refined_step(model: PilotModel, oversampling: int, length: float) -> float:
    """A finer spacing, where a window of this length has so few cells that it costs little.

    A fit with slightly wrong delays matches every pilot, but goes astray beyond the outermost ones. With few
    pilots, or with pilots that leave the band's ends bare, that is much of the band.
    """
    whole_band = np.clip(model.fft_size / (np.ptp(model.subcarriers) + 1), model.cell / 3, model.cell)
    refinement = int(np.clip(FEW_CELLS * whole_band / max(length, whole_band) + 1e-9, 1, MAX_REFINEMENT))
    return grid_step(whole_band, oversampling) / refinement


def window(model: PilotModel, prefix: int, max_delay: float | None) -> tuple[float, float]:
    """The first and the last delay for pilots that hold no comb.

    Irregular pilots tell more delays apart than there are pilots, so the window needs another limit: one
    resolution cell for each pilot, or the cyclic prefix if that is longer.
    """
    cell = model.cell
    # With a prefix to go by, the window is what one symbol carries. Then fading cannot pass for more paths.
    carried = (model.counts.max() if prefix else len(model.tones)) * cell / len(model.weights)
    # What the pilots carry beyond the prefix goes first to early paths, and then to late ones.
    early = np.clip(carried - prefix, 0, prefix / 2 + cell)
    if max_delay is not None:
        longest = max_delay + cell
    elif prefix:
        longest = max(prefix, min(carried - early, max(2 * prefix, WINDOW_CELLS * cell)))
    else:
        longest = 3 * carried
    # Even a short window leaves room for the precursors of a path at zero.
    early = max(early, PRECURSOR_SHARE * max(longest, 20 * cell))
    room = np.clip(max(cell, model.span - 1.5 * prefix), PRECURSOR_SHARE * model.span, model.span / 3)
    start = -min(early, room)
    # A stream's last delays look like the first ones of the stream that shares its pilots.
    end = model.last_delay(start, prefix) - (len(model.weights) > 1) * min(cell, model.span / 4)
    return start, min(longest, end)


def wide_window(model: PilotModel, prefix: int, max_delay: float | None) -> tuple[float, float]:
    """For a channel that the usual window fails to explain: a signal that is early, or very late paths."""
    longest = max(prefix, len(model.tones) * model.cell)
    start = -min(model.span / 3, longest / 2 + model.cell)
    return start, min(max(3 * longest, (max_delay or 0) + model.cell), start + model.span)


def candidates(bounds: tuple[float, float], step: float) -> Vector:
    """The multiples of `step` within a window, zero among them."""
    return step * np.arange(np.ceil(bounds[0] / step - 1e-9), max(np.floor(bounds[1] / step - 1e-9), 0) + 1)


def cell_snr(fit: Fit, atoms_per_cell: float) -> Array:
    """The SNR of the resolution cell round each delay, in the strongest time mode: [B, N]."""
    power, _, noise_var = fit.statistics
    gain = fit.smoother.time_weights.max(axis=1) / noise_var
    return cell_sum(power * fit.smoother.column_energy, atoms_per_cell) * gain[:, None]
