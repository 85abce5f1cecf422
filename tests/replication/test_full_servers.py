"""Replicas on servers that evict."""

import pytest

from fleets import read_all
from harness import HAS_LIFETIMES, HAS_META, PLAIN_BINARY, direct
from pools import KEYS, await_copies, copies

USED = KEYS[:1000]
VALUE = b"v" * 1000


def read_with(command, client, keys):
    client.exchange("".join(f"{command % key}\r\n" for key in keys).encode())


@pytest.mark.parametrize("command, options", [
    ("get %s", {}), ("gets %s", {}), ("mg %s v c" if HAS_META else "gets %s", {}),
    ("get %s", {"read_from": "primary"}), ("get %s", {"write_quorum": 1})], ids=str)
def test_keys_in_use_survive_the_loss_of_a_full_server(lab, command, options):
    servers = lab.servers(3, "-m", "8")
    proxy = lab.proxy(servers, replicas=2, binary=PLAIN_BINARY, **options)
    client = proxy.client()
    client.set_many(USED, VALUE)
    for start in range(0, 24000, 1000):
        read_with(command, client, USED)
        client.set_many((f"other{number}" for number in range(start, start + 1000)), VALUE)
    assert all(direct(server).stats()["evictions"] > 5000 for server in servers)
    servers[0].kill()
    assert len(read_all(proxy, USED)) >= 990


@pytest.mark.parametrize("place", [0, 1])
def test_a_counter_counts_on_whichever_replica_loses_it(lab, place):
    relays = lab.relays(2)
    proxy = lab.proxy(relays, replicas=2)
    await_copies(proxy)
    client, key = proxy.client(), proxy.key_on(*relays)
    client.set(key, 5)
    backend, evictions = direct(relays[place].server), []

    def evict(earlier, data):
        if f"incr {key} ".encode() in data and not evictions:
            evictions.append(backend.call(f"delete {key}"))

    relays[0].tap = evict
    assert client.call(f"incr {key} 1") == b"6" and evictions == [b"DELETED"]
    assert client.call(f"incr {key} 1") == b"7"
    assert copies(relays, key)[1 - place] == b"7"
    assert copies(relays, key)[place] == (b"7" if HAS_LIFETIMES else None)
