"""A wide-area link on the loopback interface: a TCP relay with a delay and a bandwidth that its connections share.

The relay is a process of its own, so that it keeps time however busy its user is.
"""

import asyncio
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_PACKET = 2**16
_WINDOW = 64  # packets that one connection may have on the way


class SlowLink:
    """The handle of a running relay. Connect to `port` in place of the server's own."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process
        self.port = self._ask("port")

    def carried(self) -> int:
        """Count the bytes that have crossed so far, in both directions together."""
        return self._ask("carried")

    def cut(self, is_cut: bool = True) -> None:
        """Hold all data back, as a broken link does, or let it flow again."""
        self._ask("cut" if is_cut else "mend")

    def _ask(self, command: str) -> int:
        """Send the relay a command, and return the number with which it answers."""
        print(command, file=self._process.stdin, flush=True)
        return int(self._process.stdout.readline())


@contextmanager
def slow_link(server_port: int, round_trip: float, bandwidth: float) -> Iterator[SlowLink]:
    """Put a link of so many seconds, and bytes a second each way, in front of a server on 127.0.0.1."""
    command = [sys.executable, __file__, *map(str, (server_port, round_trip, bandwidth))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield SlowLink(process)
        finally:
            process.kill()


class _Direction:
    """One way of the link. Packets leave one after another, and then fly for half a round trip."""

    def __init__(self, flight: float, bandwidth: float, whole: asyncio.Event) -> None:
        self.flight = flight
        self.bandwidth = bandwidth
        self.whole = whole  # which is set unless the link is cut
        self.carried = 0
        self._free_at = 0.0

    async def carry(self, source: asyncio.StreamReader, target: asyncio.StreamWriter) -> None:
        """Relay one connection's data until it ends."""
        flying: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(_WINDOW)
        landing = asyncio.create_task(self._land(flying, target))
        with suppress(ConnectionError):
            while packet := await source.read(_PACKET):
                self._free_at = max(self._free_at, time.monotonic()) + len(packet) / self.bandwidth
                self.carried += len(packet)
                await flying.put((self._free_at + self.flight, packet))
                # Reading no faster than the link sends lets other connections' packets in between, as TCP does.
                await asyncio.sleep(self._free_at - time.monotonic() - 4 * _PACKET / self.bandwidth)
        await flying.put((time.monotonic() + self.flight, b""))
        await landing

    async def _land(self, flying: "asyncio.Queue[tuple[float, bytes]]", target: asyncio.StreamWriter) -> None:
        """Hand each packet on when it is due. An empty one closes the connection."""
        packet = b"?"
        while packet:
            due, packet = await flying.get()
            await asyncio.sleep(due - time.monotonic())
            await self.whole.wait()
            if not target.is_closing():
                target.write(packet)
                with suppress(ConnectionError):
                    await target.drain()
        target.close()


async def _serve(server_port: int, round_trip: float, bandwidth: float) -> None:
    """Relay connections to the server, and answer the commands on standard input until it closes."""
    whole = asyncio.Event()
    whole.set()
    up, down = (_Direction(round_trip / 2, bandwidth, whole) for _ in range(2))

    async def connect(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        await asyncio.sleep(round_trip)  # the handshake
        try:
            from_server, to_server = await asyncio.open_connection("127.0.0.1", server_port)
        except OSError:
            return to_client.close()
        await asyncio.gather(up.carry(from_client, to_server), down.carry(from_server, to_client))

    port = (await asyncio.start_server(connect, "127.0.0.1", 0)).sockets[0].getsockname()[1]
    while command := (await asyncio.to_thread(sys.stdin.readline)).strip():
        if command == "cut":
            whole.clear()
        elif command == "mend":
            whole.set()
        print(port if command == "port" else up.carried + down.carried, flush=True)


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])))
