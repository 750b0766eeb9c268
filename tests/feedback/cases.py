"""Channels and settings for the feedback tests."""

import numpy as np
from feedback.standard import PANELS

from chanest.arrays import abs2, gaussian
from chanest.feedback import eigenvectors, sgcs

STUDY = {"ports": (8, 2), "subbands": 13}


def multipath(rng, ports, blocks, antennas=4, paths=6):
    """[blocks, antennas, 2 N1 N2] of unit mean power, from paths with random angles and delays."""
    n1, n2 = np.indices(ports).reshape(2, -1)
    cycles = np.outer(rng.random(paths), n1) + np.outer(rng.random(paths), n2)
    over_band = np.exp(-2j * np.pi * np.outer(4 * rng.random(paths), np.arange(blocks) / blocks))
    gains = gaussian(rng, (paths, antennas, 2)) * 0.7 ** np.arange(paths)[:, None, None]
    h = np.einsum("kb,krp,kn->brpn", over_band, gains, np.exp(2j * np.pi * cycles))
    return h.reshape(blocks, antennas, -1) / np.sqrt(np.mean(abs(h) ** 2))


def channel_of(w):
    """A channel whose eigenvectors are the columns of w [..., ports, rank], if those are orthogonal."""
    return w.conj().swapaxes(-1, -2) * 0.5 ** np.arange(w.shape[-1])[:, None]


def through(scheme, h):
    """The precoder that a new station makes of a new user's report."""
    return scheme.station().receive(scheme.user().report(h))


def random_etype2(rng, doppler):
    """Settings that the standard allows."""
    ports, rank, split = PANELS[rng.integers(len(PANELS))], rng.integers(1, 5), rng.integers(1, 3)
    last = 6 + doppler
    if ports == (2, 1):
        last = 2
    elif ports[0] * ports[1] == 16 and rank <= 2 and split == 1:
        last += 2
    subbands = rng.integers(5 * split, 20 if split == 1 else 38)
    settings = {"ports": ports, "subbands": int(subbands), "rank": int(rank), "subband_split": int(split)}
    settings["combination"] = int(rng.integers(1 + (doppler and rank > 2), last + 1))
    return settings | ({"intervals": int(rng.choice([1, 2, 4, 8]))} if doppler else {})


def moving_channel(rng, reports, doppler, ports=(4, 1), subbands=6, paths=12):
    """Paths off every grid, [reports, subbands, 4, ports], with Doppler shifts in cycles per report."""
    places = np.indices(ports).reshape(2, -1)
    steering = np.exp(2j * np.pi * rng.uniform(-0.25, 0.25, (paths, 2)) @ places)
    gains = gaussian(rng, (paths, 4, 2)) * np.exp(-np.arange(paths) / 8)[:, None, None]
    over_band = np.exp(-2j * np.pi * np.outer(np.arange(subbands), rng.random(paths) / 3))
    shifts = doppler * np.cos(rng.uniform(0, np.pi, paths))
    over_time = np.exp(2j * np.pi * np.outer(np.arange(reports), shifts))
    h = np.einsum("tk,sk,krp,kn->tsrpn", over_time, over_band, gains, steering, optimize=True)
    return h.reshape(reports, subbands, 4, -1)


def scores(scheme, channels, arrives=None):
    """The SGCS after each report."""
    user, station, precoders = scheme.user(), scheme.station(), []
    for h, arrived in zip(
        channels, np.ones(len(channels), bool) if arrives is None else arrives, strict=True
    ):
        bits = user.report(h)
        assert len(bits) <= scheme.pmi_bits
        precoders.append(station.receive(bits if arrived else None))
        if getattr(scheme, "acknowledged", False):
            user.acknowledge(bool(arrived))
    np.testing.assert_allclose(abs2(np.array(precoders)).sum(axis=(2, 3)), 1)
    return sgcs(precoders, eigenvectors(channels, scheme.subbands, scheme.rank))
