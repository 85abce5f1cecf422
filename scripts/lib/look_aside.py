"""What a database behind the cache has to bear, with `miss_wait` and without."""

import asyncio
import itertools
import random
import time
from collections import Counter
from dataclasses import dataclass, field

from measuring import Bench, Proxy
from processes import Memcached

PROXIES = 10
CLIENTS = 500
SERVERS = 4
KEYS = 300
READS_A_SECOND = 6000
LIFETIME_SECONDS = range(5, 16)
QUERY_SECONDS = 0.1
PARALLEL_QUERIES = 64
PEAK_WINDOW_SECONDS = 0.1
# The cache fills, keys expire, and then a server dies. The first phase is not reported.
PHASES = {"start": 4, "expiry": 16, "lost server": 4}
POPULARITY = list(itertools.accumulate(1 / rank ** 1.2 for rank in range(1, KEYS + 1)))


@dataclass
class Phase:
    queries: list[float] = field(default_factory=list)  # When each was asked for.
    needless: int = 0  # Those for a key that was being computed already.
    latencies: list[float] = field(default_factory=list)


class Application:
    """Its clients read at random times, and on a miss query the database and store the result."""

    def __init__(self) -> None:
        self.phase = Phase()
        self.database = asyncio.Semaphore(PARALLEL_QUERIES)
        self.computing: Counter[int] = Counter()

    async def query(self, key: int) -> None:
        self.phase.queries.append(time.monotonic())
        self.phase.needless += self.computing[key] > 0
        self.computing[key] += 1
        async with self.database:
            await asyncio.sleep(QUERY_SECONDS)
        self.computing[key] -= 1

    async def read(self, key: int, reader: asyncio.StreamReader,
                   writer: asyncio.StreamWriter) -> None:
        writer.write(b"get key%d\r\n" % key)
        if await reader.readuntil(b"END\r\n") == b"END\r\n":
            await self.query(key)
            lifetime = LIFETIME_SECONDS[key % len(LIFETIME_SECONDS)]
            writer.write(b"set key%d 0 %d 100\r\n%s\r\n" % (key, lifetime, b"x" * 100))
            await reader.readline()

    async def run_client(self, proxy: Proxy, seed: int) -> None:
        chooser = random.Random(seed)
        reader, writer = await asyncio.open_connection("127.0.0.1", proxy.port)
        while True:
            await asyncio.sleep(chooser.expovariate(READS_A_SECOND / CLIENTS))
            start = time.monotonic()
            await self.read(chooser.choices(range(KEYS), cum_weights=POPULARITY)[0], reader, writer)
            self.phase.latencies.append(time.monotonic() - start)


async def run_phases(proxies: list[Proxy], doomed: Memcached) -> dict[str, Phase]:
    application, phases = Application(), {}
    clients = [asyncio.create_task(application.run_client(proxies[number % PROXIES], number))
               for number in range(CLIENTS)]
    for name, seconds in PHASES.items():
        phases[name] = application.phase = Phase()
        if name == "lost server":
            doomed.kill()
        for client in (await asyncio.wait(clients, timeout=seconds))[0]:
            client.result()
    return phases


def report(setting: str, name: str, phase: Phase) -> None:
    windows = Counter(int(at / PEAK_WINDOW_SECONDS) for at in phase.queries)
    latencies = sorted(phase.latencies)
    print(f"look-aside  miss_wait = {setting:6} {name:12} database: peak "
          f"{max(windows.values()) / PEAK_WINDOW_SECONDS:5.0f}/s, mean "
          f"{len(phase.queries) / PHASES[name]:4.0f}/s, {phase.needless:4} needless; readers: p99 "
          f"{1000 * latencies[len(latencies) * 99 // 100]:.0f} ms, longest "
          f"{1000 * latencies[-1]:.0f} ms", flush=True)


def measure_look_aside(bench: Bench) -> None:
    for setting in ("off", "400ms"):
        servers = bench.memcacheds(SERVERS)
        # By name, so that the same keys are lost each time.
        lines = [f"{server.address} name=s{number}" for number, server in enumerate(servers)]
        proxies = [bench.mcring(lines, pool=["fleet = bench", f"miss_wait = {setting}"])
                   for _ in range(PROXIES)]
        # It has the most popular key.
        doomed = next(server for server in servers
                      if server.address == bench.locate(proxies[0], "key0"))
        for name, phase in list(asyncio.run(run_phases(proxies, doomed)).items())[1:]:
            report(setting, name, phase)
