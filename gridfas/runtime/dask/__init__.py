"""The only code that imports `distributed` for a run."""
