"""Locate, read and write users' files. This is the one place where text is decoded, or a file is replaced."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import tomllib
import uuid
import zlib
from collections.abc import Callable, Mapping
from io import BufferedIOBase
from pathlib import Path
from typing import BinaryIO

from gridfas.common.json_types import JsonTable
from gridfas.errors import InputError, byte_size

MAX_TOML_BYTES = 1_000_000
_OPENING_BYTES = 65_536  # of a file, by which its format is told
_ENCODING_BYTES = 200  # of a file, by which its encoding is told

_Decompressor = Callable[[BinaryIO], BufferedIOBase]
_SIGNATURE_BYTES = 10  # enough for the longest of the signatures below
# Each kind of compressed file, by the bytes that it starts with
_DECOMPRESSORS: tuple[tuple[re.Pattern[bytes], _Decompressor], ...] = (
    (re.compile(rb"\x1f\x8b"), lambda file: gzip.GzipFile(fileobj=file)),
    (re.compile(rb"BZh[1-9]1AY&SY"), bz2.BZ2File),
    (re.compile(rb"\xfd7zXZ\x00"), lzma.LZMAFile),
)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_XML_ENCODING = re.compile(rb"<\?xml[^>]* encoding=.(iso-8859-[1-9]|latin-?1|windows-125[0-8])\b", re.IGNORECASE)


def is_remote(location: str) -> bool:
    """Tell whether a location is a URL, such as s3://bucket/path."""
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
    _, _, path_in_bucket = rest.partition("/")
    if not path_in_bucket.strip("/"):
        raise ValueError(f"must name a place inside a bucket, as in {scheme}://bucket/run.zarr")
    return location


def location_of(path: str | os.PathLike[str], folder: str | os.PathLike[str] = "") -> str:
    """Return the absolute form of a path, starting from `folder` or the working directory. A URL stays a URL."""
    text = os.fspath(path).removeprefix("file://")
    if is_remote(text):
        return text.rstrip("/")
    expanded = os.path.expanduser(text)
    return os.path.abspath(os.path.join(folder, expanded))


def _encoding(data: bytes) -> str:
    """Return the encoding of a file, judged by its byte order mark, its XML declaration or its zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_ENCODING_BYTES]
    declared = _XML_ENCODING.match(head)
    if declared:
        return declared[1].decode()
    if head.count(0) > len(head) // 4:
        # This is UTF-16 without a mark, in which the high byte of a Latin letter is zero.
        zeros_first = head[::2].count(0)
        zeros_second = head[1::2].count(0)
        return "utf-16-le" if zeros_second > zeros_first else "utf-16-be"
    return "utf-8"


def _decompressor(start: bytes) -> _Decompressor | None:
    """Return the reader for a compressed file that starts with these bytes, or None if it is not compressed."""
    for signature, decompressor in _DECOMPRESSORS:
        if signature.match(start):
            return decompressor
    return None


def _first_bytes(path: str | Path, count: int) -> bytes:
    """Read up to `count` bytes of a file, decompressed if it is gzip, bzip2 or xz. Any failure raises InputError."""
    try:
        with open(path, "rb") as file:
            decompressor = _decompressor(file.peek(_SIGNATURE_BYTES))
            if decompressor:
                return decompressor(file).read(count)
            if os.path.isfile(path) and os.path.getsize(path) <= count:
                return file.read()  # `read(count)` would set that much memory aside, however small the file
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}.") from None


def read_bytes(path: str | Path, limit: int) -> bytes:
    """Read a whole file, decompressed if need be. More than `limit` bytes, before or after that, raise InputError."""
    if os.path.isfile(path) and os.path.getsize(path) > limit:
        raise _too_large_error(path, limit)
    data = _first_bytes(path, limit + 1)
    if len(data) > limit:
        raise _too_large_error(path, limit)
    return data


def _too_large_error(path: str | Path, limit: int) -> InputError:
    """Return the error for a file of more than `limit` bytes."""
    return InputError(f"{path} is larger than the limit of {byte_size(limit)} for this kind of file.")


def _normalised(text: str) -> str:
    """Return a text with Unix line ends, and without a byte order mark or the mark with which DOS ends a file."""
    bare = text.lstrip("\ufeff").rstrip("\x1a")
    return bare.replace("\r\n", "\n").replace("\r", "\n")


def read_opening(path: str | Path) -> str:
    """Read the first part of a text file, to tell its format by. A pipe gives none, since it can be read only once."""
    if not os.path.isfile(path):
        return ""
    data = _first_bytes(path, _OPENING_BYTES)
    return _normalised(data.decode(_encoding(data), "replace"))


def read_text(path: str | Path, limit: int, strict: bool = True) -> str:
    """Read a text file of at most `limit` bytes, and return it with Unix line ends.

    Bytes of an unknown code page raise InputError or, unless `strict`, become U+FFFD.
    """
    data = read_bytes(path, limit)
    on_error = "strict" if strict else "replace"
    try:
        text = data.decode(_encoding(data), on_error)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    return _normalised(text)


def read_toml(path: str | Path) -> JsonTable:
    """Read the tables of a TOML file. A file that is not valid raises InputError."""
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        message = f"{path} is not valid TOML: {error}."
        if any(quote in text for quote in "“”‘’"):
            message += " Use straight quotes."
        raise InputError(message) from None


def write_whole(path: Path, content: bytes) -> None:
    """Write a file, replacing any that is there in one step, so that a failure leaves the old file."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(content)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place with --out.") from None


def replace_together(drafts: Mapping[Path, Path]) -> None:
    """Move finished files and folders to their places. If that fails or is interrupted, put back what was there.

    `drafts` gives the draft for each place. What a draft replaces ends up beside it, for the caller to delete.
    """
    moves = [
        (place, draft.with_name(f"{draft.name}.replaced")) for place, draft in drafts.items() if os.path.lexists(place)
    ]
    moves += [(draft, place) for place, draft in drafts.items()]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                os.replace(target, source)
        raise
