"""Types for documents that were parsed from JSON or TOML, or that will be written as such."""

from typing import Any, TypeAlias

# What a document holds is known only by its keys, and is checked where it is read.
Json: TypeAlias = Any
JsonTable: TypeAlias = dict[str, Json]
