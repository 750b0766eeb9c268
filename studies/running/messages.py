"""Warnings and errors from a link, as short texts to store."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from chanest.errors import InputError

MAX_MESSAGE_LENGTH = 500

Heard = list[warnings.WarningMessage]


@contextmanager
def listening() -> Iterator[Heard]:
    """Record the warnings that concern a result, whatever filters the caller has set."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.resetwarnings()
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        yield heard


def take(heard: Heard) -> list[str]:
    """The distinct warnings since the last call."""
    if not heard:
        return []
    texts = list(dict.fromkeys(one_line(str(warning.message)) for warning in heard))
    heard.clear()
    return texts


def describe(error: Exception) -> str:
    """An error with its type, unless it is one of ours."""
    return one_line(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def one_line(text: str) -> str:
    """Without line breaks, and cut short."""
    return " ".join(text.split())[:MAX_MESSAGE_LENGTH]
