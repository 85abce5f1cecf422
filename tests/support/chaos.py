"""
Clients write versioned values while servers fail and the ring changes. The history
is then checked against two promises: no stale read, and no conditional write sent twice. At the
end, all copies of a key must be the same.

The seed fixes each client's commands and the order of faults; thread timing still varies.
"""

import collections
import functools
import itertools
import os
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from harness import BINARY, HAS_EXACT_FLUSH, HAS_LIFETIMES, HAS_META, Client, direct, storage
from processes import ROOT, wait_for

# scripts/chaos sets these. The suite has only a few short runs.
IS_LONG = "CHAOS_SECONDS" in os.environ
SECONDS = float(os.environ.get("CHAOS_SECONDS", 3))
SEEDS = [int(seed) for seed in os.environ.get("CHAOS_SEEDS", "1").split()]
BUILDS = {"asan": BINARY, "tsan": str(ROOT / "build/tsan/mcring")}

KEYS = [f"key{number}" for number in range(400)]
# A migration's copy repeats a value, but not this lifetime: it is sent as the seconds that remain.
UNCOPIED_LIFETIME = int(time.time()) + 86400
CONDITIONAL = re.compile(rb" %d \d+\r\n<(\d+)>|incr counter:\S+ (\d+)\r" % UNCOPIED_LIFETIME)


@dataclass
class Operation:
    client: int
    number: int  # rises within a client, and is the version that a write stores
    verb: str
    key: str
    start: float = 0
    end: float = 0
    acknowledged: bool = False
    versions: tuple = ()  # of a hit: the write that stored the value, then its appends

    def precedes(self, other):
        return self.number < other.number if self.client == other.client else self.end < other.start

    def request(self):
        key, plain, conditional = self.key, f"[{self.number}]", f"<{self.number}>"
        if self.verb in ("set", "add", "replace", "append"):
            return storage(self.verb, key, *((plain, 0) if self.verb == "set"
                                             else (conditional, UNCOPIED_LIFETIME)))
        return {"get": f"get {key}", "mg": f"mg {key} v", "delete": f"delete {key}",
                "ms": f"ms {key} {len(plain)}\r\n{plain}", "flush_all": "flush_all",
                "incr": f"incr counter:{key} {self.number}"}[self.verb].encode() + b"\r\n"

    def read_reply(self, client, lacks_meta):
        value = b""
        if self.verb == "get":
            pairs, ending = client.values()
            assert ending == b"END" and [key for key, _ in pairs] in ([], [self.key])
            value = pairs[0][1] if pairs else b""
        elif self.verb == "mg":
            line = client.line()
            assert re.fullmatch(rb"EN|VA \d+ ?" + b"|ERROR" * lacks_meta, line), line
            value = client.line() if line.startswith(b"VA") else b""
        else:
            line = client.line()
            assert re.match(rb"(NOT_)?STORED|HD|OK|DELETED|NOT_FOUND|SERVER_ERROR "
                            + b"|ERROR" * (lacks_meta and self.verb == "ms"), line), line
            self.acknowledged = self.verb != "incr" and line in (
                b"STORED", b"HD", b"OK", b"DELETED", b"NOT_FOUND")
        assert re.fullmatch(rb"(\[\d+\]|<\d+>)*", value), value
        self.versions = tuple(map(int, re.findall(rb"\d+", value)))
        self.end = time.monotonic()


def perform(client, operations, lacks_meta=not HAS_META):
    start = time.monotonic()
    client.send(b"".join(operation.request() for operation in operations))
    for operation in operations:
        operation.start = start
        operation.read_reply(client, lacks_meta)
    return operations


def wrong_values(history):
    """A hit must consist of writes of its own key that had begun, each at most once."""
    by_number = {operation.number: operation for operation in history}
    for read in history:
        sources = [by_number[version] for version in read.versions]
        if (any(source.key != read.key or read.precedes(source) for source in sources)
                or len(set(read.versions)) < len(read.versions)):
            yield f"wrong value: {read} returned {sources}"


def stale_reads(history):
    """A hit is stale if it lacks a write that came after its value and before the read."""
    by_number = {operation.number: operation for operation in history}
    by_key = collections.defaultdict(list)
    for operation in sorted(history, key=lambda operation: (operation.start, operation.number)):
        if operation.acknowledged or operation.versions:
            for key in KEYS if operation.verb == "flush_all" else [operation.key]:
                by_key[key].append(operation)
    for operations in by_key.values():
        writes = []
        for read in operations:
            if read.acknowledged:
                writes.append(read)
                continue
            source = by_number[read.versions[0]]
            recent = itertools.takewhile(lambda write: write.start >= source.start,
                                         reversed(writes))
            for write in recent:
                if (write.number not in read.versions and source.precedes(write)
                        and write.precedes(read)):
                    yield f"stale read: {read} returned {source} after {write}"
                    break


def break_server(relay, chooser, cures):
    server = relay.server
    fault, cures[relay] = chooser.choice([
        (server.kill, server.start), (server.freeze, server.thaw),
        (relay.cut, relay.restore), (relay.stall, relay.restore)])
    fault()


class Chaos:
    VERBS = (["get"] * 12 + ["mg"] * 3 + ["set"] * 3
             + ["ms", "delete", "append", "add", "replace", "incr"])

    FLUSHES = 0.0005

    def __init__(self, lab, seed, binary, resizes=False, server_options=(), versions=(), count=4,
                 **pool):
        self.seed = seed
        self.resizes = resizes
        self.relays = ([lab.relay(lab.release(version)) for version in versions]
                       or lab.relays(count, *server_options))
        self.lacks_meta = bool(versions) or not HAS_META
        # Where lifetimes are unknown, each replica and a former owner run an append for themselves.
        lacks_lifetimes = bool(versions) or not HAS_LIFETIMES
        self.most_runs = pool.get("replicas", 1) + resizes if lacks_lifetimes else 1
        self.flush_is_exact = HAS_EXACT_FLUSH and not (
            versions and os.environ.get("MEMCACHED_RELEASES"))
        self.sent = []
        for relay in self.relays:
            relay.tap = functools.partial(self.tap, relay)
        self.start(lab, binary, pool)
        self.numbers = itertools.count(1)
        self.history = []
        self.running = True
        self.pause = 0.002

    def start(self, lab, binary, pool):
        self.proxy = lab.proxy(self.relays, binary=binary, timeout="150ms",
                               proxy={"threads": 3, "hand_back": pool.pop("hand_back", "off"),
                                      "hot_key_rate": 5},
                               probe_interval="10ms", admin=True, refresh_interval="300ms",
                               failover_ttl="30d", **pool)

    def tap(self, relay, earlier, data):
        self.sent.extend((int(match[1] or match[2]), relay.address)
                         for match in CONDITIONAL.finditer(earlier + data)
                         if match.end() > len(earlier))

    def choose_operations(self, chooser, identity):
        keys = chooser.sample(chooser.choice([KEYS, KEYS, KEYS[:20]]), chooser.choice([1, 2, 20]))
        verbs = chooser.choices(self.VERBS, k=chooser.choice([1, 1, 4, 30]))
        if chooser.random() < self.FLUSHES:
            verbs.insert(len(verbs) // 2, "flush_all")
        return [Operation(identity, next(self.numbers), verb, chooser.choice(keys))
                for verb in verbs]

    def run_client(self, identity):
        chooser = random.Random(f"{self.seed}:{identity}")
        with Client(self.proxy.address) as client:
            while self.running:
                self.history += perform(client, self.choose_operations(chooser, identity),
                                        self.lacks_meta)
                time.sleep(self.pause)

    def reload(self, chooser):
        servers = chooser.sample(self.relays, len(self.relays))
        if self.resizes:
            # Few enough different rings that a migration never has to forget one.
            servers = self.relays[chooser.randrange(3):]
            self.proxy.pool["placement"] = chooser.choice(["ketama", "rendezvous"])
        self.proxy.reload(servers, timeout=f"{chooser.randrange(120, 200)}ms")

    def break_something(self, chooser, cures):
        relay = chooser.choice(self.relays)
        if relay in cures:
            cures.pop(relay)()
        elif chooser.random() < 0.2:
            self.reload(chooser)
        elif len(cures) < 2 or chooser.random() < 0.3:
            break_server(relay, chooser, cures)

    def has_shown(self, signs):
        """A sign is a counter that has risen."""
        stats = self.proxy.stats()
        return all(stats[name] for name in signs)

    def disturb(self, seconds, signs):
        chooser = random.Random(self.seed)
        cures = {}
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline or not self.has_shown(signs):
            assert time.monotonic() < deadline + 60, {name: self.proxy.stats()[name]
                                                      for name in signs}
            self.break_something(chooser, cures)
            time.sleep(chooser.choice([0.01, 0.05, 0.1, 0.3]))
        for cure in cures.values():
            cure()
        # The relays share this interpreter with the clients. Left behind those, they would go on
        # timing out, which is a fault like any other.
        pause, self.pause = self.pause, 0.2
        wait_for(lambda: self.proxy.stats()["servers_up"] == len(self.proxy.servers)
                 and not self.proxy.stats()["migration_active"], "the pool to recover", 60)
        self.pause = pause

    def differing_copies(self, relays):
        """Wherever a key is left, a failover could expose it."""
        copies = collections.defaultdict(set)
        for relay in relays:
            with direct(relay.server) as backend:
                for key, value in backend.get_many(KEYS).items():
                    copies[key].add(value)
        return {key: values for key, values in copies.items() if len(values) > 1}

    def divergences(self):
        return [f"copies of {key} differ: {values}"
                for key, values in self.differing_copies(self.proxy.servers).items()]

    def repeats(self):
        appends = {operation.number for operation in self.history if operation.verb == "append"}
        servers = collections.defaultdict(list)
        for number, server in self.sent:
            servers[number].append(server)
        return [f"operation {number} was sent to {places}" for number, places in servers.items()
                if len(places) > len(set(places))
                or len(places) > (self.most_runs if number in appends else 1)]

    def run(self, seconds, signs=(), clients=6):
        """
        Returns a description of each violation. The faults go on past `seconds` until each of the
        `signs` has shown, so that a slow machine tests no less.
        """
        with ThreadPoolExecutor(clients) as pool:
            futures = [pool.submit(self.run_client, identity) for identity in range(clients)]
            try:
                self.disturb(seconds, signs)
                done = len(self.history)
                wait_for(lambda: len(self.history) > done + 2000 or futures[0].done())
            finally:
                self.running = False
            for future in futures:
                future.result()
        return self.violations([operation for operation in self.history
                                if self.flush_is_exact or operation.verb != "flush_all"])

    def violations(self, history):
        return [*self.repeats(), *wrong_values(history), *stale_reads(history),
                *self.divergences()]
