"""The errors and warnings that chanest raises."""

from collections.abc import Iterable
from difflib import get_close_matches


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


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest match or else all the choices."""
    choices = sorted(known)
    nearest = get_close_matches(str(name).lower(), choices, n=1)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(choices) or 'none'}."
    return InputError(f"Unknown {what} {name!r}. {hint}")
