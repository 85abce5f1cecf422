import json
import random
import time

import pytest

from harness import MIB, RELEASE, direct, needs_lifetimes, needs_meta, storage
from processes import wait_for


def hottest(proxy):
    stats = proxy.stats("hotkeys")
    return [str(stats[f"{rank}:key"]) for rank in range(1, len(stats) // 3 + 1)]


def reads_of(*servers):
    return [direct(server).stats()["cmd_get"] for server in servers]


def heat(proxy, client, key):
    before = proxy.stats()["hot_cache_hits"]
    wait_for(lambda: client.exchange(f"get {key}\r\n".encode() * 30) is not None
             and proxy.stats()["hot_cache_hits"] > before, f"{key} to be cached")


def test_the_top_ten_of_a_zipf_workload_are_found(lab):
    proxy = lab.proxy(lab.servers(3), admin=True, proxy={"threads": 2})
    ranks = range(1, 100001)
    keys = [f"key{rank}" for rank in
            random.Random(1).choices(ranks, [1 / rank for rank in ranks], k=300000)]
    clients = [proxy.client(), proxy.client()]
    for start in range(0, len(keys), 500):
        clients[start // 500 % 2].get_many(keys[start:start + 500])
    wait_for(lambda: {f"key{rank}" for rank in range(1, 11)} <= set(hottest(proxy)))
    stats, owner = proxy.stats("hotkeys"), proxy.lists(["key1"])["key1"][0]
    assert (stats["1:key"], stats["1:server"]) == ("key1", owner)
    assert stats["1:rate"] > 3 * stats["10:rate"] > 0
    first = json.loads(proxy.http("/status")[1])["hotkeys"][0]
    assert (first["key"], first["server"]) == ("key1", owner) and first["rate"] > 0
    assert "key1" not in proxy.http("/metrics")[1]
    assert proxy.metrics()["hottest_key_requests_per_second"] > 0


def test_odd_keys_are_shown_escaped(lab):
    proxy = lab.proxy(lab.servers(1), admin=True)
    proxy.client().exchange(b"mg YSAl/w0K b\r\n" * 50)
    assert hottest(proxy)[0] == "a%20%25%FF%0D%0A"
    assert json.loads(proxy.http("/status")[1])["hotkeys"][0]["key"] == "a%20%25%FF%0D%0A"


@pytest.mark.parametrize("exists", [True, False])
@pytest.mark.parametrize("replicas", [1, 2])
@needs_lifetimes
def test_a_hammered_key_hardly_reaches_its_server(lab, exists, replicas):
    servers = lab.servers(2)
    proxy = lab.proxy(servers, hot_cache_ttl="1s", replicas=replicas, proxy={"threads": 2})
    clients = [proxy.client() for _ in range(4)]
    if exists:
        clients[0].set("hot", "v", 1000)
    for _ in range(1000):
        for client in clients:
            client.send(b"get hot\r\n" * 5)
            assert [client.values()[0] for _ in range(5)] == [[("hot", b"v")] * exists] * 5
    assert max(reads_of(*servers)) <= 200


def test_the_cache_is_off_by_default(lab):
    server = lab.server()
    client = lab.proxy([server]).client()
    client.set("hot", "v")
    client.exchange(b"get hot\r\n" * 1000)
    assert direct(server).stats()["get_hits"] == 1000


@needs_lifetimes
def test_concurrent_reads_become_one_request(lab):
    relay, = lab.relays(1)
    proxy = lab.proxy([relay], hot_cache_ttl="1h", proxy={"hot_key_rate": 1})
    clients = [proxy.client() for _ in range(10)]
    heat(proxy, clients[0], "hot")
    clients[0].set("hot", "v")
    before, merged = reads_of(relay.server)[0], proxy.stats()["hot_cache_merged"]
    relay.stall()
    for client in clients:
        client.send(b"get hot\r\n")
    wait_for(lambda: proxy.stats()["hot_cache_merged"] == merged + 9)
    relay.restore()
    assert all(client.values() == ([("hot", b"v")], b"END") for client in clients)
    assert reads_of(relay.server) == [before + 1]


@needs_meta
def test_a_write_on_any_worker_is_seen_by_the_next_read(lab):
    proxy = lab.proxy(lab.servers(2), hot_cache_ttl="1h", proxy={"threads": 3})
    writer, *readers = [proxy.client() for _ in range(3)]
    for command, value in [
            (storage("set", "k", 1), b"1"), (b"incr k 1\r\n", b"2"), (b"delete k\r\n", None),
            (storage("add", "k", 3), b"3"), (storage("append", "k", 4), b"34"),
            (b"flush_all\r\n", None), (b"ma k N0 J7\r\n", b"7"), (b"gat -1 k\r\n", None),
            (b"ms aw== 1 b\r\n5\r\n", b"5")]:
        for reader in readers:
            heat(proxy, reader, "k")
        writer.exchange(command)
        assert [reader.get("k") for reader in readers] == [value] * 2, command
    writer.call("delete k")
    script = b"".join(b"get k\r\n" + storage("set", "k", number, tail=b" noreply")
                      for number in range(200))
    assert readers[0].exchange(script) == b"END\r\n" + b"".join(
        b"VALUE k 0 %d\r\n%d\r\nEND\r\n" % (len(str(number)), number) for number in range(199))


@needs_lifetimes
def test_a_read_does_not_join_a_fetch_from_before_a_write(lab):
    relay, = lab.relays(1)
    proxy = lab.proxy([relay], hot_cache_ttl="1h", proxy={"threads": 2, "hot_key_rate": 1})
    early, writer, late = [proxy.client() for _ in range(3)]
    heat(proxy, early, "k")
    fetches = proxy.stats()["hot_cache_fetches"]
    relay.hold_existing()
    writer.set("k", "old")
    early.send(b"get k\r\n")
    wait_for(lambda: proxy.stats()["hot_cache_fetches"] == fetches + 1)
    writer.set("k", "new")
    late.send(b"get k\r\n")
    wait_for(lambda: proxy.stats()["hot_cache_fetches"] == fetches + 2)
    relay.release()
    assert late.values()[0] == [("k", b"new")]


@needs_lifetimes
def test_a_write_through_another_proxy_is_seen_within_the_ttl(lab):
    servers = lab.servers(1)
    proxy = lab.proxy(servers, hot_cache_ttl="200ms")
    client, other = proxy.client(), lab.proxy(servers).client()
    for number in range(3):
        heat(proxy, client, "k")
        other.set("k", number)
        written = time.monotonic()
        while True:
            asked = time.monotonic()
            if client.get("k") == b"%d" % number:
                break
            assert asked < written + 0.2


@pytest.mark.mostly_waits
@pytest.mark.parametrize("command", [storage("set", "k", "v", 4), b"flush_all 7\r\n"])
@needs_lifetimes
def test_an_item_is_never_served_past_its_end(lab, command):
    server = lab.server()
    proxy = lab.proxy([server], hot_cache_ttl="1h")
    client, backend = proxy.client(), direct(server)
    client.set("k", "v")
    client.exchange(command)
    heat(proxy, client, "k")
    while backend.get("k"):
        client.get("k")
        time.sleep(0.002)  # Leaves the cores to other tests.
    assert client.get("k") is None


@needs_meta
def test_only_plain_reads_use_the_cache(lab):
    server = lab.server()
    proxy = lab.proxy([server], hot_cache_ttl="1h")
    client, backend = proxy.client(), direct(server)
    client.exchange(b"set k 5 0 3\r\nold\r\n")
    plain = b"get k\r\nmg k v\r\nmg k s Ox f k v q\r\nmg k\r\n"
    expected = backend.exchange(plain)
    heat(proxy, client, "k")
    backend.set("k", "new")
    # An older release words its meta replies in ways that the cache leaves to it.
    assert client.exchange(plain) == expected or RELEASE < (1, 6, 18) and client.get("k") == b"old"
    for read in [b"gets k", b"mg k v c", b"mg k v t", b"mg k v h", b"gat 0 k", b"mg k v T0"]:
        assert b"new" in client.exchange(read + b"\r\n")


@pytest.mark.skipif(RELEASE < (1, 6, 18), reason="this memcached refuses an mg without flags")
def test_a_client_still_wins_the_refresh_of_a_stale_item(lab):
    proxy = lab.proxy(lab.servers(2), hot_cache_ttl="1h", replicas=2)
    client = proxy.client()
    client.set("k", "v")
    heat(proxy, client, "k")
    assert client.exchange(b"md k I\r\nget k\r\n").endswith(b"v\r\nEND\r\n")
    assert [client.call("mg k") for _ in range(2)] == [b"HD X W", b"HD Z X"]


@needs_lifetimes
def test_the_cache_stays_within_its_size(lab):
    proxy = lab.proxy(lab.servers(1), hot_cache_ttl="1h",
                      proxy={"hot_cache_size": "1MiB", "hot_key_rate": 1})
    client, keys = proxy.client(), [f"key{number}" for number in range(30)]
    client.set_many(keys, "x" * 100000)
    for _ in range(10):
        assert len(client.get_many(keys)) == 30
    stats = proxy.stats()
    assert MIB / 2 < stats["hot_cache_bytes"] <= MIB and stats["hot_cache_hits"]
    proxy.reload(hot_cache_ttl="off")
    wait_for(lambda: proxy.stats()["hot_cache_bytes"] == 0)


def test_a_hot_keys_reads_are_spread_over_its_replicas(lab):
    servers = lab.servers(3)
    proxy = lab.proxy(servers, replicas=3, hot_spread="on")
    client = proxy.client()
    client.set("hot", "v")
    direct(servers[0]).call("delete hot")
    replies = client.exchange(b"get hot\r\n" * 3000)
    assert replies.count(b"VALUE") == 3000 and min(reads_of(*servers)) > 600


@needs_lifetimes
def test_a_cached_key_is_refilled_like_any_other(lab):
    first, second = lab.servers(2)
    proxy = lab.proxy([first, second], replicas=2, hot_cache_ttl="1h")
    client, key = proxy.client(), proxy.key_on(first)
    client.set(key, "v")
    heat(proxy, client, key)
    second.kill()
    second.start()
    wait_for(lambda: client.get(key) and direct(second).get(key))


@needs_lifetimes
def test_a_read_that_joins_a_slow_fetch_is_not_served_an_expired_item(lab):
    relay, = lab.relays(1)
    proxy = lab.proxy([relay], hot_cache_ttl="1h")
    early, late, keeper = [proxy.client() for _ in range(3)]
    heat(proxy, early, "k")
    early.set("k", "v", 2)
    relay.reply_tap = lambda data: data.startswith(b"VA ") and relay.stall()
    early.send(b"get k\r\n")
    wait_for(lambda: not relay.flowing.is_set())
    keeper.send(b"get k\r\n" * 100)
    wait_for(lambda: direct(relay.server).get("k") is None)
    merged = proxy.stats()["hot_cache_merged"]
    late.send(b"get k\r\n" * 30)
    wait_for(lambda: proxy.stats()["hot_cache_merged"] > merged)
    relay.restore()
    assert [late.values()[0] for _ in range(30)] == [[]] * 30
