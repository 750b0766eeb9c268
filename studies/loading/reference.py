"""Help on a study's keys, taken from the docstrings of the fields that define them."""

import inspect
import re
from textwrap import wrap

from pydantic import BaseModel

from chanest.studies.loading.document import flatten, preset_file, read_document, to_toml
from chanest.studies.loading.schema import Key, keys_of
from chanest.studies.loading.study import Study, load_study
from chanest.text import read_text


def summary(table: type[BaseModel]) -> str:
    """The first paragraph of a table's docstring, on one line."""
    return " ".join(inspect.cleandoc(table.__doc__ or "").partition("\n\n")[0].split())


def help_text(key: Key) -> str:
    """A key's docstring, on one line."""
    return " ".join((key.field.description or "").split())


def annotated_preset(name: str) -> str:
    """A preset's text. Each table gains the keys that it leaves out, as comments with their defaults."""
    file = preset_file(name)
    study = load_study(file)
    stated = flatten(read_document(file)).keys() | study.draft.sweep.keys() | {"format"}
    omitted = _omitted(study, stated)
    blocks = []
    # A table's block starts after an empty line, with any comments above its header.
    for block in re.split(r"(?<=\n\n)(?=(?:#.*\n)*\[)", read_text(file)):
        header = re.search(r"(?m)^\[(.*?)\]", block)
        blocks.append("\n".join([block.rstrip(), *omitted.pop(header[1] if header else "", [])]))
    for table, lines in omitted.items():
        if table and not any(key.startswith(f"{table}.") for key in stated - study.draft.sweep.keys()):
            blocks.append("\n".join([f"[{table}]", *lines]))
    return "\n\n".join(blocks) + "\n"


def _omitted(study: Study, stated: set[str]) -> dict[str, list[str]]:
    """By table, the comment lines for the keys that are left at their defaults."""
    scenario = study.points[0].setup.scenario
    values = flatten(study.plan.model_dump()) | flatten(scenario.model_dump())
    lines: dict[str, list[str]] = {}
    for name in (name for name in values if name not in stated):
        table, _, leaf = name.rpartition(".")
        for key in keys_of(type(scenario)).get(name, []):
            if key.model in (None, values.get(f"{table}.model")):
                lines.setdefault(table, []).extend(
                    _comment(f"{leaf} = {to_toml(values[name])}", help_text(key))
                )
                break
    return lines


def _comment(assignment: str, text: str) -> list[str]:
    start = f"# {assignment:<28}  # "
    return wrap(text, 110, initial_indent=start, subsequent_indent=f"#{'':<31}# ") or [f"# {assignment}"]
