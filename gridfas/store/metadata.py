"""Make and read the `zarr.json` documents that describe Zarr 3 arrays and groups."""

from collections.abc import Iterable

from gridfas.common.json_types import JsonTable


def array_metadata(
    *,
    shape: Iterable[int],
    chunks: Iterable[int],
    dims: Iterable[str],
    data_type: str,
    fill_value: object,
    codecs: list[JsonTable],
) -> JsonTable:
    """Return the `zarr.json` of an array. A checksum is added as its last codec."""
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": data_type,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": list(chunks)},
        },
        "chunk_key_encoding": {
            "name": "default",
            "configuration": {"separator": "/"},
        },
        "fill_value": fill_value,
        "codecs": [*codecs, {"name": "crc32c"}],
        "dimension_names": list(dims),
        "attributes": {},
    }


def group_metadata(attributes: JsonTable, members: JsonTable | None = None) -> JsonTable:
    """Return the `zarr.json` of a group.

    If the metadata of its `members` is given, by path, it is consolidated: copied in, so that one read finds it all.
    """
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes,
    }
    if members is not None:
        group["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": members,
        }
    return group


def attributes_of(document: object) -> JsonTable:
    """Return the attributes in a parsed `zarr.json`. They are empty if it is missing, or is not such a document."""
    if not isinstance(document, dict):
        return {}
    attributes = document.get("attributes")
    if not isinstance(attributes, dict):
        return {}
    return attributes
