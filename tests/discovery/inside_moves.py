"""Names that come to lead elsewhere. test_dns.py gives it a network of its own."""

import os
import random
import socket
import time
from types import SimpleNamespace

import pytest

from discovering import Endpoint, members, wait_for_failures
from fleets import KEYS, Witness, await_repair, fleet, member, read_all, status
from harness import direct, storage
from pools import held_by
from processes import wait_for

NAME = "cache.test:11211"


def start_servers(lab, *hosts):
    return [lab.server(address=f"127.0.1.{host}:11211") for host in hosts]


def await_address(proxies, host, name=NAME):
    def is_there(proxy):
        server = members(proxy)[name]
        return (server["endpoint"], server["state"]) == (f"127.0.1.{host}:11211", "up")

    wait_for(lambda: all(map(is_there, proxies)), f"{name} to be at 127.0.1.{host}")


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}])
def test_a_name_for_another_node_each_time_serves_no_old_value(lab, dns, options):
    with direct(start_servers(lab, 1, 2)[1]) as backend:
        backend.set_many(KEYS, "0")
    dns.answer(1)
    proxy = lab.proxy([NAME], admin=True, refresh_interval="50ms", timeout="2s", **options)
    with Witness([proxy], KEYS[:100]) as witness:
        with witness.lock:
            witness.write(proxy, KEYS[:100])
        # After a move, a fleet keeps to the new address for half a minute.
        for host in [2] if options else [2, 1, 2, 1]:
            dns.answer(host)
            await_address([proxy], host)
            witness.advance(1000)
    assert witness.lags == [] and witness.misses < witness.reads
    assert "write discover_cluster instead of server" in proxy.log()


def test_a_fleet_follows_the_first_proxy_that_sees_a_name_move(lab, dns):
    old, new, other = start_servers(lab, 1, 2, 3)
    with direct(new) as backend:
        backend.set_many(KEYS, "0")
    dns.answer(1)
    early, = fleet(lab, [NAME, other], 1, refresh_interval="50ms")
    late, = fleet(lab, [NAME, other], 1, refresh_interval="1d")
    with Witness([early, late]) as witness:
        with witness.lock:
            witness.write(late, KEYS)
        dns.answer(2)
        await_address([early, late], 2)
        witness.advance()
        dns.answer(1)
        newcomer, = fleet(lab, [NAME, other], 1)
        witness.use([early, late, newcomer])
        await_address([early, late, newcomer], 1)
        await_repair([early, late, newcomer])
    assert max(witness.lags, default=0) <= 1
    assert sum(proxy.stats()["fleet_flushes"] for proxy in (early, late, newcomer)) == 2
    early.client().set_many(KEYS, "v")
    assert read_all(late) == dict.fromkeys(KEYS, b"v") and held_by(old, KEYS)


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}])
def test_another_address_of_the_same_process_costs_no_hit(lab, dns, options):
    lab.server(address="0.0.0.0:11211")
    dns.answer(1)
    proxy = lab.proxy([NAME], admin=True, refresh_interval="50ms", **options)
    proxy.client().set_many(KEYS, "v")
    wait_for(lambda: not options or status(proxy)["step"] == "steady")
    for host in (2, 3, 1):
        dns.answer(host)
        others = [lab.proxy([NAME], admin=True, **options)]
        await_address([proxy, *others], host)
        assert all(len(read_all(each)) == len(KEYS) for each in (proxy, *others))
    assert "flushed" not in proxy.log()


def test_proxies_of_a_fleet_agree_on_one_of_several_addresses(lab, dns):
    _, _, other = start_servers(lab, 1, 2, 3)
    dns.answer(1)
    first, = fleet(lab, [NAME, other], 1)
    first.client().set_many(KEYS, "v")
    dns.answer(2, 1)
    later = fleet(lab, [NAME, other], 4)
    await_address(later, 1)
    assert all(len(read_all(proxy)) == len(KEYS) for proxy in later)
    assert "write discover or discover_cluster instead" in later[0].log()


@pytest.mark.parametrize("options", [{}, {"fleet": "shop"}])
def test_a_server_that_took_over_an_address_does_not_keep_the_other_s_keys(lab, dns, options):
    first, = start_servers(lab, 2)
    dns.answer(2, other=[2])
    proxy = lab.proxy([NAME, "other.test"], admin=True, refresh_interval="50ms", timeout="2s",
                      **options)
    key = proxy.key_on(SimpleNamespace(address=NAME))
    client = proxy.client()
    assert client.set(key, "old") == b"STORED"
    new, = start_servers(lab, 4)
    dns.answer(4, other=[2])
    await_address([proxy], 4)
    wait_for(lambda: not held_by(first, [key]))
    await_address([proxy], 2, "other.test:11211")
    assert client.set(key, "new") == b"STORED"
    new.kill()
    assert client.get(key) is None


def test_a_node_is_placed_by_its_name_and_reached_by_the_address_in_the_list(lab, dns):
    servers = start_servers(lab, 1, 2, 3)
    dns.answer(b=[2])
    with pytest.raises(socket.gaierror):
        socket.gethostbyname("a.test")
    endpoint = lab.own(Endpoint())
    endpoint.publish(["a.test|127.0.1.1|11211", "b.test||11211"])
    proxy = lab.proxy([], admin=True, discover_cluster=endpoint.address, refresh_interval="50ms")
    client = proxy.client()
    client.set_many(KEYS, "v")
    on_first = held_by(servers[0], KEYS)
    assert on_first | held_by(servers[1], KEYS) == set(KEYS) != on_first

    with direct(servers[2]) as backend:
        backend.set_many(KEYS, "old")
    endpoint.publish(["b.test||11211", "a.test|127.0.1.3|11211"])
    await_address([proxy], 3, "a.test:11211")
    assert read_all(proxy) == dict.fromkeys(set(KEYS) - on_first, b"v")
    client.set_many(KEYS, "v")
    assert held_by(servers[2], KEYS) == on_first and proxy.stats()["ring_version"] == 1

    endpoint.kill()
    servers[2].kill()
    dns.answer(a=[1], b=[2])
    read_all(proxy)
    await_address([proxy], 1, "a.test:11211")


def test_no_read_lags_by_over_a_second_while_names_and_proxies_come_and_go(lab, dns):
    """Each name has three processes, which keep their old values while it leads elsewhere."""
    chooser = random.Random(os.environ.get("CHAOS_SEEDS", "1"))
    servers = dict(enumerate(start_servers(lab, *range(1, 13)), 1))
    places = {f"node{number}": [1 + 3 * number] for number in range(4)}
    dns.answer(**places)

    def launch():
        return member(lab, [f"{name}.test" for name in places], timeout="300ms",
                      refresh_interval=chooser.choice(["50ms", "700ms", "1d"]))

    proxies = [launch() for _ in range(3)]
    end = time.monotonic() + float(os.environ.get("CHAOS_SECONDS", 12))
    with Witness(proxies, KEYS[:200]) as witness:
        while time.monotonic() < end:
            # Any two proxies must have one process in common, so the first name stays.
            number = chooser.randrange(1, 4)
            old = servers[places[f"node{number}"][0]]
            places[f"node{number}"] = [chooser.randint(1, 3) + 3 * number]
            dns.answer(**places)
            if chooser.random() < 0.3:
                old.kill()
                old.start()
            if chooser.random() < 0.5:
                proxies.append(launch())
                witness.use(proxies[-3:])
                proxies[-4].crash()
            witness.advance(chooser.choice([100, 3000]))
    moves = sum(proxy.log().count("will be flushed") for proxy in proxies)
    print(f"{moves} moves, {witness.reads} reads, {witness.misses} misses, {len(witness.lags)} "
          f"lags of up to {max(witness.lags, default=0):.2f} s, {len(witness.errors)} errors")
    assert max(witness.lags, default=0) <= 1
    assert moves > 1 and witness.misses < witness.reads / 2


def listing(lab, *nodes):
    endpoint = lab.own(Endpoint())
    endpoint.publish(nodes)
    return endpoint


def test_an_address_that_never_answered_is_not_one_that_the_server_has_left(lab, dns):
    start_servers(lab, 2)
    dns.answer(2)
    endpoint = listing(lab, "cache.test|127.0.1.1|11211")
    for reply in (b"STORED", b"NOT_STORED"):
        proxy = lab.proxy([], admin=True, discover_cluster=endpoint.address)
        await_address([proxy], 2)
        assert proxy.client().call(storage("add", "k", "v")) == reply


def test_a_pause_of_a_server_with_two_addresses_is_no_move(lab, dns):
    server = lab.server(address="0.0.0.0:11211")
    dns.answer(1, 2)
    proxy = lab.proxy([NAME], admin=True, timeout="300ms")
    proxy.client().set_many(KEYS, "v")
    first = members(proxy)[NAME]["endpoint"]
    server.freeze()
    assert proxy.client().get("key0") is None
    wait_for(lambda: members(proxy)[NAME]["endpoint"] != first)
    server.thaw()
    proxy.wait_for_log("is up after")
    assert len(read_all(proxy)) == len(KEYS)


def test_a_proxy_goes_to_the_given_address_once_that_answers(lab, dns):
    start_servers(lab, 1)
    dns.answer(1)
    endpoint = listing(lab, "cache.test|127.0.1.1|11211")
    proxy = lab.proxy([], admin=True, discover_cluster=endpoint.address, refresh_interval="50ms")
    endpoint.publish(["cache.test|127.0.1.2|11211"])
    proxy.wait_for_log("is up after")
    await_address([proxy], 1)
    start_servers(lab, 2)
    dns.answer(2)
    await_address([proxy], 2)


def test_an_outdated_answer_does_not_move_a_fleet_back(lab, dns):
    _, new, _ = start_servers(lab, 1, 2, 3)
    endpoints = [listing(lab, "cache.test|127.0.1.1|11211", "b.test|127.0.1.3|11211")
                 for _ in range(2)]
    early, late = (fleet(lab, [], 1, discover_cluster=endpoint.address, refresh_interval="50ms")[0]
                   for endpoint in endpoints)
    endpoints[1].reply = b"ERROR\r\n"
    wait_for_failures(late)
    endpoints[0].publish(["cache.test|127.0.1.2|11211", "b.test|127.0.1.3|11211"])
    await_address([early, late], 2)
    await_repair([early, late])
    new.kill()
    wait_for(lambda: members(late)[NAME]["endpoint"] == "127.0.1.1:11211")
    wait_for_failures(late)
    new.start()
    await_address([early, late], 2)
    assert "will be flushed" not in late.log()
