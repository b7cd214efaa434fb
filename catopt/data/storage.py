"""Atomic writes, and the versioned JSON envelope of everything that catopt stores."""

import json
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from catopt.errors import InputError

PathLike = str | os.PathLike[str]
T = TypeVar("T")

FORMAT_VERSIONS = {
    "solution": 3,
    "model": 3,
    "certificate": 3,
    "best-fits": 1,
    "mip-result": 2,
    "run": 3,
    "study": 2,
}


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, whose content `path` gets only if the block ends without error."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    try:
        with (_replacing if _is_replaceable(path) else _copying)(path) as temporary:
            yield temporary
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _is_replaceable(path: Path) -> bool:
    """A new file cannot stand in for a pipe, for a hard link, or for a redirected output."""
    try:
        old = path.stat()
    except FileNotFoundError:
        return True
    is_stream = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return stat.S_ISREG(old.st_mode) and old.st_nlink == 1 and not is_stream


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    old = target.stat() if target.exists() else None
    try:
        if old:  # it may be private, so nobody else reads the new content meanwhile
            temporary.touch(0o600)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if old:
            for owners in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
                with suppress(PermissionError):  # only root may give a file away
                    os.chown(temporary, *owners)
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        if temporary.exists():
            temporary.unlink()


@contextmanager
def _copying(path: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="catopt-") as folder:
        temporary = Path(folder, path.name)
        yield temporary
        path.write_bytes(temporary.read_bytes())


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_document(path: PathLike, kind: str, body: dict[str, Any]) -> None:
    envelope = {"format": f"catopt-{kind}", "version": FORMAT_VERSIONS[kind], **body}
    write_text(path, json.dumps(envelope, indent=1, allow_nan=False) + "\n")


def read_document(
    path: PathLike, kind: str | tuple[str, ...], build: Callable[[dict[str, Any]], T]
) -> T:
    """Check the envelope and pass the document to `build`. Any damage is an `InputError`."""
    kinds = (kind,) if isinstance(kind, str) else kind
    try:
        document = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is truncated or is not JSON: {error}") from error
    found = document.get("format") if isinstance(document, dict) else None
    if found not in [f"catopt-{kind}" for kind in kinds]:
        raise InputError(f"{path} is not a catopt {kinds[0]} file (its format is {found!r})")
    version, newest = document.get("version"), FORMAT_VERSIONS[str(found).removeprefix("catopt-")]
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} is damaged: its format version is {version!r}")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this catopt reads up to {newest}: "
            "upgrade catopt"
        )
    try:
        return build(document)
    except KeyError as error:
        raise InputError(f"{path} is damaged: the field {error} is missing") from error
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
