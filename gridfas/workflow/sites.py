"""The `[sites]` table: where each site keeps its near store."""

import os

from pydantic import field_validator

from gridfas.common import files
from gridfas.common.settings import PathText, Settings


class Site(Settings):
    """One entry of `[sites]`: a set of workers that share a fast store.

    Attributes:
        near: A folder or a bucket's URL that all the site's workers see. By default, each host has a near store
            of its own, in its workers' scratch space. Each worker fills in its own `~` and `$VARIABLES`.
    """

    near: PathText | None = None

    @field_validator("near")
    @classmethod
    def _check_near(cls, near: str | None) -> str | None:
        """Refuse a URL at which there can be no store."""
        if near is None:
            return None
        return files.checked_location(near)


def anchored_place(near: str, folder: str | os.PathLike[str] = "") -> str:
    """Return a site's place for near stores as an absolute path, starting from `folder`.

    One that begins with `$` or `~` stays as it is, since each worker fills those in for itself.
    """
    if near.startswith(("$", "~")):
        return near
    return files.location_of(near, folder)
