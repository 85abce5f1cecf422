"""A replica that has lost its items gets them back in the background."""

import json
import time

import pytest

from fleets import fleet, read_all
from harness import HAS_LIFETIMES, PLAIN_BINARY, direct, pool_text, storage, ttl
from pools import KEYS, assert_only_on_owners, await_copies, copies, held_by, restart, settle
from processes import wait_for

SOME = KEYS[:1000]
# A proxy may hold locks as it is killed, and a refill waits four times its timeout for those.
MORTAL = {"timeout": "2s"}


def filled(lab, servers, keys=SOME, **options):
    proxy = lab.proxy(servers, **{"replicas": 2, "admin": True, **options})
    await_copies(proxy)
    proxy.client().set_many(keys, "v")
    return proxy


def fill_up(server):
    """Leaves a server under -M no room for a small item."""
    with direct(server) as backend:
        for size in (1, 30):
            for start in range(0, 40000, 2000):
                backend.exchange(b"".join(storage("add", f"filler{size // 30 * 50000 + number}",
                                                  "x" * size)
                                          for number in range(start, start + 2000)))


def copies_of(proxy):
    servers = json.loads(proxy.http("/status")[1])["pools"][0]["servers"]
    return {server["address"]: server["copies"] for server in servers}


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}, {"proxy": {"hand_back": "on"}},
                                     {"replicas": 3, "proxy": {"threads": 3}}], ids=str)
def test_unread_keys_survive_a_restart_of_each_server_in_turn(lab, options):
    servers = lab.servers(options.get("replicas", 2) + 1)
    proxy = filled(lab, servers, **options)
    for server in servers:
        restart(server, proxy)
        await_copies(proxy)
        assert_only_on_owners(proxy, servers, SOME)
    assert read_all(proxy, SOME) == dict.fromkeys(SOME, b"v")
    assert proxy.metrics()["replicas_complete"] == 1


@pytest.mark.mostly_waits
def test_a_mixed_pool_is_refilled(lab):
    servers = [lab.release(version) for version in ("1.5.22", "1.6.9", "1.6.45")]
    proxy = filled(lab, servers)
    for server in servers:
        restart(getattr(server, "server", server), proxy)
        await_copies(proxy)
    assert_only_on_owners(proxy, servers, SOME)


def test_a_refill_keeps_flags_and_lifetimes(lab):
    first, second = lab.servers(2)
    proxy = filled(lab, [first, second], keys=[])
    assert proxy.client().call(b"set k 77 5000 1\r\nv\r\n") == b"STORED"
    for server in (first, second):
        restart(server, proxy)
        await_copies(proxy)
        assert direct(server).call("get k") == b"VALUE k 77 1"
        assert 4900 < ttl("k", server) <= 5001


def test_the_status_follows_a_refill_that_keeps_to_the_migration_rate(lab):
    first, second = lab.servers(2)
    proxy = filled(lab, [first, second], proxy={"migration_rate": 400})
    assert set(copies_of(proxy).values()) == {"complete"}
    began = time.monotonic()
    restart(second, proxy)
    wait_for(lambda: copies_of(proxy) == {first.address: "complete", second.address: "refilling"}
             and proxy.stats()["refill_keys_remaining"])
    metrics = proxy.metrics()
    assert metrics["replicas_complete"] == 0
    assert [value for name, value in sorted(metrics.items(), key=lambda item: item[1])
            if name.startswith("server_copies_complete")] == [0, 1]
    await_copies(proxy)
    assert time.monotonic() - began > 2
    assert proxy.stats()["refill_keys_copied"] == len(SOME)
    assert f"server {second.address} has all its copies again" in proxy.log()


@pytest.mark.mostly_waits
def test_a_flush_of_one_server_behind_the_proxy_is_made_good(lab):
    first, second = lab.servers(2)
    filled(lab, [first, second], timeout="2s")
    direct(second).call("flush_all")
    wait_for(lambda: held_by(second, SOME) == set(SOME))


def test_a_flush_through_the_proxy_is_not_undone(lab):
    servers = lab.servers(3)
    proxy = filled(lab, servers, proxy={"migration_rate": 500})
    restart(servers[0], proxy)
    wait_for(lambda: proxy.stats()["refill_keys_copied"])
    assert proxy.client().call("flush_all") == b"OK"
    await_copies(proxy)
    assert not read_all(proxy, SOME)


@pytest.mark.mostly_waits
def test_a_flush_that_reaches_one_server_late_is_not_undone_by_another_proxy(lab):
    relays = lab.relays(3)
    flushing, other = fleet(lab, relays, count=2, replicas=2, timeout="4s")
    await_copies(flushing, other)
    flushing.client().set_many(KEYS, "v")
    noticed = []

    def hold_back(earlier, data):
        if b"flush_all" in data:
            wait_for(lambda: "refilling" in copies_of(other).values()
                     or "refilling" in copies_of(flushing).values())
            noticed.append(other.stats()["refill_keys_copied"])

    relays[0].tap = hold_back
    assert flushing.client().call("flush_all") == b"OK"
    await_copies(flushing, other)
    assert noticed and not read_all(other)


@pytest.mark.mostly_waits
def test_a_source_that_is_too_full_to_lock_keeps_the_refill_open(lab):
    source, target = lab.server("-m", "2", "-M"), lab.server()
    proxy = filled(lab, [source, target])
    fill_up(source)
    restart(target, proxy)
    proxy.wait_for_log("or full under -M")
    assert not proxy.stats()["replicas_complete"]
    direct(source).exchange(b"".join(b"delete filler%d\r\n" % (base + number)
                                     for base in (0, 50000) for number in range(100)))
    await_copies(proxy)
    assert held_by(target, SOME) == set(SOME)


def test_a_server_that_is_too_full_for_its_mark_holds_no_other_up(lab):
    full, others = lab.servers(3, "-m", "2", "-M"), lab.servers(2)
    for server in full:
        fill_up(server)
    proxy = lab.proxy(full + others, replicas=2, admin=True, timeout="500ms")
    wait_for(lambda: all(f"server {server.address} is too full" in proxy.log()
                         or copies_of(proxy)[server.address] == "missing" for server in full)
             and {copies_of(proxy)[server.address] for server in others} == {"complete"})


@pytest.mark.mostly_waits
def test_the_backlog_of_a_killed_proxy_is_made_good(lab):
    first, (second,) = lab.server(), lab.relays(1)
    proxy = filled(lab, [first, second], proxy={"migration_rate": 50}, **MORTAL)
    second.cut()
    proxy.client().set_many(SOME, "new")
    second.restore()
    wait_for(lambda: proxy.stats()["refill_keys_copied"])
    other = lab.proxy([first, second], replicas=2, admin=True)
    wait_for(lambda: copies_of(other)[second.address] == "refilling")
    proxy.crash()
    await_copies(other)
    assert held_by(second, SOME) == set(SOME)


def test_counters_in_use_are_refilled_from_a_server_that_shows_no_lifetimes(lab):
    servers = [lab.release("1.5.22") for _ in range(2)]
    proxy = filled(lab, servers, proxy={"migration_rate": 1000})
    client, counters = proxy.client(), [f"counter{number}" for number in range(30)]
    client.set_many(counters, 0)
    for server in servers:
        restart(getattr(server, "server", server), proxy)
        wait_for(lambda: b"NOT_FOUND" in client.exchange(
            "".join(f"incr {key} 1\r\n" for key in counters).encode())
            or proxy.stats()["replicas_complete"])
    assert held_by(servers[0], counters) == held_by(servers[1], counters) == set(counters)


@pytest.mark.mostly_waits
def test_a_dead_server_that_a_redeploy_takes_off_the_list_has_its_copies_replaced(lab):
    dead, *servers = lab.servers(3)
    filled(lab, [dead, *servers], **MORTAL).crash()
    dead.kill()
    proxy = lab.proxy(servers, replicas=2)
    await_copies(proxy)
    assert_only_on_owners(proxy, servers, SOME)


def test_a_proxy_that_stops_gives_its_lease_back(lab):
    first, second = lab.servers(2)
    proxy = filled(lab, [first, second], proxy={"migration_rate": 100})
    restart(second, proxy)
    wait_for(lambda: proxy.stats()["refill_keys_copied"])

    def leases():
        keys = wait_for(lambda: direct(second).dump())
        return [key for key in keys if key.startswith("mcring:own:refill:")]

    wait_for(leases)
    proxy.stop()
    proxy.was_killed = True
    assert not leases()


@pytest.mark.mostly_waits
def test_a_proxy_that_did_not_see_the_restart_refills(lab):
    servers = lab.servers(3)
    filled(lab, servers, **MORTAL).crash()
    servers[1].kill()
    servers[1].start()
    proxy = lab.proxy(servers, replicas=2, timeout="2s")
    await_copies(proxy)
    assert_only_on_owners(proxy, servers, SOME)


@pytest.mark.mostly_waits
def test_one_proxy_of_a_fleet_refills_and_another_goes_on_when_it_dies(lab):
    servers = lab.servers(3)
    proxies = fleet(lab, servers, replicas=2, proxy={"migration_rate": 300})
    await_copies(*proxies)
    proxies[0].client().set_many(KEYS, "v")
    restart(servers[0], *proxies)

    def at_work():
        return [proxy for proxy in proxies if proxy.stats()["refill_keys_copied"]]

    wait_for(lambda: sum(proxy.stats()["refill_keys_copied"] for proxy in proxies) > 400)
    worker, = at_work()
    worker.crash()
    proxies.remove(worker)
    await_copies(*proxies)
    assert len(at_work()) == 1
    assert_only_on_owners(proxies[0], servers)


def test_a_target_that_restarts_again_is_begun_anew(lab):
    servers = lab.servers(3)
    proxy = filled(lab, servers, proxy={"migration_rate": 500})
    restart(servers[0], proxy)
    wait_for(lambda: proxy.stats()["refill_keys_copied"] > 400)
    restart(servers[0], proxy)
    await_copies(proxy)
    assert_only_on_owners(proxy, servers, SOME)


def test_a_refill_waits_for_a_source_that_is_down(lab):
    target, (away,), other = lab.server(), lab.relays(1), lab.server()
    proxy = filled(lab, [target, away, other])
    away.cut()
    proxy.wait_until(away, "down")
    restart(target, proxy)
    wait_for(lambda: proxy.stats()["refill_keys_copied"]
             and copies_of(proxy)[target.address] == "waiting")
    away.restore()
    await_copies(proxy)
    assert_only_on_owners(proxy, [target, away, other], SOME)


def test_two_servers_of_three_replicas_are_refilled_together(lab):
    servers = lab.servers(4)
    proxy = filled(lab, servers, replicas=3)
    servers[0].kill()
    restart(servers[1], proxy)
    servers[0].start()
    await_copies(proxy)
    assert_only_on_owners(proxy, servers, SOME)


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}], ids=str)
def test_what_changed_during_an_outage_is_copied_back_without_listing_keys(lab, options):
    relays = lab.relays(3)
    proxy = filled(lab, relays, **options)
    chunks = [relay.record() for relay in relays]
    relays[0].cut()
    proxy.client().set_many(SOME[:300], "new")
    relays[0].restore()
    await_copies(proxy)
    assert_only_on_owners(proxy, relays, SOME)
    assert {value for key in SOME[:300:10] for value in copies(relays, key)} == {b"new", None}
    assert any(b"metadump" in chunk for some in chunks for chunk in some) != HAS_LIFETIMES


def test_too_many_changes_for_that_lead_to_a_refill(lab):
    first, (second,) = lab.server(), lab.relays(1)
    keys = [f"k{number}" for number in range(12000)]
    proxy = filled(lab, [first, second], binary=PLAIN_BINARY, proxy={"migration_rate": 3000})
    second.cut()
    proxy.client().set_many(keys, "new")
    proxy.proxy["migration_rate"] = 20000
    proxy.reload()
    second.restore()
    await_copies(proxy)
    assert held_by(second, keys) == set(keys)


def test_more_keys_than_one_listing_holds_are_refilled(lab):
    servers = lab.servers(2, "-m", "256")
    keys = [f"{number:0240}" for number in range(100000)]
    proxy = filled(lab, servers, keys, binary=PLAIN_BINARY, proxy={"migration_rate": 1000000})
    restart(servers[1], proxy)
    await_copies(proxy)
    assert proxy.stats()["refill_keys_copied"] == len(keys)


@pytest.mark.mostly_waits
def test_a_ring_change_in_the_middle_of_a_refill_loses_no_copy(lab):
    servers = lab.servers(4)
    proxy = filled(lab, servers[:3], timeout="2s", proxy={"migration_rate": 1000})
    restart(servers[0], proxy)
    wait_for(lambda: proxy.stats()["refill_keys_copied"])
    proxy.reload(servers)
    settle(proxy)
    await_copies(proxy)
    assert_only_on_owners(proxy, servers, SOME)


@pytest.mark.mostly_waits
def test_copies_that_a_change_has_deleted_are_restored_after_its_rollback(lab):
    servers = [lab.release("1.5.22") for _ in range(4)]
    proxy = filled(lab, servers[:2], proxy={"migration_rate": 1})
    proxy.reload(servers[2:])
    proxy.client().exchange(b"".join(storage("append", key, "w") for key in SOME))
    assert len(held_by(servers[0], SOME) & held_by(servers[1], SOME)) < len(SOME) / 2
    proxy.proxy["migration_rate"] = 3000
    proxy.reload(servers[:2])
    settle(proxy)
    wait_for(lambda: held_by(servers[0], SOME) == held_by(servers[1], SOME) == set(SOME))


def test_a_refill_goes_on_although_its_target_evicts_the_fill_mark(lab):
    source, target = lab.servers(2)
    proxy = filled(lab, [source, target], proxy={"migration_rate": 500})
    mark, = [key for key in wait_for(direct(target).dump) if key.startswith("mcring:own:filled:")]
    restart(target, proxy)
    backend = direct(target)
    wait_for(lambda: proxy.stats()["refill_keys_copied"])
    assert backend.call(f"delete {mark}") == b"DELETED"
    await_copies(proxy)
    assert held_by(target, SOME) == set(SOME)
    assert proxy.log().count("may lack copies") == 1


def test_a_refill_takes_an_item_from_the_replica_whose_dump_shows_its_lifetime(lab):
    target = lab.release("1.5.22")
    proxy = filled(lab, [target, lab.release("1.5.22", "-X"), lab.release("1.5.22")], replicas=3)
    restart(getattr(target, "server", target), proxy)
    owned = {key for key, servers in proxy.lists(SOME).items() if servers[0] == target.address}
    wait_for(lambda: held_by(target, owned) == owned)


@pytest.mark.mostly_waits
def test_each_pool_is_refilled(lab):
    servers = lab.servers(3)
    keys = SOME + [f"other:{key}" for key in SOME]
    proxy = filled(lab, servers[:2], keys, timeout="2s",
                   more=pool_text(servers[1:], name="other", prefix="other:", replicas=2,
                                  timeout="2s"))
    restart(servers[1], proxy)
    await_copies(proxy)
    assert held_by(servers[1], keys) == set(keys)


def test_servers_that_cannot_list_their_keys_are_named_and_left_to_reads(lab):
    servers = lab.servers(2, "-X")
    proxy = filled(lab, servers, refill_window="3s")
    restart(servers[1], proxy)
    proxy.wait_for_log(f"the keys of {servers[0].address} cannot be listed")
    assert not proxy.stats()["replicas_complete"]
    read_all(proxy, SOME[:100])
    await_copies(proxy)
    assert held_by(servers[1], SOME) == set(SOME[:100] * HAS_LIFETIMES)


def test_with_refill_off_nothing_is_stored_or_claimed(lab):
    servers = lab.servers(2)
    proxy = lab.proxy(servers, replicas=2, refill="off", admin=True)
    proxy.client().set("k", "v")
    assert not proxy.stats()["replicas_complete"] and set(copies_of(proxy).values()) == {None}
    wait_for(lambda: [direct(server).stats()["curr_items"] for server in servers] == [1, 1])
