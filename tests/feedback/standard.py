"""The standard's formulas and field orders, step by step in its own symbols, from bits to precoder.

Nothing here comes from chanest.feedback. Each function returns [N4, N3, ports, rank].
"""

from fractions import Fraction
from math import ceil, comb, log2

import numpy as np

PANELS = [
    (2, 1),
    (2, 2),
    (4, 1),
    (3, 2),
    (6, 1),
    (4, 2),
    (8, 1),
    (4, 3),
    (6, 2),
    (12, 1),
    (4, 4),
    (8, 2),
    (16, 1),
]

# L, p at ranks 1 and 2, p at ranks 3 and 4, beta.
RELEASE_16 = "2 1/4 1/8 1/4, 2 1/4 1/8 1/2, 4 1/4 1/8 1/4, 4 1/4 1/8 1/2, 4 1/4 1/4 3/4, 4 1/2 1/4 1/2, "
RELEASE_16 += "6 1/4 0 1/2, 6 1/4 0 3/4"
RELEASE_18 = "2 1/8 1/16 1/4, 2 1/4 1/8 1/2, 4 1/4 1/8 1/4, 4 1/4 1/4 1/4, 4 1/4 1/4 1/2, 4 1/4 1/4 3/4, "
RELEASE_18 += "4 1/2 1/4 1/2, 6 1/4 0 1/2, 6 1/4 0 3/4"

P1 = [None, 128**-0.5, 8192**-0.25, 1 / 8, 2048**-0.25, 1 / (2 * 8**0.5), 512**-0.25, 1 / 4, 128**-0.25]
P1 += [8**-0.5, 32**-0.25, 1 / 2, 8**-0.25, 2**-0.5, 2**-0.25, 1]
P2 = [1 / (8 * 2**0.5), 1 / 8, 1 / (4 * 2**0.5), 1 / 4, 1 / (2 * 2**0.5), 1 / 2, 2**-0.5, 1]


def lg(x):
    return ceil(log2(x))


def turn(cycles):
    return np.exp(2j * np.pi * cycles)


def v(N1, N2, m1, m2, half=False):
    O1, O2 = 4, 4 if N2 > 1 else 1
    u = np.array([turn(m2 * k / (O2 * N2)) for k in range(N2)])
    if half:
        return np.concatenate([turn(2 * m1 * k / (O1 * N1)) * u for k in range(N1 // 2)])
    return np.concatenate([turn(m1 * k / (O1 * N1)) * u for k in range(N1)])


def fields(bits):
    """A function that takes the next field, and the list of what is left."""
    left = [int(bit) for bit in bits]
    return lambda size: int("0" + "".join(str(left.pop(0)) for _ in range(size)), 2), left


def type1_offsets(N1, N2, rank):
    O1 = O2 = 4
    if rank == 1:
        return [(0, 0)]
    if rank == 2 and N1 > N2 > 1:
        return [(0, 0), (O1, 0), (0, O2), (2 * O1, 0)]
    if rank == 2 and N1 == N2:
        return [(0, 0), (O1, 0), (0, O2), (O1, O2)]
    if rank == 2:
        return [(0, 0), (O1, 0)] if N1 == 2 else [(0, 0), (O1, 0), (2 * O1, 0), (3 * O1, 0)]
    if N2 == 1:
        return [(O1, 0), (2 * O1, 0), (3 * O1, 0), (4 * O1, 0)][: {2: 1, 4: 3, 6: 4}[N1]]
    return [(O1, 0), (0, O2), (O1, O2), (2 * O1, 0)][: {2: 3, 3: 4}[N1]]


def type1_ranges(N1, N2, rank):
    """The number of values of i11, i12, i13 and i2."""
    i12 = 4 * N2 if N2 > 1 else 1
    if rank > 2 and 2 * N1 * N2 >= 16:
        return 2 * N1, i12, 4, 2
    return 4 * N1, i12, len(type1_offsets(N1, N2, rank)), 4 if rank == 1 else 2


def type1_matrix(N1, N2, rank, i11, i12, i13, i2):
    P, phi = 2 * N1 * N2, turn(i2 / 4)
    if rank > 2 and P >= 16:
        a, theta = v(N1, N2, i11, i12, half=True)[:, None], turn(i13 / 8)
        rows = [
            [a, a, a, a],
            [theta * a, -theta * a, theta * a, -theta * a],
            [phi * a, phi * a, -phi * a, -phi * a],
            [phi * theta * a, -phi * theta * a, -phi * theta * a, phi * theta * a],
        ]
    else:
        k1, k2 = type1_offsets(N1, N2, rank)[i13]
        a, b = v(N1, N2, i11, i12)[:, None], v(N1, N2, i11 + k1, i12 + k2)[:, None]
        rows = (
            [[a, b], [phi * a, -phi * b]]
            if rank == 2
            else [[a, b, a, b], [phi * a, phi * b, -phi * a, -phi * b]]
        )
    return np.block(rows)[:, :rank] / np.sqrt(rank * P)


def type1(bits, ports, subbands, rank):
    take, left = fields(bits)
    *wideband, phases = type1_ranges(*ports, rank)
    i1 = [take(lg(values)) for values in wideband]
    i2 = {t: take(lg(phases)) for parity in (0, 1) for t in range(subbands) if t % 2 == parity}
    assert not left
    return np.array([[type1_matrix(*ports, rank, *i1, i2[t]) for t in range(subbands)]])


def largest_x(index, ys, top):
    """The x* of the standard's search through C(x, y), for each y."""
    s = 0
    for y in ys:
        x = max(x for x in range(top) if index - s >= comb(x, y))
        s += comb(x, y)
        yield x


def etype2(bits, K, ports, subbands, rank, combination, subband_split=1, intervals=None):
    """K is the number of non-zero coefficients, from Part 1."""
    table = RELEASE_16 if intervals is None else RELEASE_18
    L, p12, p34, beta = map(Fraction, table.split(",")[combination - 1].split())
    (N1, N2), N3, N4, R, L = ports, subbands, intervals or 1, subband_split, int(L)
    O1, O2, Q = 4, 4 if N2 > 1 else 1, 1 if N4 == 1 else 2
    M, K0 = ceil((p12 if rank <= 2 else p34) * N3 / R), ceil(beta * 2 * L * ceil(p12 * N3 / R) * Q)
    layers, (take, left) = range(rank), fields(bits)

    q1, q2, i12 = take(lg(O1)), take(lg(O2)), take(lg(comb(N1 * N2, L)))
    i18 = [take(lg(K if rank == 1 else 2 * L * Q)) for _ in layers]
    i23 = [take(4) for _ in layers]
    i15 = take(lg(2 * M)) if N3 > 19 else 0
    i16 = [take(lg(comb(N3 - 1 if N3 <= 19 else 2 * M - 1, M - 1))) for _ in layers]
    i110 = [take(lg(N4 - 1)) if N4 > 2 else 0 for _ in layers]
    i24, i25, i17 = [], [], []
    group1 = max(0, ceil(K / 2) - rank), rank * 2 * L * M * Q - K // 2
    for values, flags in (group1, (min(K - rank, K // 2), K // 2)):
        i24 += [take(3) for _ in range(values)]
        i25 += [take(4) for _ in range(values)]
        i17 += [take(1) for _ in range(flags)]
    assert not left

    n = [N1 * N2 - 1 - x for x in largest_x(i12, range(L, 0, -1), N1 * N2)]
    beams = [v(N1, N2, O1 * (n_i % N1) + q1, O2 * (n_i // N1) + q2) for n_i in n]
    M_initial, n3 = i15 - 2 * M if i15 else 0, [[0] for _ in layers]
    for layer in layers:
        for x in largest_x(i16[layer], range(M - 1, 0, -1), N3):
            n_l = 2 * M - 1 - x
            windowed = n_l if n_l <= M_initial + 2 * M - 1 else n_l + N3 - 2 * M
            n3[layer].append(N3 - 1 - x if N3 <= 19 else windowed)

    def priority(key):
        layer, i, f, tau = key
        pi = min(2 * n3[layer][f], 2 * (N3 - n3[layer][f]) - 1) if N4 == 1 else M * tau + f
        return 2 * L * rank * pi + rank * i + layer + 1

    keys = sorted(np.ndindex(rank, 2 * L, M, Q), key=priority)
    k3 = dict(zip(keys, i17, strict=True))
    assert sum(k3.values()) == K <= 2 * K0
    assert all(sum(k3[key] for key in keys if key[0] == layer) <= K0 for layer in layers)
    if rank == 1:
        kappa = [k3[0, index % (2 * L), 0, index // (2 * L)] for index in range(2 * L * Q)]
        i18 = [list(np.cumsum(kappa) - 1).index(i18[0])]
    star = [(layer, i18[layer] % (2 * L), 0, i18[layer] // (2 * L)) for layer in layers]
    sent = [key for key in keys if k3[key] and key not in star]
    value = {key: P2[k2] * turn(c / 16) for key, k2, c in zip(sent, i24, i25, strict=True)}
    value |= dict.fromkeys(star, 1)

    iota, t = np.indices((N4, N3))
    sums = np.zeros((N4, N3, 2 * L, rank), complex)
    for (layer, i, f, tau), coefficient in value.items():
        p1 = 1 if i // L == star[layer][1] // L else P1[i23[layer]]
        y, z = turn(t * n3[layer][f] / N3), turn(iota * [0, i110[layer] + 1][tau] / N4)
        sums[..., i, layer] += p1 * y * z * coefficient
    gamma = (abs(sums) ** 2).sum(axis=-2, keepdims=True)
    gamma = np.ma.masked_less(gamma, 1e-20)  # where the formula is 0 / 0
    halves = [sum(beams[i][:, None] * sums[..., [i + p * L], :] for i in range(L)) for p in (0, 1)]
    return np.concatenate(halves, axis=-2) / np.ma.sqrt(N1 * N2 * gamma * rank)
