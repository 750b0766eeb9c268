"""Unit-power fading processes, [steps, *shape]."""

import numpy as np

from chanest import checks
from chanest.arrays import Array, Vector, gaussian, phasor


class JakesFading:
    """Rayleigh fading with the autocorrelation J0(2 pi doppler k). Each call continues the last.

    Each process is a sum of sinusoids with Gaussian weights, so every sample is exactly Gaussian.
    The angles of arrival are evenly spaced behind a random offset, which gives exactly J0 on average.

    Args:
        doppler: The maximum Doppler shift, in cycles per step.
        shape: Of the array of independent processes.
        rng: The source of randomness.
        num_sinusoids: Per process.

    >>> import numpy as np
    >>> from chanest.channels import JakesFading
    >>> fading = JakesFading(0.01, (3,), np.random.default_rng(0))
    >>> fading(100).shape  # steps, processes
    (100, 3)
    """

    def __init__(
        self, doppler: float, shape: tuple[int, ...], rng: np.random.Generator, num_sinusoids: int = 64
    ) -> None:
        checks.number("doppler", doppler, low=0)
        checks.size("The fading's sinusoids", (*shape, checks.integer("num_sinusoids", num_sinusoids, low=1)))
        angles = np.pi * (np.arange(num_sinusoids) + rng.random((*shape, 1))) / num_sinusoids
        self._frequencies = doppler * np.cos(angles)
        self._weights = gaussian(rng, angles.shape) / np.sqrt(num_sinusoids)
        self._now = 0

    def __call__(self, steps: int) -> Array:
        """The next `steps` samples."""
        checks.size("The fading", (checks.integer("steps", steps, low=1), *self._weights.shape[:-1]))
        phasors = self._weights * np.exp(2j * np.pi * self._frequencies * self._now)
        rotation = np.exp(2j * np.pi * self._frequencies)
        samples = np.empty((steps, *phasors.shape[:-1]), complex)
        for step in range(steps):
            samples[step] = phasors.sum(axis=-1)
            phasors *= rotation
        self._now += steps
        return samples

    def at(self, steps: Vector, index: tuple[slice, ...]) -> Array:
        """Some of the processes at any steps, which may be fractions."""
        frequencies, weights = self._frequencies[index], self._weights[index].astype(np.complex64)[..., None]
        blocks = np.array_split(steps, min(len(steps), 1 + len(steps) * frequencies.size // 2**16))
        samples = [phasor(frequencies[..., None, :] * block[:, None]) @ weights for block in blocks]
        return np.moveaxis(np.concatenate(samples, axis=-2)[..., 0], -1, 0)


class AR1Fading:
    """Stationary x_t = rho x_{t-1} + sqrt(1 - |rho|^2) u_t. Each call continues the last.

    Args:
        rho: One coefficient, or one for each entry of the last axis.
        shape: Of the array of independent processes.
        rng: The source of randomness.
        real: Real samples in place of circular complex ones.

    >>> import numpy as np
    >>> from chanest.channels import AR1Fading
    >>> x = AR1Fading(0.9, (5000,), np.random.default_rng(0))(2)  # 2 steps of 5000 processes
    >>> round(float(np.mean(x[1] * x[0].conj()).real), 1)
    0.9
    """

    def __init__(
        self, rho: complex | Array, shape: tuple[int, ...], rng: np.random.Generator, *, real: bool = False
    ) -> None:
        self._rho = checks.correlation("rho", rho)
        self._rng, self._real = rng, real
        self._state = gaussian(rng, shape, real=real)

    def __call__(self, steps: int) -> Array:
        """The next `steps` samples."""
        checks.size("The fading", (checks.integer("steps", steps, low=1), *self._state.shape))
        drive = np.sqrt(np.maximum(1 - np.abs(self._rho) ** 2, 0.0))
        samples = []
        for _ in range(steps):
            self._state = self._rho * self._state + drive * gaussian(
                self._rng, self._state.shape, real=self._real
            )
            samples.append(self._state)
        return np.array(samples)
