"""Cyclic difference sets: k residues modulo v among which every difference occurs equally often.

Those DFT rows meet the Welch bound (Xia, Zhou and Giannakis, "Achieving the Welch Bound with
Difference Sets"), and a local search rarely finds them. The classical families are all mapped to
themselves by some multiplier, so they are found among the unions of a multiplier's few orbits.
"""

from collections.abc import Iterator
from functools import cache, partial, reduce
from itertools import chain, combinations, islice, product
from math import comb, gcd, isqrt, log, prod
from operator import mul

import numpy as np

from chanest.arrays import Vector, abs2

_MAX_MODULUS = 4200
_MAX_TRIALS = 1e7  # residues in all the unions that are tried for one group of multipliers


def units(modulus: int) -> Vector:
    """The residues that have an inverse."""
    return np.flatnonzero(np.gcd(np.arange(modulus), modulus) == 1)


@cache
def cyclic_difference_set(modulus: int, size: int) -> Vector | None:
    """`size` residues, or None if there is no such set or this search does not reach it.

    >>> cyclic_difference_set(11, 5).tolist()
    [1, 3, 4, 5, 9]
    """
    if not 1 < size < modulus - 1 or size * (size - 1) % (modulus - 1) or modulus > _MAX_MODULUS:
        return None
    if 2 * size > modulus:
        rest = cyclic_difference_set(modulus, modulus - size)
        return None if rest is None else np.setdiff1d(np.arange(modulus), rest)
    order = size - size * (size - 1) // (modulus - 1)
    if gcd(order, modulus) > 1:  # no such set is known
        return None
    unions = (
        _unions(orbits, size, int(_MAX_TRIALS // modulus)) for orbits in _orbit_partitions(modulus, order)
    )
    for candidates in chain([_hyperplanes(modulus, size)], unions):
        while batch := list(islice(candidates, 32)):
            members = np.zeros((len(batch), modulus))
            np.put_along_axis(members, np.array(batch), 1, axis=1)
            flat = (np.abs(abs2(np.fft.rfft(members)[:, 1:]) - order) < 1e-6).all(axis=1)
            if flat.any():
                return np.sort(batch[np.argmax(flat)])
    return None


def sizes_with_difference_sets(modulus: int) -> list[int]:
    """Up to half the modulus; the complement of each is a difference set too."""
    return [size for size in range(2, modulus // 2 + 1) if cyclic_difference_set(modulus, size) is not None]


def _hyperplanes(modulus: int, size: int) -> Iterator[list[int]]:
    """Singer's sets over a prime field: the zeros of a linear recurrence of the longest period."""
    prime, rest = divmod(modulus - 1, size)
    if rest or not _is_prime(prime):
        return
    degree = round(log(modulus * (prime - 1) + 1, prime))
    for taps in np.random.default_rng(0).integers(prime, size=(256, degree)).tolist():
        sequence = [0] * (degree - 1) + [1]
        while len(sequence) < modulus:
            sequence.append(sum(map(mul, taps, sequence[-degree:])) % prime)
        if sequence.count(0) == size:
            yield [place for place, value in enumerate(sequence) if value == 0]


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % factor for factor in range(2, isqrt(number) + 1))


def _orbit_partitions(modulus: int, order: int) -> Iterator[list[list[int]]]:
    """The orbits of groups of multipliers, the largest groups first.

    In every known set the primes of the order k - lambda are multipliers. One more unit is tried with them.
    """
    primes = [p for p in range(2, order + 1) if order % p == 0 and _is_prime(p)]
    known = reduce(partial(_extended, modulus), primes, frozenset({1}))
    groups = {_extended(modulus, known, unit) for unit in units(modulus)[:64].tolist()}
    for group in sorted(map(sorted, groups), key=lambda group: (-len(group), group)):
        leaders = (np.multiply.outer(np.arange(modulus), group) % modulus).min(axis=1)
        yield [np.flatnonzero(leaders == leader).tolist() for leader in np.unique(leaders)]


def _extended(modulus: int, group: frozenset[int], unit: int) -> frozenset[int]:
    """The least group of units that holds `group` and `unit`."""
    members, power = set(group), unit % modulus
    while power not in group:
        members |= {member * power % modulus for member in group}
        power = power * unit % modulus
    return frozenset(members)


def _unions(orbits: list[list[int]], size: int, limit: int) -> Iterator[list[int]]:
    """The unions with `size` members, leaving out any mix of orbit lengths that gives too many."""
    lengths = sorted({len(orbit) for orbit in orbits if len(orbit) <= size})
    alike = [[orbit for orbit in orbits if len(orbit) == length] for length in lengths]
    choices = [range(min(len(some), size // len(some[0])) + 1) for some in alike]
    for counts in islice(product(*choices), limit):
        ways = prod(comb(len(some), count) for some, count in zip(alike, counts, strict=True))
        if np.dot(counts, lengths) == size and ways <= limit:
            limit -= ways
            for picked in product(*map(combinations, alike, counts)):
                yield list(chain.from_iterable(chain.from_iterable(picked)))
