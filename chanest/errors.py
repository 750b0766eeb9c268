"""The errors and warnings that chanest raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that chanest cannot use. The message names the cause and what is needed."""


class ChanestWarning(UserWarning):
    """A result that deserves a second look."""


class ConvergenceWarning(ChanestWarning):
    """An iteration stopped before it settled, or diverged."""


class AliasingWarning(ChanestWarning):
    """The pilots are too sparse to tell the channel from its aliases."""


class AxesWarning(ChanestWarning):
    """A file does not say what its axes are, so their order was assumed."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest match or else all the choices."""
    choices = sorted(known)
    nearest = get_close_matches(str(name).lower(), choices, n=1)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(choices) or 'none'}."
    return InputError(f"Unknown {what} {name!r}. {hint}")
