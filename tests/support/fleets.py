"""Starts fleets of proxies, and watches what their clients see."""

import itertools
import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from harness import Client, direct, mcring, storage
from processes import wait_for

RECORD = "mcring:own:fleet:record:shop"
KEYS = [f"key{number}" for number in range(2000)]


def member(lab, servers, **options):
    """One proxy. Its timeout is short enough for the steps of a change to take two seconds."""
    return lab.proxy(servers, admin=True, **{"fleet": "shop", "timeout": "2s", **options})


def fleet(lab, servers, count=3, **options):
    proxies = [member(lab, servers, **options) for _ in range(count)]
    wait_for(lambda: all(status(proxy)["step"] != "joining" for proxy in proxies), "a fleet")
    return proxies


def status(proxy):
    return json.loads(proxy.http("/status")[1])["fleets"][0]


def verdict(proxy):
    return json.loads(proxy.http("/status")[1])["verdict"]


def roll_call(*arguments, **environment):
    result = mcring("fleet", "status", "--json", *arguments, **environment)
    assert result.out, result.err
    return json.loads(result.out)


def addresses(servers):
    return sorted(server.address for server in servers)


def await_ring(proxies, servers, step="steady"):
    def are_there():
        statuses = list(itertools.takewhile(lambda now: now["step"] == step, map(status, proxies)))
        return len(statuses) == len(proxies) and all(
            now["ring"]["id"] == ring_id(statuses, servers) for now in statuses)

    wait_for(are_there, f"the ring to be {step}", 60)


def ring_id(statuses, servers):
    """That of the first proxy's vote which has these servers, or else of the ring that does."""
    rings = [now[name] for name in ("vote", "ring") for now in statuses]
    return next((ring["id"] for ring in rings if sorted(ring["servers"]) == addresses(servers)), 0)


def await_repair(proxies):
    wait_for(lambda: all(not status(proxy)["owed"]
                         and proxy.stats()["servers_up"] == proxy.stats()["servers"]
                         for proxy in proxies), "every server to be back", 60)


def await_outage(proxy, server, verb="set"):
    """
    Waits until the server is down, and values that fail over are kept for long. For any verb but
    `set`, that takes a second more.
    """
    key, client = proxy.keys_on(server, prefix="canary")[0], proxy.client()

    def lasts():
        if verb != "set":
            client.call(f"delete {key}")
        assert client.call(storage(verb, key, "x")) == b"STORED"
        return status(proxy)["owed"] and any(lasts_on(other) for other in proxy.servers
                                             if other is not server)

    def lasts_on(other):
        with direct(getattr(other, "server", other)) as backend:
            return b" exp=" in (line := backend.dump().get(key, b"")) and int(
                line.split(b" exp=")[1].split()[0]) > backend.stats()["time"] + 10

    wait_for(lasts, "the outage to be known to all")


def owned_by(proxy, server, keys=KEYS):
    return [key for key, places in proxy.lists(keys).items() if places[0] == server.address]


def read_all(proxy, keys=KEYS):
    with Client(proxy.address) as client:
        return {key: value for start in range(0, len(keys), 200)
                for key, value in client.get_many(keys[start:start + 200]).items()}


def delete_all(client, keys):
    client.send("".join(f"delete {key}\r\n" for key in keys).encode())
    assert {client.line() for _ in keys} <= {b"DELETED", b"NOT_FOUND"}


def record_on(server):
    with direct(getattr(server, "server", server)) as backend:
        return backend.get(RECORD)


class Witness:
    """
    Writes rising numbers through some proxies and reads them through others. Each key has one
    writer, so a read's `lag` is the time since its value was replaced by an acknowledged one.
    """

    def __init__(self, proxies, keys=KEYS, writes=0.2):
        self.proxies = list(proxies)
        self.keys = keys
        self.writes = writes
        self.acknowledged = {key: [] for key in keys}
        self.reads = self.misses = self.goal = 0
        self.lags, self.errors = [], []
        self.running = True
        self.lock = threading.Lock()
        self.clients = {}
        self.write(self.proxies[0], keys)
        self.pool = ThreadPoolExecutor(1)
        self.future = self.pool.submit(self.run)

    def client(self, proxy):
        if proxy not in self.clients:
            self.clients[proxy] = Client(proxy.address)
        return self.clients[proxy]

    def write(self, proxy, keys):
        client = self.client(proxy)
        client.send(b"".join(storage("set", key, len(self.acknowledged[key])) for key in keys))
        for key in keys:
            if (line := client.line()) == b"STORED":
                self.acknowledged[key].append(time.monotonic())
            else:
                self.errors.append(line)

    def read(self, proxy, keys):
        start = time.monotonic()
        values = self.client(proxy).get_many(keys)
        self.reads += len(keys)
        self.misses += len(keys) - len(values)
        for key, value in values.items():
            self.lags += [start - then for then in self.acknowledged[key][int(value) + 1:][:1]]

    def run(self):
        chooser = random.Random(1)
        while self.running:
            with self.lock:
                act = self.write if chooser.random() < self.writes else self.read
                act(chooser.choice(self.proxies), chooser.sample(self.keys, 10))
            # Most of a test is the fleet's own waits, and many such tests share the cores.
            time.sleep(0.001 if self.reads < self.goal else 0.025)

    def use(self, proxies):
        with self.lock:
            self.proxies = list(proxies)

    def advance(self, reads=3000):
        self.goal = self.reads + reads
        wait_for(lambda: self.reads >= self.goal or self.future.done(), "reads", 60)

    def __enter__(self):
        self.advance(300)
        return self

    def __exit__(self, kind, *exception):
        if kind is None:
            self.advance()
        self.running = False
        self.pool.shutdown()
        self.future.result()
        for client in self.clients.values():
            client.close()

    def assert_flawless(self):
        assert (self.lags, self.misses, self.errors) == ([], 0, [])
