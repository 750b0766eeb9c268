"""A study as its author stated it, with the spelling tidied and the swept keys set apart."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from chanest.errors import InputError
from chanest.link import ReceiverSpec, Scenario
from chanest.studies.loading import lineup
from chanest.studies.loading.document import Flat, flatten, to_toml
from chanest.studies.loading.ranges import expand_ranges
from chanest.studies.loading.schema import DEFAULT_KIND, find_key, keys_of, scenario_for, squeezed
from chanest.studies.loading.settings import MAX_POINTS, MAX_SNRS

KIND = "link.kind"

# One value stands for a list of one.
_LISTS = ("snr_db", "report.metrics")

# These shape the run or the report, and change no trial.
_UNSWEPT = ("format", "description", "trials", "receivers", "stop", "report")


@dataclass
class Draft:
    """Fixed values and swept ones, by dotted key."""

    scenario: type[Scenario]
    fixed: Flat = field(default_factory=dict)
    sweep: dict[str, list[Any]] = field(default_factory=dict)
    receivers: list[ReceiverSpec] = field(default_factory=list)

    @classmethod
    def of(cls, *layers: tuple[Flat, Path]) -> "Draft":
        """Later layers override earlier ones. Each comes with the folder that its paths start from."""
        kinds = [v for flat, _ in layers for k, v in flat.items() if k.lower().removeprefix("sweep.") == KIND]
        kind = kinds[-1] if kinds else DEFAULT_KIND
        draft = cls(scenario_for(kind[0] if isinstance(kind, list) and kind else kind))
        for flat, folder in layers:
            _refuse_repeats(flat)
            for key in sorted(flat, key=_order):
                draft.assign(key, flat[key], folder)
        return draft

    def assign(self, key: str, value: Any, folder: Path) -> None:
        """Fix a key, or sweep it if it stands under `sweep` or is given more values than it takes."""
        if key.lower() == "sweep":
            raise InputError(
                'sweep must be a table of keys and lists, as in [sweep] "pilots.count" = [10, 20].'
            )
        swept = key.lower().startswith("sweep.")
        key = key[len("sweep.") :] if swept else key
        if swept and not isinstance(value, list):
            value = [value]
        if key.lower().startswith(lineup.PREFIX):
            self._assign_option(lineup.PREFIX + key[len(lineup.PREFIX) :], value)
            return
        key = KIND if key.lower() == KIND else find_key(self.scenario, key, value)
        uses = keys_of(self.scenario).get(key, [])
        swept = key != "snr_db" and (swept or _depth(value) > max((use.depth for use in uses), default=0))
        if swept and key.split(".")[0] in _UNSWEPT:
            raise InputError(f"{key} holds for the whole study and cannot be swept; got {to_toml(value)}.")
        if key == "receivers":
            self._assign_receivers(value)
            return
        if key in _LISTS and not isinstance(value, list):
            value = [value]
        if key == "snr_db":
            value = expand_ranges(key, value, MAX_SNRS)
        if swept:
            self._sweep(key, [self._tidy(key, item, folder) for item in value])
        else:
            self.sweep.pop(key, None)
            self.fixed[key] = self._tidy(key, value, folder)
        if key.endswith(".model"):
            self._drop_keys_of_other_models(key)

    def points(self) -> Iterator[tuple[Flat, Flat, list[ReceiverSpec]]]:
        """For each combination of swept values: those values, all the keys, and the receivers."""
        if (count := prod(map(len, self.sweep.values()))) > MAX_POINTS:
            raise InputError(f"The sweep has {count:,} points; the limit is {MAX_POINTS:,}.")
        for values in product(*self.sweep.values()):
            swept = dict(zip(self.sweep, values, strict=True))
            flat, receivers = dict(self.fixed), self.receivers
            for key, value in swept.items():
                if key.startswith(lineup.PREFIX):
                    receivers = lineup.set_option(receivers, key, value)
                else:
                    flat |= flatten({key: value})
            for selector in [key for key in flatten(swept) if key.endswith(".model")]:
                # A key that suits none of the swept models stays, and is refused later.
                chosen, every = [flat[selector]], self.sweep.get(selector, [])
                for key, value in list(flat.items()):
                    if self._is_foreign(selector, chosen, key, value) and not self._is_foreign(
                        selector, every, key, value
                    ):
                        del flat[key]
            yield swept, flat, receivers

    def _sweep(self, key: str, values: list[Any]) -> None:
        if not values:
            raise InputError(f"{key} is swept over an empty list; give it at least one value.")
        self.fixed.pop(key, None)
        self.sweep[key] = [value for index, value in enumerate(values) if value not in values[:index]]

    def _assign_receivers(self, entries: Any) -> None:
        self.receivers = lineup.read_receivers(entries)
        labels = {name for spec in self.receivers for name in (spec.label, spec.name)}
        for key in [key for key in self.sweep if key.startswith(lineup.PREFIX)]:
            label, _, option = key.removeprefix(lineup.PREFIX).rpartition(".")
            if label not in labels and (label or all(option not in s.options for s in self.receivers)):
                del self.sweep[key]  # it swept a receiver that has just been replaced
        for spec in self.receivers:
            for option in lineup.ONE_VALUE_OPTIONS:
                if isinstance(spec.options.get(option), list):
                    self._assign_option(f"{lineup.PREFIX}{spec.label}.{option}", spec.options[option])

    def _assign_option(self, key: str, value: Any) -> None:
        if not self.receivers:
            raise InputError(f"{key} needs a list of receivers. Write them as [[receivers]] or in brackets.")
        self.sweep.pop(key, None)
        if isinstance(value, list):
            self._sweep(key, value)
            value = value[0]
        self.receivers = lineup.set_option(self.receivers, key, value)

    def _tidy(self, key: str, value: Any, folder: Path) -> Any:
        """The value as the model wants it: names in their proper case, "none" as None, paths in full."""
        uses = keys_of(self.scenario).get(key, [])
        if isinstance(value, dict) and any(use.tables for use in uses):
            names = {find_key(self.scenario, f"{key}.{leaf}"): item for leaf, item in flatten(value).items()}
            return {name[len(key) + 1 :]: self._tidy(name, item, folder) for name, item in names.items()}
        flags = [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, bool)]
        if flags and uses and not any("bool" in str(use.field.annotation) for use in uses):
            raise InputError(f"{key} does not take true or false.")
        if not isinstance(value, str | os.PathLike):
            return value
        text = os.fspath(value).strip()
        if key == "report.against" and text.lower() != "none" and not text.startswith(lineup.PREFIX):
            return find_key(self.scenario, text)
        for choice in (choice for use in uses for choice in use.choices):
            if squeezed(choice) == squeezed(text) if isinstance(choice, str) else str(choice) == text:
                return choice
        if text.lower() == "none" and any(use.is_optional for use in uses):
            return None
        if any(use.is_path for use in uses):
            return _input_path(folder, text)
        return text

    def _drop_keys_of_other_models(self, selector: str) -> None:
        models = self.sweep.get(selector) or [self.fixed[selector]]
        self.fixed = {k: v for k, v in self.fixed.items() if not self._is_foreign(selector, models, k, v)}
        self.sweep = {k: v for k, v in self.sweep.items() if not self._is_foreign(selector, models, k, v[0])}

    def _is_foreign(self, selector: str, models: list[Any], key: str, value: Any) -> bool:
        """Whether a key of the selector's table suits some model, but none of these."""
        keys = keys_of(self.scenario)
        # An entry of an open table, such as channel.arguments.model, selects nothing.
        if key == selector or selector not in keys or not key.startswith(selector.removesuffix("model")):
            return False
        suited = [use.model for use in keys.get(key, []) if use.is_inherited and use.accepts(value)]
        suited += [use.model for use in keys.get(key.rpartition(".")[0], []) if use.is_open]
        return bool(suited) and not any(model is None or model in models for model in suited)


def _order(key: str) -> tuple[bool, bool]:
    """Receivers come before their options, and a model before its keys. Sweeps have the last word."""
    name = key.lower()
    return not (name == "receivers" or name.endswith(".model")), name.startswith("sweep.")


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def _input_path(folder: Path, text: str) -> Path:
    """A path written on Windows is found elsewhere too."""
    spellings = [folder / os.path.expanduser(text), folder / text.replace("\\", "/")]
    return Path(os.path.abspath(next(filter(os.path.exists, spellings), spellings[0])))


def _refuse_repeats(flat: Flat) -> None:
    seen: dict[str, str] = {}
    for key in flat:
        if seen.setdefault(key.lower().replace("-", "_"), key) != key:
            raise InputError(f"{key} is given twice, in different spellings; keep one.")
