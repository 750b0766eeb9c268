"""How close the base station's precoders come to the true eigenvectors."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from chanest.arrays import Array, Vector
from chanest.feedback import sgcs, subband_index
from chanest.link.base import Outcome, Ratio
from chanest.link.nr.cell import Cell
from chanest.link.nr.measurement import User
from chanest.link.nr.reports import Known


def score_precoders(cell: Cell, users: Sequence[User], known: Sequence[dict[int, Known]]) -> Outcome:
    """The SGCS of the reported precoders, before any RZF, against the channel of the slots that use them."""
    ranks = cell.feedback.ranks
    by_layer = np.full((len(users), len(cell.scored), max(ranks)), np.nan)
    for user, step in np.ndindex(by_layer.shape[:2]):
        w, v = known[user][cell.scored[step]].precoder, users[user].eigenvectors[step]
        by_layer[user, step, : w.shape[-1]] = _layer_sgcs(w, v[..., : w.shape[-1]], cell.link.prbs)

    by_slot = np.nanmean(by_layer, axis=-1)
    metrics = {"sgcs": Ratio(float(by_slot.sum()), by_slot.size)}
    if min(ranks) < max(ranks):
        metrics["rank"] = Ratio(int(np.isfinite(by_layer).sum()), by_slot.size)
    elif max(ranks) > 1:
        for layer, total in enumerate(by_layer.sum(axis=(0, 1)), 1):
            metrics[f"sgcs_layer{layer}"] = Ratio(float(total), by_slot.size)
    over_time = np.array([by_slot.sum(axis=0), np.full(len(cell.scored), len(users))])
    return Outcome(metrics, {"sgcs": over_time} if len(cell.scored) > 1 else {})


def _layer_sgcs(w: Array, v: Array, prbs: int) -> Vector:
    """The mean over the link's subbands, also for a scheme that has more of them or fewer."""
    of_scheme, of_link, weights = _overlaps(prbs, len(w), len(v))
    return weights @ sgcs(w[of_scheme, None], v[of_link, None], per_layer=True)


@cache
def _overlaps(prbs: int, scheme_subbands: int, link_subbands: int) -> tuple[Vector, Vector, Vector]:
    """The pairs of a scheme's and the link's subbands that share resource blocks, and each pair's weight."""
    indices = subband_index(prbs, scheme_subbands), subband_index(prbs, link_subbands)
    (of_scheme, of_link), shared = np.unique(indices, axis=1, return_counts=True)
    return of_scheme, of_link, shared / np.bincount(indices[1])[of_link] / link_subbands
