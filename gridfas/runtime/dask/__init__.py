"""Run tasks on Dask. No other code calls `distributed` for a run.

`Connection` is the one way to submit a call and get its result, and `WorkerWatcher` the one way to learn of workers.
On those two stand `DaskExecutor`, which places the tasks of one run, and `run_each`, which does many small runs.
"""
