"""The only code that knows how a run is laid out in Zarr.

- Bytes by key: `backend`, with `buckets`, `large_objects` and `retries` below it, and `link` to time it.
- Chunks: `arrays`, `bundles`, `checksums` and `metadata`.
- What a store holds: `manifest`, `layout`, `exchange`, `staging`, `graph` and `graph_parts`.
- Writing a run: `writer`, which `lease` and `fence` keep to one driver at a time.
- Reading a run: `reader`, `positions` and `soundness`.
- Other stores: `near`, for a site's pieces, and `journal`, for an experiment's runs.
- `earlier_releases` holds what is needed only for stores of earlier releases.
"""
