"""From a model's class to plain functions: base classes, loading, a trial in Python, and digests."""
