"""The parts of the engine as users give them: objects, tables of options, or names of classes."""

from collections.abc import Mapping
from typing import Any

from chanest.doppler.doppler_search import DopplerLearner
from chanest.doppler.engine import Parts, Schedule
from chanest.doppler.priors import ClusterPrior, SparsePrior
from chanest.errors import InputError, unknown_name
from chanest.plugins import check_options, import_object

_BUILT_IN: dict[str, dict[str, type]] = {
    "prior": {"clusters": ClusterPrior, "sparse": SparsePrior},
    "learner": {"default": DopplerLearner},
    "schedule": {"default": Schedule},
}


def parts_of(prior: Any, learner: Any, schedule: Any) -> Parts:
    """Each is None for the default, an object, a class, a name, or a table of options with perhaps a name."""
    given = {"prior": prior, "learner": learner, "schedule": schedule}
    return Parts(**{role: _build(role, part) for role, part in given.items() if part is not None})


def _build(role: str, part: Any) -> Any:
    known = _BUILT_IN[role]
    options = dict(part) if isinstance(part, Mapping) else {"name": part}
    built = options.pop("name", next(iter(known)))
    if isinstance(built, str):
        if built not in known and ":" not in built:
            raise unknown_name(role, built, [*known, "module:Class"])
        built = known.get(built) or import_object(built)
    if isinstance(built, type):
        check_options(role, built, options)
        built = built(**options)
    elif options:
        raise InputError(f"The {role} {built!r} is no class, so it takes no options.")
    if not (isinstance(built, Schedule) if role == "schedule" else callable(built)):
        needed = "a Schedule" if role == "schedule" else "callable"
        raise InputError(f"The {role} must be {needed}, a table of options or a name; got {part!r}.")
    return built
