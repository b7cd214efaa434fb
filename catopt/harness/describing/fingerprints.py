"""Digests of values and of code, which tell when a run has to be repeated."""

import functools
import hashlib
import inspect
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator, Mapping
from modulefinder import ModuleFinder
from pathlib import Path
from typing import Any

import joblib


def fingerprint(value: Any) -> str:
    """A digest of a value. For a function: of its code, and of all that the code refers to."""
    return digest(_describe(value, set()))


def digest(plain: Any) -> str:
    return hashlib.sha256(repr(plain).encode(errors="backslashreplace")).hexdigest()


def _describe(value: Any, seen: set[int]) -> Any:
    """Nested lists of plain values, whose text is the same in every process."""
    if value is None or isinstance(value, str | bytes | int | float):
        return value
    if isinstance(value, types.ModuleType):
        return value.__name__, source_digests(value)
    if id(value) in seen:
        return "itself"
    inner = functools.partial(_describe, seen=seen | {id(value)})
    if isinstance(value, Mapping):
        return sorted(([repr(key), inner(item)] for key, item in value.items()), key=lambda p: p[0])
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    if isinstance(value, set | frozenset):
        return sorted(repr(inner(item)) for item in value)
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, value.co_varnames, inner(value.co_consts)
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, types.MethodType):
        return inner([value.__func__, value.__self__])
    if isinstance(value, staticmethod | classmethod | property):
        return inner(value.fget if isinstance(value, property) else value.__func__)
    if isinstance(value, type | types.FunctionType):
        return _describe_definition(value, inner)
    if hasattr(value, "__wrapped__"):
        return inner(value.__wrapped__)
    if hasattr(value, "__dict__") and not _is_installed(inspect.getmodule(type(value))):
        return inner([type(value), vars(value)])
    try:
        return joblib.hash(value)
    except Exception:  # pickling can raise anything; a lock or an open file has no content
        return type(value).__qualname__


def _describe_definition(value: Any, inner: Callable[[Any], Any]) -> Any:
    module = sys.modules.get(value.__module__)
    if isinstance(value, type):
        if _is_installed(module):
            return value.__qualname__, inner(module)
        members = {
            name: member
            for name, member in vars(value).items()
            if inspect.isfunction(member) or not name.startswith(("__", "_abc_"))
        }
        return value.__qualname__, inner([value.__bases__, members])
    captured = [cell.cell_contents for cell in value.__closure__ or ()]
    if _is_installed(module):
        return value.__qualname__, inner([module, captured])
    names = set(_names(value.__code__))
    used = {name: value.__globals__[name] for name in names & set(value.__globals__)}
    home = None if value.__module__ == "__main__" else module
    return inner([value.__code__, value.__defaults__, value.__kwdefaults__, captured, used, home])


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_installed(module: types.ModuleType | None) -> bool:
    """Whether the module is Python's, catopt's or an installed package's, and not the user's."""
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file is None or any(map(Path(file).is_relative_to, _library_folders()))


@functools.cache
def _library_folders() -> list[str]:
    own = str(Path(__file__).parents[2])
    return [own, sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]


def source_digests(module: types.ModuleType) -> list[str]:
    """Digests of a module's file and, for the user's own, of those it imports from beside it."""
    file = getattr(module, "__file__", None)
    if not file or not Path(file).is_file():
        return []
    files, version = {file}, ""
    if _is_installed(module):
        version = getattr(sys.modules.get(module.__name__.partition(".")[0]), "__version__", "")
    elif file.endswith(".py"):
        files |= _imported_beside(module.__name__, Path(file))
    contents = (Path(name).read_bytes() for name in files)
    return [str(version), *sorted(hashlib.sha256(text).hexdigest() for text in contents)]


def _imported_beside(name: str, file: Path) -> set[str]:
    depth = name.count(".") + (file.name == "__init__.py")
    finder = ModuleFinder([str(file.parents[depth])], excludes=["catopt"])
    try:
        finder.import_hook(name) if depth else finder.run_script(str(file))
    except (ImportError, SyntaxError, AttributeError):
        # The finder cannot follow namespace packages, so take every file that it might reach.
        return set(map(str, file.parent.rglob("*.py")))
    return {path for found in finder.modules.values() if (path := getattr(found, "__file__", None))}
