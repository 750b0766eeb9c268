"""Feedback schemes by name."""

import inspect
from typing import Any

from chanest.errors import InputError, unknown_name
from chanest.feedback.base import Scheme
from chanest.feedback.compressed import Compressed
from chanest.feedback.etype2 import EnhancedTypeII, EnhancedTypeIIDoppler
from chanest.feedback.tracked import Tracked
from chanest.feedback.type1 import TypeI
from chanest.plugins import check_options, import_object

_BUILT_IN: dict[str, type[Scheme]] = {
    "nr-type1": TypeI,
    "nr-etype2": EnhancedTypeII,
    "nr-etype2-doppler": EnhancedTypeIIDoppler,
    "tracked": Tracked,
    "compressed": Compressed,
}
_registered: dict[str, type[Scheme]] = {}


def scheme_names() -> list[str]:
    """The built-in schemes, then the registered ones."""
    return [*_BUILT_IN, *_registered]


def register_scheme(name: str, scheme: type[Scheme]) -> None:
    """Make a `Scheme` subclass available by name."""
    if name in _BUILT_IN:
        raise InputError(f"{name!r} is a built-in scheme; register yours under another name.")
    _registered[name] = _require_scheme(name, scheme)


def registered_schemes() -> dict[str, type[Scheme]]:
    """What `register_scheme` has added, for handing on to worker processes."""
    return dict(_registered)


def scheme_class(name: str | type[Scheme]) -> type[Scheme]:
    """The class behind a name or a "package.module:Class" path."""
    if not isinstance(name, str):
        return _require_scheme(name, name)
    if known := (_BUILT_IN | _registered).get(name):
        return known
    if ":" in name:
        return _require_scheme(name, import_object(name))
    raise unknown_name("feedback scheme", name, scheme_names())


def make_scheme(name: str | type[Scheme], **options: Any) -> Scheme:
    """Build a scheme, whose `user()` and `station()` are the two ends of the feedback.

    Args:
        name: One of `scheme_names()`, a "package.module:Class" path, or a `Scheme` subclass.
        options: `ports`, `subbands` and `rank`, and the scheme's own, such as `combination`.
    """
    scheme = scheme_class(name)
    label = name if isinstance(name, str) else name.__name__
    check_options(label, scheme, options)
    try:
        inspect.signature(scheme).bind(**options)
    except TypeError as error:
        raise InputError(f"{label} is {error}.") from None
    return scheme(**options)


def _require_scheme(name: object, candidate: Any) -> type[Scheme]:
    if not (isinstance(candidate, type) and issubclass(candidate, Scheme)):
        raise InputError(f"{name!r} must be a subclass of chanest.feedback.Scheme, got {candidate!r}.")
    if inspect.isabstract(candidate):
        raise InputError(f"{name!r} must define {' and '.join(sorted(candidate.__abstractmethods__))}.")
    return candidate
