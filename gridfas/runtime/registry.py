"""List the kinds of executor, and choose one for a run."""

from contextlib import AbstractContextManager

from gridfas.runtime.dask.executor import DaskExecutor
from gridfas.runtime.executor import Executor, ExecutorKind, InProcess, WorkersWanted

# A run takes the first that suits it. Dask suits any run, so it stays last.
EXECUTORS: list[ExecutorKind] = [
    InProcess,
    DaskExecutor,
]


def open_executor(wanted: WorkersWanted) -> AbstractContextManager[Executor]:
    """Return a context that yields the executor of a run, and at its end closes whatever workers it has started."""
    kind = next(kind for kind in EXECUTORS if kind.suits(wanted))
    return kind.open(wanted)
