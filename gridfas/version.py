"""The version of gridfas, and the build that the driver and its workers must share."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "0.3.0"


@cache
def build() -> str:
    """Return the version with a digest of the source, which tells two checkouts of one version apart."""
    root = Path(__file__).parent
    sources = [file.read_bytes().replace(b"\r\n", b"\n") for file in root.rglob("*.py")]
    digest = hashlib.sha256(b"".join(sorted(sources))).hexdigest()
    return f"{__version__}+{digest[:8]}"
