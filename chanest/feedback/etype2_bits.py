"""An enhanced Type II precoder indicator as Part 2 of a report.

The widths are in TS 38.212, Tables 6.3.2.1.2-1A and -1C, and the order in Tables 6.3.2.1.2-5A and -5F.
"""

from math import comb, prod

import numpy as np

from chanest.arrays import Array
from chanest.errors import InputError
from chanest.feedback.beams import oversampling
from chanest.feedback.bits import Reader, pack, subset_at, subset_index, width
from chanest.feedback.etype2_pmi import AMPLITUDES, PHASES, REFERENCE_AMPLITUDES, Dimensions, Pmi

REFERENCE_BITS, AMPLITUDE_BITS, PHASE_BITS = map(width, map(len, (REFERENCE_AMPLITUDES, AMPLITUDES, PHASES)))


def report_length(size: Dimensions, count: int) -> int:
    """The bits of a report with `count` non-zero coefficients."""
    shared = (prod(oversampling(size.ports)), _beam_subsets(size), size.windows)
    each_layer = (_strongest_choices(size, count), _delay_subsets(size), _doppler_offsets(size))
    return (
        sum(map(width, shared))
        + size.rank * (sum(map(width, each_layer)) + REFERENCE_BITS)
        + prod(size.coefficient_shape)
        + (count - size.rank) * (AMPLITUDE_BITS + PHASE_BITS)
    )


def coefficient_count(size: Dimensions, length: int) -> int:
    """K^NZ, from the length of a report. No two counts give the same length."""
    for count in range(size.budget, size.rank - 1, -1):
        if report_length(size, count) == length:
            return count
    longest, shortest = report_length(size, size.budget), report_length(size, size.rank)
    fewer = f", or down to {shortest} with fewer coefficients" if shortest < longest else ""
    raise InputError(
        f"No enhanced Type II report with these settings has {length} bits. It has {longest}{fewer}."
    )


def pack_pmi(pmi: Pmi, size: Dimensions) -> Array:
    """Groups 0, 1 and 2, one after another."""
    count = int(pmi.bitmap.sum())
    strongest = pmi.strongest
    if size.rank == 1:
        strongest = np.searchsorted(np.flatnonzero(pmi.bitmap[0, :, 0]), strongest)
    fields = [
        (pmi.rotation, width(prod(oversampling(size.ports)))),
        (subset_index(pmi.beams.tolist(), range(prod(size.ports))), width(_beam_subsets(size))),
        *((index, width(_strongest_choices(size, count))) for index in strongest),
        *((index, REFERENCE_BITS) for index in pmi.reference),
        (pmi.window, width(size.windows)),
    ]
    choices = size.delay_choices(pmi.window)
    fields += [(subset_index(row[1:], choices), width(_delay_subsets(size))) for row in pmi.delays.tolist()]
    fields += [(max(row[-1] - 1, 0), width(_doppler_offsets(size))) for row in pmi.dopplers]

    order = _priority_order(pmi.delays, size)
    reported = _reported(pmi.bitmap, pmi.strongest, order)
    for values, flags in _groups(size, count):
        fields += [(index, AMPLITUDE_BITS) for index in pmi.amplitudes.ravel()[reported[values]].tolist()]
        fields += [(index, PHASE_BITS) for index in pmi.phases.ravel()[reported[values]].tolist()]
        fields += [(flag, 1) for flag in pmi.bitmap.ravel()[order[flags]].tolist()]
    return pack(fields)


def unpack_pmi(bits: Array, size: Dimensions) -> Pmi:
    """The inverse of `pack_pmi`. Bits that no user could have sent are refused."""
    count, reader, layers = coefficient_count(size, len(bits)), Reader(bits), range(size.rank)
    rotation = reader.index("i_1,1", prod(oversampling(size.ports)))
    beams = subset_at(reader.index("i_1,2", _beam_subsets(size)), size.beams, range(prod(size.ports)))
    strongest = np.array([reader.index("i_1,8", _strongest_choices(size, count)) for _ in layers])
    reference = np.array([reader.read(REFERENCE_BITS) for _ in layers])
    if not reference.all():
        raise InputError("The report's reference amplitude i_2,3 is 0, which is reserved.")
    window = reader.index("i_1,5", size.windows)
    subsets = [reader.index("i_1,6", _delay_subsets(size)) for _ in layers]
    delays = np.array([[0, *subset_at(i, size.delays - 1, size.delay_choices(window))] for i in subsets])
    offsets = [1 + reader.index("i_1,10", _doppler_offsets(size)) for _ in layers]
    dopplers = np.array([[0, offset][: size.dopplers] for offset in offsets])

    order = _priority_order(delays, size)
    bitmap = np.zeros(size.coefficient_shape, bool)
    sent_amplitudes, sent_phases = [], []
    for values, flags in _groups(size, count):
        sent_amplitudes += [reader.read(AMPLITUDE_BITS) for _ in range(values.start, values.stop)]
        sent_phases += [reader.read(PHASE_BITS) for _ in range(values.start, values.stop)]
        bitmap.flat[order[flags]] = [reader.read(1) for _ in order[flags]]
    _check_counts(bitmap, count, size)
    strongest = _locate_strongest(bitmap, strongest)

    reported = _reported(bitmap, strongest, order)
    amplitudes, phases = np.where(bitmap, len(AMPLITUDES) - 1, 0), np.zeros(bitmap.shape, int)
    amplitudes.flat[reported], phases.flat[reported] = sent_amplitudes, sent_phases
    return Pmi(
        rotation, np.array(beams), window, delays, dopplers, strongest, reference, bitmap, amplitudes, phases
    )


def _beam_subsets(size: Dimensions) -> int:
    return comb(prod(size.ports), size.beams)


def _delay_subsets(size: Dimensions) -> int:
    return comb(len(size.delay_choices(0)), size.delays - 1)


def _doppler_offsets(size: Dimensions) -> int:
    return max(size.intervals - 1, 1)


def _strongest_choices(size: Dimensions, count: int) -> int:
    """At rank 1, i_18 counts only the non-zero coefficients."""
    return count if size.rank == 1 else 2 * size.beams * size.dopplers


def _priority_order(delays: Array, size: Dimensions) -> Array:
    """The flat indices of all coefficients, the most important first (TS 38.214, clause 5.2.3)."""
    layer, doppler, delay, beam = np.indices(size.coefficient_shape).reshape(4, -1)
    if size.intervals == 1:
        # Delays count outwards from the strongest coefficient's: 0, -1, 1, -2 and so on.
        delay = np.minimum(2 * delays, 2 * (size.subbands - delays) - 1)[layer, delay]
    return np.lexsort((layer, beam, delay, doppler))


def _reported(bitmap: Array, strongest: Array, order: Array) -> Array:
    """The part of `order` whose amplitude and phase are sent: the non-zero ones but each strongest."""
    doppler, beam = np.divmod(strongest, bitmap.shape[-1])
    sent = bitmap.copy()
    sent[np.arange(len(sent)), doppler, 0, beam] = False
    return order[sent.ravel()[order]]


def _groups(size: Dimensions, count: int) -> list[tuple[slice, slice]]:
    """For groups 1 and 2: their share of the reported coefficients, and their share of the bitmap."""
    values = max(0, (count + 1) // 2 - size.rank)
    flags = prod(size.coefficient_shape) - count // 2
    return [(slice(0, values), slice(0, flags)), (slice(values, count - size.rank), slice(flags, None))]


def _check_counts(bitmap: Array, count: int, size: Dimensions) -> None:
    marked = bitmap.sum(axis=(1, 2, 3))
    if marked.sum() != count:
        raise InputError(
            f"The report's bitmap marks {marked.sum()} coefficients, but its length is that of {count}."
        )
    if marked.max() > size.layer_budget:
        raise InputError(
            f"The report has {marked.max()} coefficients in one layer; the limit is {size.layer_budget}."
        )


def _locate_strongest(bitmap: Array, indicators: Array) -> Array:
    """Each layer's strongest coefficient as 2 L tau + i, from i_18."""
    at_first_delay = bitmap[:, :, 0].reshape(len(bitmap), -1)
    if len(bitmap) == 1:
        marked = np.flatnonzero(at_first_delay)
        if indicators[0] < len(marked):
            return marked[indicators]
    elif at_first_delay[np.arange(len(bitmap)), indicators].all():
        return indicators
    raise InputError("The report's strongest coefficient i_1,8 is not marked in its bitmap.")
