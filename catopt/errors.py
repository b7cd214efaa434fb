"""The errors and warnings that catopt raises on purpose."""

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A MIP solver is absent, is over its licence, or gave an answer that cannot be true."""


class CatoptWarning(UserWarning):
    """A result was returned, but something about it needs the user's attention."""


def check_number(name: str, value: Any, positive: bool, finite: bool = True) -> None:
    valid = isinstance(value, numbers.Real) and not math.isnan(value)
    if not valid or value < 0 or (positive and value == 0) or (finite and math.isinf(value)):
        kind = "positive" if positive else "non-negative"
        raise InputError(f"{name} must be a {kind} number, not {value!r}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")


_spelling: ContextVar[Callable[[str], str]] = ContextVar("spelling", default="`{}`".format)


def option(name: str) -> str:
    """An option in a message, as the user would write it: an argument, a flag or a key."""
    return _spelling.get()(name)


@contextmanager
def spelling_options(spell: Callable[[str], str]) -> Iterator[None]:
    """For a front end whose options are not written as Python's arguments are."""
    token = _spelling.set(spell)
    try:
        yield
    finally:
        _spelling.reset(token)
