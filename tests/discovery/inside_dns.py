"""Host names and `discover`, against dnsmasq. test_dns.py gives it a network of its own."""

import json

import pytest

from discovering import wait_for_failures
from faults import Relay
from fleets import Witness, await_ring, fleet, member, status
from harness import direct, mcring
from manual import check_configurations
from pools import held_by
from processes import wait_for
from traffic import Traffic

KEYS = [f"key{number}" for number in range(300)]


def discovering(lab, refresh_interval="50ms", **settings):
    # Every address in this network is a loopback one, and all of them are this one server.
    lab.server(address="0.0.0.0:11211")
    return lab.proxy([], admin=True, discover="cache.test", refresh_interval=refresh_interval,
                     proxy={"listen": "127.0.0.1:11212", "migration": "off"}, **settings)


@pytest.mark.parametrize("count", [3, 100])
def test_discovery_follows_the_name_and_keeps_the_last_good_set(lab, dns, count):
    dns.answer(*range(1, count + 1))
    # Each refresh asks every server for its statistics, which must leave time for the traffic.
    proxy = discovering(lab, f"{50 + 5 * count}ms", placement="jump")
    assert proxy.stats()["servers"] == count
    with Traffic(proxy, allow_misses=True):
        dns.answer(*range(1, count + 2))
        wait_for(lambda: proxy.stats()["servers"] == count + 1)
    places = proxy.lists(KEYS)

    dns.answer()
    wait_for_failures(proxy)
    assert "nothing changed" in proxy.reload()
    dns.answer(*range(count + 1, 0, -1))
    proxy.wait_for_log("resolves again")
    assert proxy.lists(KEYS) == places
    dns.kill()
    wait_for_failures(proxy)
    assert (proxy.stats()["servers"], proxy.stats()["ring_version"]) == (count + 1, 2)
    assert proxy.log().count("keeping its") == 2


def test_discovery_does_not_pick_up_an_edit_that_was_not_reloaded(lab, dns):
    dns.answer(1)
    proxy = discovering(lab)
    proxy.path.write_text("broken")
    dns.answer(1, 2)
    wait_for(lambda: proxy.stats()["servers"] == 2)


def test_a_fleet_scales_when_all_its_proxies_have_seen_the_answer(lab, dns):
    servers = [lab.server(address=f"127.0.1.{host}:11211") for host in range(1, 5)]
    options = {"discover": "cache.test", "refresh_interval": "50ms", "discover_grace": "0s"}
    early = member(lab, [], **options)
    assert early.client().get("a") is None
    dns.answer(1, 2, 3)
    late = fleet(lab, [], 1, **{**options, "refresh_interval": "1d"})[0]
    await_ring([early, late], servers[:3])
    with Witness([early, late]) as witness:
        dns.answer(2, 3, 4)
        wait_for(lambda: (status(early)["pending"] or {}).get("held_up_by"))
        late.reload(**options)
        await_ring([early, late], servers[1:])
        servers[0].kill()
        dns.answer()
        witness.advance()
    witness.assert_flawless()


def test_each_name_gives_its_zone_to_the_servers_that_it_finds(lab, dns):
    servers = [lab.server(address=f"127.0.1.{host}:11211") for host in range(1, 6)]
    dns.answer(east=[1, 2], west=[3])
    proxy, = fleet(lab, [], 1, discover="east.test zone=east, west.test:11211 zone=west",
                   replicas=2, refresh_interval="50ms")
    proxy.client().set_many(KEYS, "v")
    assert held_by(servers[2], KEYS) == set(KEYS)
    dns.answer(east=[1, 2], west=[3, 4, 5])
    await_ring([proxy], servers)
    for zone in (servers[:2], servers[2:]):
        assert sorted(key for server in zone for key in held_by(server, KEYS)) == sorted(KEYS)


def test_starting_before_the_name_exists(lab, dns):
    proxy = discovering(lab)
    client = proxy.client()
    assert client.get("a") is None and client.set("a", "v").startswith(b"SERVER_ERROR")
    assert client.call("flush_all").startswith(b"SERVER_ERROR")
    assert [proxy.http(path)[0] for path in ("/readyz", "/status", "/metrics")] == [503, 200, 200]
    assert "warning: discover" in mcring("check", "-c", proxy.path).err
    assert mcring("locate", "-c", proxy.path, "a").returncode == 1
    dns.answer(1, 2)
    wait_for(lambda: client.set("a", "v") == b"STORED")
    assert proxy.http("/readyz")[0] == 200


def test_a_name_that_moves_keeps_its_keys(lab, dns):
    old, new = (lab.server(address=f"127.0.1.{host}:11211") for host in (1, 2))
    dns.answer(1)
    proxy = lab.proxy(["cache.test", lab.server()], refresh_interval="50ms",
                      proxy={"listen": "127.0.0.1:11212", "threads": 2})
    client = proxy.client()
    client.set_many(KEYS, "v")
    with Traffic(proxy, allow_misses=True):
        dns.answer(2)
        proxy.wait_for_log("has moved from 127.0.1.1:11211 to 127.0.1.2:11211")
    client.set_many(KEYS, "v")
    with direct(old) as before, direct(new) as after:
        assert before.get_many(KEYS) == after.get_many(KEYS) != {}
    dns.kill()
    wait_for_failures(proxy)
    assert len(client.get_many(KEYS)) == len(KEYS)
    assert (proxy.stats()["ejections"], proxy.stats()["ring_version"]) == (0, 1)


def test_a_failure_resolves_the_name_again_without_waiting(lab, dns):
    old, _ = (lab.server(address=f"127.0.1.{host}:11211") for host in (1, 2))
    dns.answer(1)
    proxy = lab.proxy(["cache.test"], refresh_interval="1d", proxy={"listen": "127.0.0.1:11212"})
    client = proxy.client()
    assert client.set("a", "v") == b"STORED"
    dns.answer(2)
    old.kill()
    wait_for(lambda: client.set("a", "v") == b"STORED")


def test_a_silent_dns_server_holds_nothing_up(lab, dns):
    dns.freeze()
    proxy = lab.proxy(["cache.test", lab.server()], timeout="300ms", admin=True,
                      proxy={"listen": "127.0.0.1:11212"})
    proxy.client().set_many(KEYS, "v")
    assert proxy.http("/healthz")[0] == 200 and "has not resolved yet" in proxy.log()
    dns.thaw()
    wait_for(lambda: proxy.stats()["resolve_failures"])


def test_listening_beyond_loopback_without_a_login_is_logged(lab):
    proxy = lab.proxy(lab.servers(1), proxy={"listen": "127.0.0.1:11212, 0.0.0.0:11213"})
    assert "nothing changed" in proxy.hang_up()
    assert proxy.log().count("warning: 0.0.0.0:11213 is beyond loopback") == 1


def test_the_manual_s_configurations_with_discovery_are_valid(lab, dns):
    results = check_configurations(lab, with_discovery=True)
    assert len(results) >= 4
    assert [result.err for result in results if result.returncode != 0] == []


def test_another_address_of_the_same_cache_is_no_reason_to_flush_it(lab, dns):
    cache = lab.server()
    routes = {host: Relay(cache, f"127.0.1.{host}:11211") for host in (1, 2)}
    dns.answer(*routes)
    proxy = lab.proxy(["cache.test"], admin=True)
    client = proxy.client()
    client.set_many(KEYS, "v")
    with direct(cache) as backend:
        wait_for(lambda: any(":moving:" in key for key in backend.dump()))
        used = json.loads(proxy.http("/status")[1])["pools"][0]["servers"][0]["endpoint"]
        next(route for route in routes.values() if route.address == used).cut()
        wait_for(lambda: len(client.get_many(KEYS)) == len(KEYS))
        assert backend.stats()["cmd_flush"] == 0
