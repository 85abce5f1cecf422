"""Promise 3: no outage brings an old value back."""

import base64
import threading

import pytest

from harness import HAS_META, MIB, PLAIN_BINARY, RELEASE, direct, needs_meta, storage, ttl
from processes import wait_for

KEYS = [f"key{number}" for number in range(2000)]


@pytest.fixture
def proxy(lab):
    return lab.proxy(lab.relays(3), proxy={"threads": 2})


def take_down(proxy, relay):
    relay.cut()
    key = proxy.keys_on(relay, prefix="nudge")[0]
    proxy.client().get(key)
    proxy.wait_until(relay, "down")


def bring_back(proxy, relay):
    relay.restore()
    proxy.wait_until(relay, "up")


def test_two_outages_serve_nothing_stale_and_keep_the_rest(proxy, client):
    owner = proxy.servers[0]
    untouched = proxy.keys_on(owner, count=100, prefix="untouched")
    client.set_many(KEYS + untouched, "first")
    take_down(proxy, owner)
    client.set_many(KEYS[::2], "second")
    for key in KEYS[1::2]:
        client.call(f"delete {key}")
    assert set(client.get_many(KEYS)) == set(KEYS[::2])
    assert proxy.stats()["hints_pending"] > 500
    bring_back(proxy, owner)
    assert proxy.stats()["hints_pending"] == 0
    assert set(client.get_many(KEYS).values()) == {b"second"}
    assert len(client.get_many(untouched)) == 100

    client.set_many(KEYS, "third")
    take_down(proxy, owner)
    assert set(client.get_many(KEYS).values()) == {b"third"}


@pytest.mark.mostly_waits
@pytest.mark.parametrize("fleet", [{}, {"fleet": "shop"}], ids=["alone", "fleet"])
def test_a_server_returns_although_its_deletes_together_take_longer_than_the_timeout(lab, fleet):
    slow = lab.imitation("1.6.18")
    owner = lab.relay(slow)
    proxy = lab.proxy([owner, *lab.relays(2)], timeout="1s", **fleet)
    client = proxy.client()
    *keys, untouched = proxy.keys_on(owner, count=601)
    for key in [*keys, untouched]:
        assert client.set(key, "first") == b"STORED"
    take_down(proxy, owner)
    client.set_many(keys, "second")
    slow.delete_delay = 0.004
    bring_back(proxy, owner)
    with direct(slow.server) as backend:
        assert backend.get_many([*keys, untouched]) == {untouched: b"first"}


def test_every_kind_of_write_leaves_a_hint(proxy, client):
    writes = [b"%s K 0 0 1\r\n2" % verb for verb in b"set add replace append prepend".split()] + [
        b"cas K 0 0 1 1\r\n2", b"incr K 1", b"decr K 1", b"touch K -1", b"gat -1 K", b"gats -1 K",
        b"delete K", b"delete K noreply", b"ms K 1 q\r\n2", b"md K", b"md K I", b"ma K",
        b"mg K T-1", b"mg K N30", b"set K 0 0 40000000\r\n" + b"x" * 40000000]
    owner = proxy.servers[0]
    keys = proxy.keys_on(owner, count=len(writes))
    client.set_many(keys, 1)
    take_down(proxy, owner)
    for key, write in zip(keys, writes):
        client.exchange(write.replace(b"K", key.encode(), 1) + b"\r\n")
    bring_back(proxy, owner)
    assert client.get_many(keys) == {}


@needs_meta
def test_keys_that_only_base64_can_express_are_repaired(proxy, client):
    keys = [base64.b64encode(b"%d \r\nflush_all\r\n\0" % number) for number in range(30)]
    owner = proxy.servers[0]
    bystander = proxy.key_on(owner)
    client.set(bystander, "kept")
    client.exchange(b"".join(b"ms %s 3 b\r\nold\r\n" % key for key in keys))
    take_down(proxy, owner)
    client.exchange(b"".join(b"ms %s 3 b\r\nnew\r\n" % key for key in keys))
    bring_back(proxy, owner)
    replies = client.exchange(b"".join(b"mg %s b v\r\n" % key for key in keys))
    assert b"old" not in replies and b"new" in replies and b"EN" in replies
    assert client.get(bystander) == b"kept"


def test_a_write_in_flight_cannot_land_after_the_repair(lab):
    owner, stand_in = lab.relays(2)
    proxy = lab.proxy([owner, stand_in], timeout="500ms")
    client = proxy.client()
    key = proxy.key_on(owner)
    client.set(key, "first")
    owner.hold_existing()
    # The old connection delivers only once the server has answered a probe on a new one.
    owner.tap = lambda earlier, data: data == b"version\r\n" and threading.Timer(
        0.1, owner.release).start()
    client.send(storage("set", key, "second") + storage("set", key, "third"))
    assert [client.line(), client.line()] == [b"STORED"] * 2
    client.set(key, "last")
    wait_for(lambda: proxy.stats()["ejections"] and not owner.held)
    proxy.wait_until(owner, "up")
    wait_for(lambda: len(owner.connections) <= 1)
    assert client.get(key) in (None, b"last")


def test_a_fence_that_never_falls_does_not_keep_the_server_out(lab):
    owner, stand_in = lab.relays(2)
    proxy = lab.proxy([owner, stand_in], timeout="300ms")
    client = proxy.client()
    key = proxy.key_on(owner)
    client.set(key, "old")
    owner.hold_existing()
    assert client.set(key, "new") == b"STORED"
    proxy.wait_for_log(f"server {owner.address} is up")
    assert client.get(key) is None


def test_a_missed_flush_is_applied(proxy, client):
    owner = proxy.servers[0]
    client.set_many(KEYS, "old")
    take_down(proxy, owner)
    assert client.call("flush_all") == b"OK"
    bring_back(proxy, owner)
    assert client.get_many(KEYS) == {}


@pytest.mark.mostly_waits
def test_a_missed_delayed_flush_is_applied_when_due(proxy, client):
    owner = proxy.servers[0]
    key = proxy.key_on(owner)
    client.set(key, "old")
    take_down(proxy, owner)
    assert client.call("flush_all 4") == b"OK"
    bring_back(proxy, owner)
    wait_for(lambda: client.get(key) is None)
    assert proxy.stats()["ejections"] == 1


def test_a_missed_delayed_flush_waits_and_does_not_undo_an_overflow(lab):
    proxy = lab.proxy(lab.relays(2), proxy={"max_hints": 5})
    client, owner = proxy.client(), proxy.servers[0]
    client.set_many(KEYS, "old")
    take_down(proxy, owner)
    client.set_many(KEYS, "new")
    assert client.call("flush_all 1000") == b"OK"
    bring_back(proxy, owner)
    assert set(client.get_many(KEYS).values()) == {b"new"}
    client.set_many(KEYS, "kept")
    assert len(client.get_many(KEYS)) == len(KEYS)


def test_requests_do_not_wait_for_a_repair_that_cannot_finish(lab):
    owner, stand_in = lab.relays(2)
    more = f"[pool patient]\nprefix = x\ntimeout = 1h\nserver = {stand_in.address}\n"
    proxy = lab.proxy([owner, stand_in], timeout="300ms")
    # The first pool that lists a server sets its timeout.
    proxy.path.write_text(more + proxy.path.read_text())
    assert "reloaded" in proxy.hang_up()
    key = proxy.key_on(owner)
    take_down(proxy, owner)
    stand_in.stall()
    proxy.client().send(storage("set", key, "v"))
    wait_for(lambda: proxy.stats()["cmd_set"])
    owner.restore()
    proxy.wait_until(owner, "holding")
    proxy.wait_until(owner, "down")
    stand_in.restore()
    proxy.wait_until(owner, "up")


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_the_stand_in_fails_as_well(proxy, client, order):
    relays = proxy.servers
    keys = proxy.keys_on(*relays, count=50)
    client.set_many(keys, "first")
    take_down(proxy, relays[0])
    client.set_many(keys, "second")
    take_down(proxy, relays[1])
    client.set_many(keys, "third")
    for index in order:
        bring_back(proxy, relays[index])
        assert set(client.get_many(keys).values()) <= {b"third"}
    client.set_many(keys, "fourth")
    for relay in relays[:2]:
        take_down(proxy, relay)
        assert client.get_many(keys) == {}


def test_a_stand_in_that_fails_unnoticed_is_cleaned_later(proxy, client):
    owner, stand_in, _ = proxy.servers
    key = proxy.key_on(owner, stand_in)
    take_down(proxy, owner)
    client.set(key, "old")
    stand_in.cut()
    bring_back(proxy, owner)
    client.set(key, "new")
    bring_back(proxy, stand_in)
    take_down(proxy, owner)
    assert client.get(key) is None


def test_the_owner_fails_again_in_the_middle_of_the_repair(proxy, client):
    owner = proxy.servers[0]
    keys = [f"key{number}" for number in range(15000)]
    client.set_many(keys, "old")
    take_down(proxy, owner)
    client.set_many(keys, "new")
    deletes = []

    def stall_midway(earlier, data):
        deletes.append(data.count(b"delete "))
        if sum(deletes) > 2000:
            owner.stall()

    owner.tap = stall_midway
    owner.restore()
    wait_for(lambda: sum(deletes) > 2000)
    assert proxy.state(owner) == "repairing"
    assert set(client.get_many(keys).values()) == {b"new"}
    client.set_many(keys[:3000], "newer")
    owner.tap = lambda earlier, data: None
    owner.cut()
    proxy.wait_until(owner, "down")
    bring_back(proxy, owner)
    assert set(client.get_many(keys[:3000]).values()) == {b"newer"}
    assert set(client.get_many(keys[3000:]).values()) == {b"new"}


def test_writes_during_the_repair_are_not_lost_or_undone(proxy):
    owner = proxy.servers[0]
    writer, reader = proxy.client(), proxy.client()
    keys = proxy.keys_on(owner, count=1500)
    writer.set_many(keys, 0)
    take_down(proxy, owner)
    writer.set_many(keys, 1)
    owner.restore()
    version = 1
    for is_up in iter(lambda: proxy.state(owner) == "up", None):
        version += 1
        writer.set_many(keys, version)
        values = reader.get_many(keys)
        assert set(values.values()) <= {b"%d" % version}
        if is_up:
            assert len(values) == len(keys)
            break


@pytest.mark.parametrize("removed", [False, True])
def test_hints_survive_a_reload(proxy, client, removed):
    relays = proxy.servers
    client.set_many(KEYS, "old")
    take_down(proxy, relays[0])
    client.set_many(KEYS, "new")
    proxy.reload(relays[1:] if removed else relays[::-1], timeout="9s")
    relays[0].restore()
    proxy.reload(relays)
    assert set(client.get_many(KEYS).values()) == {b"new"}
    proxy.wait_until(relays[0], "up")
    assert set(client.get_many(KEYS).values()) == {b"new"}


def test_a_refused_write_still_invalidates_the_owner(lab):
    proxy = lab.proxy(lab.relays(2), failover="off")
    client, owner = proxy.client(), proxy.servers[0]
    key = proxy.key_on(owner)
    client.set(key, "old")
    take_down(proxy, owner)
    assert client.call(f"delete {key}").startswith(b"SERVER_ERROR")
    bring_back(proxy, owner)
    assert client.get(key) is None


def test_lifetimes_on_a_stand_in_are_capped(lab):
    proxy = lab.proxy(lab.relays(2), failover_ttl="100s")
    client, owner = proxy.client(), proxy.servers[0]
    key = proxy.key_on(owner).encode()
    take_down(proxy, owner)
    for write in [b"set K 0 0 1\r\n1", b"set K 0 9999 1\r\n1", b"set K 0 2147483647 1\r\n1",
                  b"touch K 0", b"gat 0 K", b"mg K T0", b"ma K T0", b"md K I T0", b"ms K 1\r\n1",
                  b"ms K 1 T9999\r\n1", b"md K\r\nma K N0", b"md K\r\nmg K N0",
                  b"ms K 1 c k f h l s t u v %s Ox F1 J1 D1 MS\r\n1" % (
                      b"P L" * (RELEASE >= (1, 6, 14)))]:
        if HAS_META or not write.startswith(b"m"):
            assert b"ERROR" not in client.exchange(write.replace(b"K", key) + b"\r\n"), write
            assert 90 < ttl(key.decode(), proxy.servers[1]) <= 100, write
    client.set(key, "short", 30)
    assert 20 < ttl(key.decode(), proxy.servers[1]) <= 30
    bring_back(proxy, owner)
    client.set(key, "forever")
    assert ttl(key.decode(), owner) == -1


def test_overflow_flushes_the_owner_and_distrusts_the_stand_ins(lab):
    proxy = lab.proxy(lab.relays(3), proxy={"max_hints": 50})
    client, owner = proxy.client(), proxy.servers[0]
    bystander = proxy.keys_on(proxy.servers[1], prefix="bystander")[0]
    client.set_many(KEYS + [bystander], "first")
    take_down(proxy, owner)
    client.set_many(KEYS, "second")
    assert proxy.stats()["hints_pending"] <= 50
    proxy.wait_for_log("will be flushed")
    bring_back(proxy, owner)
    assert set(client.get_many(KEYS).values()) == {b"second"}
    assert client.get(bystander) == b"first"
    client.set_many(KEYS, "third")
    take_down(proxy, owner)
    assert set(client.get_many(KEYS).values()) == {b"third"}
    assert client.set(proxy.key_on(owner), "fourth") == b"STORED"


def test_overflow_on_a_server_that_refuses_flush_all_has_its_keys_deleted(lab):
    proxy = lab.proxy(lab.relays(2, "-F"), proxy={"max_hints": 5})
    client, owner = proxy.client(), proxy.servers[0]
    client.set_many(KEYS, "old")
    take_down(proxy, owner)
    client.set_many(KEYS, "new")
    owner.restore()
    proxy.wait_until(owner, "up")
    assert set(client.get_many(KEYS).values()) == {b"new"}
    assert "emptied key by key, because its hints overflowed" in proxy.log()


def test_overflow_on_a_server_that_cannot_be_emptied_needs_the_operator(lab):
    proxy = lab.proxy(lab.relays(2, "-F", "-X"), proxy={"max_hints": 5})
    client, owner = proxy.client(), proxy.servers[0]
    take_down(proxy, owner)
    client.set_many(KEYS, "new")
    owner.restore()
    proxy.wait_for_log("stays down")
    assert proxy.state(owner) != "up"
    proxy.proxy["hint_overflow"] = "forget"
    proxy.reload()
    proxy.wait_until(owner, "up")


def test_overflow_can_keep_the_cache_instead(lab):
    proxy = lab.proxy(lab.relays(2), proxy={"max_hints": 10, "hint_overflow": "forget"})
    client, owner = proxy.client(), proxy.servers[0]
    keys = proxy.keys_on(owner, count=30)
    client.set_many(keys, "old")
    take_down(proxy, owner)
    client.set_many(keys, "new")
    proxy.wait_for_log("may serve old values")
    bring_back(proxy, owner)
    assert list(client.get_many(keys)) == keys[10:]


def test_a_million_hints_fit_by_default(lab):
    relays = lab.relays(2, "-m", "256")
    proxy = lab.proxy([f"{relays[0].address} weight=100", relays[1].server], binary=PLAIN_BINARY)
    client = proxy.client()
    bystander = proxy.keys_on(relays[0], prefix="bystander")[0]
    client.set(bystander, "kept")
    take_down(proxy, relays[0])
    client.exchange(b"".join(b"delete %016d noreply\r\n" % number for number in range(1020000)))
    stats = proxy.stats()
    assert stats["hints_pending"] > 1000000 and stats["hint_overflows"] == 0
    assert proxy.memory() < 64 * MIB
    relays[0].restore()
    wait_for(lambda: proxy.state(relays[0]) == "up", seconds=120)
    with direct(relays[0].server) as backend:
        assert backend.get(bystander) == b"kept"
    wait_for(lambda: proxy.memory() < 16 * MIB)
