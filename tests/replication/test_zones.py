"""Replicas and reads in a pool whose servers have zones."""

import json
import re

import pytest

from fleets import Witness, await_repair, fleet, read_all, status
from harness import HAS_LIFETIMES, HAS_META, direct, needs_lifetimes, storage
from pools import KEYS, await_copies, held_by, in_zones, settle, token_of
from processes import wait_for

SOME = KEYS[:1000]


def zones_of(servers, zones):
    """For each key, the zones that hold it."""
    held = [held_by(server, SOME) for server in servers]
    return {key: "".join(zone for zone, keys in zip(zones, held) if key in keys) for key in SOME}


def lookups(server):
    with direct(server) as backend:
        return backend.stats()["cmd_get"]


@pytest.mark.parametrize("zones, replicas, expected", [
    ("aabbcc", 2, {"ab", "ac", "bc"}), ("aabbcc", 3, {"abc"}), ("aaab", 2, {"ab"}),
    ("aabb", 3, {"aab", "abb"}), ("aaa", 2, {"aa"})])
def test_replicas_are_in_as_many_zones_as_there_are(lab, zones, replicas, expected):
    servers = lab.servers(len(zones))
    proxy = lab.proxy(in_zones(servers, zones), replicas=replicas)
    proxy.client().set_many(SOME, "v")
    assert set(zones_of(servers, zones).values()) == expected


@pytest.mark.parametrize("replicas", [1, 2])
def test_a_stand_in_is_from_the_same_zone_while_that_has_one(lab, replicas):
    servers = lab.servers(6)
    proxy = lab.proxy(in_zones(servers, "aabbcc"), replicas=replicas)
    proxy.client().set_many(SOME, "v")
    before = zones_of(servers, "aabbcc")
    lists = proxy.lists(SOME)
    servers[0].kill()
    proxy.client().set_many(SOME, "w")
    assert zones_of(servers[1:], "abbcc") == before
    assert all(places[replicas] == servers[1].address for places in lists.values()
               if places[0] == servers[0].address)
    servers[1].kill()
    proxy.client().set_many(SOME, "x")
    assert {len(zones) for zones in zones_of(servers[2:], "bbcc").values()} == {replicas}


@pytest.mark.parametrize("zones", ["aabb", "abc"])
def test_plain_reads_stay_in_the_zone(lab, zones):
    servers = lab.servers(len(zones))
    proxy = lab.proxy(in_zones(servers, zones), replicas=len(set(zones)), proxy={"zone": "b"},
                      admin=True)
    await_copies(proxy)
    client = proxy.client()
    client.set_many(SOME, "v" * 500)
    before, received = [lookups(server) for server in servers], proxy.metrics()
    for _ in range(10):
        assert len(read_all(proxy, SOME)) == len(SOME)
        if HAS_META:
            client.exchange("".join(f"mg {key} v f k\r\n" for key in SOME).encode())
    reads = [lookups(server) - count for server, count in zip(servers, before)]
    assert 0 < sum(count for count, zone in zip(reads, zones) if zone != "b") < 0.02 * sum(reads)
    received = {name: value - received[name] for name, value in proxy.metrics().items()}
    assert received['zone_received_bytes_total{zone="b",local="true"}'] > 500 * 10 * len(SOME)
    assert 0 < received['zone_received_bytes_total{zone="a",local="false"}'] < 500 * 200
    assert proxy.metrics()['zone_sent_bytes_total{zone="a",local="false"}'] > 500 * len(SOME)
    report = json.loads(proxy.http("/status")[1])
    assert report["zone"] == "b" and {zone["zone"] for zone in report["zones"]} == set(zones)
    assert "".join(server["zone"] for server in report["pools"][0]["servers"]) == zones


def test_a_read_leaves_the_zone_on_a_miss_or_a_failure_or_for_a_token(lab):
    far, near = servers = lab.servers(2)
    proxy = lab.proxy(in_zones(servers, "ab"), replicas=2, proxy={"zone": "B"})
    client, key = proxy.client(), proxy.key_on(far)
    client.set(key, "v")
    direct(near).set(key, "near")
    assert client.get(key) == b"near"
    assert client.exchange(f"gets {key}\r\n".encode()).split()[5] == b"v"
    assert client.call(storage("cas", key, "w", tail=b" " + token_of(client, key))) == b"STORED"
    assert direct(near).call(f"delete {key}") == b"DELETED"
    wait_for(lambda: client.get(key) == b"w" and (held_by(near, [key]) or not HAS_LIFETIMES))
    near.kill()
    assert client.get(key) == b"w"


@pytest.mark.mostly_waits
@needs_lifetimes
def test_losing_a_zone_loses_no_hit_and_refuses_no_write(lab):
    relays = lab.relays(6)
    lines = in_zones(relays, "aabbcc")
    proxies = [fleet(lab, lines, 1, replicas=2, proxy={"zone": zone})[0] for zone in "abc"]
    await_copies(*proxies)
    with Witness(proxies, SOME[:300]) as witness:
        for lost, fault in ((relays[:2], "cut"), (relays[4:], "stall")):
            for relay in lost:
                getattr(relay, fault)()
            witness.advance(2000)
            for relay in lost:
                relay.restore()
            await_repair(proxies)
            await_copies(*proxies)
    assert (witness.misses, witness.errors) == (0, []) and max(witness.lags, default=0) <= 1


def test_adding_zones_to_a_warm_pool_is_a_migration(lab):
    servers = lab.servers(4)
    proxy = lab.proxy(servers, replicas=2)
    proxy.client().set_many(SOME, "v")
    assert set(zones_of(servers, "aabb").values()) == {"aa", "ab", "bb"}
    assert "changed from (none) to a" in proxy.reload(in_zones(servers, "aabb"))
    assert len(read_all(proxy, SOME[::5])) == len(SOME[::5])
    settle(proxy)
    assert set(zones_of(servers, "aabb").values()) == {"ab"}


@pytest.mark.mostly_waits
def test_a_fleet_adds_zones_together(lab):
    servers = lab.servers(4)
    proxies = fleet(lab, servers, replicas=2)
    before = status(proxies[0])["ring"]["id"]
    with Witness(proxies, SOME) as witness:
        for proxy, zone in zip(proxies, "aba"):
            proxy.proxy["zone"] = zone
            proxy.reload(in_zones(servers, "aabb"))
            witness.advance(500)
        wait_for(lambda: all(status(proxy)["step"] == "steady"
                             and status(proxy)["ring"]["id"] != before for proxy in proxies),
                 "the new ring", 60)
    witness.assert_flawless()
    assert set(zones_of(servers, "aabb").values()) == {"ab"}


def test_the_environment_overrules_the_zone_of_a_file_also_after_a_reload(lab):
    proxy = lab.proxy(in_zones(lab.servers(2), "ab"), replicas=2, admin=True, proxy={"zone": "a"},
                      environment={"MCRING_ZONE": "b"})
    proxy.reload()
    assert re.search(r'zone="b",local="true"', proxy.http("/metrics")[1])
