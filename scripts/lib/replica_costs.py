"""What the locks of replicated writes cost: under contention, and with distant servers."""

import json
import queue
import socket
import statistics
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import replace

from measuring import WORKLOADS, Bench, Figures, Proxy, compare, print_row
from processes import ROOT, connect, free_port

COUNTING_MILLISECONDS = 1000
DELAY_SECONDS = 0.001


def count(proxies: list[Proxy], clients: int) -> Figures:
    with connect(f"127.0.0.1:{proxies[0].port}") as connection:
        connection.sendall(b"set counter 0 0 1\r\n0\r\n")
        connection.recv(100)
    arguments = [*(proxy.port for proxy in proxies), clients, COUNTING_MILLISECONDS]
    figures: Figures = json.loads(
        subprocess.check_output([str(ROOT / "build/counter"), *map(str, arguments)]))
    return figures


def measure_counter(bench: Bench) -> None:
    pools = []
    for replicas in (2, 1):
        servers = bench.servers(3)
        pools.append([bench.mcring(servers, pool=[f"replicas = {replicas}"], cpu=None)
                      for _ in range(4)])
    for clients in (4, 32):
        rounds = [[count(proxies, clients) for proxies in pools]
                  for _ in range(bench.options.rounds // 3 + 1)]
        print(f"counter   {clients} clients of 4 proxies, 2 replicas: "
              f"{statistics.median(two['rate'] for two, _ in rounds):.0f}/s, "
              f"{statistics.median(two['rate'] / one['rate'] for two, one in rounds):.2f} of 1 "
              f"replica's; p99 {statistics.median(two['p99'] for two, _ in rounds) / 1000:.1f} ms, "
              f"longest wait {max(two['longest'] for two, _ in rounds) / 1000:.1f} ms", flush=True)


def pass_on(source: socket.socket, target: socket.socket, delay: float) -> None:
    """Each chunk is late by `delay`, and does not hold up the next one."""
    chunks: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

    def receive() -> None:
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if delay:
                    chunks.put((time.monotonic() + delay, data))
                else:
                    target.sendall(data)

    def deliver() -> None:
        with suppress(OSError):
            while True:
                due, data = chunks.get()
                time.sleep(max(0, due - time.monotonic()))
                target.sendall(data)

    for task in (receive, deliver):
        threading.Thread(target=task, daemon=True).start()


def delayed(server: str) -> str:
    """Returns an address at which the server's replies come a millisecond late."""
    listener = socket.create_server(("127.0.0.1", free_port()))

    def accept() -> None:
        while True:
            near, far = listener.accept()[0], connect(server, 3600)
            near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            pass_on(near, far, 0)
            pass_on(far, near, DELAY_SECONDS)

    threading.Thread(target=accept, daemon=True).start()
    return f"127.0.0.1:{listener.getsockname()[1]}"


def measure_delay(bench: Bench) -> None:
    two, one = (bench.mcring([delayed(server) for server in bench.servers(3)],
                             f"replicas = {replicas}", [f"replicas = {replicas}"])
                for replicas in (2, 1))
    sets = replace(WORKLOADS["lone"], name="delay", set_percent=100, keys=1000)
    print_row(sets.name, "ratio", compare(bench, sets, two, one))
