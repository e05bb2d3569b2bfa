"""The version of gridfas, and the build that the driver and its workers must share."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "0.3.0"


@cache
def build() -> str:
    """The version with a digest of the source, which tells two checkouts of one version apart."""
    root = Path(__file__).parent
    sources = sorted(file.read_bytes().replace(b"\r\n", b"\n") for file in root.rglob("*.py"))
    return f"{__version__}+{hashlib.sha256(b''.join(sources)).hexdigest()[:8]}"
