"""Background clients that notice any error, wrong value or lost connection."""

import time
from concurrent.futures import ThreadPoolExecutor

from harness import Client, storage
from processes import wait_for


class Traffic:
    """Each client pipelines a set and a get of each of its own keys, round after round."""

    def __init__(self, proxy, clients=4, allow_misses=False):
        self.address = proxy.address
        self.allow_misses = allow_misses
        self.running = True
        self.rounds = [0] * clients
        self.pool = ThreadPoolExecutor(clients)
        self.futures = [self.pool.submit(self.run, number) for number in range(clients)]

    def run(self, number):
        keys = [f"traffic:{number}:{index}" for index in range(40)]
        with Client(self.address) as client:
            while self.running:
                value = b"%d" % self.rounds[number]
                client.send(b"".join(storage("set", key, value) + f"get {key}\r\n".encode()
                                     for key in keys))
                for key in keys:
                    assert client.line() == b"STORED"
                    pairs, ending = client.values()
                    assert ending == b"END"
                    assert pairs == [(key, value)] or (self.allow_misses and not pairs)
                self.rounds[number] += 1
                # Many tests share the cores, and a test may wait for long beside this.
                time.sleep(0.002)

    def advance(self, rounds=3):
        goals = [done + rounds for done in self.rounds]
        wait_for(lambda: all(future.done() or done >= goal for future, done, goal
                             in zip(self.futures, self.rounds, goals)), "traffic")

    def __enter__(self):
        self.advance()
        return self

    def __exit__(self, kind, *exception):
        if kind is None:
            self.advance()
        self.running = False
        self.pool.shutdown()
        for future in self.futures:
            future.result()
