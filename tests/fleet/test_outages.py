"""Servers fail and return under a fleet."""

import re
import time

import pytest

from fleets import (KEYS, Witness, await_outage, await_repair, await_ring, delete_all,
                    fleet, member, owned_by, read_all, record_on, status)
from harness import direct, storage
from pools import held_by
from processes import wait_for

pytestmark = pytest.mark.mostly_waits


def journal_items(server, kind):
    with direct(server.server) as backend:
        return [key for key in wait_for(backend.dump) if key.startswith(f"mcring:own:fleet:{kind}")]


@pytest.mark.parametrize("count, versions", [
    (4, []), (2, []), (4, ["1.5.22", "1.6.9", "1.6.12", "1.6.45"])])
def test_a_returning_server_is_repaired_although_the_writer_is_gone(lab, count, versions):
    servers = [lab.relay(lab.release(version)) for version in versions] or lab.relays(count)
    writer, *others = fleet(lab, servers)
    kept = [f"kept{number}" for number in range(1000)]
    client = writer.client()
    client.set_many(KEYS + kept, "old")
    theirs = set(owned_by(writer, servers[0], KEYS + kept))
    servers[0].cut()
    wait_for(lambda: client.set(min(theirs & set(KEYS)), "new") and status(writer)["owed"])
    time.sleep(1)  # Values from an outage's first second do not last.
    client.set_many(KEYS[:1000], "new")
    delete_all(client, KEYS[1000:])
    assert read_all(others[0]) == dict.fromkeys(KEYS[:1000], b"new")
    writer.crash()

    servers[0].restore()
    wait_for(lambda: all(b"old" not in read_all(proxy).values() or pytest.fail("a stale read")
                         for proxy in others) and not status(others[0])["owed"])
    await_repair(others)
    for proxy in others:
        assert read_all(proxy) == dict.fromkeys(set(KEYS[:1000]) - theirs, b"new")
        assert read_all(proxy, kept) == dict.fromkeys(kept, b"old")

    others[0].client().set_many(KEYS, "newest")
    servers[0].cut()
    for proxy in others:
        assert set(read_all(proxy).values()) == {b"newest"}


@pytest.mark.parametrize("replicas", [1, 2])
def test_one_proxy_alone_cannot_reach_a_server(lab, replicas):
    servers = lab.relays(4)
    sick, *others = proxies = fleet(lab, servers, replicas=replicas)
    kept = [f"kept{number}" for number in range(1000)]
    sick.client().set_many(kept, "kept")
    with Witness(proxies, KEYS[:300]) as witness:
        servers[0].cut_off(sick)
        wait_for(lambda: sick.stats()["fleet_outages_opened"] >= 8, "several outages")
        assert sick.state(servers[0]) == "down"
        for proxy in others:
            wait_for(lambda: read_all(proxy, kept) == dict.fromkeys(kept, b"kept"))
        servers[0].let_in(sick)
        await_repair(proxies)
    assert max(witness.lags, default=0) <= 1 and not witness.errors
    assert witness.misses < witness.reads and sick.stats()["fleet_hints_journalled"] > 0
    assert not any(proxy.stats()["fleet_flushes"] for proxy in proxies)
    for proxy in proxies:
        assert all(int(value) == len(witness.acknowledged[key]) - 1
                   for key, value in read_all(proxy, KEYS[:300]).items())


@pytest.mark.parametrize("loss", ["segment", "index", "directory", "overflow", "unreachable"])
def test_the_keys_that_lost_hints_could_have_named_are_not_served_again(lab, loss):
    servers = lab.relays(3)
    writer, other = fleet(lab, servers, 2, proxy={"max_hints": 30 if loss == "overflow" else 9999})
    keys = writer.keys_on(servers[0], count=100)
    writer.client().set_many(keys, "old")
    servers[0].cut()
    await_outage(writer, servers[0])
    writer.client().set_many(keys, "new")
    writer.crash()
    if loss == "unreachable":
        servers[1].cut()
    elif loss != "overflow":
        with direct(servers[1].server) as backend:
            delete_all(backend, journal_items(servers[1], loss))
    servers[0].restore()
    other.wait_for_log(f"server {servers[0].address} are in quarantine")
    other.wait_until(servers[0], "up")
    assert b"old" not in read_all(other, keys).values()
    servers[1].restore()
    await_repair([other])
    other.client().set_many(keys, "newest")
    servers[0].cut()
    assert set(read_all(other, keys).values()) <= {b"newest"}


def lose_hints(proxy, servers):
    servers[0].cut()
    await_outage(proxy, servers[0])
    proxy.client().set_many(KEYS, "new")
    with direct(servers[1].server) as backend:
        delete_all(backend, journal_items(servers[1], "index"))
    servers[0].restore()


def test_a_server_that_can_be_neither_listed_nor_flushed_serves_in_quarantine(lab):
    servers = [lab.relay(lab.server("-F", "-X")), *lab.relays(2)]
    (proxy,) = fleet(lab, servers, 1)
    client, key = proxy.client(), proxy.key_on(servers[0], servers[1])
    client.set_many(KEYS, "old")
    lose_hints(proxy, servers)
    proxy.wait_for_log("goes on")
    (report,) = [debt["quarantine"] for debt in status(proxy)["owed"]]
    assert 0.3 < report["share"] < 0.7 and "evicted" in report["cause"]
    assert report["waits_for"] == "the server to allow flush_all or key dumps"
    metric = f'server_quarantine_share_ratio{{pool="main",server="{servers[0].address}"}}'
    assert proxy.metrics()[metric] == pytest.approx(report["share"], abs=0.01)
    assert proxy.state(servers[0]) == "up" and b"old" not in read_all(proxy).values()
    assert client.call(storage("append", key, "x")) == b"NOT_STORED"
    assert client.set(key, "newest") == b"STORED" and client.get(key) == b"newest"


def test_a_server_that_cannot_list_its_keys_is_flushed_instead(lab):
    servers = [lab.relay(lab.server("-X")), *lab.relays(2)]
    (proxy,) = fleet(lab, servers, 1)
    proxy.client().set_many(KEYS, "old")
    lose_hints(proxy, servers)
    proxy.wait_for_log("was flushed, because some of its hints are lost, and its keys cannot be")
    await_repair([proxy])
    assert b"old" not in read_all(proxy).values()


def test_a_change_right_after_lost_hints_neither_waits_nor_revives_the_stand_ins_copies(lab):
    servers = lab.relays(4)
    (proxy,) = fleet(lab, servers, 1)
    lose_hints(proxy, servers)
    await_repair([proxy])
    gone = owned_by(proxy, servers[0])
    assert held_by(servers[1], gone)
    delete_all(proxy.client(), gone)
    proxy.reload(servers[1:])
    await_ring([proxy], servers[1:], "switched")
    assert not read_all(proxy, gone)
    await_ring([proxy], servers[1:])
    assert read_all(proxy) == dict.fromkeys(set(KEYS) - set(gone), b"new")


def test_a_touch_cannot_prolong_a_value_from_the_first_second(lab):
    servers = lab.relays(2)
    (proxy,) = fleet(lab, servers, 1)
    key, client = proxy.key_on(servers[0]), proxy.client()
    chunks = servers[1].record()
    servers[0].cut()

    def lifetimes():
        return re.findall(rb"(set|touch) %s (?:0 )?(\d+)" % key.encode(), b"".join(chunks))

    wait_for(lambda: client.exchange(storage("set", key, "x") + b"touch %s 60\r\n" % key.encode())
             and (b"touch", b"60") in lifetimes())
    sent = lifetimes()
    assert (b"touch", b"1") in sent[sent.index((b"set", b"300")):]


def test_full_servers_that_evict_cost_misses_at_most(lab):
    servers = lab.relays(3, "-m", "4", "-I", "1m")
    writer, other = fleet(lab, servers, 2)
    client = writer.client()
    client.set_many((f"filler{number}" for number in range(20000)), "x" * 1000)
    client.set_many(KEYS, "old")
    servers[0].cut()
    client.set_many(KEYS, "new")
    for size in (100, 1000, 2000, 4000, 8000):
        client.set_many((f"more{number}" for number in range(3000000 // (size + 300))), "x" * size)
    writer.crash()
    wait_for(lambda: other.state(servers[0]) == "down")
    servers[0].restore()
    await_repair([other])
    assert b"old" not in read_all(other).values()
    with direct(servers[1].server) as backend:
        assert backend.stats()["evictions"]


def test_a_flush_during_an_outage_reaches_the_server_and_keeps_the_record(lab):
    servers = lab.relays(3)
    (writer,) = fleet(lab, servers, 1)
    writer.client().set_many(KEYS, "old")
    origin = record_on(servers[1]).split(b"\n")[1]
    servers[0].cut()
    assert writer.client().call("flush_all") == b"OK"
    writer.crash()
    assert [record_on(server).split(b"\n")[1] for server in servers[1:]] == [origin] * 2
    servers[0].restore()
    newcomer = member(lab, servers)
    assert not read_all(newcomer)
    await_repair([newcomer])
    assert not read_all(newcomer) and not held_by(servers[0], KEYS)


def test_a_server_that_returns_with_the_only_copy_of_an_earlier_record_is_flushed(lab):
    servers = lab.relays(3)
    (writer,) = fleet(lab, servers, 1)
    writer.client().set_many(KEYS, "old")
    servers[0].cut()
    writer.client().set_many(KEYS, "new")
    writer.crash()
    for relay in servers[1:]:
        relay.server.kill()
        relay.server.start()
    (newcomer,) = fleet(lab, servers, 1)
    wait_for(lambda: status(newcomer)["owed"])
    servers[0].restore()
    await_repair([newcomer])
    assert not read_all(newcomer) and "has another fleet's record" in newcomer.log()


def test_a_pool_of_one_server_fails_and_returns(lab):
    (server,) = lab.relays(1)
    first, second = fleet(lab, [server], 2)
    assert first.client().set("key", "value") == b"STORED"
    server.cut()
    first.wait_for_log("no server answers")
    assert first.client().get("key") is None
    assert first.client().set("other", "value").startswith(b"SERVER_ERROR")
    assert first.stats()["fleet_records_unusable"] == 1
    server.restore()
    await_repair([first, second])
    assert first.client().get("key") == second.client().get("key") == b"value"


def test_a_fleet_without_servers_does_not_hold_up_other_pools(lab):
    dead, alive = lab.relays(2)
    dead.cut()
    proxy = member(lab, [dead], more=f"[pool other]\nprefix = o:\nserver = {alive.address}\n")
    assert proxy.client().set("o:key", "value") == b"STORED"
    assert proxy.client().get("key") is None


def test_a_fleet_whose_servers_hang_does_not_hold_up_other_pools(lab):
    hanging, alive = lab.relays(2)
    (proxy,) = fleet(lab, [hanging], 1, timeout="1h", probe_interval="1h",
                     more=f"[pool other]\nprefix = o:\nserver = {alive.address}\n")
    client = proxy.client()
    hanging.stall()
    lease_end = time.monotonic() + 1.5
    wait_for(lambda: client.set("o:key", "value") == b"STORED" and time.monotonic() > lease_end)
    hanging.restore()


def test_a_failed_over_request_is_one_round_trip_and_a_key_is_journalled_once(lab):
    servers = lab.relays(2)
    (proxy,) = fleet(lab, servers, 1)
    key = proxy.key_on(servers[0])
    servers[0].cut()
    await_outage(proxy, servers[0])
    chunks, client = servers[1].record(), proxy.client()
    assert client.set(key, "a") == client.set(key, "b") == b"STORED" and client.get(key) == b"b"
    commands = [[line.split()[0] for line in chunk.split(b"\r\n") if b" " in line]
                for chunk in chunks if key.encode() in chunk]
    assert commands[:2] == [[b"append", b"set", b"get"], [b"set", b"get"]] and len(commands) == 3


def test_counters_and_binary_keys_fail_over(lab):
    servers = lab.relays(2)
    first, second = fleet(lab, servers, 2)
    counter, client = first.key_on(servers[0]), first.client()
    binary = [f"IG{letter}g" for letter in "ABCDEFGHIJKLMNOP"]
    has_meta = client.call("mn") == b"MN" and client.call(f"ms {binary[0]} 1 b\r\n0") == b"HD"
    binary *= has_meta
    for key in binary:
        assert client.call(f"ms {key} 1 b\r\n0") == b"HD"
    servers[0].cut()
    for proxy in (first, second):
        await_outage(proxy, servers[0], "add")
    assert client.call(storage("add", counter, 1)) == b"STORED"
    assert second.client().call(f"incr {counter} 1") == b"2"
    for key in binary:
        client.call(f"md {key} b")
    servers[0].restore()
    await_repair([first, second])
    assert all(client.call(f"mg {key} b v").startswith(b"EN") for key in binary)


def test_two_fleets_on_the_same_servers_repair_their_own_outages(lab):
    servers = lab.relays(3)
    shop, mail = fleet(lab, servers, 1)[0], fleet(lab, servers[:2], 1, fleet="mail")[0]
    letters = [f"letter{number}" for number in range(500)]
    for value in ("old", "new"):
        shop.client().set_many(KEYS, value)
        mail.client().set_many(letters, value)
        servers[0].cut()
    servers[0].restore()
    await_repair([shop, mail])
    assert set(read_all(shop).values()) == set(read_all(mail, letters).values()) == {b"new"}
    assert not status(shop)["pending"] and not status(mail)["pending"]
