"""A file's bytes, decompressed, and its text, decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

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
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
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
    """Text with "\\n" line ends. A byte-order mark or valid UTF-8 outranks `encoding`."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or password-protected workbook: save it as xlsx or CSV")
    evident = _evident(content)
    attempts = [evident] if evident else ["utf-8", encoding or "cp1252"]
    for attempt in attempts:
        try:
            text = content.decode(attempt)
            break
        except LookupError as error:
            raise InputError(f"unknown encoding {attempt!r}") from error
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
    else:
        raise InputError(
            f"line {line} is not {' or '.join(attempts)} text: name the encoding with "
            f"{option('encoding')}, or check the format ({_FORMATS})"
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} has a NUL byte, so it is damaged or not text: {_FORMATS}")
    if attempt == "cp1252" and encoding is None and not content.decode(errors="ignore").isascii():
        raise InputError(
            f"line {line} is not UTF-8, though other text in the file is: mend that line, or "
            f"name the encoding with {option('encoding')}"
        )
    if attempt == "cp1252" and encoding is None:
        notes.append(
            f"line {line} is not UTF-8, so the file was read as cp1252 (see {option('encoding')})"
        )
    text = text.replace("\ufeff", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\n\x1a")


def may_be_in(content: bytes, encoding: str) -> bool:
    """Whether text that is not Unicode is valid in an encoding that is not Unicode either."""

    def is_valid(name: str) -> bool:
        try:
            content.decode(name)
        except (UnicodeDecodeError, LookupError):
            return False
        return True

    is_unicode = _evident(content) or is_valid("utf-8")
    return not is_unicode and is_valid(encoding) and "utf" not in codecs.lookup(encoding).name


def _evident(content: bytes) -> str | None:
    marked = (name for marks, name in _MARKS.items() if content.startswith(marks))
    return next(marked, None) or _unmarked_utf16(content[:2000])


def _unmarked_utf16(start: bytes) -> str | None:
    """Separators and digits in UTF-16 have a zero byte, always on the same side."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) <= len(start) / 100:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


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
