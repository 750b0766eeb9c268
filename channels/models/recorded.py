"""The [channel] table of a study that plays a recording."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from chanest.arrays import Array, Vector
from chanest.channels.base import Channel, Geometry, Source
from chanest.channels.files import load, read_array, variable_names
from chanest.channels.models.common import ChannelTable
from chanest.channels.recording import Recording
from chanest.channels.replay import SAMPLES, Replay
from chanest.channels.sampled import SampledChannel
from chanest.channels.timed_replay import AXES, timed_source
from chanest.errors import AxesWarning, ChanestWarning, InputError

# Each user's response on the link's own steps and subcarriers, [users, steps, subcarriers, antennas, ports].
Play = Callable[[np.random.Generator], Array]


class RecordedTable(ChannelTable):
    """Random stretches of a measured, ray-traced or exported channel."""

    model: Literal["recorded"] = "recorded"
    """A channel from a file."""
    file: Path | None = None
    """A .npy, .npz, .mat, HDF5, Touchstone or CSV file. Without it, chanest's own ray-traced sample."""
    playback: Literal["steps", "timed"] = "steps"
    """With "steps", each OFDM symbol or FDD slot gets the next recorded step, however long that lasted. With
    "timed", the recording runs at its own speed, and is interpolated. The NR downlink needs "timed"."""
    variable: str | None = None
    """The array that holds the channel, where the file has several."""
    axes: str | None = None
    """The stored axes, such as "subcarrier,time". Without it, time is the last but one, and a timed file of
    five axes is "user,time,frequency,antenna,port"."""
    layout: str | None = None
    """In place of axes, the file's source: matlab-5g, quadriga, deepmimo, sionna, csinet or nr-export."""
    phase_unit: Literal["deg", "rad"] | None = None
    """Of a table's phase columns, if their headings do not say."""
    subcarrier_spacing: float | None = Field(default=None, gt=0)
    """Of the recording, in Hz. Without it, the file's own, or else the link's."""
    frequency_step: float | None = Field(default=None, gt=0)
    """Another name for `subcarrier_spacing`."""
    time_step: float | None = Field(default=None, gt=0)
    """Of a timed recording, in seconds. Without it, the file's time_step_s."""
    trace: int | None = Field(default=None, ge=0)
    """The one trace to play, counted from 0. Without it, each trial draws one."""
    align: bool | None = None
    """Remove each packet's phase, timing and gain offset. If unset, they stay and a warning tells of them."""

    @model_validator(mode="after")
    def _keys_suit_the_playback(self) -> Self:
        if self.subcarrier_spacing and self.frequency_step:
            raise InputError("Give channel.subcarrier_spacing or channel.frequency_step, not both.")
        if self.playback == "steps" and self.time_step:
            raise InputError('channel.time_step needs channel.playback = "timed".')
        if self.playback == "timed" and self.align:
            raise InputError('channel.align needs channel.playback = "steps".')
        return self

    def source(self, link: Geometry) -> Source:
        if self.playback == "timed":
            path = self.file or SAMPLES["array" if link.station.size > 1 else "frequency"]
            return timed_source(path, self._read_timed(path), link, self.trace)
        if link.grid == "anywhere":
            raise InputError('This link looks between any steps, so it needs channel.playback = "timed".')
        play, notes = self._on_subbands(link) if link.grid == "subbands" else self._on_subcarriers(link)

        def draw(rng: np.random.Generator) -> list[Channel]:
            return [SampledChannel(h, link.step, link.frequencies) for h in play(rng)]

        # A recording that is too small is refused now, and not in the first trial.
        draw(np.random.default_rng(0))
        return Source(draw, tuple(notes), has_paths=False)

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

    def _on_subcarriers(self, link: Geometry) -> tuple[Play, list[str]]:
        replay, ports = self.open("frequency", link.station.size), link.station.size

        def play(rng: np.random.Generator) -> Array:
            h = replay.responses(
                rng, ports, link.users * link.user.size, link.steps, link.subcarriers, link.spacing
            )
            return h.reshape(ports, link.users, -1, *h.shape[2:]).transpose(1, 3, 4, 2, 0)

        return play, [replay.note]

    def _on_subbands(self, link: Geometry) -> tuple[Play, list[str]]:
        """Each user is a random stretch of a random trace."""
        ports, count = link.station.size, len(link.subcarriers)
        recording = self._read("array")
        if recording.kind == "array":
            if count > 1:
                raise InputError(
                    f"A recorded array has one subcarrier, but link.subcarriers is {count}. If "
                    f'{recording.name} has more, name them in channel.axes, as in "time,antenna,subcarrier".'
                )
            replay, notes = Replay(recording, trace=self.trace, align=self.align), []

            def one(rng: np.random.Generator) -> Array:
                return replay.array_response(rng, link.steps, ports)[:, None]

        else:
            if (axis := recording.array_axis(ports, "tx")) is None:
                raise InputError(
                    f"{recording.name} is {recording.describe()}, but the link needs an axis of "
                    f'{ports} antennas. Name it in channel.axes, as in "time,antenna,subcarrier".'
                )
            replay = Replay(recording, trace=self.trace, align=self.align, array_axis=axis)
            tones, spacing = _subbands(recording, count), recording.spacing or link.spacing
            notes = [
                f"The link's subcarriers are {spacing / 1e3:g} kHz apart."
                if recording.kind == "paths"
                else "The link's subcarriers are the centres of equal parts of the recorded band."
            ]

            def one(rng: np.random.Generator) -> Array:
                return replay.responses(rng, ports, 1, link.steps, tones, spacing)[:, 0].transpose(1, 2, 0)

        if link.users > 1:
            notes.append("Users draw their traces independently, so two of them may share one.")
        return lambda rng: np.array([one(own) for own in rng.spawn(link.users)])[:, :, :, None], [
            replay.note,
            *notes,
        ]

    @property
    def _spacing(self) -> float | None:
        return self.subcarrier_spacing or self.frequency_step

    def _read(self, kind: Literal["frequency", "array"]) -> Recording:
        stated = self.model_dump(include={"variable", "axes", "layout", "phase_unit"})
        stated["last_axis"] = "antenna" if kind == "array" else "subcarrier"
        recording = load(self.file or SAMPLES[kind], spacing=self._spacing, **stated)
        return replace(recording, h=recording.traces, kind=kind) if recording.kind is None else recording

    def _read_timed(self, path: Path) -> Recording:
        variable = self.variable or ("h" if "h" in variable_names(path) else None)
        read = partial(
            load, path, variable, spacing=self._spacing, time_step=self.time_step, phase_unit=self.phase_unit
        )
        if self.axes or self.layout or not self.file:
            return read(
                axes=self.axes or ("time,port" if path == SAMPLES["array"] else None), layout=self.layout
            )
        if read_array(path, variable).ndim != len(AXES):
            return read()
        # Five axes are the link's own, unless the file shows that they are another tool's.
        with warnings.catch_warnings(), suppress(InputError):
            warnings.simplefilter("ignore", AxesWarning)
            if (recording := read()).leading:
                return recording
        return read(axes=",".join(AXES))


def _subbands(recording: Recording, count: int) -> Vector:
    """The recorded tones on which the FDD link's subcarriers lie."""
    if recording.kind == "paths":
        return np.arange(count) - count // 2
    tones = np.sort(recording.tones)
    if count > len(tones):
        raise InputError(f"{recording.name} has {len(tones)} subcarriers, but link.subcarriers is {count}.")
    return tones[((np.arange(count) + 0.5) * len(tones) / count).astype(int)]
