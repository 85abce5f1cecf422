"""Two things go wrong at once. That must empty no healthy server, stick, or revive a key."""

import time

import pytest

from fleets import (KEYS, await_outage, await_repair, await_ring, delete_all, fleet, member,
                    owned_by, read_all, record_on, status)
from harness import direct, storage
from pools import held_by
from processes import wait_for

pytestmark = pytest.mark.mostly_waits

KEPT = [f"kept{number}" for number in range(2000)]


def restart(relay):
    relay.server.kill()
    relay.server.start()


def flushes(servers):
    def count(server):
        with direct(getattr(server, "server", server)) as backend:
            return backend.stats()["cmd_flush"]

    return sum(map(count, servers))


def all_with(keys, value):
    return dict.fromkeys(keys, value)


# Harm


@pytest.mark.parametrize("fate", ["restarts", "dies"])
def test_a_server_loses_only_the_keys_that_a_lost_stand_in_stood_in_for(lab, fate):
    absent, stand_in, *_ = servers = lab.relays(8)
    proxy, other = fleet(lab, servers, 2)
    proxy.client().set_many(KEYS + KEPT, "old")
    absent.cut()
    await_outage(proxy, absent)
    proxy.client().set_many(KEYS, "new")
    restart(stand_in) if fate == "restarts" else stand_in.cut()
    absent.restore()
    other.wait_for_log(f"server {absent.address} are in quarantine")
    lists = proxy.lists(owned_by(proxy, absent, KEPT))
    safe = all_with((key for key in lists if lists[key][1] != stand_in.address), b"old")
    for _ in ("in quarantine", "afterwards"):
        other.wait_until(absent, "up")
        assert read_all(other, list(lists)) == safe and b"old" not in read_all(other).values()
        wait_for(lambda: absent.address not in [debt["address"] for debt in status(other)["owed"]])
    assert flushes(servers) == 0 and len(safe) > 0.7 * len(lists)


def test_a_proxy_that_reaches_half_the_servers_has_none_flushed_when_another_restarts(lab):
    servers = lab.relays(8)
    sick, healthy = proxies = fleet(lab, servers, 2)
    healthy.client().set_many(KEPT, "kept")
    for relay in servers[:3] + servers[4:5]:
        relay.cut_off(sick)
    client = sick.client()

    def has_opened(count):
        for key in KEYS[:20]:
            client.set(key, "x")
        return sick.stats()["fleet_outages_opened"] >= count

    wait_for(lambda: has_opened(8))
    restart(servers[7])
    opened = sick.stats()["fleet_outages_opened"]
    wait_for(lambda: has_opened(opened + 12))
    for relay in servers:
        relay.let_in(sick)
    await_repair(proxies)
    reached = {servers[index].address for index in (3, 5, 6, 7)}
    safe = [key for key, places in healthy.lists(KEPT).items()
            if next(place for place in places if place in reached) != servers[7].address]
    assert read_all(healthy, safe) == all_with(safe, b"kept") and flushes(servers) == 0


@pytest.mark.parametrize("nodes", [1, 4])
def test_nodes_that_reboot_in_isolation_cost_the_other_servers_nothing(lab, nodes):
    servers = lab.relays(8)
    (healthy,) = fleet(lab, servers, 1)
    healthy.client().set_many(KEYS + KEPT, "old")
    for relay in servers[:nodes]:
        relay.cut_off(healthy)
        restart(relay)
    healthy.freeze()
    for relay in servers[nodes:]:
        relay.cut()
    (isolated,) = fleet(lab, servers, 1)
    isolated.wait_for_log("is founded")
    isolated.client().set_many(KEYS, "new")
    isolated.freeze()
    for relay in servers:
        relay.restore()
        relay.let_in(healthy)
    healthy.thaw()
    isolated.thaw()
    isolated.wait_for_log("has found another record")
    await_repair([healthy, isolated])
    safe = [key for relay in servers[nodes:] for key in owned_by(healthy, relay, KEPT)]
    assert read_all(isolated, safe) == all_with(safe, b"old") and flushes(servers[nodes:]) == 0
    wait_for(lambda: b"old" not in read_all(healthy).values())


def test_the_record_stays_small_while_a_third_of_the_servers_are_away(lab):
    servers = lab.relays(24)
    (proxy,) = fleet(lab, servers, 1)
    client = proxy.client()
    client.set_many(KEYS + KEPT, "old")
    healthy = max(len(record_on(relay)) for relay in servers)
    for relay in servers[:8]:
        relay.cut()
    client.set_many(KEYS, "new")
    assert max(len(record_on(relay)) for relay in servers) < 3 * healthy
    for relay in servers[:8]:
        relay.restore()
    await_repair([proxy])
    assert b"old" not in read_all(proxy).values() and flushes(servers) == 0
    assert len(read_all(proxy, KEPT)) > 0.8 * len(KEPT)


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}])
def test_distant_servers_stay_in_service_fail_over_and_return(lab, options):
    """A round trip takes 220 ms. The timeout leaves a busy machine a little room."""
    servers = lab.relays(3)
    for relay in servers:
        relay.delay = 0.11
    proxy = lab.proxy(servers, admin=True, timeout="600ms", refresh_interval="1s", **options)
    client, keys = proxy.client(), KEYS[:30]
    wait_for(lambda: client.set(keys[0], "old") == b"STORED" and proxy.stats()["servers_up"] == 3)
    client.set_many(keys + KEPT[:30], "old")
    ejections, end = proxy.stats()["ejections"], time.monotonic() + 4
    while time.monotonic() < end:
        assert client.get_many(keys) == all_with(keys, b"old")
    assert proxy.stats()["ejections"] == ejections
    servers[0].cut()
    for key in owned_by(proxy, servers[0], keys)[:3]:
        wait_for(lambda: client.set(key, "new") == b"STORED")
    servers[0].restore()
    wait_for(lambda: client.set(key, "new") and proxy.state(servers[0]) == "up", seconds=60)
    assert b"old" not in client.get_many(owned_by(proxy, servers[0], keys)[:3]).values()
    assert client.get_many(KEPT[:30]) == all_with(KEPT[:30], b"old")


def test_journals_outlast_stand_ins_that_evict_all_their_small_items(lab):
    absent, stand_in = servers = [*lab.relays(1), *lab.relays(1, "-m", "8")]
    (proxy,) = fleet(lab, servers, 1)
    client = proxy.client()
    kept, changed = owned_by(proxy, absent, KEPT), owned_by(proxy, absent)[:3]
    client.set_many(kept + changed, "old")
    absent.cut()
    await_outage(proxy, absent)
    client.set_many(changed, "new")
    with direct(stand_in.server) as backend:
        for size in (20, 50, 80):
            backend.set_many([f"first{size}"], "x" * size)
        for second in range(16):
            due = time.monotonic() + 1  # The rate of evictions is the input here.
            client.set(changed[0], "new")
            for size in (20, 50, 80):
                backend.set_many((f"f{second}.{size}.{n}" for n in range(2500)), "x" * size)
            time.sleep(max(0, due - time.monotonic()))
        assert not backend.get_many([f"first{size}" for size in (20, 50, 80)])
    absent.restore()
    await_repair([proxy])
    assert read_all(proxy, kept + changed) == all_with(kept, b"old")


def test_a_journal_that_extstore_has_moved_to_disk_goes_on_in_a_new_segment(lab):
    options = f"ext_page_size=8,ext_path={lab.directory}/ext:64m,ext_item_size=2,ext_item_age=1"
    absent, stand_in = servers = [*lab.relays(1), *lab.relays(1, "-o", options)]
    (proxy,) = fleet(lab, servers, 1)
    client = proxy.client()
    kept, changed = owned_by(proxy, absent, KEPT), owned_by(proxy, absent)
    client.set_many(kept + changed, "old")
    absent.cut()
    await_outage(proxy, absent)
    refusals = []
    stand_in.reply_tap = lambda data: data.startswith(b"NOT_STORED") and refusals.append(data)
    written = []

    def write_after_a_pause():
        time.sleep(2.5)  # The age of the journal is the input here.
        written.append(changed[len(written)])
        assert client.set(written[-1], "new") == b"STORED"
        return refusals

    wait_for(write_after_a_pause, "a refused append")
    absent.restore()
    await_repair([proxy])
    assert read_all(proxy, kept + written) == all_with(kept, b"old")


def test_an_outage_at_the_end_of_a_migration_costs_nothing(lab):
    absent, *_ = servers = lab.relays(4)
    (proxy,) = fleet(lab, servers, 1)
    proxy.client().set_many(KEYS, "value")
    proxy.reload(servers[:3])
    proxy.wait_for_log("migration started")
    wait_for(lambda: proxy.stats()["migration_keys_moved_in_background"]
             and not proxy.stats()["migration_servers_remaining"], "the last dump", 60)
    absent.cut()
    wait_for(lambda: read_all(proxy) is not None and status(proxy)["owed"])
    await_ring([proxy], servers[:3])
    absent.restore()
    await_repair([proxy])
    assert read_all(proxy) == all_with(KEYS, b"value") and flushes(servers) == 0


def test_items_that_a_migration_leaves_behind_are_deleted_for_longer_than_they_are_read(lab):
    *formers, added = servers = lab.servers(3, "-X")
    (proxy,) = fleet(lab, formers, 1, timeout="2s", refresh_interval="1s",
                     proxy={"migration_window": "1s"})
    client, keys = proxy.client(), [f"cold{number}" for number in range(20000)]
    client.set_many(keys, "old")
    proxy.reload(servers)
    unused = iter(owned_by(proxy, added, keys))
    proxy.wait_for_log("are marked as outdated")

    def first_miss():
        key = next(unused)
        return client.get(key) is None and key

    key = wait_for(first_miss)
    assert [direct(server).get(key) for server in formers].count(b"old") == 1
    client.call(f"delete {key}")
    assert [direct(server).get(key) for server in formers] == [None, None]


# Stuck


def test_servers_that_are_replaced_faster_than_migrations_end_get_each_list_into_force(lab):
    steady, current = lab.relays(2)
    (proxy,) = fleet(lab, [steady, current], 1, timeout="250ms")
    for _ in range(9):
        current.cut()
        (current,) = lab.relays(1)
        proxy.reload([steady, current])
        wait_for(lambda: current.address in (status(proxy)["announced"] or {}).get("servers", []),
                 "the list to be announced", 60)
    await_ring([proxy], [steady, current])
    await_repair([proxy])


def test_servers_that_refuse_flush_all_serve_again_after_overlapping_restarts(lab):
    servers = lab.relays(3, "-F")
    (proxy,) = fleet(lab, servers, 1)
    for relay in servers[:2]:
        relay.cut()
        await_outage(proxy, relay)
    for relay in servers[:2]:
        restart(relay)
        relay.restore()
    await_repair([proxy])
    proxy.client().set_many(KEYS, "value")
    assert read_all(proxy) == all_with(KEYS, b"value")


def test_writes_go_past_a_stand_in_that_is_silent_and_that_nothing_reads_from(lab):
    owner, silent, _ = relays = lab.relays(3)
    [proxy] = fleet(lab, relays, 1, timeout="1s")
    keys = owned_by(proxy, owner)
    silent.stall()
    owner.cut()
    with proxy.client() as client:
        client.send(b"".join(storage("set", key, "new") for key in keys))
        assert [client.line() for _ in keys] == [b"STORED"] * len(keys)


def test_short_lived_proxies_take_a_server_back_whose_stand_in_is_dead(lab):
    absent, dead, _ = servers = lab.relays(3)
    (proxy,) = fleet(lab, servers, 1)
    proxy.client().set_many(KEYS, "old")
    absent.cut()
    await_outage(proxy, absent)
    proxy.client().set_many(KEYS, "new")
    dead.cut()
    proxy.crash()
    absent.restore()

    def is_back_within_a_life():
        newcomer, end = member(lab, servers), time.monotonic() + 5
        while time.monotonic() < end:
            assert b"old" not in read_all(newcomer).values()
            if [debt["address"] for debt in status(newcomer)["owed"]] == [dead.address]:
                return True
            time.sleep(0.1)
        newcomer.crash()

    wait_for(is_back_within_a_life)


# Old values


def test_a_copy_that_a_hand_back_leaves_on_a_stand_in_does_not_return_in_a_scale_in(lab):
    absent, *_ = servers = lab.relays(5)
    proxy = lab.proxy(servers[:4], replicas=2, proxy={"hand_back": "on"})
    client = proxy.client()
    absent.cut()
    client.set_many(KEYS, "old")
    proxy.reload(servers)
    absent.restore()
    proxy.wait_until(absent, "up")
    wait_for(lambda: not proxy.stats()["migration_active"], seconds=60)
    delete_all(client, KEYS)
    proxy.reload(servers[2:4])
    assert not read_all(proxy)
    wait_for(lambda: not proxy.stats()["migration_active"], seconds=60)
    assert not read_all(proxy)


def test_the_items_beside_a_dormant_record_are_old(lab):
    servers = lab.servers(6)
    (first,) = fleet(lab, servers[:3], 1)
    first.client().set_many(KEYS, "old")
    first.crash()
    (proxy,) = fleet(lab, servers[3:], 1)
    delete_all(proxy.client(), KEYS)
    proxy.reload(servers[:3])
    wait_for(lambda: (not read_all(proxy, KEYS[:200]) or pytest.fail("a stale read"))
             and "migration finished" in proxy.log(), seconds=90)
    await_ring([proxy], servers[:3])
    assert not read_all(proxy)


def test_the_stand_in_of_a_former_ring_is_not_trusted_in_a_later_outage(lab):
    absent, *_, spare = servers = lab.relays(4)
    (proxy,) = fleet(lab, servers[:3], 1, proxy={"max_hints": 30})
    theirs = owned_by(proxy, absent)
    absent.cut()
    await_outage(proxy, absent)
    proxy.client().set_many(theirs, "old")
    proxy.reload(servers[1:])
    await_ring([proxy], servers[1:], "switched")
    absent.restore()
    proxy.wait_until(absent, "up")
    delete_all(proxy.client(), theirs)
    absent.cut()
    assert not read_all(proxy, theirs)
    await_ring([proxy], servers[1:])
    assert not read_all(proxy, theirs)


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}])
@pytest.mark.parametrize("event", ["failure", "resize"])
def test_what_another_placement_has_left_is_never_served(lab, options, event):
    servers = lab.relays(4)
    lab.proxy(servers, placement="rendezvous").client().set_many(KEYS, "old")
    proxy = lab.proxy(servers, admin=True, timeout="2s", **options)
    delete_all(proxy.client(), KEYS)
    assert held_by(servers[1], KEYS)
    if event == "failure":
        servers[0].cut()
        key = proxy.keys_on(servers[0], prefix="x")[0]
        wait_for(lambda: proxy.client().set(key, "x") == b"STORED")
    else:
        proxy.reload(servers[1:])
        wait_for(lambda: (not read_all(proxy, KEYS[:200]) or pytest.fail("a stale read"))
                 and "migration finished" in proxy.log(), seconds=60)
    assert not read_all(proxy)


@pytest.mark.parametrize("options", [[], ["-X"]])
def test_no_item_survives_an_inexact_flush(lab, options):
    """The relay puts some items back after the first flush, as if those had been in use."""
    absent = lab.relay(lab.imitation("1.6.45", *options))
    proxy = lab.proxy([absent, *lab.relays(1)], proxy={"max_hints": 5})
    client = proxy.client()
    client.set_many(KEYS, "old")
    survivors = owned_by(proxy, absent)[:20]
    absent.cut()
    client.set_many(KEYS, "new")
    flushed = []

    def put_back(data):
        if data.startswith(b"OK") and not flushed:
            flushed.append(data)
            with direct(absent.server) as backend:
                backend.set_many(survivors, "old")

    absent.reply_tap = put_back
    absent.restore()
    proxy.wait_until(absent, "up")
    assert flushed and b"old" not in read_all(proxy).values()
