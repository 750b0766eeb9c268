"""The links' notes, each with the points of the sweep for which it holds."""

from typing import Any

import pandas as pd

from chanest.studies.analysis.wording import Wording
from chanest.studies.loading.draft import KIND
from chanest.studies.loading.units import unit_of
from chanest.studies.storage.manifest import Manifest


def swept_units(manifest: Manifest) -> dict[str, str]:
    """The unit of each swept key, or ""."""
    first = manifest.points[0]
    receivers = [manifest.receivers[index] for index in first.receivers.values()]
    return {key: unit_of(key, manifest.setups[first.setup][KIND], receivers) for key in first.swept}


def placed_notes(manifest: Manifest, notes: dict[int, list[str]]) -> list[str]:
    """From each set-up's notes. One that holds everywhere stays as it is."""
    every = [point.swept for point in manifest.points]
    wording = Wording(pd.DataFrame(every), swept_units(manifest), manifest.snr_name)
    holds: dict[str, list[dict[str, Any]]] = {}
    for point in manifest.points:
        for note in dict.fromkeys(notes[point.setup]):
            holds.setdefault(note, []).append(point.swept)
    return [
        note if len(points) == len(every) else f"For {_where(points, every, wording)}: {note}"
        for note, points in holds.items()
    ]


def _where(points: list[dict[str, Any]], every: list[dict[str, Any]], wording: Wording) -> str:
    """Some points of a sweep, by the fewest keys that tell them from the others."""
    keys, others = list(every[0]), [point for point in every if point not in points]

    def values(among: list[dict[str, Any]], keys: list[str]) -> list[tuple[Any, ...]]:
        return list(dict.fromkeys(tuple(point[key] for key in keys) for point in among))

    for key in every[0]:
        fewer = [other for other in keys if other != key]
        if set(values(points, fewer)).isdisjoint(values(others, fewer)):
            keys = fewer
    if len(keys) == 1:
        return f"{keys[0]} = " + " or ".join(wording.value(keys[0], one) for (one,) in values(points, keys))
    return " or ".join(wording.place(dict(zip(keys, one, strict=True))) for one in values(points, keys))
