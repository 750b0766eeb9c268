"""A Doppler spectrum as a mixture of simple shapes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import j0

from chanest.arrays import Array, Vector


class Spectrum(NamedTuple):
    """The autocorrelation sum(weight exp(2j pi shift k) J0(2 pi spread k) exp(-decay k)) at lag k.

    `spread` alone is Jakes fading, `decay` alone is AR(1), and neither is a single moving path.
    Frequencies are in cycles per step, and the weights sum to 1. Each field is [..., shapes], with any
    leading axes for a batch of spectra.

    >>> import numpy as np
    >>> from chanest.doppler import Spectrum
    >>> Spectrum.of(spread=0.01).autocorrelation(np.array([0, 10])).round(2).tolist()
    [1.0, 0.9]
    """

    weight: Array
    shift: Array
    spread: Array
    decay: Array

    @classmethod
    def of(
        cls, weight: ArrayLike = 1.0, shift: ArrayLike = 0.0, spread: ArrayLike = 0.0, decay: ArrayLike = 0.0
    ) -> "Spectrum":
        """From values that broadcast against each other. The default is a static channel."""
        zeros = np.zeros(np.broadcast(weight, shift, spread, decay).shape or 1)
        return cls(*(zeros + np.asarray(field) for field in (weight, shift, spread, decay)))

    @classmethod
    def mix(cls, spectra: Sequence["Spectrum"]) -> "Spectrum":
        """The sum of spectra, with its weights scaled to sum to 1. Negligible components are dropped."""
        weight, *shapes = (np.concatenate(column, axis=-1) for column in zip(*spectra, strict=True))
        weight = np.where(weight > 1e-14 * weight.sum(axis=-1, keepdims=True), weight, 0.0)
        kept = np.argsort(weight == 0, axis=-1, kind="stable")[..., : (weight > 0).sum(axis=-1).max()]
        columns = (weight / weight.sum(axis=-1, keepdims=True), *shapes)
        return cls(*(np.take_along_axis(column, kept, -1) for column in columns))

    def scaled(self, factor: ArrayLike) -> "Spectrum":
        """With the weights of each spectrum times a factor [...], as a term for `mix`."""
        return self._replace(weight=self.weight * np.asarray(factor)[..., None])

    def shapes(self, lags: Vector) -> Array:
        """The autocorrelation of each shape at lags >= 0, [..., shapes, lags]. Real if none is shifted."""
        shapes = j0(2 * np.pi * self.spread[..., None] * lags)
        if self.decay.any():
            shapes *= np.exp(-self.decay[..., None] * lags)
        return shapes * np.exp(2j * np.pi * self.shift[..., None] * lags) if self.shift.any() else shapes

    def autocorrelation(self, lags: Vector) -> Array:
        """At lags >= 0, [..., lags]."""
        return (self.weight[..., None] * self.shapes(lags)).sum(axis=-2)

    def kernel(self, rows: Vector, columns: Vector) -> Array:
        """R[..., i, j] = E[x(rows[i]) conj(x(columns[j]))]."""
        lags = np.subtract.outer(rows, columns)
        distinct, place = np.unique(np.abs(lags), return_inverse=True)
        values = self.autocorrelation(distinct)[..., place.reshape(lags.shape)]
        return np.where(lags < 0, values.conj(), values)

    def width(self) -> Array:
        """The maximum Doppler shift of the Jakes spectrum with the same second moment."""
        return np.sqrt((self.weight * (2 * self.shift**2 + self.spread**2)).sum(axis=-1))


def at_lags(autocorrelation: Array, lags: Array) -> Array:
    """Look signed lags up in one-sided autocorrelations [..., lags]."""
    values = autocorrelation[..., np.abs(lags)]
    return np.where(lags < 0, values.conj(), values) if np.iscomplexobj(values) else values
