"""
The chaos test for a fleet. Proxies are killed and frozen, and the one history of all their clients
is checked.
"""

import itertools
import math
import random
import re
import time

from chaos import Chaos, break_server, perform, wrong_values
from fleets import await_repair, await_ring
from harness import Client

PROXIES = 3


class FleetChaos(Chaos):
    """
    Proxies are also given different lists, and the ring changes. No server fails, so the promise
    has no exception: not one read may be stale.
    """

    # No server is to be marked down, but a killed proxy's locks last for four times this.
    TIMEOUT = "1500ms"
    RESIZES = True
    # A flush_all during a copy has a window of its own.
    FLUSHES = 0

    def __init__(self, lab, seed, binary, **pool):
        super().__init__(lab, seed, binary, self.RESIZES, count=5, **pool)

    def start(self, lab, binary, pool):
        self.launch = lambda servers: lab.proxy(
            servers, binary=binary, admin=True, proxy={"threads": 2}, fleet="shop",
            probe_interval="50ms", timeout=self.TIMEOUT, failover_ttl="30d", **pool)
        self.wanted = self.relays
        self.proxies = [self.launch(self.wanted) for _ in range(PROXIES)]
        self.all_proxies = list(self.proxies)
        self.connections = itertools.count()

    def use(self, proxy, chooser):
        """What a killed proxy has not answered may or may not have happened, at any time."""
        identity = next(self.connections)
        with Client(proxy.address) as client:
            while self.running:
                operations = self.choose_operations(chooser, identity)
                for operation in operations:
                    operation.start, operation.end = time.monotonic(), math.inf
                self.history += operations
                perform(client, operations, self.lacks_meta)
                # The run is as long as the fleet's own waits, and need not take all cores for it.
                time.sleep(chooser.uniform(0, 0.06))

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
        proxy, luck = self.proxies[index], chooser.random()
        if proxy in cures:
            cures.pop(proxy)()
        elif proxy.servers != self.wanted and luck < 0.7:
            proxy.reload(self.wanted)
        elif luck < 0.1 or proxy.servers != self.wanted:
            self.replace(index, self.wanted if chooser.random() < 0.9 else self.some_list(chooser))
        elif luck < 0.25:
            proxy.freeze()
            cures[proxy] = proxy.thaw

    def break_something(self, chooser, cures):
        self.disturb_proxy(chooser, cures)

    def has_shown(self, signs):
        """A killed proxy takes its counters with it, so a sign is a pattern for the logs."""
        logs = "".join(proxy.log() for proxy in self.all_proxies)
        return len(self.all_proxies) > PROXIES and all(re.search(each, logs) for each in signs)

    def disturb(self, seconds, signs):
        chooser, cures = random.Random(self.seed), {}
        next_change = time.monotonic()
        deadline = next_change + seconds
        while (now := time.monotonic()) < deadline or not self.has_shown(signs):
            assert now < deadline + 90, f"the logs lack one of {signs}"
            if self.resizes and next_change <= now < deadline:
                next_change += chooser.uniform(6, 14)
                before = self.wanted
                while self.wanted == before:
                    self.wanted = self.some_list(chooser)
            self.break_something(chooser, cures)
            time.sleep(chooser.choice([0.01, 0.05, 0.1, 0.3]))
        for cure in cures.values():
            cure()
        for proxy in self.proxies:
            proxy.reload(self.wanted)
        await_ring(self.proxies, self.wanted)
        await_repair(self.proxies)

    def divergences(self):
        """Copies may differ only by a write whose proxy was killed before it answered."""
        unanswered = {operation.number for operation in self.history if operation.end == math.inf}

        def differ_by_unanswered(values):
            versions = [set(map(int, re.findall(rb"\d+", value))) for value in values]
            return unanswered & (set.union(*versions) - set.intersection(*versions))

        return [f"copies of {key} differ: {values}"
                for key, values in self.differing_copies(self.wanted).items()
                if not differ_by_unanswered(values)]


class OutageChaos(FleetChaos):
    """
    Servers fail too, for all proxies or for one, so that TSan sees journals and sweeps at work.
    Freshness is left to the simulator: whether a read may lag depends on what each proxy believed
    of that key's server at that moment, which cannot be known from outside.
    """

    TIMEOUT = "250ms"
    RESIZES = False
    FLUSHES = 0.0002

    def break_something(self, chooser, cures):
        luck, proxy = chooser.random(), chooser.choice(self.proxies)
        if luck < 0.15:
            self.disturb_server(chooser, cures)
        elif luck < 0.3 and proxy not in cures:
            relay = chooser.choice(self.relays)
            relay.cut_off(proxy)
            cures[proxy] = lambda: relay.let_in(proxy)
        else:
            self.disturb_proxy(chooser, cures)

    def disturb_server(self, chooser, cures):
        broken = [relay for relay in self.relays if relay in cures]
        relay = chooser.choice(broken if broken and chooser.random() < 0.7 else self.relays)
        if relay in cures:
            cures.pop(relay)()
        elif len(broken) < 2:
            break_server(relay, chooser, cures)

    def violations(self, history):
        return [*self.repeats(), *wrong_values(history)]
