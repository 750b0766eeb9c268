"""What the results say where the stopping rules did not do what their author may have hoped."""

from collections import defaultdict
from collections.abc import Iterator

from chanest.studies.loading.settings import Stop
from chanest.studies.metrics import BER_METRICS, in_order
from chanest.studies.scheduling.schedule import Series
from chanest.studies.scheduling.stopping import counts_errors, watched_metric
from chanest.studies.storage.manifest import Manifest

MAX_LISTED = 8


def idle_rules(stop: Stop, reported: set[str]) -> Iterator[str]:
    """Warnings for the rules that had no metric to go by."""
    watched = watched_metric(stop, reported)
    if reported and stop.has_target and not watched:
        yield f"No stopping rule applied. Set stop.metric to one of: {', '.join(in_order(reported))}."
    if stop.errors and watched and not counts_errors(watched):
        yield f"stop.errors did not apply, because {watched} does not count errors."
    if reported and stop.ber_floor and reported.isdisjoint(BER_METRICS):
        yield "stop.ber_floor did not apply, because this link reports no BER."
    if reported and stop.bler_floor and "bler" not in reported:
        yield "stop.bler_floor did not apply, because this link reports no BLER."


def exhausted_points(manifest: Manifest, series: dict[int, Series]) -> Iterator[str]:
    """Notes on the points that used all their trials before a rule held."""
    stop, labels = manifest.stop, manifest.labels()
    levels = [level for one in series.values() for levels in one.levels.values() for level in levels]
    short = [
        level
        for level in levels
        if stop.has_target and level.rules.watched and level.trials == manifest.trials and not level.rules.met
    ]
    if not short or manifest.trials < stop.min_trials:
        return
    snrs: dict[str, set[float]] = defaultdict(set)
    for level in sorted(short, key=lambda level: level.receivers):
        snrs["all receivers" if stop.together else labels[level.receivers[0]]].add(level.snr_db)
    places = [f"{who} at {_listed([f'{x:g}' for x in sorted(own)], ', ')} dB" for who, own in snrs.items()]
    yield f"All {manifest.trials:,} trials ran before a stopping rule held for {_listed(places, '; ')}."
    if not stop.floors and (clean := [level for level in short if level.rules.errors == 0]):
        key = "ber_floor" if clean[0].rules.watched in BER_METRICS else "bler_floor"
        yield (
            "A point without errors takes all its trials, and only bounds the error rate. "
            f"With stop.{key}, a receiver skips the SNRs above the first such point."
        )


def _listed(items: list[str], separator: str) -> str:
    if len(items) > MAX_LISTED:
        items = [*items[: MAX_LISTED - 1], "...", items[-1]]
    return separator.join(items)
