"""Check dotted keys against their tables, and turn pydantic's complaints into one plain sentence."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from chanest.errors import InputError, unknown_name
from chanest.studies.loading.document import Flat, nest, to_toml
from chanest.studies.loading.schema import Key, other_kinds, squeezed, walk
from chanest.studies.loading.units import unit_advice

TableT = TypeVar("TableT", bound=BaseModel)


def validate(table: type[TableT], flat: Flat) -> TableT:
    """The table that these keys describe."""
    keys = list(walk(table))
    flat = {**_default_models(keys, flat), **flat}
    try:
        return table.model_validate(nest(flat))
    except ValidationError as error:
        problems = error.errors()
        text = _explain(problems, table, keys, flat)
        # A value in the wrong unit may also be what a check of the whole table tripped over.
        where = _key_at(problems[0]["loc"], {key.name for key in keys} | set(flat))
        advice = [line for key, line in unit_advice(flat).items() if key.startswith(where)]
        raise InputError(" ".join([text, *advice])) from None


def _default_models(keys: list[Key], flat: Flat) -> Flat:
    """A table that leaves out `model` means the default one."""
    defaults = {k.name: k.field.get_default(call_default_factory=True) for k in keys if len(k.tables) > 1}
    return {
        f"{name}.model": default.model
        for name, default in defaults.items()
        if hasattr(default, "model") and any(key.startswith(f"{name}.") for key in flat)
    }


def _explain(problems: list[Any], table: type[BaseModel], keys: list[Key], flat: Flat) -> str:
    problem = problems[0]
    kind, message = problem["type"], problem["msg"].removeprefix("Value error, ").rstrip(".")
    name = _key_at(problem["loc"], {key.name for key in keys} | set(flat))
    model = flat.get(f"{name.rpartition('.')[0]}.model")
    if kind in ("value_error", "assertion_error"):
        sentence = message if message.endswith("?") else f"{message}."
        return sentence if not name or name in message else f"{name}: {sentence}"
    if kind == "missing" and name not in flat:
        return f"{name} is missing" + (f"; model {model!r} needs it." if model else ".")
    if kind == "extra_forbidden":
        owners = " or ".join(repr(key.model) for key in keys if key.name == name and key.model)
        return f"{name} is a key of model {owners}, not of {model!r}." if owners else f"Unknown key {name!r}."
    if kind.startswith("union_tag"):
        name, model = f"{name}.model", None
        if name not in flat:
            return f"{name} is missing."
    value = flat.get(name, problem["input"])
    uses = [key for key in keys if key.name == name and (model is None or key.model in (None, model))]
    choices = list(dict.fromkeys(str(choice) for key in uses for choice in key.choices))
    if choices and (kind == "literal_error" or kind.startswith("union_tag")):
        if name.endswith(".model") and ":" in str(value) and "own" in choices:
            return f'For a model of your own, write {name} = "own" and {name[:-5]}factory = "{value}".'
        if kinds := other_kinds(table, name, str(value).lower()):
            return f"{name} takes {value!r} {kinds}. Choose from: {', '.join(choices)}."
        return _in_two_keys(name, value, keys) or str(unknown_name(name, value, choices))
    if choices and kind.startswith("bool"):
        return (
            f"{name} must be true, false or {' or '.join(map(to_toml, choices))}, got {to_toml(value)[:80]}."
        )
    if kind == "dict_type" and isinstance(value, list):
        return f"{name} must be a list of tables in curly brackets, got {to_toml(value)[:80]}."
    if kind in ("model_type", "model_attributes_type"):
        return f"{name} must be a table, written [{name}]; got {to_toml(value)[:80]}."
    wanted = (
        message.replace("Input should", "must").replace("a valid ", "a ").replace("a integer", "an integer")
    )
    wanted = wanted.partition(", ")[0].replace("List should", "must").replace("Tuple should", "must")
    wanted = wanted if wanted.startswith("must") else f"is not valid ({wanted.lower()})"
    return f"{name} {wanted.removesuffix(' after validation')}, got {to_toml(value)[:80]}."


def _in_two_keys(name: str, value: Any, keys: list[Key]) -> str:
    """What to write for a channel such as "tdl-c" or "umi", which is a model and one of its choices."""
    table = name.rpartition(".")[0]
    for key in (key for key in keys if key.model and key.name.startswith(f"{table}.")):
        for choice in (choice for choice in key.choices if isinstance(choice, str) and choice != key.model):
            alone = [squeezed(choice)] if len(choice) > 1 else []
            if squeezed(str(value)) in (*alone, squeezed(f"{key.model}{choice}")):
                return f'For {value!r}, write {table}.model = "{key.model}" and {key.name} = "{choice}".'
    return ""


def _key_at(location: tuple[Any, ...], names: set[str]) -> str:
    """Pydantic's locations also hold list indices and the tags of unions, which are not keys."""
    key = ""
    for part in location:
        longer = f"{key}.{part}" if key else str(part)
        if longer in names:
            key = longer
    return key
