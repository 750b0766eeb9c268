"""The [pilots] table of an OFDM study."""

from functools import lru_cache
from pathlib import Path
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeInt, model_validator

from chanest import pilots
from chanest.channels.files import read_profile
from chanest.channels.profiles import PROFILES
from chanest.errors import InputError
from chanest.pilots.band import MAX_FFT_SIZE
from chanest.pilots.designer import MAX_EFFORT
from chanest.table import Table

DEFAULT_COUNT = 20


class PilotSettings(Table):
    """Where the pilots lie. A pattern ignores the keys that it has no use for, so it can be swept."""

    pattern: Literal[
        "uniform", "staggered", "kronecker", "random", "difference-set", "coherence", "mse", "file"
    ] = "uniform"
    """coherence and mse are designs; kronecker fills the pilot symbols. A `file` overrules it."""
    count: int | None = Field(default=None, ge=1, le=MAX_FFT_SIZE)
    """Pilots for each stream on each pilot symbol. Without it or `spacing`, 20."""
    spacing: int | None = Field(default=None, ge=1, le=MAX_FFT_SIZE)
    """Subcarriers from one pilot of a stream to its next. It takes the place of `count`."""
    offset: int = Field(default=0, ge=0)
    """The position of the first pilot, for a uniform or staggered pattern with a `spacing`."""
    period: int = Field(default=2, ge=1)
    """The pilot symbols after which a staggered pattern repeats."""
    symbols: tuple[NonNegativeInt, ...] | None = Field(default=None, min_length=1)
    """The symbols of a slot that carry pilots, counted from 0. Without it, those of the file, or else all."""
    forbidden: tuple[NonNegativeInt, ...] = ()
    """Positions among the used subcarriers, counted from 0, that must not carry a pilot."""
    file: Path | None = None
    """In place of `pattern` and `count`: the output of `chanest pilots`, or {"subcarriers": [0, 10]}."""
    num_taps: int | None = Field(default=None, ge=2, le=MAX_FFT_SIZE)
    """The delay window of a design. Without it, the cyclic prefix."""
    profile: Literal["flat", "pedestrian-b", "vehicular-a", "A30", "B100", "C300"] = "flat"
    """The delay profile of an mse design. flat fills the delay window."""
    profile_file: Path | None = None
    """In place of `profile`: a table of delays and powers, or the output of `chanest estimate`."""
    design_snr_db: float = Field(default=20.0, ge=-50, le=80)
    """The SNR for which an mse design is made."""
    optimise_powers: bool = False
    """Let a design share the pilots' energy unevenly."""
    effort: float = Field(default=1.0, ge=0.001, le=MAX_EFFORT)
    """Scales the length of a design's search."""
    seed: int = Field(default=0, ge=0)
    """Of a random pattern or a design. The pattern is the same in every trial."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.pattern == "file" and self.file is None:
            raise InputError('pilots.pattern = "file" needs pilots.file.')
        if self.count is not None and self.spacing is not None:
            raise InputError('Give pilots.count or pilots.spacing, not both; "none" unsets a key.')
        return self

    def build(
        self,
        fft_size: int,
        subcarriers: ArrayLike,
        num_symbols: int,
        num_streams: int = 1,
        *,
        num_taps: int | None = None,
        subcarrier_spacing: float | None = None,
    ) -> pilots.Pattern:
        """The pattern for a grid.

        Args:
            fft_size: Of the grid.
            subcarriers: The signed indices of the used subcarriers.
            num_symbols: In a slot.
            num_streams: Over all transmitters.
            num_taps: The delay window of a design, unless the table gives one.
            subcarrier_spacing: In Hz, which turns the delays of a profile into taps.
        """
        try:
            band = pilots.Band(fft_size, np.asarray(subcarriers), np.array(self.forbidden, int))
            pattern = self._pattern(band, num_streams, self.num_taps or num_taps, subcarrier_spacing)
            if self.symbols is not None:
                pattern = pattern.on_symbols(self.symbols)
            pattern.check_fits(num_symbols, len(band))
        except InputError as error:
            raise InputError(f"[pilots] {error}") from None
        return pattern

    def _pattern(
        self, band: pilots.Band, streams: int, num_taps: int | None, spacing: float | None
    ) -> pilots.Pattern:
        if self.file is not None:
            return self._from_file(self.file, band, streams)
        count = self.count or (-(-len(band) // self.spacing) if self.spacing else DEFAULT_COUNT)
        period = self.period if self.pattern == "staggered" else 1
        match self.pattern:
            case "uniform" | "staggered" if self.spacing:
                return pilots.comb(band, self.spacing, num_streams=streams, offset=self.offset, period=period)
            case "uniform" | "staggered":
                return pilots.staggered(band, count, num_streams=streams, period=period)
            case "kronecker":
                return pilots.comb(band, streams, num_streams=streams)
            case "random":
                return pilots.random(band, count, num_streams=streams, seed=self.seed)
            case "difference-set":
                return pilots.difference_set(band, count, num_streams=streams)
        paths = self._paths(band.fft_size, spacing) if self.pattern == "mse" else None
        return _designed(
            self, band.fft_size, tuple(band.subcarriers.tolist()), count, streams, num_taps, paths
        )

    def _from_file(self, file: Path, band: pilots.Band, streams: int) -> pilots.Pattern:
        pattern = pilots.load_pattern(file, band)
        if pattern.num_streams != streams:
            raise InputError(f"{file} has pilots for {pattern.num_streams} streams; the link has {streams}.")
        used = np.concatenate([at for stream in range(streams) for at, _ in pattern.turns(stream)])
        if (clash := np.intersect1d(used, band.forbidden)).size:
            raise InputError(f"{file} has a pilot at position {clash[0]}, which is forbidden.")
        return pattern

    def _paths(self, fft_size: int, spacing: float | None) -> tuple[tuple[float, float], ...] | None:
        """Each path's delay in taps and its power, or None for a flat profile."""
        profile = read_profile(self.profile_file) if self.profile_file else PROFILES.get(self.profile)
        if profile is None:
            return None
        if spacing is None:
            raise InputError("A design for a delay profile needs the subcarrier spacing.")
        return tuple(zip(profile.delays * fft_size * spacing, profile.powers, strict=True))


@lru_cache(maxsize=64)
def _designed(
    table: PilotSettings,
    fft_size: int,
    subcarriers: tuple[int, ...],
    count: int,
    streams: int,
    num_taps: int | None,
    paths: tuple[tuple[float, float], ...] | None,
) -> pilots.Pattern:
    """A search takes seconds, and a sweep over other keys asks for the same one again and again."""
    prior = None
    if paths is not None:
        delays, powers = np.array(paths).T
        prior = pilots.Prior(delays, powers, table.design_snr_db)
    elif num_taps is not None:
        prior = pilots.Prior.flat(num_taps, table.design_snr_db)
    return pilots.design(
        pilots.Band(fft_size, np.array(subcarriers), np.array(table.forbidden, int)),
        count,
        num_taps=num_taps,
        prior=prior,
        criterion=table.pattern,
        num_streams=streams,
        optimise_powers=table.optimise_powers,
        effort=table.effort,
        seed=table.seed,
    )
