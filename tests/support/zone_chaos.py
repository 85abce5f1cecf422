"""
The fleet's chaos test on full servers in three zones. While proxies are killed and frozen, the
servers are restarted in turn and whole zones are lost. The next such fault comes only when the
proxies say that all copies are back, so keys that are never written again must survive too.
"""

import itertools
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from fleet_chaos import FleetChaos
from fleets import await_repair, read_all
from harness import direct
from pools import await_copies, in_zones

ZONES = "aabbcc"
KEPT = [f"kept{number}" for number in range(300)]


class ZoneChaos(FleetChaos):
    def __init__(self, lab, seed, binary, **options):
        self.zones = itertools.cycle("abc")
        self.faults = self.evictions = 0
        super().__init__(lab, seed, binary, resizes=False, breaks_servers=False, count=len(ZONES),
                         server_options=["-m", "2"], replicas=2, **options)

    def lines(self, relays):
        return in_zones(relays, ZONES)

    def proxy_settings(self):
        return {"threads": 2, "zone": next(self.zones)}

    def crowd(self, relay, count):
        """Stores others' items, which share a slab class with the keys, the locks and the marks."""
        with suppress(OSError), direct(relay.server) as backend:
            backend.set_many((f"filler{next(self.numbers)}" for _ in range(count)), "x")
            self.evictions += backend.stats()["evictions"] > 0

    def restart(self, relay):
        relay.server.kill()
        time.sleep(0.2)
        relay.server.start()
        self.crowd(relay, 25000)

    def lose_zone(self, chooser):
        first = 2 * chooser.randrange(3)
        fault = chooser.choice(["cut", "stall"])
        for relay in self.relays[first:first + 2]:
            getattr(relay, fault)()
        time.sleep(chooser.uniform(1, 2.5))
        for relay in self.relays[first:first + 2]:
            relay.restore()

    def shake_proxies(self, chooser, until):
        cures = {}
        while not until.done():
            self.disturb_proxy(chooser, cures)
            self.crowd(chooser.choice(self.relays), 50)
            time.sleep(0.1)
        for cure in cures.values():
            cure()
        until.result()

    def disturb(self, seconds):
        chooser, in_turn = random.Random(self.seed), itertools.cycle(self.relays)
        for relay in self.relays:
            self.crowd(relay, 25000)
        await_copies(*self.proxies)
        self.proxies[0].client().set_many(KEPT, "v")
        deadline = time.monotonic() + seconds
        with ThreadPoolExecutor(1) as pool:
            while time.monotonic() < deadline or self.faults < 3:
                fault = (pool.submit(self.lose_zone, random.Random(chooser.random()))
                         if self.faults % 3 == 1 else pool.submit(self.restart, next(in_turn)))
                self.shake_proxies(chooser, fault)
                await_repair(self.proxies)
                await_copies(*self.proxies)
                self.faults += 1
                self.kept = len(read_all(self.proxies[0], KEPT))

    def violations(self, history):
        lost = [f"{len(KEPT) - self.kept} keys are lost"] * (self.kept < 0.99 * len(KEPT))
        return super().violations(history) + lost
