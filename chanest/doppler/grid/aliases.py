"""Choose among a comb's aliases, by beginning its range of delays before the first path.

A comb shows each delay only modulo one over its spacing. The choice changes nothing at the pilots, but it
decides the response between them. Places and lengths here are shares of that unambiguous range,
whose ends meet like those of a circle.
"""

from typing import NamedTuple

import numpy as np

from chanest.arrays import TINY, Array, Vector
from chanest.dictionaries import PRECURSOR_SHARE
from chanest.doppler.tuning import CERTAIN_CELL, DYNAMIC_RANGE, EARLY_COST, LATE_COST, REMNANT, STRONG_CELL


class Cut(NamedTuple):
    """Where each link's circle of delays is cut.

    Attributes:
        first: The index of the earliest delay, negative if that lies before zero: [B].
        extent: The share of the circle from the first path to the last, [B].
    """

    first: Vector
    extent: Vector


def cut_delays(snr: Array, oversampling: float, latest: float) -> Cut:
    """Cut so that the delay profile is compact and begins near zero.

    Any occupied cell could be the first path. It is favoured by the empty stretch before it, and penalised
    by its distance from zero and by the mean excess delay of the power after it.

    Args:
        snr: The SNR of each cell, [B, N].
        latest: The share of the circle that `max_delay` covers, or 0.
    """
    links, atoms = snr.shape
    strongest = snr.max(axis=1, keepdims=True)
    # Noise alone often reaches an SNR of up to 3.
    heard = snr > np.maximum(3.0, DYNAMIC_RANGE * strongest)
    # A crowded circle is cut by its stronger half.
    occupied = (heard & (snr > np.median(snr, axis=1, keepdims=True))) | (snr == strongest)
    gap = _gap_before(occupied)
    # The first path may come up to a third of the circle early, if `max_delay` leaves the room.
    earliest = np.clip(1 - latest, PRECURSOR_SHARE, 1 / 3)
    start = (np.arange(atoms) / atoms + earliest) % 1 - earliest
    cost = _start_cost(snr, start, oversampling) - gap
    best = np.argmin(np.where(occupied, cost, np.inf), axis=1)
    # The cut keeps clear of the first path's skirt, and leaves the rest of the gap to weak echoes.
    skirt = min(1.5 * oversampling / atoms, 1 / 4)
    least, most = min(skirt, PRECURSOR_SHARE / 2), max(skirt, PRECURSOR_SHARE)
    lead = np.clip(gap[np.arange(links), best] / 2, least, most)
    first = np.round((start[best] - lead) * atoms).astype(int)
    clear = snr > np.clip(REMNANT * strongest, CERTAIN_CELL, STRONG_CELL)
    return Cut(first, _extent(heard & clear, first, oversampling))


def _gap_before(occupied: Array) -> Array:
    """The length of the empty stretch before each delay, [B, N]. Two laps take care of the wrap-around."""
    atoms = occupied.shape[1]
    last_occupied = np.maximum.accumulate(np.where(np.tile(occupied, 2), np.arange(2 * atoms), 0), axis=1)
    return (np.arange(atoms, 2 * atoms) - last_occupied[:, atoms - 1 : -1] - 1) / atoms


def _start_cost(snr: Array, start: Vector, oversampling: float) -> Array:
    """The penalty [B, N] for taking each delay as the first path, which would then lie at `start` [N]."""
    atoms = snr.shape[1]
    # A cluster's power and place are those of its peak, which lies a little after its edge.
    peak = np.maximum.reduce([np.roll(snr, -shift, 1) for shift in range(int(2 * oversampling) + 1)])
    centre = start + oversampling / atoms
    shares = snr / (snr.sum(axis=1, keepdims=True) + TINY)
    place = np.arange(atoms) / atoms
    mean_excess = (shares @ place)[:, None] + shares.cumsum(axis=1) - shares - place
    # An early start costs more if it is weak, since a weak path is more often a late echo.
    weakness = np.log10((snr.max(axis=1, keepdims=True) + 1) / (peak + 1))
    early = -EARLY_COST * centre + EARLY_COST * weakness * np.minimum(-centre, mean_excess)
    # Profiles decay, so one that has most of its power in the later half of the circle is very rare.
    rising = EARLY_COST * np.maximum(mean_excess - 1 / 2, 0.0)
    return np.where(centre < 0, early, LATE_COST * centre) + mean_excess + rising


def _extent(paths: Array, first: Vector, oversampling: float) -> Vector:
    """From the first to the last of `paths` [B, N] bool after the cut, less a cell's skirt on each side."""
    atoms = paths.shape[1]
    in_order = np.take_along_axis(paths, (first[:, None] + np.arange(atoms)) % atoms, 1)
    # The last cell may hold the skirt of the first path.
    in_order[:, atoms - int(oversampling) :] = False
    length = (atoms - in_order[:, ::-1].argmax(axis=1) - in_order.argmax(axis=1)) * in_order.any(axis=1)
    return (length - 2 * oversampling) / atoms
