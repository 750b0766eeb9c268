"""The customary patterns, against which a design is compared. Each has pilots on every symbol."""

import numpy as np

from chanest import checks
from chanest.arrays import Vector
from chanest.errors import InputError
from chanest.pilots.band import Band
from chanest.pilots.difference_sets import cyclic_difference_set, sizes_with_difference_sets, units
from chanest.pilots.pattern import Pattern


def uniform(band: Band, num_pilots: int, *, num_streams: int = 1) -> Pattern:
    """Evenly spread pilots. One that falls on a forbidden tone moves to the nearest free one.

    >>> uniform(Band.centred(16, 12), 3).subcarriers
    [2, 6, 10]
    """
    return staggered(band, num_pilots, num_streams=num_streams, period=1)


def staggered(band: Band, num_pilots: int, *, num_streams: int = 1, period: int = 2) -> Pattern:
    """Evenly spread pilots that move on by 1 / `period` of their spacing with each pilot symbol."""
    band.check_budget(num_pilots, num_streams)
    turns = []
    for turn in range(checks.integer("period", period, 1, len(band))):
        # In whole parts of the spacing, so that rounding never joins two streams.
        parts = 2 * num_streams * period
        starts = ((2 * np.arange(num_streams) + 1) * period + 2 * num_streams * turn) % parts
        ideal = (np.arange(num_pilots) * parts + starts[:, None]) * len(band) // (num_pilots * parts)
        turns.append(_off_forbidden(ideal, band))
    return Pattern(np.stack(turns, axis=1))


def comb(band: Band, spacing: int, *, num_streams: int = 1, offset: int = 0, period: int = 1) -> Pattern:
    """A pilot on every `spacing`-th used subcarrier that is not forbidden, with the streams side by side.

    With `spacing` equal to `num_streams` it is Sionna's Kronecker pattern. A `period` staggers it.
    """
    band.check_budget(1, num_streams)
    if checks.integer("spacing", spacing, 1, len(band)) < num_streams:
        raise InputError(f"A spacing of {spacing} has no room for {num_streams} streams.")
    checks.integer("offset", offset, 0, spacing - 1)
    shifts = offset + np.arange(checks.integer("period", period, 1, spacing)) * spacing // period
    allowed = band.allowed
    teeth = [[allowed[(allowed - shift - s) % spacing == 0] for shift in shifts] for s in range(num_streams)]
    if not all(len(one) for stream in teeth for one in stream):
        raise InputError(f"Every subcarrier of a comb of spacing {spacing} is forbidden; change its offset.")
    return Pattern(teeth)


def random(band: Band, num_pilots: int, *, num_streams: int = 1, seed: int = 0) -> Pattern:
    """Pilots drawn without replacement."""
    band.check_budget(num_pilots, num_streams)
    rng = np.random.default_rng(checks.integer("seed", seed))
    return Pattern(rng.choice(band.allowed, (num_streams, num_pilots), replace=False))


def difference_set(band: Band, num_pilots: int, *, num_streams: int = 1) -> Pattern:
    """A cyclic difference set, modulo the FFT size or else the number of used subcarriers.

    Modulo the FFT size it meets the Welch bound for the full delay window. Few sizes have one.
    """
    band.check_budget(num_pilots, num_streams)
    for modulus, residues in ((band.fft_size, band.subcarriers), (len(band), np.arange(len(band)))):
        base = cyclic_difference_set(modulus, num_pilots)
        if base is not None and (placed := _place(base, modulus, residues, band, num_streams)):
            return Pattern(placed)
    moduli = sorted({band.fft_size, len(band)})
    known = [f"{size} of {modulus}" for modulus in moduli for size in sizes_with_difference_sets(modulus)]
    raise InputError(
        f"No known cyclic difference set puts {num_pilots} pilots per stream on the free subcarriers of this "
        f"band. There are sets of {', '.join(known or ['9 of 73', '12 of 133', '17 of 273', '20 of 381'])}."
    )


def _place(base: Vector, modulus: int, residues: Vector, band: Band, num_streams: int) -> list[Vector] | None:
    """Shifts and multiples of a difference set are difference sets. Find disjoint ones on free tones."""
    position = np.full(modulus, -1)
    position[residues[band.allowed] % modulus] = band.allowed
    placed: list[Vector] = []
    for factor in units(modulus)[:256]:
        shifted = (factor * base + np.arange(modulus)[:, None]) % modulus
        while (fitting := np.flatnonzero((position[shifted] >= 0).all(axis=1))).size:
            placed.append(position[shifted[fitting[0]]])
            position[shifted[fitting[0]]] = -1
            if len(placed) == num_streams:
                return placed
    return None


def _off_forbidden(ideal: Vector, band: Band) -> Vector:
    positions, free = ideal.copy(), np.setdiff1d(band.allowed, ideal)
    for place in np.argwhere(np.isin(ideal, band.forbidden)):
        nearest = np.argmin(np.abs(free - ideal[tuple(place)]))
        positions[tuple(place)], free = free[nearest], np.delete(free, nearest)
    return positions
