"""
`miss_wait`. Where a test must see that nobody waits, the wait is so long that its client would give
up first. The simulator checks the times.
"""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import binary
from harness import Client, direct, known, mcring, needs_meta, pool_text, storage
from processes import wait_for

LONG = "30s"
READS = {"get": b"get K\r\n", "gets": b"gets K\r\n", "gat": b"gat 0 K\r\n", "mg": b"mg K v k\r\n"}


def waiting(lab, servers=None, **options):
    return lab.proxy(servers or lab.servers(2), **{"miss_wait": LONG, **options})


def impatient(proxy):
    proxy.clients.append(Client(proxy.address, timeout=15))
    return proxy.clients[-1]


def total(proxies, name):
    return sum(proxy.stats()[name] for proxy in proxies)


def start_waiting(proxy, request):
    """Returns a client that has sent the request, once some read of it waits."""
    client, before = proxy.client(), proxy.stats()["miss_waits"]
    client.send(request)
    wait_for(lambda: proxy.stats()["miss_waits"] > before, "a read to wait")
    return client


def leases_on(server):
    with direct(getattr(server, "server", server)) as backend:
        return {key: line for key, line in wait_for(lambda: [backend.dump()])[0].items()
                if ":miss:" in key}


def recomputes(proxies, count, read):
    """That many clients read `hot`. Whoever misses stores it, once all the others wait."""
    before = total(proxies, "miss_waits")

    def look_aside(number):
        proxy = proxies[number % len(proxies)]
        if read == "binary":
            with binary.BinaryClient(proxy.address) as client:
                answer = client.call(binary.packet(binary.GET, b"hot")).value
        else:
            with Client(proxy.address) as client:
                answer = client.exchange(READS[read].replace(b"K", b"hot"))
        if b"fresh" in answer:
            return 0
        wait_for(lambda: total(proxies, "miss_waits") >= before + count - 1, "the others to wait")
        with Client(proxy.address) as client:
            client.set("hot", "fresh")
        return 1

    with ThreadPoolExecutor(count) as pool:
        return sum(pool.map(look_aside, range(count)))


@pytest.mark.parametrize("release, options", [
    (None, {"fleet": "shop"}), (None, {"fleet": "shop", "replicas": 2}),
    ("1.5.22", {"fleet": "shop"}), (None, {"proxy": {"threads": 2}})], ids=str)
def test_a_hundred_clients_on_ten_proxies_cause_one_recompute(lab, release, options):
    servers = [lab.release(release) if release else lab.server() for _ in range(2)]
    proxies = [waiting(lab, servers, **options) for _ in range(10)]
    reads = [name for name, read in READS.items()
             if known([read]) and not (release and name == "mg")]
    for count, read in [(100, read) for read in [*reads, "binary"]] + [(10, "get")]:
        assert recomputes(proxies, count, read) == 1, read
        assert proxies[0].client().call("delete hot") == b"DELETED"
    assert total(proxies, "miss_waits") == total(proxies, "miss_waits_filled")
    assert total(proxies, "get_misses") == len(reads) + 2


def test_the_keys_of_a_lost_server_are_recomputed_once(lab):
    servers = lab.servers(3)
    proxies = [waiting(lab, servers, fleet="shop") for _ in range(3)]
    proxies[0].client().set("hot", "old")
    owner, stand_in = (next(server for server in servers if server.address == address)
                       for address in proxies[0].lists(["hot"])["hot"][:2])
    with direct(stand_in) as backend:
        backend.set("hot", "left over")
    owner.kill()
    assert recomputes(proxies, 12, "get") == 1


def test_a_miss_in_the_hot_cache_does_not_hide_the_value(lab):
    servers = lab.servers(1)
    first, second = (waiting(lab, servers, hot_cache_ttl="1h", proxy={"hot_key_rate": 1})
                     for _ in range(2))
    filler = second.client()
    wait_for(lambda: filler.get("hot") is None and second.stats()["hot_cache_hits"] > 0)
    reader = start_waiting(second, b"get hot\r\n")
    first.client().set("hot", "v")
    assert reader.values()[0] == [("hot", b"v")]


def test_no_placeholder_is_visible(lab):
    proxy = waiting(lab, lab.servers(1))
    other = impatient(proxy)
    assert proxy.client().get_many(["a", "b", "c"]) == {}
    with direct(proxy.servers[0]) as backend:
        assert backend.get_many(["a", "b", "c"]) == {}
    assert other.call("incr a 1") == b"NOT_FOUND" and other.dump() == {}
    assert other.call(storage("replace", "b", 1)) == b"NOT_STORED"
    reader = start_waiting(proxy, b"get c\r\n")
    assert other.call(storage("add", "c", "added")) == b"STORED"
    assert reader.values()[0] == [("c", b"added")]


def test_leases_are_small_and_short_lived_and_go_with_the_value(lab):
    proxy = waiting(lab, lab.servers(1), miss_wait="2s")
    client = proxy.client()
    assert client.get("k" * 250) is None
    (line,) = leases_on(proxy.servers[0]).values()
    fields = dict(word.split(b"=") for word in line.split())
    assert int(fields[b"size"]) < 150 and 0 < int(fields[b"exp"]) < time.time() + 8
    client.set("k" * 250, "v")
    wait_for(lambda: not leases_on(proxy.servers[0]), "the lease to go")


@needs_meta
def test_meta_reads_that_choose_a_client_themselves_do_not_wait(lab):
    proxy = waiting(lab)
    assert proxy.client().get_many(["a", "b"]) == {}
    client = impatient(proxy)
    assert client.call("mg a v R30") == client.call("mg a s") == b"EN"
    assert client.exchange(b"mg b v N30\r\n") == b"VA 0 W\r\n\r\n"


def test_a_client_never_waits_for_a_key_that_it_is_to_fill(lab):
    proxy = waiting(lab, lab.servers(1))
    client, keys = impatient(proxy), [f"key{number}" for number in range(600)]
    assert client.get_many(keys + keys) == client.get_many(keys) == {}
    other = start_waiting(proxy, b"get key0\r\n")
    assert client.get("key0") is None and client.set("key0", "v") == b"STORED"
    assert other.values()[0] == [("key0", b"v")]


def test_a_waiting_read_does_not_see_its_clients_later_write(lab):
    proxy = waiting(lab)
    assert proxy.client().get_many(["a", "b"]) == {}
    assert impatient(proxy).exchange(b"get a\r\n" + storage("set", "a", 1)) == b"END\r\nSTORED\r\n"
    client = start_waiting(proxy, b"get b\r\n")
    assert client.exchange(storage("set", "b", 1)) == b"END\r\nSTORED\r\n"


def test_a_get_of_more_keys_than_are_asked_for_at_once_waits_once(lab):
    proxy = waiting(lab, lab.servers(1), miss_wait="2s")
    keys = [f"key{number}" for number in range(600)]
    assert proxy.client().get_many(keys) == {}
    leases = leases_on(proxy.servers[0])
    with direct(proxy.servers[0]) as backend, ThreadPoolExecutor(1) as pool:
        def renew_leases():
            backend.set_many(leases, f"{int(1000 * time.time()) + 900} 7")

        renew_leases()
        reading = pool.submit(proxy.client().get_many, keys)
        wait_for(lambda: renew_leases() or reading.done(), "the misses")
    assert reading.result() == {} and proxy.stats()["miss_waits"] == 256


def test_a_key_that_nobody_fills_delays_readers_only_once(lab):
    servers = lab.servers(2)
    proxy, keys = waiting(lab, servers, miss_wait="2s"), [f"key{number}" for number in range(100)]
    assert proxy.client().get_many(keys) == {}
    assert proxy.client().get_many(keys) == {}
    waits = proxy.stats()["miss_waits"]
    assert 0 < waits == proxy.stats()["miss_waits_expired"]
    assert "waiting for another client to fill the key" in status_of(proxy)
    newcomer = waiting(lab, servers, miss_wait="2s")
    assert newcomer.client().get_many(keys) == {} and newcomer.stats()["miss_waits"] == 0
    wait_for(lambda: sum(int(line.split(b" exp=")[1].split()[0]) > time.time() + 30
                         for server in servers for line in leases_on(server).values()) >= 100)
    proxy.reload(miss_wait=LONG)
    proxy.client().exchange(storage("set", "key0", 1) + b"delete key0\r\nget key0\r\n")
    start_waiting(proxy, b"get key0\r\n")


def status_of(proxy):
    return mcring("status", proxy.address).out


@needs_meta
def test_a_wait_that_runs_out_ends_in_the_servers_own_miss(lab):
    proxy = waiting(lab, lab.servers(1), miss_wait="300ms")
    assert proxy.client().get_many(["a", "b"]) == {}
    request = b"mg a v k Oabc\r\nmg b v q\r\nmn\r\n"
    with direct(proxy.servers[0]) as backend:
        assert proxy.client().exchange(request) == backend.exchange(request)


def test_if_the_value_is_gone_again_one_waiter_takes_over(lab):
    proxy = waiting(lab, lab.servers(1))
    assert proxy.client().get("a") is None
    first, second = (start_waiting(proxy, b"get a\r\n") for _ in range(2))
    # A dump passes over an item that is being read at that instant.
    lease, = wait_for(lambda: leases_on(proxy.servers[0]), "the lease")
    with direct(proxy.servers[0]) as backend:
        backend.call(f"delete {lease}")
    assert first.values()[0] == [] and first.set("a", "v") == b"STORED"
    assert second.values()[0] == [("a", b"v")]


def test_polling_does_not_grow_with_the_clients(lab):
    relay = lab.relays(1)[0]
    proxy = waiting(lab, [relay])
    assert proxy.client().get("a") is None
    for _ in range(30):
        start_waiting(proxy, b"get a\r\n")
    chunks = relay.record()
    wait_for(lambda: len(chunks) >= 5, "some polls")
    assert max(chunk.count(b"\r\n") for chunk in chunks) <= 2


def test_a_hit_costs_nothing_and_a_miss_one_round_trip(lab):
    relay = lab.relays(1)[0]
    client = waiting(lab, [relay]).client()
    with direct(relay.server) as backend:
        backend.set("there", "v")
    client.get("there")
    chunks = relay.record()
    assert client.get("there") == b"v" and chunks == [b"get there\r\n"]
    assert client.get("missing") is None and len(chunks) == 3


def test_reads_past_the_bound_miss_at_once(lab):
    proxy = waiting(lab)
    keys = [f"key{number}" for number in range(1001)]
    assert proxy.client().get_many(keys) == {}
    for start in range(0, 1000, 250):
        proxy.client().send(f"get {' '.join(keys[start:start + 250])}\r\n".encode())
    wait_for(lambda: proxy.stats()["miss_waits"] == 1000, "the reads to wait")
    assert impatient(proxy).get(keys[-1]) is None and proxy.stats()["miss_waits_refused"] == 1


def test_a_server_that_is_full_or_dies_gives_an_ordinary_miss(lab):
    full = lab.server("-M", "-m", "2", "-I", "512k")
    with direct(full) as backend:
        for size in range(0, 120, 10):
            for first in itertools.count(step=500):
                if b"SERVER_ERROR" in backend.exchange(b"".join(
                        storage("set", f"{size}:{number:06}", "x" * size)
                        for number in range(first, first + 500))):
                    break
    proxy = waiting(lab, [full])
    assert impatient(proxy).get("a") is None and impatient(proxy).get("a") is None
    proxy = waiting(lab, lab.servers(1))
    assert proxy.client().get("a") is None
    reader = start_waiting(proxy, b"get a\r\n")
    reader.socket.settimeout(15)
    proxy.servers[0].kill()
    assert reader.values() == ([], b"END")


def test_a_reload_or_a_stop_ends_the_waits(lab):
    main, other = lab.servers(2)
    proxy = waiting(lab, [main], proxy={"stop_grace": "0s"},
                    more=pool_text([other], "plain", prefix="plain:"))
    assert proxy.client().get_many(["a", "b", "plain:a"]) == {}
    assert impatient(proxy).get("plain:a") is None and not leases_on(other)
    first, second = (start_waiting(proxy, b"get %s\r\n" % key) for key in (b"a", b"b"))
    proxy.reload(miss_wait="off")
    proxy.client().set("a", "v")
    assert first.values()[0] == [("a", b"v")]
    proxy.child.terminate()
    second.socket.settimeout(15)
    assert second.values() == ([], b"END")
