"""The time series of a run: observables, probes, coverages and counts. `recorder.py` says how to add one."""
