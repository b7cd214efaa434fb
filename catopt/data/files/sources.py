"""A file's bytes, decompressed, and its text, decoded."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

import chardet

from catopt.data.storage import PathLike
from catopt.errors import InputError, option

#: After decompression. The text is held in memory about four times over while it is parsed.
MAX_FILE_BYTES = 2 * 1024**3

ZIP = b"PK\x03\x04"
_COMPRESSED: dict[Any, Any] = {
    b"\x1f\x8b": gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# With more to choose from, chardet takes some Western files for others, and garbles their labels.
_WESTERN = "cp1252"
_FORMATS = "catopt reads CSV, TSV, Parquet and xlsx"


def read_bytes(path: PathLike) -> bytes:
    """The content of a file, or of standard input for "-". The content decides the format."""
    try:
        if path == "-":
            content = _read_limited(sys.stdin.buffer)
        else:
            file = Path(path).expanduser()
            _require_small(file.stat().st_size)
            with file.open("rb") as stream:
                content = _read_limited(stream)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from error
    try:
        for magic, opener in _COMPRESSED.items():
            if content.startswith(magic):
                return _read_limited(opener(io.BytesIO(content)))
        return _unzip(content) if content.startswith(ZIP) else content
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"it is truncated or damaged: {error}") from error


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Text with "\\n" line ends. `encoding` is for text that is not Unicode."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or password-protected workbook: save it as xlsx or CSV")
    choices, flag = [*_UNICODE, _WESTERN], option("encoding")
    found = chardet.detect(
        content, max_bytes=len(content) + 1, include_encodings=choices, compat_names=False
    )["encoding"]
    name = found if found in _UNICODE else encoding or found or "utf-8"
    try:
        text = content.decode(name)
    except LookupError as error:
        raise InputError(f"unknown encoding {name!r}") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not {name} text: name the encoding with {flag}, or check the format "
            f"({_FORMATS})"
        ) from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} has a NUL byte, so it is damaged or not text: {_FORMATS}")
    if found not in _UNICODE:
        if encoding is None:
            _refuse_mixture(content)
        notes.append(f"it is not UTF-8, so it was read as {name} (see {flag})")
    text = text.replace("\ufeff", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\n\x1a")


def _refuse_mixture(content: bytes) -> None:
    """One label in two encodings would become two levels."""
    if not content.decode(errors="ignore").isascii():
        line = content.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(
            f"line {line} is not UTF-8, though other text in the file is: mend that line, or "
            f"name the encoding with {option('encoding')}"
        )


def _unzip(content: bytes) -> bytes:
    """The one file in an archive. A workbook is an archive too, and is returned whole."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    _require_small(sum(member.file_size for member in archive.infolist()))
    names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    if "[Content_Types].xml" in names:
        return content
    if len(names) != 1:
        raise InputError(f"it is an archive of {len(names)} files, not one table: {_FORMATS}")
    return _read_limited(archive.open(names[0]))


def _read_limited(stream: Any) -> bytes:
    content = io.BytesIO()
    while block := stream.read(1 << 22):
        _require_small(content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def _require_small(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"it holds more than the limit of {MAX_FILE_BYTES:,} bytes: load it as a frame in "
            "Python and pass that to catopt"
        )
