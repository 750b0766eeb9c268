"""Which receivers are one feedback scheme at several budgets, and so lie on one curve."""

import math
import re
from dataclasses import replace
from itertools import combinations, takewhile
from typing import Any

import pandas as pd

from chanest.link.nr.tables import REFERENCES, NrFeedback
from chanest.studies.analysis.data import ResultData
from chanest.studies.analysis.tables import varying
from chanest.studies.loading.document import to_toml
from chanest.studies.loading.lineup import PREFIX

# The options that set how much a built-in scheme sends. Those of a user's scheme are found from its bits.
BUDGET_OPTIONS = {"bits", "budget", "combination", "period"}
# These change how a user measures and predicts, whatever they do to the length of a report.
_METHOD_OPTIONS = set(NrFeedback.model_fields) - BUDGET_OPTIONS
# Reports whose mean lengths agree this closely have the same budget.
SAME_BITS = 0.01

Specs = dict[str, dict[str, Any]]


def curve_names(results: ResultData) -> dict[str, str]:
    """For each label, one that it shares with the receivers that differ only in how much they send."""
    table = results.table
    bits = table[table["metric"] == "feedback_bits"].groupby("receiver")["value"].mean().to_dict()
    sending = {label: spec for label, spec in results.specs.items() if label in bits}
    names = {label: label for label in results.receivers}
    for scheme in dict.fromkeys(spec["name"] for spec in sending.values()):
        namesakes = {label: spec for label, spec in sending.items() if spec["name"] == scheme}
        for default, labels in _curves(scheme, namesakes, bits).items():
            name = _name(scheme, default, labels)
            taken = name in (other for label, other in names.items() if label not in labels)
            names |= dict.fromkeys(labels, ", ".join(labels) if taken else name)
    return names


def on_curves(results: ResultData, table: pd.DataFrame) -> tuple[ResultData, pd.DataFrame]:
    """The results' receivers and those of a table, under their `curve_names`."""
    names = curve_names(results)
    receivers, references = list(dict.fromkeys(names.values())), [names[one] for one in results.references]
    renamed = table.assign(receiver=table["receiver"].map(names))
    return replace(results, receivers=receivers, references=references), renamed


def swept_budgets(results: ResultData) -> list[str]:
    """The swept keys that set how much a receiver sends."""
    bits = results.table[results.table["metric"] == "feedback_bits"]

    def sets_budget(key: str) -> bool:
        option = key.rpartition(".")[2]
        if not key.startswith(PREFIX) or option in _METHOD_OPTIONS:
            return key == "feedback.period"
        means = bits.groupby(["receiver", key], sort=False)["value"].mean().groupby("receiver")
        return option in BUDGET_OPTIONS or bool((means.max() > (1 + SAME_BITS) * means.min()).any())

    return list(filter(sets_budget, varying(results.table, results.swept)))


def _curves(scheme: str, namesakes: Specs, bits: dict[str, float]) -> dict[str, list[str]]:
    """The labels on each curve, by the scheme's name with the options that set the curve apart."""
    options = list(dict.fromkeys(option for spec in namesakes.values() for option in spec))
    apart = _differing(*namesakes.values()) - BUDGET_OPTIONS
    if scheme not in REFERENCES:
        apart &= _variant_options(namesakes, bits)
    curves: dict[str, list[str]] = {}
    for label, spec in namesakes.items():
        own = [f"{key}={to_toml(spec[key])}" for key in options if key in apart and key in spec]
        name = f"{scheme} ({', '.join(own)})".replace('"', "") if own else scheme
        curves.setdefault(name, []).append(label)
    return curves


def _variant_options(namesakes: Specs, bits: dict[str, float]) -> set[str]:
    """The options of a user's scheme that do something other than set its budget.

    Those are flags, texts that several receivers share, and whatever alone tells two receivers with the same
    bits apart. A text that each has for itself, such as a file of weights, goes along with the budget.
    """
    lengths = [bits[label] for label in namesakes]
    if math.isclose(min(lengths), max(lengths), rel_tol=SAME_BITS):
        return _differing(*namesakes.values())
    variants, files = set(_METHOD_OPTIONS), set[str]()
    for option in _differing(*namesakes.values()):
        values = [spec.get(option) for spec in namesakes.values()]
        if any(isinstance(value, bool) for value in values):
            variants.add(option)
        elif any(isinstance(value, str) for value in values):
            (files if len(set(map(to_toml, values))) == len(values) else variants).add(option)
    for first, second in combinations(namesakes, 2):
        differing = _differing(namesakes[first], namesakes[second])
        telling = differing - files or differing
        if math.isclose(bits[first], bits[second], rel_tol=SAME_BITS) and (
            len(telling) == 1 or telling <= files
        ):
            variants |= telling
    return variants


def _differing(*specs: dict[str, Any]) -> set[str]:
    return {key for spec in specs for key in spec if any(other.get(key) != spec[key] for other in specs)}


def _name(scheme: str, default: str, labels: list[str]) -> str:
    """What a user's own labels have in common, if they have.

    >>> _name("my:Net", "my:Net", ["CsiNet, 120 bits", "CsiNet, 128 bits"])
    'CsiNet'
    >>> _name("my:Net", "my:Net", ["small", "super"]), _name("my:Net", "my:Net", ["small"])
    ('my:Net', 'small')
    """
    if all(label == scheme or label.startswith(f"{scheme} (") for label in labels):
        return default
    if len(labels) == 1:
        return labels[0]
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*labels, strict=False))
    shared = "".join(letters[0] for letters in alike)
    if any(label[len(shared) :][:1].isalpha() for label in labels):  # they part within a word
        shared = re.sub(r"[^\W_]*$", "", shared)
    return re.sub(r"[\s,:(_-]*(\w+\s*=\s*)?[\d./]*$", "", shared) or default
