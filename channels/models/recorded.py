"""The [channel] table of a study that plays a recording."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from chanest.arrays import Vector
from chanest.channels.files import load
from chanest.channels.models.sources import (
    FddGeometry,
    FddSource,
    User,
)
from chanest.channels.recording import Recording
from chanest.channels.replay import SAMPLES, Replay
from chanest.errors import ChanestWarning, InputError
from chanest.table import Table

_SUBBAND = 720e3  # Hz between the FDD link's subcarriers, where paths are played and none is given


class RecordedChannel(Table):
    """Random stretches of a measured or ray-traced channel, one recorded step for each step of the link."""

    model: Literal["recorded"] = "recorded"
    """A channel from a file."""
    file: Path | None = None
    """A .npy, .npz, .mat, HDF5, Touchstone or CSV file. Without it, chanest's own ray-traced sample."""
    variable: str | None = None
    """The array that holds the channel, where the file has several."""
    axes: str | None = None
    """The stored axes, such as "subcarrier,time". Without it, time is the last but one."""
    layout: str | None = None
    """In place of axes, the file's source: matlab-5g, quadriga, deepmimo, sionna, csinet or nr-export."""
    phase_unit: Literal["deg", "rad"] | None = None
    """Of a table's phase columns, if their headings do not say."""
    subcarrier_spacing: float | None = Field(default=None, gt=0)
    """Of the recording, in Hz. Without it, the file's own, or else the link's."""
    trace: int | None = Field(default=None, ge=0)
    """The one trace to play, counted from 0. Without it, each trial draws one."""
    align: bool | None = None
    """Remove each packet's phase, timing and gain offset. If unset, they stay and a warning tells of them."""

    def open(self, kind: Literal["frequency", "array"] = "frequency", antennas: int = 1) -> Replay:
        """Read the file, for an uplink with so many antennas, or for a link that needs array responses."""
        recording = self._read(kind)
        axis = recording.array_axis(antennas, "rx") if antennas > 1 and kind == "frequency" else None
        replay = Replay(recording, trace=self.trace, align=self.align, array_axis=axis)
        if antennas > 1 and axis is None:
            remark = (
                f"{recording.name} has no antenna, rx or tx axis of {antennas} or more, so each antenna "
                "plays an independent stretch. If it has an array, name that in channel.axes."
            )
            warnings.warn(remark, ChanestWarning, stacklevel=2)
            replay.note += f" {remark}"
        return replay

    def fdd_source(self, link: FddGeometry) -> FddSource:
        """Each user is a random stretch of a random trace."""
        recording = self._read("array")
        if recording.kind == "array":
            if link.subcarriers > 1:
                raise InputError(
                    f"A recorded array has one subcarrier, but link.subcarriers is {link.subcarriers}. If "
                    f'{recording.name} has more, name them in channel.axes, as in "time,antenna,subcarrier".'
                )
            replay, notes = Replay(recording, trace=self.trace, align=self.align), []

            def draw(rng: np.random.Generator) -> User:
                return User(replay.array_response(rng, link.slots, link.antennas)[None])

        else:
            if (axis := recording.array_axis(link.antennas, "tx")) is None:
                raise InputError(
                    f"{recording.name} is {recording.describe()}, but the link needs an axis of "
                    f'{link.antennas} antennas. Name it in channel.axes, as in "time,antenna,subcarrier".'
                )
            replay = Replay(recording, trace=self.trace, align=self.align, array_axis=axis)
            tones, spacing = _subbands(recording, link.subcarriers), recording.spacing or _SUBBAND
            notes = [
                f"The link's subcarriers are {spacing / 1e3:g} kHz apart."
                if recording.kind == "paths"
                else "The link's subcarriers are the centres of equal parts of the recorded band."
            ]

            def draw(rng: np.random.Generator) -> User:
                return User(replay.responses(rng, link.antennas, 1, link.slots, tones, spacing)[:, 0].T)

        # A recording that is too small is refused now, and not in the first trial.
        draw(np.random.default_rng(0))
        if link.users > 1:
            notes.append("Users draw their traces independently, so two of them may share one.")
        return FddSource(draw, notes=(replay.note, *notes))

    def _read(self, kind: Literal["frequency", "array"]) -> Recording:
        stated = self.model_dump(include={"variable", "axes", "layout", "phase_unit"})
        stated["last_axis"] = "antenna" if kind == "array" else "subcarrier"
        recording = load(self.file or SAMPLES[kind], spacing=self.subcarrier_spacing, **stated)
        return replace(recording, h=recording.traces, kind=kind) if recording.kind is None else recording


def _subbands(recording: Recording, count: int) -> Vector:
    """The recorded tones on which the FDD link's subcarriers lie."""
    if recording.kind == "paths":
        return np.arange(count) - count // 2
    tones = np.sort(recording.tones)
    if count > len(tones):
        raise InputError(f"{recording.name} has {len(tones)} subcarriers, but link.subcarriers is {count}.")
    return tones[((np.arange(count) + 0.5) * len(tones) / count).astype(int)]
