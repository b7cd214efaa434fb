"""The errors and warnings that catopt raises on purpose."""


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A MIP solver is absent, is over its licence, or gave an answer that cannot be true."""


class CatoptWarning(UserWarning):
    """A result was returned, but something about it needs the user's attention."""
