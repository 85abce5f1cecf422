"""
The chaos test for a fleet. Proxies are also killed, frozen, cut off from single servers and given
different lists, and the one history of all their clients is checked against the fleet's promise.

A read may lag a write by a second only where proxies disagree: the write went through another proxy
than the read, or than the value that it replaced, and one of the two had a server out of service at
that moment, by its own log.
"""

import itertools
import math
import random
import re
import time
from datetime import datetime

from chaos import KEYS, Chaos, Operation, perform, stale_reads
from fleets import await_repair, await_ring
from harness import Client

PROXIES = 5
# A server is logged as down a little after the workers have begun to pass over it.
LOG_SLACK = 0.25


def outages_in(log):
    """The spans of monotonic time in which a proxy had some server out of service."""
    offset, since = time.time() - time.monotonic(), {}
    for stamp, server, state in re.findall(r"(?m)^(\S+) \w+: server (\S+) is (down|up)", log):
        moment = datetime.fromisoformat(stamp).timestamp() - offset
        if state == "down":
            since.setdefault(server, moment)
        elif server in since:
            yield since.pop(server) - LOG_SLACK, moment + LOG_SLACK
    yield from ((moment - LOG_SLACK, math.inf) for moment in since.values())


class FleetChaos(Chaos):
    """With `breaks_servers` false, only proxies fail, so hardly any lag is excused."""

    def __init__(self, lab, seed, binary, resizes=True, breaks_servers=True, count=5, **options):
        self.breaks_servers = breaks_servers
        super().__init__(lab, seed, binary, resizes, count=count, **options)

    def start(self, lab, binary, pool):
        # A flush_all during a copy has a window of its own.
        self.FLUSHES = 0 if self.resizes or "replicas" in pool else 0.0002
        self.is_fleet = "fleet" in pool
        self.launch = lambda servers: lab.proxy(
            servers, binary=binary, admin=True, proxy=self.proxy_settings(), probe_interval="50ms",
            timeout="250ms" if self.breaks_servers else "600ms", failover_ttl="30d", **pool)
        # Another proxy's sweep can delete an item just before a command, which then gets it from
        # another replica and is sent again.
        self.resends = int("replicas" in pool)
        self.wanted = self.lines(self.relays)
        self.proxies = [self.launch(self.wanted) for _ in range(PROXIES)]
        self.all_proxies = list(self.proxies)
        self.proxy_of = {}
        self.connections = itertools.count()

    def lines(self, relays):
        return relays

    def proxy_settings(self):
        return {"threads": 2}

    def use(self, proxy, chooser):
        """What a killed proxy has not answered may or may not have happened, at any time."""
        identity = next(self.connections)
        self.proxy_of[identity] = proxy
        with Client(proxy.address) as client:
            while self.running:
                operations = self.choose_operations(chooser, identity)
                for operation in operations:
                    operation.start, operation.end = time.monotonic(), math.inf
                self.history += operations
                perform(client, operations, self.lacks_meta)

    def run_client(self, identity):
        chooser = random.Random(f"{self.seed}:{identity}")
        while self.running:
            proxy = self.proxies[identity % PROXIES]
            try:
                self.use(proxy, chooser)
            except (OSError, AssertionError):
                if not proxy.was_killed:
                    raise
                time.sleep(0.01)

    def some_list(self, chooser):
        if not self.resizes:
            return self.wanted
        # Any two lists have three servers in common.
        common, rest = self.relays[:3], self.relays[3:]
        return common + chooser.choice([rest, rest[:1], rest[1:]])

    def replace(self, index, servers):
        old, self.proxies[index] = self.proxies[index], self.launch(servers)
        self.all_proxies.append(self.proxies[index])
        old.crash()

    def disturb_proxy(self, chooser, cures):
        index = chooser.randrange(PROXIES)
        proxy, relay, luck = self.proxies[index], chooser.choice(self.relays), chooser.random()
        if proxy in cures:
            cures.pop(proxy)()
        elif proxy.servers != self.wanted and luck < 0.7:
            proxy.reload(self.wanted)
        elif luck < 0.15 or proxy.servers != self.wanted:
            self.replace(index, self.wanted if chooser.random() < 0.9 else self.some_list(chooser))
        elif luck < 0.3:
            proxy.freeze()
            cures[proxy] = proxy.thaw
        elif luck < 0.5 and self.breaks_servers:
            relay.cut_off(proxy)
            cures[proxy] = lambda: relay.let_in(proxy)

    def disturb_server(self, chooser, cures):
        broken = [relay for relay in self.relays if relay in cures]
        relay = chooser.choice(broken if broken and chooser.random() < 0.7 else self.relays)
        if relay in cures:
            cures.pop(relay)()
        elif len(broken) < 2:
            server = relay.server
            fault, cures[relay] = chooser.choice([
                (server.kill, server.start), (server.freeze, server.thaw),
                (relay.cut, relay.restore), (relay.stall, relay.restore)])
            fault()

    def disturb(self, seconds):
        chooser, cures = random.Random(self.seed), {}
        began = time.monotonic()
        next_change = began
        while time.monotonic() < began + seconds:
            if time.monotonic() >= next_change and self.resizes:
                next_change += chooser.uniform(6, 14)
                before = self.wanted
                while self.wanted == before:
                    self.wanted = self.some_list(chooser)
            if self.breaks_servers and chooser.random() < 0.12:
                self.disturb_server(chooser, cures)
            else:
                self.disturb_proxy(chooser, cures)
            time.sleep(chooser.choice([0.01, 0.05, 0.1, 0.3]))
        for cure in cures.values():
            cure()
        if self.is_fleet:
            self.settle()

    def settle(self):
        # On a busy machine, a repair through Python relays can take longer than the short timeout.
        for proxy in self.proxies:
            proxy.reload(self.wanted, timeout="1s")
        await_ring(self.proxies, self.wanted)
        await_repair(self.proxies)

    def expose_leftovers(self):
        """Reads every key with each server out in turn, to find what is left on its stand-ins."""
        identity = next(self.connections)
        proxy = self.proxy_of[identity] = self.proxies[0]
        for relay in self.wanted if self.resizes else self.relays:
            relay.cut()
            with Client(proxy.address) as client:
                yield from perform(client, [Operation(identity, next(self.numbers), "get", key)
                                            for key in KEYS])
            relay.restore()
            proxy.wait_until(relay, "up")

    def violations(self, history):
        history += self.expose_leftovers() if self.is_fleet else []
        spans = {proxy: list(outages_in(proxy.log())) for proxy in self.all_proxies}
        self.lags = []

        def is_in_outage(operation):
            return any(start < operation.end and operation.start < end
                       for start, end in spans[self.proxy_of[operation.client]])

        def disagree(one, other):
            return (self.proxy_of[one.client] is not self.proxy_of[other.client]
                    and (is_in_outage(one) or is_in_outage(other)))

        def is_excused(source, write, read):
            lag = read.start - write.end
            if lag > 1 or not (disagree(write, read) or disagree(source, write)):
                return False
            self.lags.append(lag)
            return True

        return self.repeats() + list(stale_reads(history, is_excused))

    def logs(self):
        return "".join(proxy.log() for proxy in self.all_proxies)
