"""A channel that was measured or traced elsewhere."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from chanest import checks
from chanest.arrays import Array, Vector
from chanest.channels.profiles import MAX_DELAY
from chanest.dictionaries import delay_dictionary
from chanest.errors import InputError

LAST_AXES = {"frequency": "subcarriers", "array": "antennas", "paths": "paths", "taps": "taps"}
ANTENNA_AXES = ("port", "antenna", "rx", "tx")


@dataclass(frozen=True, eq=False)
class Recording:
    """Frequency responses, impulse responses, array responses, or path gains with their delays.

    Attributes:
        h: [..., steps, K], complex, NaN or masked where missing. The leading axes are independent traces.
        kind: "frequency", "array", "paths" or "taps", or None if it may be either of the first two.
        subcarriers: [K], the index of each tone, if known. They may be irregular and in any order.
        spacing: Hz from one subcarrier index to the next, if known. K taps are 1 / (K spacing) apart.
        delays: Of the paths in seconds, broadcasting against `h`. Sionna RT's -1 marks an absent path.
        time_step: Seconds from one step to the next, if known.
        gain_db: For each trace or for all, the gain that was taken out before the file was saved.
        name: For messages.
        leading: The role of each axis before the steps, if known: "trace", or one of `ANTENNA_AXES`.
        origin: The variable or layout that was chosen, where that is worth saying.

    >>> import numpy as np
    >>> from chanest.channels import Recording
    >>> paths = Recording(np.ones((10, 1)), kind="paths", delays=np.array([0.0]))
    >>> paths.on_subcarriers(np.arange(-6, 6), spacing=15e3).h.shape  # steps, subcarriers
    (10, 12)
    """

    h: Array
    kind: str | None = None
    subcarriers: Vector | None = None
    spacing: float | None = None
    delays: Array | None = None
    time_step: float | None = None
    gain_db: Vector | None = None
    name: str = "the recording"
    leading: tuple[str, ...] = ()
    origin: str = ""

    def __post_init__(self) -> None:
        h = checks.masked_as_nan("h", self.h)
        if h.dtype.kind not in "biufc" or h.ndim == 0 or h.size == 0:
            raise InputError(f"h must be an array of numbers [..., steps, K], got {h.dtype} {list(h.shape)}.")
        if np.isinf(h).any():
            where = np.argwhere(np.isinf(h))[0].tolist()
            raise InputError(f"h is infinite at index {where}. Mark a missing entry with NaN.")
        if np.isnan(h).all():
            raise InputError("Every entry of h is missing (NaN).")
        object.__setattr__(self, "h", h.astype(complex, copy=False))
        if self.kind is not None:
            checks.choice("kind", self.kind, LAST_AXES)
        for name in ("spacing", "time_step"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        if self.subcarriers is not None:
            object.__setattr__(self, "subcarriers", self._checked_subcarriers())
        if (self.kind == "paths") != (self.delays is not None):
            raise InputError('delays go with kind="paths", and only with it.')
        if self.delays is not None:
            self._check_delays(self.delays)

    @cached_property
    def traces(self) -> Array:
        """`h` as [traces, steps, K]. A vector, or a matrix of one column, is a single step."""
        h = self.h.T if self.h.shape[1:] == (1,) and self.kind is None else np.atleast_2d(self.h)
        return h.reshape(-1, *h.shape[-2:])

    @property
    def tones(self) -> Vector:
        """`subcarriers`, or else consecutive indices about DC."""
        count = self.traces.shape[-1]
        return np.arange(count) - count // 2 if self.subcarriers is None else self.subcarriers

    def trace(self, index: int) -> "Recording":
        """One trace, counted from 0 over the leading axes in C order."""
        checks.integer(f"trace of {self.name}", index, 0, len(self.traces) - 1)
        delays, gain_db = self.delays, self.gain_db
        if delays is not None:
            shape = np.atleast_2d(self.h).shape
            delays = np.broadcast_to(delays, shape)[np.unravel_index(index, shape[:-2])]
        if gain_db is not None:
            gain_db = np.broadcast_to(gain_db, len(self.traces))[index : index + 1]
        return replace(self, h=self.traces[index], delays=delays, gain_db=gain_db, leading=())

    def array_axis(self, antennas: int, side: str) -> int | None:
        """The leading axis that can be a base station's array of so many antennas, if any can.

        Args:
            side: "rx" for an uplink and "tx" for a downlink. Failing that, the other will do.
        """
        preferred = ["port"] if "port" in self.leading else ["antenna", side, "rx", "tx"]
        axes = (axis for role in preferred for axis, own in enumerate(self.leading) if own == role)
        return next((axis for axis in axes if self.h.shape[axis] >= antennas), None)

    def grouped(self, *axes: int) -> "Recording":
        """With `h` as [groups, these leading axes, steps, K]. The other leading axes count the groups."""
        places = [*axes, -2, -1]

        def regroup(values: Array) -> Array:
            moved = np.moveaxis(values, places, range(-len(places), 0))
            return moved.reshape(-1, *moved.shape[-len(places) :])

        delays, gain_db = self.delays, self.gain_db
        if delays is not None:
            delays = regroup(np.broadcast_to(delays, self.h.shape))
        if gain_db is not None:
            gain_db = regroup(
                np.broadcast_to(gain_db, len(self.traces)).reshape(*self.h.shape[:-2], 1, 1)
            ).ravel()
        leading = ("trace", *(self.leading[axis] for axis in axes))
        return replace(self, h=regroup(self.h), delays=delays, gain_db=gain_db, leading=leading)

    def from_taps(self) -> "Recording":
        """The frequency response of K taps, on K subcarriers about DC. Any other recording is unchanged."""
        if self.kind != "taps":
            return self
        lost = np.isnan(self.h).all(axis=-1, keepdims=True)
        h = np.fft.fftshift(np.fft.fft(np.nan_to_num(self.h)), axes=-1)
        return replace(self, h=np.where(lost, np.nan, h), kind="frequency", subcarriers=self.tones)

    def from_first_arrival(self) -> "Recording":
        """Path gains with each trace's delays counted from its earliest path. Antennas share theirs."""
        if self.delays is None:
            return self
        delays = np.atleast_2d(np.where(np.abs(self.h) > 0, self.delays, -1))
        shared = (*(axis for axis, role in enumerate(self.leading) if role in ANTENNA_AXES), -2, -1)
        first = np.where(delays >= 0, delays, MAX_DELAY).min(axis=shared, keepdims=True)
        shifted = np.where(self.delays >= 0, np.maximum(self.delays - first, 0), -1)
        return replace(self, h=np.atleast_2d(self.h), delays=shifted)

    def on_subcarriers(self, subcarriers: ArrayLike, spacing: float) -> "Recording":
        """The frequency response of path gains and delays."""
        if self.delays is None:
            raise InputError(f"{self.name} holds no path delays.")
        tones = checks.finite_array("subcarriers", subcarriers)
        frequencies = tones * checks.positive("spacing", spacing)
        checks.size("The frequency response", (*self.h.shape[:-1], len(tones)))
        delays = np.broadcast_to(self.delays, self.h.shape).reshape(-1, self.h.shape[-1])
        gains = np.where(delays >= 0, self.h.reshape(delays.shape), 0)
        # NaN pads a list of paths; a step is missing only if all of it is.
        lost = np.isnan(self.h).all(axis=-1, keepdims=True)
        changes = np.flatnonzero((np.diff(np.nan_to_num(delays), axis=0) != 0).any(axis=1)) + 1
        stretches = zip(np.split(np.nan_to_num(gains), changes), delays[np.r_[0, changes]], strict=True)
        h = np.concatenate([a @ delay_dictionary(frequencies, np.nan_to_num(tau)).T for a, tau in stretches])
        h = np.where(lost, np.nan, h.reshape(*self.h.shape[:-1], -1))
        return replace(self, h=h, kind="frequency", subcarriers=tones, spacing=spacing, delays=None)

    def describe(self) -> str:
        """The axes as they were understood, in a line."""
        traces, steps, width = self.traces.shape
        parts = [f"{traces} x {steps} x {width} (traces x steps x {LAST_AXES[self.kind or 'frequency']})"]
        if self.origin:
            parts.append(f"from {self.origin}")
        if self.spacing:
            parts.append(f"{self.spacing / 1e3:g} kHz spacing")
        if self.time_step:
            parts.append(f"{self.time_step * 1e3:g} ms steps")
        if missing := int(np.isnan(self.h).sum()):
            parts.append(f"{missing:,} entries missing")
        return ", ".join(parts)

    def _checked_subcarriers(self) -> Vector:
        tones, count = checks.finite_array("subcarriers", self.subcarriers), self.h.shape[-1]
        if tones.shape != (count,) or np.iscomplexobj(tones):
            raise InputError(f"{tones.size} subcarrier indices do not fit h, of shape {list(self.h.shape)}.")
        if len(np.unique(tones)) < count:
            raise InputError("The subcarrier indices must all differ.")
        return tones.astype(int) if (tones % 1 == 0).all() else tones

    def _check_delays(self, delays: Array) -> None:
        real = np.isrealobj(delays) and ((delays >= 0) | (delays == -1) | np.isnan(delays)).all()
        if not real or (delays > MAX_DELAY).any():
            raise InputError(
                f"delays are in seconds, from 0 to {MAX_DELAY:g}; "
                f"got {np.nanmin(delays):g} to {np.nanmax(delays):g}."
            )
