"""The `[output]` table: where the dataset goes, and what it holds."""

from typing import Annotated

from pydantic import Field, field_validator

from gridfas.common import files
from gridfas.common.settings import PathText, Positive, Settings, Whole


class Output(Settings):
    """Where the dataset goes, and what it holds. `lst_every = 0` keeps no LST surface."""

    store: PathText | None = None
    every: Positive | None = None
    lst_every: Annotated[Whole, Field(ge=0)] | None = None

    @field_validator("store")
    @classmethod
    def _check_store(cls, store: str | None) -> str | None:
        if store and files.is_remote(store):
            scheme, _, rest = store.partition("://")
            if scheme not in ("s3", "file"):
                raise ValueError(f"must be a folder or an s3:// address, not {scheme}://")
            if scheme == "s3" and ("@" in rest or "?" in rest):
                raise ValueError("must not hold credentials; put them in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
            if scheme == "s3" and not rest.partition("/")[2].strip("/"):
                raise ValueError("must name a place inside a bucket, as in s3://bucket/run.zarr")
        return store
