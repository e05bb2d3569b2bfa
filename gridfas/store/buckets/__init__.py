"""Zarr stores in buckets: `s3://` through s3fs, and `gs://` and `az://` through obstore.

Each process takes its credentials from its own environment.
"""
