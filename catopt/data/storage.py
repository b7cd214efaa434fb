"""Atomic writes, and the versioned JSON envelope of everything that catopt stores."""

import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from catopt.errors import InputError

PathLike = str | os.PathLike[str]
T = TypeVar("T")

FORMAT_VERSIONS = {
    "solution": 3,
    "model": 3,
    "certificate": 3,
    "mip-result": 2,
    "run": 3,
    "study": 1,
}


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block ends without error."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a folder")
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from error
    finally:
        if temporary.exists():
            temporary.unlink()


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
