"""Choose the client for a bucket's URL, and open the Zarr store there."""

import os
from typing import NamedTuple

from zarr.abc.store import Store

from gridfas.errors import InputError
from gridfas.store.buckets.other_clouds import BadSettings, open_other_cloud
from gridfas.store.buckets.protocol import Environment
from gridfas.store.buckets.s3 import open_s3


class _Service(NamedTuple):
    """What must be set up to use one kind of bucket."""

    variable_prefix: str  # of the environment variables that configure its client
    extra: str  # the optional dependency of gridfas that installs its client


_SERVICES = {
    "s3": _Service(variable_prefix="AWS_", extra="s3"),
    "gs": _Service(variable_prefix="GOOGLE_", extra="gcs"),
    "az": _Service(variable_prefix="AZURE_", extra="azure"),
}


def open_bucket(location: str, read_only: bool) -> Store:
    """Return the Zarr store at a URL. Nothing is sent yet.

    Raises:
        InputError: The URL is not one that gridfas can use, or its client is not installed.
    """
    scheme, _, path = location.partition("://")
    if scheme not in _SERVICES:
        raise InputError(f"{scheme}:// is not supported. Use a folder, or an s3://, gs:// or az:// address.")
    steps = path.split("/")
    if "." in steps or ".." in steps:  # some servers would resolve it, and others would not
        raise InputError(f"{location} has '.' or '..' in its path. Write the address out in full.")

    service = _SERVICES[scheme]
    environment = _variables_starting_with(service.variable_prefix)
    try:
        if scheme == "s3":
            return open_s3(path, environment, read_only)
        return open_other_cloud(scheme, path, environment, read_only)
    except ImportError:
        raise InputError(f"{location} needs an extra: pip install 'gridfas[{service.extra}]'.") from None
    except BadSettings as error:
        raise InputError(f"Cannot use {location}: {error}. Check the {service.variable_prefix}… variables.") from None


def _variables_starting_with(prefix: str) -> Environment:
    """Return the environment variables whose names start with `prefix`, with their values."""
    return frozenset((name, value) for name, value in os.environ.items() if name.startswith(prefix))
