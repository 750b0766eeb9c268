"""From a slot's DMRS to the precoded channel of every layer, bundle by bundle."""

from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from chanest.arrays import Array, Matrix, Vector, abs2, adjoint
from chanest.receivers.nr.csi import PREFIX_SHARE
from chanest.receivers.ofdm.grid_estimator import GridEstimator
from chanest.receivers.ofdm.layout import GridLayout

# Of the window of delays lies before the first path, which is often the strongest.
EARLY_SHARE = 0.1
# No layer is taken to be weaker than this share of the noise, and no noise weaker than this share of a layer.
WEAKEST_LAYER, WEAKEST_NOISE = 1e-2, 1e-7


class WienerDmrs:
    """The usual estimator of a handset: a Wiener filter over each bundle, and straight lines in time.

    It knows nothing of the channel but that its delays span at most a cyclic prefix, and takes each layer's
    power from the DMRS. Layers that share a comb are estimated jointly.

    Args:
        symbols: Those of the DMRS, [positions, adjacent symbols].
        bundle_size: The subcarriers that share a precoder.
    """

    def __init__(self, symbols: Matrix, bundle_size: int) -> None:
        self._symbols, self._bundle_size = symbols, bundle_size
        gaps = PREFIX_SHARE * np.subtract.outer(np.arange(bundle_size), np.arange(bundle_size))
        self._covariance = np.sinc(gaps) * np.exp(-2j * np.pi * (0.5 - EARLY_SHARE) * gaps)

    def __call__(self, y: Array, noise_var: float, dmrs: Array) -> tuple[Array, Array]:
        """`h_hat` and `err_var` [antennas, layers, symbols, K], from y [antennas, symbols, K]."""
        heard, sent = y[:, self._symbols], dmrs[:, self._symbols]
        antennas, positions, _, subcarriers = heard.shape
        h_hat = np.empty((antennas, len(sent), positions, subcarriers), np.complex64)
        err_var = np.empty((len(sent), subcarriers), np.float32)
        for comb, layers in self._sharing(sent):
            # Despreading by the first layer's pilots removes all but those with the same cover in time.
            pilots = sent[layers][..., comb::2]
            energy = abs2(pilots[0, 0, :, 0]).sum()
            despread = (heard[..., comb::2] * pilots[0].conj()).sum(axis=-2) / energy
            covers = (pilots[:, 0, 0] / pilots[0, 0, 0]).real
            h_hat[:, layers], err_var[layers] = self._across(despread, comb, covers, noise_var / energy)
        lines = _straight_lines(self._symbols.mean(axis=1), y.shape[1])
        over_time = lines @ h_hat
        errors = err_var[:, None] * abs2(lines).sum(axis=1)[:, None]
        return over_time, np.broadcast_to(errors, over_time.shape)

    def _sharing(self, sent: Array) -> list[tuple[int, list[int]]]:
        """The layers that have the same comb and the same cover code in time."""
        groups: dict[tuple[int, bool], list[int]] = {}
        firsts: dict[int, complex] = {}
        for layer, pilots in enumerate(sent[:, 0]):
            comb = int(pilots[0, 0] == 0)
            turn = pilots[-1, comb] / pilots[0, comb]
            groups.setdefault((comb, (turn / firsts.setdefault(comb, turn)).real > 0), []).append(layer)
        return [(comb, layers) for (comb, _), layers in groups.items()]

    def _across(self, y: Array, comb: int, covers: Matrix, noise_var: float) -> tuple[Array, Matrix]:
        """From [antennas, positions, pilots] to [antennas, layers, positions, K], and errors [layers, K]."""
        pairs = (y[:, None] * covers[:, None]).reshape(len(y), len(covers), -1, 2).mean(axis=-1)
        powers = np.maximum(abs2(pairs).mean(axis=(0, 2)) - noise_var / 2, WEAKEST_LAYER * noise_var)
        noise_var = max(noise_var, WEAKEST_NOISE * powers.max())

        estimates, errors = [], []
        whole = y.shape[-1] - y.shape[-1] % (self._bundle_size // 2)
        for part in filter(np.size, np.split(y, [whole], axis=-1)):  # the last bundle may be shorter
            count = min(part.shape[-1], self._bundle_size // 2)
            weights, error = self._filter(comb, covers[:, :count], powers, noise_var)
            by_bundle = part.reshape(len(y), 1, -1, count) @ weights.swapaxes(-1, -2)
            estimates.append(by_bundle.reshape(len(y), len(covers), y.shape[1], -1))
            errors.append(np.tile(error, part.shape[-1] // count))
        return np.concatenate(estimates, axis=-1), np.concatenate(errors, axis=-1)

    def _filter(self, comb: int, covers: Matrix, powers: Vector, noise_var: float) -> tuple[Array, Matrix]:
        """The Wiener filter [layers, subcarriers, pilots] of one bundle, and its error variance."""
        size = 2 * covers.shape[1]
        cross = powers[:, None, None] * self._covariance[:size, comb:size:2] * covers[:, None]
        observed = (covers[..., None] * cross[:, comb::2]).sum(axis=0) + noise_var * np.eye(size // 2)
        weights = adjoint(np.linalg.solve(observed, adjoint(cross)))
        error = powers[:, None] - (weights * cross.conj()).sum(axis=-1).real
        return weights.astype(np.complex64), np.maximum(error, 0)


class TrackedDmrs:
    """Any tracker, on each slot by itself, since the precoder may change from one to the next.

    Args:
        dmrs: Of any slot, [layers, symbols, K].
        spacing: Of the subcarriers, in Hz.
        bundle_size: The subcarriers that share a precoder.
        options: For `GridEstimator`, with the `tracker`.
    """

    def __init__(self, dmrs: Array, spacing: float, bundle_size: int, options: dict[str, Any]) -> None:
        self._spacing, self._options = spacing, {**options, "bundle_size": bundle_size, "stateful": False}
        self._by_layers = {len(dmrs): self._estimator(dmrs)}

    def __call__(self, y: Array, noise_var: float, dmrs: Array) -> tuple[Array, Array]:
        """As `WienerDmrs`."""
        if len(dmrs) not in self._by_layers:
            self._by_layers[len(dmrs)] = self._estimator(dmrs)
        h_hat, err_var = self._by_layers[len(dmrs)](y[None, None], np.array(noise_var), dmrs[None])
        return h_hat[0, 0, :, 0], err_var[0, 0, :, 0]

    def _estimator(self, dmrs: Array) -> GridEstimator:
        size = dmrs.shape[-1]
        layout = GridLayout(size, self._spacing, round(PREFIX_SHARE * size), np.arange(size), dmrs[None])
        return GridEstimator(layout, **self._options)


def _straight_lines(known: Vector, symbols: int) -> Matrix:
    """Weights [symbols, known] that interpolate between the known symbols, and run on beyond them."""
    spline = make_interp_spline(known, np.eye(len(known)), k=min(len(known) - 1, 1))
    return spline(np.arange(symbols)).astype(np.complex64)
