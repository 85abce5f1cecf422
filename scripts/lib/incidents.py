"""Takes three proxies through overlapping faults: as a fleet, without one, and as twemproxy."""

import argparse
import asyncio
import random
import re
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Awaitable, Callable, Optional

from faulty_network import Link
from measuring import allow_many_connections
from processes import ROOT, Memcached, Process, free_port

KEYS = [f"key{number}" for number in range(20000)]
REQUESTS_A_SECOND = 200
SHARE_OF_SETS = 0.1
AFTERMATH_SECONDS = 10
PATIENCE_SECONDS = 10
CONTENDERS = ["fleet", "no fleet", "twemproxy"]
Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass
class Tally:
    reads: int = 0
    hits: int = 0
    errors: int = 0
    oldest_lag: float = 0
    waits: list[tuple[float, str]] = field(default_factory=list)  # Each has its key.

    def p99(self, keys: set[str]) -> float:
        waits = sorted(wait for wait, key in self.waits if key in keys)
        return 1000 * waits[len(waits) * 99 // 100]


class Site:
    """The servers, the proxies of one contender, and their clients."""

    def __init__(self, stack: ExitStack, contender: str, binary: str, count: int) -> None:
        self.stack, self.contender, self.binary = stack, contender, binary
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.links = [Link(Memcached("-m", "16")) for _ in range(count)]
        for link in self.links:
            stack.callback(link.server.kill)
        self.ports = [free_port() for _ in range(3)]
        self.proxies: dict[int, Process] = {}
        self.watched = [0, 1, 2]  # The proxies whose clients count.
        self.idle: list[list[Stream]] = [[], [], []]
        self.acknowledged: dict[str, dict[int, float]] = {key: {} for key in KEYS}
        self.last_value = 0
        self.tally = Tally()

    def command(self, port: int) -> list[str]:
        path = self.directory / str(port)
        if self.contender == "twemproxy":
            path.write_text(
                f"main:\n  listen: 127.0.0.1:{port}\n  distribution: ketama\n  timeout: 500\n"
                "  auto_eject_hosts: true\n  server_retry_timeout: 2000\n  servers:\n"
                + "".join(f"    - {link.address}:1\n" for link in self.links))
            return [shutil.which("nutcracker") or "/usr/sbin/nutcracker", "-c", str(path),
                    "-a", "127.0.0.1", "-s", str(free_port())]
        path.write_text(f"[proxy]\nlisten = 127.0.0.1:{port}\n[pool main]\n"
                        + "fleet = bench\n" * (self.contender == "fleet")
                        + "".join(f"server = {link.address}\n" for link in self.links))
        return [self.binary, "-c", str(path)]

    def start_proxy(self, index: int) -> Process:
        self.proxies[index] = Process(self.command(self.ports[index]))
        self.stack.callback(self.proxies[index].kill)
        self.idle[index].clear()
        return self.proxies[index]

    def restart_server(self, index: int) -> None:
        self.links[index].server.kill()
        self.links[index].server.start()

    async def call(self, proxy: int, request: str, lines: int = 0) -> list[bytes]:
        """Without `lines`, the reply ends with its first line that is no part of a value."""
        idle, port = self.idle[proxy], self.ports[proxy]
        stream = idle.pop() if idle else await asyncio.open_connection("127.0.0.1", port)
        stream[1].write(request.encode())
        reply: list[bytes] = []
        while (len(reply) < lines if lines else not reply or reply[-1].startswith(b"VALUE")
               or reply[-1].isdigit()):
            reply.append((await stream[0].readuntil(b"\r\n"))[:-2])
        idle.append(stream)
        return reply

    async def fill(self) -> None:
        for start in range(0, len(KEYS), 2000):
            sets = "".join(f"set {key} 0 0 1\r\n0\r\n" for key in KEYS[start:start + 2000])
            await self.call(0, sets, 2000)

    def judge(self, tally: Tally, key: str, value: int, began: float) -> None:
        later = [then for number, then in self.acknowledged[key].items() if number > value]
        tally.hits += 1
        tally.oldest_lag = max([tally.oldest_lag, *(began - then for then in later)])

    async def request(self, proxy: int, key: str, writes: bool) -> None:
        tally, began = self.tally if proxy in self.watched else Tally(), time.monotonic()
        value = self.last_value = self.last_value + 1
        text = f"set {key} 0 0 {len(str(value))}\r\n{value}\r\n" if writes else f"get {key}\r\n"
        reply = [b"ERROR"]
        with suppress(OSError, EOFError, asyncio.TimeoutError):
            reply = await asyncio.wait_for(self.call(proxy, text), PATIENCE_SECONDS)
        tally.waits.append((time.monotonic() - began, key))
        tally.reads += not writes
        tally.errors += b"ERROR" in reply[-1]
        if reply == [b"STORED"] and proxy in self.watched:
            self.acknowledged[key][value] = time.monotonic()
        elif len(reply) == 3:
            self.judge(tally, key, int(reply[1]), began)

    async def load(self, until: Awaitable[None]) -> None:
        chooser, due = random.Random(1), time.monotonic()
        fault, requests = asyncio.ensure_future(until), []
        while not fault.done():
            requests.append(asyncio.create_task(self.request(
                chooser.randrange(3), chooser.choice(KEYS), chooser.random() < SHARE_OF_SETS)))
            due += 1 / REQUESTS_A_SECOND
            await asyncio.sleep(due - time.monotonic())
        await asyncio.gather(fault, *requests)

    async def read_all(self) -> Tally:
        tally = Tally(len(KEYS))
        for start in range(0, len(KEYS), 1000):
            began, keys = time.monotonic(), " ".join(KEYS[start:start + 1000])
            reply = await self.call(self.watched[-1], f"get {keys}\r\n")
            for header, value in zip(reply[:-1:2], reply[1::2]):
                self.judge(tally, header.split()[1].decode(), int(value), began)
        return tally


async def keys_on(links: list[Link]) -> set[str]:
    keys: set[str] = set()
    for link in links:
        reader, writer = await asyncio.open_connection(*link.server.address.split(":"))
        for start in range(0, len(KEYS), 2000):
            writer.write(f"get {' '.join(KEYS[start:start + 2000])}\r\n".encode())
            keys.update(re.findall(r"VALUE (\S+)", (await reader.readuntil(b"END\r\n")).decode()))
        writer.close()
    return keys


async def cut(links: list[Link], seconds: float) -> None:
    for link in links:
        link.is_cut = True
    await asyncio.sleep(seconds)
    for link in links:
        link.is_cut = False


async def restart_in_an_outage(site: Site) -> None:
    """One of 8 servers is cut off for 5 s, and another restarts."""
    asyncio.get_running_loop().call_later(2.5, site.restart_server, 1)
    await cut(site.links[:1], 5)


async def sick_proxy(site: Site) -> None:
    """One proxy cannot reach 4 of 8 servers for 8 s, and another restarts."""
    site.watched = [1, 2]
    for link in site.links[:4]:
        link.cut_for = {site.proxies[0].pid}
    await asyncio.sleep(4)
    site.restart_server(7)
    await asyncio.sleep(4)
    for link in site.links:
        link.cut_for = set()


async def isolated_node(site: Site) -> None:
    """A node with a proxy and one of 8 servers reboots, and is isolated for 13 s."""
    site.watched = [1, 2]
    site.proxies[0].kill()
    site.links[0].cut_for = {site.proxies[index].pid for index in site.watched}
    site.restart_server(0)
    pid = site.start_proxy(0).pid
    for link in site.links[1:]:
        link.cut_for = {pid}
    await asyncio.sleep(13)
    for link in site.links:
        link.cut_for = set()


async def lost_zone(site: Site) -> None:
    """60 of 180 servers are cut off for 12 s."""
    await cut(site.links[:60], 12)


async def distance(site: Site) -> None:
    """Every reply takes 220 ms for 20 s."""
    for link in site.links:
        link.delay = 0.11
    await asyncio.sleep(20)
    for link in site.links:
        link.delay = 0


async def crowd(link: Link, seconds: int) -> None:
    """Writes small items of several sizes straight to a server, which keeps each for about 10 s."""
    _, writer = await asyncio.open_connection(*link.server.address.split(":"))
    for second in range(seconds):
        writer.write("".join(f"set c{second}.{size}.{number} 0 0 {size} noreply\r\n{'x' * size}\r\n"
                             for size in (40, 70, 100) for number in range(4000)).encode())
        await asyncio.sleep(1)
    writer.close()


async def evictions(site: Site) -> None:
    """One of 4 servers is cut off for 20 s, while the others evict small items."""
    await asyncio.gather(cut(site.links[:1], 20), *(crowd(link, 20) for link in site.links[1:]))


# Each has the number of servers, and which of them stay healthy.
INCIDENTS: dict[str, tuple[int, slice, Callable[[Site], Awaitable[None]]]] = {
    "restart": (8, slice(2, 8), restart_in_an_outage),
    "sick-proxy": (8, slice(0, 7), sick_proxy),
    "isolated-node": (8, slice(1, 8), isolated_node),
    "zone": (180, slice(60, 180), lost_zone),
    "distance": (4, slice(0, 4), distance),
    "evictions": (4, slice(1, 4), evictions)}


async def measure(name: str, contender: str, binary: str) -> str:
    count, healthy, incident = INCIDENTS[name]

    async def incident_and_aftermath() -> None:
        await incident(site)
        await asyncio.sleep(AFTERMATH_SECONDS)

    with ExitStack() as stack:
        site = Site(stack, contender, binary, count)
        for link in site.links:
            stack.callback((await link.open()).close)
        for index in range(3):
            site.start_proxy(index)
        await asyncio.sleep(3 + count / 30)
        await site.fill()
        healthy_keys = await keys_on(site.links[healthy])
        before = sum(link.bytes for link in site.links)
        await site.load(incident_and_aftermath())
        megabytes = (sum(link.bytes for link in site.links) - before) / 1e6
        during, after = site.tally, await site.read_all()
    cells = [name, contender, f"{during.hits / during.reads:.0%}",
             f"{after.hits / after.reads:.0%}", str(during.errors), f"{during.p99(set(KEYS)):.0f}",
             f"{during.p99(healthy_keys):.0f}", f"{max(during.oldest_lag, after.oldest_lag):.1f}",
             f"{megabytes:.1f}"]
    return f"| {' | '.join(cells)} |"


def main(arguments: Optional[list[str]] = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="\n".join(f"{name:15}{run.__doc__}" for name, (_, _, run) in INCIDENTS.items()))
    parser.add_argument("names", nargs="*", help="the incidents (default: all)")
    parser.add_argument("--only", choices=CONTENDERS, help="run just this contender")
    parser.add_argument("--binary", default=str(ROOT / "build/mcring"))
    options = parser.parse_args(arguments)
    if set(options.names) - set(INCIDENTS):
        parser.error(f"choose from: {' '.join(INCIDENTS)}")
    allow_many_connections()
    print("| Incident | Proxy | Hits | Hits afterwards | Errors | p99, ms | Of healthy servers "
          "| Oldest stale read, s | MB |")
    print("| --- " * 9 + "|")
    for name in options.names or INCIDENTS:
        for contender in [options.only] if options.only else CONTENDERS:
            print(asyncio.run(measure(name, contender, options.binary)), flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
