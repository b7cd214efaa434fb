"""The errors and warnings that catopt raises on purpose."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A MIP solver is absent, is over its licence, or gave an answer that cannot be true."""


class CatoptWarning(UserWarning):
    """A result was returned, but something about it needs the user's attention."""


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
