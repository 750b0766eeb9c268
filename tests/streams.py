"""Streams of slots with the faults of real transmitters, on plain arrays."""

import numpy as np

from chanest.arrays import abs2, gaussian
from chanest.metrics import to_db
from chanest.receivers.ofdm.grid_estimator import GridEstimator
from chanest.receivers.ofdm.layout import GridLayout

SPACING, SYMBOL = 30e3, 1.07 / 30e3


def dmrs(blocks, ports=1, kind=1, length=1, positions=(2, 10)):
    """NR's pilots [ports, symbols, K], with the ports of a CDM group next to each other."""
    tones = np.arange(12 * blocks)
    pilots = np.zeros((ports, 14, len(tones)), complex)
    for port in range(ports):
        group, (in_time, in_frequency) = port // (2 * length), divmod(port % (2 * length), 2)
        own = tones[tones % 2 == group] if kind == 1 else tones[tones % 6 // 2 == group]
        for symbol in range(length):
            cover = (-1.0) ** (in_frequency * np.arange(len(own)) + in_time * symbol)
            pilots[port][np.ix_(np.add(positions, symbol), own)] = cover
    return pilots * 1j ** np.random.default_rng(0).integers(4, size=pilots.shape[1:])


def estimator_for(pilots, **options):
    count = pilots.shape[-1]
    return GridEstimator(
        GridLayout(count, SPACING, round(0.07 * count), np.arange(count), pilots[:, None]), **options
    )


def frequencies(count):
    return (np.arange(count) - count // 2) * SPACING


def channel(rng, shape, count, doppler=20.0, spread=300e-9):
    """Twelve paths for each of `shape` (links, antennas, ports). Gives slot n as [*shape, symbols, K]."""
    delays = np.sort(rng.exponential(spread, (shape[0], 1, shape[2], 12)))
    delays = np.minimum(delays - delays[..., :1], 2.2e-6)
    powers = np.exp(-delays / (2 * spread))
    rays = (
        gaussian(rng, (*shape, 12, 16)) * np.sqrt(powers / powers.sum(axis=-1, keepdims=True) / 16)[..., None]
    )
    shifts = 2 * np.pi * doppler * np.cos(rng.uniform(0, 2 * np.pi, rays.shape))
    atoms = np.exp(-2j * np.pi * delays[..., None] * frequencies(count))

    def slot(number, kept=1.0):
        times = (14 * number + np.arange(14))[:, None, None] * SYMBOL
        gains = (rays[..., None, :, :] * np.exp(1j * shifts[..., None, :, :] * times)).sum(axis=-1)
        return gains * kept @ atoms

    return slot


def received(rng, h, sent, no):
    y = (h * sent).sum(axis=2)
    return (y + np.sqrt(no) * gaussian(rng, y.shape))[:, None]


def scores(estimator, y, h, no, pilots=None):
    """The mean square error and the mean err_var, in dB."""
    h_hat, err_var = estimator(y, np.array(no), None if pilots is None else pilots[:, None])
    return to_db(abs2(h_hat[:, 0, :, :, 0] - h).mean()), to_db(err_var.mean())


def _steps(phase=0.0, timing=0.0, gain_db=0.0, walk=False):
    def make(rng, shape, count):
        slot, total = channel(rng, shape, count), 0

        def stepped(number):
            nonlocal total
            total = walk * total + rng.standard_normal((3, shape[0], 1, shape[2], 1, 1))
            turn = phase * total[0] - 2 * np.pi * timing * total[1] * frequencies(count)
            return slot(number) * np.exp(1j * turn) * 10 ** (gain_db * total[2] / 20)

        return stepped

    return make


def _from_slot_12(change, doppler=20.0):
    def make(rng, shape, count):
        slot, other = (channel(rng, shape, count, doppler) for _ in range(2))
        return lambda number: slot(number) if number < 12 else change(slot, other, number, frequencies(count))

    return make


def _at(numbers, doppler):
    def make(rng, shape, count):
        slot = channel(rng, shape, count, doppler)
        return lambda number: slot(numbers(number))

    return make


def _antenna_jitter(rng, shape, count):
    slot = channel(rng, shape, count)
    return lambda number: slot(number) * np.exp(0.1j * rng.standard_normal((*shape, 1, 1)))


# Each takes the generator, the shape of `channel` and the subcarriers, and gives a function of the slot.
STEPS = {
    "timing jitter": _steps(timing=20e-9),
    "slight timing jitter": _steps(timing=2e-9),
    "phase jitter": _steps(phase=0.175),
    "random phases": _steps(phase=10.0),
    "gain steps": _steps(gain_db=1.0),
    "all three": _steps(0.175, 20e-9, 1.0),
    "drift": _steps(0.3, 30e-9, 0.3, walk=True),
    "timing advance": _from_slot_12(lambda slot, _, n, f: slot(n) * np.exp(2j * np.pi * f * 0.26e-6)),
    "power drop": _from_slot_12(lambda slot, _, n, f: 0.3 * slot(n)),
}
BREAKS = {
    "handover": _from_slot_12(lambda _, other, n, f: other(n) * np.exp(-2j * np.pi * f * 1e-6)),
    "blockage": _from_slot_12(lambda slot, _, n, f: slot(n, np.where(np.arange(12) < 5, 0.1, 1.0))),
    "slight change": _from_slot_12(lambda slot, other, n, f: slot(n) + 0.03 * other(n)),
    "long gap": _from_slot_12(lambda slot, _, n, f: slot(n + 30), 50.0),
    "fast gap": _from_slot_12(lambda slot, _, n, f: slot(n + 1), 200.0),
    "every fifth slot": _at(lambda n: 5 * n, 50.0),
    "two slots in ten": _at(lambda n: 10 * (n // 2) + n % 2, 30.0),
    "antenna jitter": _antenna_jitter,
    "new users": lambda rng, shape, count: lambda number: channel(rng, shape, count)(0),
}
STEADY = _steps()


def follow(make, pilots, no, links=8, antennas=1, slots=20, **options):
    """In dB and by slot: the stateful error, its err_var, and the stateless error."""
    slot = make(np.random.default_rng(0), (links, antennas, len(pilots)), pilots.shape[-1])
    stateful, alone = estimator_for(pilots, stateful=True, **options), estimator_for(pilots)
    rng, rows = np.random.default_rng(1), []
    for h in map(slot, range(slots)):
        y = received(rng, h, pilots, no)
        rows.append([*scores(stateful, y, h, no), scores(alone, y, h, no)[0]])
    return np.transpose(rows)
