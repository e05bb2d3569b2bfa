"""Import the libraries that some formats need, which are installed only on request."""

import importlib
from types import ModuleType

from gridfas.errors import InputError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an InputError that says to install gridfas with the optional dependency `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"This format needs a library: pip install 'gridfas[{extra}]'. ({error})") from None
