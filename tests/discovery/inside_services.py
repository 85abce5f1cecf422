"""SRV records, whole answers and the grace period. test_dns.py gives it a network of its own."""

import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from discovering import ShortDns, discovery, members, wait_for_failures
from fleets import KEYS, Witness, await_repair, await_ring, fleet, member, read_all, status
from harness import BINARY, Client, direct, mcring
from pools import held_by
from processes import Process, wait_for

SERVICE = "_memcache._tcp.cache.test"
QUICK = {"discover_srv": SERVICE, "refresh_interval": "50ms"}


def pods(*numbers):
    return [SimpleNamespace(address=f"pod-{number}.cache.test:11211") for number in numbers]


def start_servers(lab, *hosts):
    return [lab.server(address=f"127.0.1.{host}:11211") for host in hosts]


def alone(lab, **settings):
    return lab.proxy([], admin=True, **settings)


def test_a_hundred_targets_cost_one_question_and_are_placed_by_name(lab, dns):
    # Every address in this network is a loopback one, and all of them are this one server.
    lab.server(address="0.0.0.0:11311")
    dns.serve({pod: pod + 1 for pod in range(100)}, port=11311)
    Path("/etc/resolv.conf").write_text(
        "nameserver 127.0.0.1\nsearch other.test test\noptions ndots:5\n")
    proxy = alone(lab, discover_srv="_memcache._tcp.cache", refresh_interval="200ms")
    names = [f"pod-{pod}.cache.test:11311" for pod in range(100)]
    assert list(members(proxy)) == names
    assert {(server["source"], server["source_name"]) for server in members(proxy).values()} == {
        ("discover_srv", "_memcache._tcp.cache")}
    assert members(proxy)[names[41]]["endpoint"] == "127.0.1.42:11311"
    proxy.client().set_many(KEYS, "v")
    wait_for(lambda: dns.questions("SRV") > 10)
    assert dns.questions("A") == 0

    listed = lab.file("[pool main]\nserver = " + ", ".join(names))
    keys = "\n".join(KEYS).encode()
    assert (mcring("locate", "-c", listed, stdin=keys).out
            == mcring("locate", "-c", proxy.path, stdin=keys).out != "")


def test_a_bad_answer_keeps_every_server_and_the_status_says_why(lab, dns):
    start_servers(lab, 1, 2)
    dns.serve({0: 1, 1: 2})
    proxy = alone(lab, discover_grace="0s", **QUICK)
    proxy.client().set_many(KEYS, "v")
    assert discovery(proxy)["last_failure"] is None
    began = int(time.time())
    for spoil, cause in [(lambda: dns.serve({}), "not found"), (dns.freeze, "Timeout"),
                         (dns.kill, "Could not contact")]:
        spoil()
        wait_for(lambda: cause in (discovery(proxy)["last_failure"] or ""), cause)
        assert discovery(proxy)["failing"] and discovery(proxy)["last_failure_time"] >= began
        assert len(read_all(proxy)) == len(KEYS)
    dns.serve({0: 1, 1: 2})
    proxy.wait_for_log("resolves again")
    assert proxy.stats()["ring_version"] == 1 and discovery(proxy)["last_failure"]


@pytest.mark.parametrize("setting", ["discover", "discover_srv"])
def test_a_server_that_gives_three_records_over_udp_gives_all(lab, setting):
    dns = lab.own(ShortDns([1, 2, 3, 4, 5]))
    start_servers(lab, *dns.hosts)
    proxy = alone(lab, discover_grace="0s", refresh_interval="50ms", **{setting: "cache.test"})
    with Witness([proxy]) as witness:
        witness.advance()
        dns.is_cut = setting == "discover_srv"
        wait_for(lambda: discovery(proxy)["failing"] == dns.is_cut)
        dns.is_cut = False
        dns.close_tcp()
        wait_for_failures(proxy)
    witness.assert_flawless()
    assert (len(members(proxy)), proxy.stats()["ring_version"]) == (5, 1)


def test_a_search_domain_that_fails_is_passed_over(lab):
    lab.own(ShortDns([1, 2, 3, 4, 5]))
    Path("/etc/resolv.conf").write_text("nameserver 127.0.0.1\nsearch broken test\n")
    result = mcring("check", "-c", lab.file("[pool main]\ndiscover_srv = cache\n"))
    assert "5 servers" in result.out
    result = mcring("check", "-c", lab.file("[pool main]\ndiscover = cache\n"))
    assert "5 servers" in result.out


@pytest.mark.parametrize("setting", ["discover", "discover_srv"])
def test_without_tcp_the_short_answers_add_up(lab, setting):
    lab.own(ShortDns([1, 2, 3, 4, 5], has_tcp=False))
    start_servers(lab, 1, 2, 3, 4, 5)
    proxy = alone(lab, refresh_interval="50ms", **{setting: "cache.test"})
    assert len(members(proxy)) >= 3
    wait_for(lambda: len(members(proxy)) == 5)


def test_a_server_keeps_its_place_for_the_grace_period_and_is_then_drained(lab, dns):
    servers = start_servers(lab, 1, 2, 3)
    dns.serve({0: 1, 1: 2, 2: 3})
    proxy = alone(lab, discover_grace="1h", **QUICK)
    name = pods(2)[0].address
    with Witness([proxy]) as witness:
        for _ in range(2):
            dns.serve({0: 1, 1: 2})
            wait_for(lambda: members(proxy)[name]["missing_since"])
            proxy.reload()
            witness.advance()
            assert members(proxy)[name]["state"] == "up" and proxy.stats()["ring_version"] == 1
            dns.serve({0: 1, 1: 2, 2: 3})
            wait_for(lambda: not members(proxy)[name]["missing_since"])
        proxy.reload(discover_grace="1s")
        vanished = time.monotonic()
        dns.serve({0: 1, 1: 2})
        wait_for(lambda: name not in members(proxy))
        assert time.monotonic() - vanished >= 0.99
        proxy.wait_for_log("safe to switch off")
        assert not held_by(servers[2], KEYS)
    witness.assert_flawless()


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}])
def test_a_pod_that_returns_under_a_new_address_moves_no_key(lab, dns, options):
    servers = start_servers(lab, 1, 2, 3)
    dns.serve({0: 1, 1: 2, 2: 3})
    proxies = [alone(lab, timeout="2s", **QUICK, **options) for _ in range(1 + len(options))]
    with Witness(proxies) as witness:
        servers[2].kill()
        dns.serve({0: 1, 1: 2})
        wait_for(lambda: all(proxy.stats()["servers_up"] == 2 for proxy in proxies))
        witness.advance()
        new, = start_servers(lab, 9)
        dns.serve({0: 1, 1: 2, 2: 9})
        wait_for(lambda: all(proxy.stats()["servers_up"] == 3 for proxy in proxies))
    assert max(witness.lags, default=0) <= len(options)
    # A write that waits for an outage must not have each one swept before it can use it.
    assert sum(proxy.stats()["fleet_outages_opened"] for proxy in proxies) < 25
    assert len(held_by(servers[0], KEYS) | held_by(servers[1], KEYS)) > 0.6 * len(KEYS)
    proxies[0].client().set_many(KEYS, "v")
    assert held_by(new, KEYS) == {key for key, places in proxies[0].lists(KEYS).items()
                                  if places[0] == pods(2)[0].address}
    assert all(proxy.stats()["ring_version"] == 1 for proxy in proxies)


def test_new_proxies_honour_the_grace_and_reach_a_pod_that_dns_has_forgotten(lab, dns):
    servers = start_servers(lab, 1, 2, 3)
    dns.serve({0: 1, 1: 2, 2: 3})
    old, = fleet(lab, [], 1, **QUICK)
    old.client().set_many(KEYS, "v")
    dns.serve({0: 1, 1: 2})
    patient = member(lab, [], **QUICK)
    await_ring([patient], pods(0, 1, 2))
    await_repair([patient])
    old.crash()
    assert members(patient)[pods(2)[0].address]["source"] == "fleet"
    with Witness([patient]) as witness:
        began = time.monotonic()
        while time.monotonic() - began < 1:
            assert status(patient)["pending"] is None
        hasty = member(lab, [], discover_grace="1s", **QUICK)
        await_repair([hasty])
        witness.use([patient, hasty])
        await_ring([patient, hasty], pods(0, 1))
        assert not held_by(servers[2], KEYS)
    witness.assert_flawless()


def test_a_fleet_scales_up_when_all_its_proxies_have_seen_the_records(lab, dns):
    start_servers(lab, 1, 2, 3)
    dns.serve({0: 1, 1: 2})
    early, = fleet(lab, [], 1, **QUICK)
    late, = fleet(lab, [], 1, **{**QUICK, "refresh_interval": "1d"})
    with Witness([early, late]) as witness:
        dns.serve({0: 1, 1: 2, 2: 3})
        wait_for(lambda: (status(early)["pending"] or {}).get("held_up_by"))
        late.reload()
        await_ring([early, late], pods(0, 1, 2))
    witness.assert_flawless()


@pytest.mark.parametrize("arguments, environment", [
    (["--discover-srv", SERVICE], {}), ([], {"MCRING_DISCOVER_SRV": SERVICE}),
    (["--discover", "pod-0.cache.test", "--discover=pod-1.cache.test", "--discover-grace=5m"], {}),
    ([], {"MCRING_DISCOVER": "pod-0.cache.test,pod-1.cache.test", "MCRING_DISCOVER_GRACE": "5m"})])
def test_discovery_without_a_file(lab, dns, arguments, environment):
    start_servers(lab, 1, 2)
    address = "127.0.0.1:11212"
    # As in the image, where a file is named that does not exist.
    environment = {"MCRING_CONFIG": "/nowhere", "MCRING_LISTEN": address, **environment}
    proxy = lab.own(Process([BINARY, *arguments], environment=environment))
    proxy.wait_until_listening(address)
    dns.serve({0: 1, 1: 2})
    with Client(address) as client:
        wait_for(lambda: client.stats("mcring")["servers"] == 2)
        client.set_many(KEYS, "v")
    assert arguments or mcring("ping", **environment).returncode == 0
    proxy.child.terminate()
    assert proxy.child.wait(30) == 0


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}])
def test_changing_from_addresses_to_names_of_the_same_servers_costs_no_hit(lab, dns, options):
    servers = start_servers(lab, 1, 2, 3)
    dns.serve({0: 1, 1: 2, 2: 3})
    proxy = alone(lab, timeout="1s", discover=", ".join(f"pod-{n}.cache.test" for n in range(3)),
                  **options)
    with Witness([proxy]) as witness:
        del proxy.pool["discover"]
        proxy.reload(**QUICK)
        proxy.wait_for_log("migration started")
        wait_for(lambda: "migration finished" in proxy.log(), seconds=60)
    witness.assert_flawless()
    assert sum(len(held_by(server, KEYS)) for server in servers) == len(KEYS)
    assert "is drained, and safe to switch off" not in proxy.log()


@pytest.mark.parametrize("options", [
    QUICK, {**QUICK, "fleet": "shop"},
    {"discover": "pods.test", "refresh_interval": "50ms"}], ids=["alone", "fleet", "addresses"])
def test_another_memcached_that_gets_a_vanished_pod_s_address_is_left_alone(lab, dns, options):
    servers = start_servers(lab, 1, 2, 3)

    def publish(*hosts):
        if "discover" in options:
            dns.answer(pods=hosts)
        else:
            dns.serve(dict(enumerate(hosts)))

    def last():
        return list(members(proxy).values())[2]

    publish(1, 2, 3)
    proxy = alone(lab, timeout="1s", **options)
    proxy.client().set_many(KEYS, "ours")
    servers[2].kill()
    publish(1, 2)
    wait_for(lambda: last()["missing_since"] and last()["state"] == "down")
    servers[2].start()
    direct(servers[2]).set_many(KEYS, "theirs")
    wait_for(lambda: "a new process has its address" in last()["reason"])
    assert set(read_all(proxy).values()) == {b"ours"}
    direct(servers[2]).call("flush_all")
    publish(1, 2, 3)
    wait_for(lambda: last()["state"] == "up")


def test_a_record_without_a_port_or_a_target_is_passed_over(lab, dns):
    dns.serve({0: 1, 1: 2}, more=f"srv-host={SERVICE},pod-9.cache.test,0\nsrv-host={SERVICE}\n")
    result = mcring("check", "-c", lab.file(f"[pool main]\ndiscover_srv = {SERVICE}\n"))
    assert "2 servers" in result.out and result.err == ""
