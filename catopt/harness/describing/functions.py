"""Users' functions: finding them, and loading them in a worker."""

import functools
import importlib
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from catopt.data import labels
from catopt.errors import InputError
from catopt.harness.describing.fingerprints import digest, fingerprint, source_digests


@dataclass(frozen=True)
class Function:
    """A callable, or "file.py:name" or "module:name", in a form that can go to a worker."""

    target: str | Callable[..., Any]
    folder: Path
    fingerprint: str

    @classmethod
    def find(cls, target: Any, folder: Path) -> "Function":
        if callable(target):
            return cls(target, folder, fingerprint(target))
        if not isinstance(target, str) or not all(target.rpartition(":")):
            raise InputError(f"must be 'file.py:name' or 'module:name', not {target!r}")
        return cls(target, folder, _import(target, folder)[1])

    @property
    def name(self) -> str:
        if isinstance(self.target, str):
            return self.target.rpartition(":")[2]
        function = getattr(self.target, "func", self.target)
        return getattr(function, "__name__", type(function).__name__)

    def load(self) -> Callable[..., Any]:
        return _load_once(self) if isinstance(self.target, str) else self.target


@functools.lru_cache(maxsize=64)
def _load_once(function: Function) -> Callable[..., Any]:
    loaded, found = _import(str(function.target), function.folder)
    if found != function.fingerprint:
        raise InputError(f"{function.target} has changed since the study was read")
    return loaded


def _import(reference: str, folder: Path) -> tuple[Callable[..., Any], str]:
    home, _, name = reference.rpartition(":")
    path = folder / home if home.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"there is no file {path}")
    try:
        with _importing_from(path.parent if path else folder):
            module = _run_file(path) if path else importlib.import_module(home)
    except (Exception, SystemExit) as error:
        raise InputError(f"importing {home} raised {type(error).__name__}: {error}") from error
    function = getattr(module, name, None)
    if not callable(function):
        known = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{home} has no function {name!r}: {labels.suggestion(name, known)}")
    return function, digest([name, source_digests(module)])


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    # The folder stays on the path, for imports inside the function.
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    # Cached bytecode would hide an edit that keeps a file's size, within the same second.
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before


def _run_file(path: Path) -> types.ModuleType:
    module = types.ModuleType(f"_catopt_study_{digest(str(path))[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
