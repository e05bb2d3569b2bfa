"""Submit calls to a Dask cluster, and bring their results to the driver's thread.

Dask's client lives on an event loop in another thread. Coroutines there wait for the cluster, so that the driver never
hangs on a stuck worker, and post callbacks to an inbox. Only the driver's thread runs those, so they need no locks.
"""

import asyncio
import concurrent.futures
import itertools
import queue
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from dask.typing import Key
from distributed import Client, Future

from gridfas.errors import RunError

Answer = TypeVar("Answer")

_TOKEN_CHARACTERS = 12  # in a task's key


class Call:
    """A function call or a question that has been sent to the cluster, and whose answer is awaited.

    Attributes:
        key: What Dask calls its task. A question has none.
        is_open: Whether it has been neither answered nor cancelled.
    """

    def __init__(self, future: Future | None = None) -> None:
        self.key: Key | None = None if future is None else future.key
        self.is_open = True
        self._future = future

    def close(self) -> None:
        """Ignore any answer from now on, and let Dask cancel or forget the task."""
        self.is_open = False
        if self._future is not None:
            self._future.release()


class Connection:
    """Sends calls through a Dask client, and runs a callback with each one's answer when `deliver` is called.

    Args:
        client: The client.
        token: Sets the keys of these calls apart from those of other drivers.
    """

    def __init__(self, client: Client, token: str) -> None:
        self.client = client
        self._token = token[:_TOKEN_CHARACTERS]
        self._serials = itertools.count()
        self._inbox: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()

    def new_key(self, name: str) -> Key:
        """Return a key that no task has had. Dask keeps a record of each `name` for good, so there should be few."""
        return (name, self._token, next(self._serials))

    def submit(
        self,
        name: str,
        function: Callable[..., object],
        *args: object,
        then: Callable[[Call, object], None],
        workers: Sequence[str] | None = None,
        allow_other_workers: bool = False,
    ) -> Call:
        """Have a worker call `function(*args)`.

        Args:
            name: The kind of task, as Dask's dashboard shows it.
            function: What to call.
            args: Its arguments.
            then: Is called by `deliver`, with the call and its result, or else the exception that Dask gave.
            workers: The addresses of the workers that may do it. By default, Dask chooses among all.
            allow_other_workers: Whether another may do it if none of those is there.
        """
        try:
            future = self.client.submit(
                function, *args, key=self.new_key(name), workers=workers, allow_other_workers=allow_other_workers
            )
        except Exception:
            self.check()
            raise
        call = Call(future)
        # This is where every result comes back. To await a future is to dial its worker, and fetch the result.
        self.spawn(self._await_answer(call, lambda: future, then))
        return call

    def ask(
        self, question: Callable[[], Awaitable[Answer]], then: Callable[[Call, Answer | BaseException], None]
    ) -> Call:
        """Await `question()` on the client's loop. `deliver` calls `then` with the call, and its answer or error."""
        call = Call()
        self.spawn(self._await_answer(call, question, then))
        return call

    def spawn(self, coroutine: Coroutine[None, None, None]) -> "concurrent.futures.Future[None]":
        """Start a coroutine on the client's loop, and return a handle that can cancel it."""
        loop = self.client.loop.asyncio_loop  # type: ignore[union-attr]
        return asyncio.run_coroutine_threadsafe(coroutine, loop)

    def post(self, callback: Callable[[], None]) -> None:
        """Have `deliver` call a function. Any thread may ask for that."""
        self._inbox.put(callback)

    def deliver(self, seconds: float) -> None:
        """Run all the callbacks that are due, after waiting up to `seconds` for the first. Raises what they raise."""
        with suppress(queue.Empty):
            callback = self._inbox.get(timeout=seconds)
            while True:
                callback()
                callback = self._inbox.get_nowait()
        self.check()

    def check(self) -> None:
        """Raise a RunError if the client has lost its scheduler."""
        if self.client.status != "running":
            raise RunError("The connection to the Dask scheduler was lost.")

    async def _await_answer(
        self,
        call: Call,
        question: Callable[[], Awaitable[Answer]],
        then: Callable[[Call, Answer | BaseException], None],
    ) -> None:
        """Wait for an answer or an error, and post it to the driver's thread."""
        answer: Answer | BaseException
        try:
            answer = await question()
        except (Exception, asyncio.CancelledError) as error:
            answer = error
        self.post(partial(_pass_on, call, answer, then))


def _pass_on(call: Call, answer: Answer, then: Callable[[Call, Answer], None]) -> None:
    """Close a call and hand its answer to its callback, unless it was closed before the answer came."""
    if call.is_open:
        call.close()
        then(call, answer)
