"""A network on loopback whose links can be cut or slowed, for one process or for all."""

import asyncio
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Optional

from processes import Memcached, free_port

POLL_SECONDS = 0.05


def owns(pid: int, port: int) -> bool:
    """Whether the process has the TCP socket with that local port."""
    rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
    sockets = {f"socket:[{row[9]}]" for row in rows if row[1].endswith(f":{port:04X}")}
    with suppress(OSError):
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):
                if os.readlink(descriptor) in sockets:
                    return True
    return False


class Link:
    """
    The way to one server. While it is cut, connections are still accepted but nothing is passed on,
    so the sender sees only silence.
    """

    def __init__(self, server: Memcached) -> None:
        self.server = server
        self.address = f"127.0.0.1:{free_port()}"
        self.is_cut = False
        self.cut_for: set[int] = set()  # The ids of processes.
        self.delay = 0.0  # In each direction.
        self.bytes = 0

    async def open(self) -> asyncio.AbstractServer:
        return await asyncio.start_server(self.serve, *self.address.split(":"))

    async def await_passage(self, port: int, owners: dict[int, bool]) -> None:
        while True:
            for pid in self.cut_for - set(owners):
                owners[pid] = owns(pid, port)
            if not self.is_cut and not any(owners[pid] for pid in self.cut_for):
                return
            await asyncio.sleep(POLL_SECONDS)

    async def pump(self, source: asyncio.StreamReader, target: asyncio.StreamWriter, port: int,
                   owners: dict[int, bool]) -> None:
        queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def deliver() -> None:
            while True:
                due, data = await queue.get()
                if due > time.monotonic():
                    await asyncio.sleep(due - time.monotonic())
                await self.await_passage(port, owners)
                if not data:
                    return
                target.write(data)

        delivery = asyncio.create_task(deliver())
        try:
            while data := await source.read(1 << 16):
                self.bytes += len(data)
                queue.put_nowait((time.monotonic() + self.delay, data))
            queue.put_nowait((0, b""))
            await delivery
        except OSError:
            pass  # What a reset connection has not delivered is lost.
        finally:
            delivery.cancel()
            target.close()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer: Optional[tuple[str, int]] = writer.get_extra_info("peername")
        owners: dict[int, bool] = {}
        with suppress(OSError, asyncio.CancelledError):
            port = peer[1] if peer else 0
            # A probe that gives up during a cut must not hold descriptors until that ends.
            passage = asyncio.create_task(self.await_passage(port, owners))
            greeting = await reader.read(1 << 16)
            while not passage.done() and not reader.at_eof() and not reader.exception():
                await asyncio.wait([passage], timeout=10 * POLL_SECONDS)
            if not passage.done():
                passage.cancel()
                raise ConnectionAbortedError
            upstream = await asyncio.open_connection(*self.server.address.split(":"))
            upstream[1].write(greeting)
            self.bytes += len(greeting)
            await asyncio.gather(self.pump(reader, upstream[1], port, owners),
                                 self.pump(upstream[0], writer, port, owners))
        writer.close()
