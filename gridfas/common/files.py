"""Reading and writing users' files. This is the one place where text is decoded, or a file is replaced."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import tomllib
import uuid
import zlib
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path
from typing import Any, BinaryIO

from gridfas.errors import InputError, byte_size

MAX_TOML_BYTES = 1_000_000
_OPENING_BYTES = 65_536
_PACKINGS: tuple[tuple[re.Pattern[bytes], Callable[[BinaryIO], BufferedIOBase]], ...] = (
    (re.compile(rb"\x1f\x8b"), lambda file: gzip.GzipFile(fileobj=file)),
    (re.compile(rb"BZh[1-9]1AY&SY"), bz2.BZ2File),
    (re.compile(rb"\xfd7zXZ\x00"), lzma.LZMAFile),
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_remote(location: str) -> bool:
    """Whether a location is a URL, such as s3://bucket/path."""
    return "://" in location


def checked_location(location: str) -> str:
    """Return the place for a store as it was given, or raise ValueError if it is a URL that cannot be one."""
    scheme, _, rest = location.partition("://")
    if not is_remote(location) or scheme == "file":
        return location
    if scheme not in ("s3", "gs", "az"):
        raise ValueError(f"must be a folder, or an s3://, gs:// or az:// address, not {scheme}://")
    if "@" in rest or "?" in rest:
        raise ValueError(
            "must not hold '@' or '?'. If they carry credentials, put those in the environment, as in "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    if not rest.partition("/")[2].strip("/"):
        raise ValueError(f"must name a place inside a bucket, as in {scheme}://bucket/run.zarr")
    return location


def location_of(path: str | os.PathLike[str], folder: str | os.PathLike[str] = "") -> str:
    """The absolute form of a path, taken from `folder` or the working directory. A URL stays as it is."""
    text = os.fspath(path).removeprefix("file://")
    return text.rstrip("/") if is_remote(text) else os.path.abspath(os.path.join(folder, os.path.expanduser(text)))


def _encoding(data: bytes) -> str:
    """The encoding of a file, from its byte order mark, its XML declaration or its zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if declared := re.match(
        rb"<\?xml[^>]* encoding=.(iso-8859-[1-9]|latin-?1|windows-125[0-8])\b", head, re.IGNORECASE
    ):
        return declared[1].decode()
    if head.count(0) > len(head) // 4:  # UTF-16 without a mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def _first_bytes(path: str | Path, count: int) -> bytes:
    """Up to `count` bytes of a file, unpacked if gzip, bzip2 or xz packed it."""
    try:
        with open(path, "rb") as file:
            start = file.peek(10)
            unpack = next((opener for mark, opener in _PACKINGS if mark.match(start)), None)
            if unpack or not os.path.isfile(path):
                return (unpack(file) if unpack else file).read(count)
            return file.read(count if count < os.path.getsize(path) else -1)  # `read` sets `count` bytes aside
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def read_bytes(path: str | Path, limit: int) -> bytes:
    """A file's content, unpacked if it is compressed. More than `limit` bytes, packed or not, raise InputError."""
    if (os.path.isfile(path) and os.path.getsize(path) > limit) or len(data := _first_bytes(path, limit + 1)) > limit:
        raise InputError(f"{path} is larger than the limit of {byte_size(limit)} for this kind of file.")
    return data


def _plain_lines(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_opening(path: str | Path) -> str:
    """The first part of a text file, to tell its format by. A pipe gives none, since it can be read only once."""
    data = _first_bytes(path, _OPENING_BYTES) if os.path.isfile(path) else b""
    return _plain_lines(data.decode(_encoding(data), "replace"))


def read_text(path: str | Path, limit: int, strict: bool = True) -> str:
    """A file's text, with plain line ends. Unless `strict`, bytes of an unknown code page become U+FFFD."""
    data = read_bytes(path, limit)
    try:
        text = data.decode(_encoding(data), "strict" if strict else "replace")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    return _plain_lines(text)


def read_toml(path: str | Path) -> dict[str, Any]:
    """The tables of a TOML file. A file that is not valid raises InputError."""
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " Use straight quotes." if any(quote in text for quote in "“”‘’") else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None


def write_whole(path: Path, content: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves the old file."""
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place with --out.") from None
