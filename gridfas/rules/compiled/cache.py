"""Cache compiled kernels on disk. The cache cannot go stale, and its failure costs only a compilation."""

import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from gridfas import maths

_SOURCES = (
    "maths.py",
    "geometry/lattice/boxes.py",
    "geometry/timeline.py",
    "rules/compiled/*.py",
    "models/reactions/pairs.py",
    "kernels/**/*.py",
)
_CHECKSUM_BYTES = 32


@cache
def kernels_digest() -> str:
    """Return a digest of all the source that ends up in a kernel, besides the rule."""
    package = Path(maths.__file__).parent
    digest = hashlib.sha256()
    for pattern in _SOURCES:
        for file in sorted(package.glob(pattern)):
            digest.update(file.read_bytes())
    return digest.hexdigest()


class _CheckedFiles:
    """Keeps each compilation in a file of its own, with a checksum, since damaged machine code would crash.

    Numba's own files have a shared index, which two processes that compile at once can leave pointing at the other's.
    """

    def __init__(self, folder: str, name: str, stamp: object) -> None:
        self._folder = Path(folder)
        self._name = name
        self._source_stamp = stamp

    def _path(self, key: object) -> Path:
        """Return the file of the compilation that Numba knows by `key`."""
        identity = (numba.__version__, self._source_stamp, key)
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:24]}.nbc"

    def load(self, key: object) -> Any:
        """Read a compilation, or return None if its file is damaged."""
        content = self._path(key).read_bytes()
        checksum = content[:_CHECKSUM_BYTES]
        body = content[_CHECKSUM_BYTES:]
        if hashlib.sha256(body).digest() != checksum:
            return None
        return pickle.loads(body)

    def save(self, key: object, compiled: object) -> None:
        """Write a compilation, so that no other process can see a part of it."""
        body = dumps(compiled)
        draft = self._folder / f".{uuid.uuid4().hex}.partial"
        try:
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)


class _ForgivingCache(FunctionCache):
    """Numba's cache of one function, kept in `_CheckedFiles`, and with every error taken as a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def _guard_against_spurious_io_errors(self) -> suppress:
        """Return the context in which Numba reads and writes the cache."""
        return suppress(Exception)  # missing, unreadable, full: each means only that we compile


def compiled_once(function: Callable[..., Any], also: str = "", **options: Any) -> Any:
    """Compile `function` through the disk cache, to run without the GIL.

    Numba watches only the function's own file. So the name carries a digest of the kernels' source, and `also` one of
    anything else that the function calls.
    """
    function.__qualname__ += f"_{kernels_digest()[:12]}{also}"
    dispatcher = numba.njit(function, **options, nogil=True, no_cfunc_wrapper=True, error_model="numpy")
    with suppress(RuntimeError):  # no folder for the cache is writable
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher
