"""The sawtooth-lag scheme of Joseph and Murthy, eq 22-32."""

from dataclasses import dataclass
from typing import Any

from chanest.arrays import Array
from chanest.inference.running import RunningVariance
from chanest.trackers.windowed import WindowedSBL, count_received


@dataclass(kw_only=True)
class KMSBLSawtooth(WindowedSBL):
    """Online KM-SBL: one smoothing pass and one update of the powers per block of snapshots.

    Args:
        rho: AR(1) coefficient, one value or [N]. Learnt from the first snapshots if not given.
        block: Snapshots released at a time, from 1 to lag + 1; the paper's Delta bar.
    """

    rho: Any = None
    block: int = 1

    @property
    def _block(self) -> int:
        return self.block

    def process(self, count: int, power: RunningVariance) -> tuple[Array, Array]:
        window = self._filter(power.value)
        if count_received(self._window):
            power.update(*window.slopes(count), self._rate(count))
        return self._hand_over(count, window)
