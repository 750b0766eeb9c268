"""The errors and warnings that chanest raises."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import SequenceMatcher
from unicodedata import normalize

from chanest.absent import absent, other_names

# How alike a name and a choice must be spelt for a slip of the finger. Below this, they are two things.
ALIKE = 0.75


class InputError(ValueError):
    """Input that chanest cannot use. The message names the cause and what is needed.

    >>> import chanest
    >>> try:
    ...     chanest.make_tracker("km-sbk")
    ... except chanest.InputError as error:
    ...     print(error)
    Unknown tracker 'km-sbk'. Did you mean 'km-sbl'?
    """


class ChanestWarning(UserWarning):
    """A result that deserves a second look.

    >>> import warnings
    >>> import chanest
    >>> with warnings.catch_warnings(record=True, action="always") as heard:
    ...     tracker = chanest.make_tracker("omp", rho=0.9)
    >>> print(heard[0].category.__name__, heard[0].message)
    ChanestWarning omp has no use for rho, and ignores it.
    """


class ConvergenceWarning(ChanestWarning):
    """An iteration stopped before it settled, or diverged.

    >>> import warnings
    >>> import chanest
    >>> with warnings.catch_warnings(action="ignore", category=chanest.ConvergenceWarning):
    ...     chanest.track("m-sbl", [[1.0, 3.0]], [[1.0, 0.0], [1.0, 1.0]], max_iterations=1).converged
    False
    """


class AliasingWarning(ChanestWarning):
    """The pilots are too sparse to tell the channel from its aliases.

    >>> import warnings
    >>> import numpy as np
    >>> from chanest.recordings import estimate_response, holdout
    >>> tones = np.arange(61)
    >>> late_path = np.tile(np.exp(-2j * np.pi * 0.3 * tones), (5, 1))  # every third tone cannot place it
    >>> with warnings.catch_warnings(record=True, action="always") as heard:
    ...     scores = holdout(lambda h: estimate_response(h, tones), late_path, tones, seen=21)
    >>> heard[0].category.__name__
    'AliasingWarning'
    """


class AxesWarning(ChanestWarning):
    """A file does not say what its axes are, so their order was assumed.

    >>> import warnings
    >>> import numpy as np
    >>> from chanest.channels import load
    >>> np.save("csi.npy", np.ones((20, 30), complex))
    >>> with warnings.catch_warnings(record=True, action="always") as heard:
    ...     assumed, named = load("csi.npy"), load("csi.npy", axes="time,subcarrier")
    >>> [warning.category.__name__ for warning in heard]
    ['AxesWarning']
    """


class UnknownName(InputError):
    """What `unknown_name` gives. `asked` holds that call's arguments."""

    asked: tuple[str, object, list[str]]


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not on offer: a feature that is absent, a misspelling, or neither.

    >>> print(unknown_name("link.code", "lpdc", ["ldpc", "turbo"]))
    Unknown link.code 'lpdc'. Did you mean 'ldpc'?
    >>> print(unknown_name("link.code", "polar", ["ldpc", "turbo"]))
    link.code 'polar' asks for polar codes, which chanest does not have. Choose from: ldpc, turbo.
    """
    choices = list(dict.fromkeys(known))
    listed = f"Choose from: {', '.join(choices) or 'none'}."
    if sentences := absence(what, name):
        error = UnknownName(f"{sentences} {listed}")
    else:
        meant = next((other for other in other_names(name) if other in choices), None)
        meant = meant or nearest(name, choices)
        error = UnknownName(f"Unknown {what} {name!r}. {f'Did you mean {meant!r}?' if meant else listed}")
    error.asked = what, name, choices
    return error


def absence(what: str, name: object) -> str:
    """Sentences that say that chanest lacks what the name asks for, or "" if that is not known."""
    if not (found := absent(what, name)):
        return ""
    subject = f"{what} {name!r}" if "." in what else f"The {what} {name!r}"
    return f"{subject} asks for {found.feature}, which chanest does not have. {found.instead}".strip()


def nearest(name: object, choices: Iterable[str]) -> str | None:
    """The choice that the name misspells or shortens, unless two are as near.

    A choice with another number in it is another thing.

    >>> [nearest(name, ["16-qam", "users"]) for name in ("QAM16", "32-qam", "num_users", "layers")]
    ['16-qam', None, 'users', None]
    """
    typed, text = _letters(name), str(name)[:200].lower()
    scores = {
        choice: (_letters(choice) == typed, SequenceMatcher(None, choice.lower(), text).ratio())
        for choice in choices
        if _is_slip(typed, _letters(choice))
    }
    best = [choice for choice, score in scores.items() if score == max(scores.values())]
    return best[0] if len(best) == 1 else None


@contextmanager
def also_offering(options: Iterable[str]) -> Iterator[None]:
    """Count these among the choices for an unknown option. They are those that a caller has taken out."""
    try:
        yield
    except UnknownName as error:
        what, name, known = error.asked
        if not what.endswith(" option") or name in (options := list(options)):
            raise
        raise unknown_name(what, name, [*known, *options]) from None


def _is_slip(typed: str, meant: str) -> bool:
    numbers = [re.findall(r"\d+", text) for text in (typed, meant)]
    if all(numbers) and numbers[0] != numbers[1]:
        return False
    is_start = len(typed) > 2 and meant.startswith(typed)
    return is_start or sorted(typed) == sorted(meant) or SequenceMatcher(None, meant, typed).ratio() >= ALIKE


def _letters(name: object) -> str:
    """Without case, punctuation, and a first word that only says that it is a count."""
    return re.sub(r"^(n|num|number_of)_|[\W_]", "", normalize("NFKC", str(name)[:200]).lower())
