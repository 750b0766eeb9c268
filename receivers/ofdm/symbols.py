"""Soft symbols as a user gives them, checked and laid on the grid."""

import numpy as np

from chanest import checks
from chanest.arrays import Array
from chanest.errors import InputError
from chanest.receivers.ofdm.layout import GridLayout


def soft_symbols(
    layout: GridLayout, mask: Array | None, links: tuple[int, ...], x_mean: Array, x_var: Array
) -> tuple[Array, Array]:
    """The means and variances as [batch times receivers, all streams, symbols, K], with the pilots in place.

    Args:
        mask: The elements that carry no data, in the shape of the pilots. By default, any stream's pilots.
        links: The batch size, and the number of receivers.
    """
    if mask is None:
        mask = np.broadcast_to(layout.pilots.any(axis=(0, 1)), layout.pilots.shape)
    given = checks.finite_array("x_mean", x_mean), checks.variances("x_var", x_var)
    *streams, symbols, width = mask.shape
    data = int(np.count_nonzero(~mask[0, 0]))
    forms = [(links[0], *streams, *end) for end in ((data,), (symbols, layout.fft_size), (symbols, width))]
    if (shape := given[0].shape) not in forms:
        raise InputError(
            f"x_mean has shape {list(shape)}; it needs {list(forms[0])} for the data symbols, "
            f"or {list(forms[1])} for the whole grid."
        )
    try:
        given = given[0], np.broadcast_to(given[1], shape)
    except ValueError:
        raise InputError(f"x_var has shape {list(given[1].shape)}, but x_mean has {list(shape)}.") from None

    mean, variance = np.tile(layout.pilots, (links[0], 1, 1, 1, 1)), np.zeros((links[0], *mask.shape))
    for grid, values in zip((mean, variance), given, strict=True):
        if shape == forms[0]:
            grid[:, ~mask] = values.reshape(links[0], -1)
        else:
            grid[:, ~mask] = (values if shape == forms[2] else values[..., layout.used])[:, ~mask]
    by_link = (links[0] * links[1], -1, symbols, width)
    return mean.repeat(links[1], axis=0).reshape(by_link), variance.repeat(links[1], axis=0).reshape(by_link)
