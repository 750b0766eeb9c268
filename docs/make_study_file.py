"""Write the tables of study-file.md from the models that check a study: python docs/make_study_file.py"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_origin

from pydantic import BaseModel

from chanest.link import KINDS, scenario_class
from chanest.studies.loading.document import to_toml
from chanest.studies.loading.reference import help_text, summary
from chanest.studies.loading.schema import Key, model_names
from chanest.studies.loading.settings import Plan

PAGE = Path(__file__).with_name("study-file.md")
MARK = "<!-- make_study_file.py writes the rest of this page from the docstrings of the settings. -->\n"

HEADER = "| Key | Takes | Default | Meaning |", "|---|---|---|---|"
_TYPES = {int: "integer", float: "number", str: "text", bool: "true or false", Path: "file"}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def page() -> str:
    """The page's own introduction, and then every key."""
    lines = ["## Every study", "", *_tables(Plan, "", {}, "")]
    described: dict[type[BaseModel], str] = {}
    for kind in KINDS:
        scenario = scenario_class(kind)
        lines += [f"## Kind `{kind}`", "", summary(scenario), ""]
        lines += [f"| {'Receiver' if kind == 'nr-downlink' else 'Receiver, beside the trackers'} | Meaning |"]
        lines += ["|---|---|"]
        lines += [f"| `{name}` | {_cell(text)} |" for name, text in scenario.references().items()]
        lines += ["", *_tables(scenario, "", described, kind)]
    return PAGE.read_text("utf-8").partition(MARK)[0] + MARK + "\n" + "\n".join(lines)


def _tables(table: type[BaseModel], prefix: str, described: dict[Any, str], kind: str) -> Iterator[str]:
    keys = [Key(name, field) for name, field in table.model_fields.items()]
    if rows := [_row(key) for key in keys if not key.tables and key.name != "model"]:
        yield from [*HEADER, *rows, ""]
    for key in keys:
        for member in key.tables:
            models = " or ".join(f'`"{name}"`' for name in model_names(member))
            default = " (the default)" if isinstance(key.field.default, member) else ""
            yield f"### `[{prefix}{key.name}]`" + (f" with `model` = {models}{default}" if models else "")
            if member in described:
                yield from ["", f"As for [kind `{described[member]}`](#kind-{described[member]}).", ""]
                continue
            described[member] = kind
            if shared := next((base for base in member.__mro__[1:] if base in described and models), None):
                yield from ["", *_differences(member, shared, described[shared])]
                continue
            yield from ["", summary(member), ""]
            yield from _tables(member, f"{prefix}{key.name}.", described, kind)


def _differences(table: type[BaseModel], shared: Any, kind: str) -> Iterator[str]:
    """Of a link's own version of a channel model's table."""
    before = {name: _row(Key(name, field)) for name, field in shared.model_fields.items()}
    rows = [
        row
        for name, field in table.model_fields.items()
        if (row := _row(Key(name, field))) != before.get(name)
    ]
    yield f"As for [kind `{kind}`](#kind-{kind}), apart from these keys:"
    yield from ["", *HEADER, *rows, ""]


def _row(key: Key) -> str:
    takes = [f"`{to_toml(choice)}`" for choice in key.choices]
    takes += ["list" if get_origin(t) in (list, tuple) else _TYPES.get(t, "") for t in key.types]
    takes += ["table"] if key.is_open else []
    bounds = [
        f"{sign} {getattr(limit, name):,}"
        for limit in key.field.metadata
        for name, sign in _BOUNDS.items()
        if getattr(limit, name, None) is not None
    ]
    default = key.field.get_default(call_default_factory=True)
    default = (
        "required" if key.field.is_required() else "unset" if default is None else f"`{to_toml(default)}`"
    )
    kinds = ", ".join(dict.fromkeys(filter(None, takes)))
    return (
        f"| `{key.name}` | {kinds} {', '.join(bounds)}".rstrip() + f" | {default} | {_cell(help_text(key))} |"
    )


def _cell(text: str) -> str:
    return text.replace("|", r"\|")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
