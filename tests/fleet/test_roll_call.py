"""`mcring fleet status` shows every proxy of a fleet, from any one of them or from a file."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from fleets import RECORD, await_ring, fleet, member, roll_call, status
from harness import direct, mcring, pool_text
from processes import wait_for

pytestmark = pytest.mark.mostly_waits


def pids(proxies):
    return sorted(proxy.pid for proxy in proxies)


def test_every_way_of_asking_lists_every_proxy(lab):
    servers = lab.servers(3)
    proxies = fleet(lab, servers, 3, proxy={"zone": "east"})
    version = mcring("--version").out.split()[1]
    addresses = ",".join(server.address for server in servers)
    ways = [lambda: roll_call(proxies[0].address),
            lambda: roll_call("-c", lab.file(pool_text(servers[1:], fleet="shop"))),
            lambda: roll_call(MCRING_SERVERS=addresses, MCRING_FLEET="shop"),
            lambda: json.loads(proxies[1].http("/fleet")[1])]
    with ThreadPoolExecutor(len(ways)) as pool:
        views = list(pool.map(lambda ask: ask(), ways))
    for view in views:
        assert view["verdict"].startswith("healthy: all 3 proxies are healthy")
        assert sorted(proxy["pid"] for proxy in view["proxies"]) == pids(proxies)
        assert {(proxy["host"], proxy["version"], proxy["zone"], proxy["holds_up"])
                for proxy in view["proxies"]} == {(socket.gethostname(), version, "east", False)}
        assert view["ring"]["id"] == status(proxies[0])["ring"]["id"] and view["pending"] is None
    result = mcring("fleet", "status", proxies[2].address)
    assert result.returncode == 0 and result.out.startswith("healthy: all 3 proxies are healthy\n")
    assert all(f" {proxy.pid}  {version} " in result.out for proxy in proxies)


def test_it_costs_nothing_until_somebody_asks_and_no_proxy_need_run(lab):
    server, = lab.servers(1)
    proxy, = fleet(lab, [server], 1)

    def stored():
        with direct(server) as backend:
            return [key for key in backend.dump() if ":roll:" in key or ":answer:" in key]

    assert stored() == [] and len(roll_call(proxy.address)["proxies"]) == 1
    assert len(stored()) == 2
    late, = fleet(lab, [server], 1)
    assert len(stored()) == 2
    for each in (proxy, late):
        each.crash()
    result = mcring("fleet", "status", "-c", proxy.path)
    assert result.returncode == 1 and result.out.startswith("degraded: no proxy has answered")
    assert "is in force, with 1 servers" in result.out


def test_all_that_hold_a_change_up_are_named_first(lab):
    servers = lab.servers(4)
    proxies = fleet(lab, servers[:3], 5)
    for proxy in proxies[:3]:
        proxy.reload(servers)
    wait_for(lambda: all((status(proxy)["pending"] or {}).get("held_up_by") for proxy in proxies))
    view = roll_call(proxies[0].address)
    assert [proxy["holds_up"] for proxy in view["proxies"]] == [True] * 2 + [False] * 3
    assert sorted(proxy["pid"] for proxy in view["proxies"][:2]) == pids(proxies[3:])
    assert "a change is held up by 2 of 5 proxies" in view["verdict"]
    assert mcring("fleet", "status", "-c", proxies[0].path).out.count("HOLDS THE CHANGE UP") == 2
    assert "held up by this proxy" in mcring("status", proxies[4].address).out
    for proxy in proxies[3:]:
        proxy.reload(servers)
    await_ring(proxies, servers)


def test_a_sick_server_is_told_from_a_sick_pod(lab):
    relays = [lab.relay(server) for server in lab.servers(4)]
    proxies = fleet(lab, relays, 3, refresh_interval="100ms")
    relays[0].cut()
    relays[1].cut_off(proxies[1])
    for proxy in proxies:
        proxy.wait_until(relays[0], "down")
    expected = {relay.address: count for relay, count in zip(relays, [3, 1, 0, 0])}
    wait_for(lambda: expected == {server["address"]: server["unreachable_from"]
                                  for server in roll_call(proxies[0].address)["servers"]})
    result = mcring("fleet", "status", "-c", proxies[0].path)
    assert result.returncode == 1 and "no proxy reaches 1 of the 4 servers" in result.out
    assert f"{relays[1].address}: 1 of 3 proxies cannot reach it" in result.out


def test_a_key_that_is_lukewarm_on_each_proxy_is_the_hottest_of_all(lab):
    proxies = fleet(lab, lab.servers(2), 4)
    clients = [proxy.client() for proxy in proxies]

    def ask_under_load():
        with ThreadPoolExecutor(1) as pool:
            view = pool.submit(roll_call, proxies[0].address)
            while not view.done():
                for number, client in enumerate(clients):
                    own = [f"own{number}:{each}" for each in range(30)]
                    client.get_many(own * 3 + ["größe"] * 2)
                # Many tests share the cores.
                time.sleep(0.05)
        return [(key["key"], key["proxies"]) for key in view.result()["hotkeys"][:1]]

    wait_for(lambda: ask_under_load() == [("größe", 4)], seconds=60)


def test_what_others_have_written_stays_text(lab):
    server, = lab.servers(1)
    proxy, = fleet(lab, [server], 1)
    forged = (b"host \x1b]0;x\x07\xc2\x9b\xe2\x80\xae\xff<b>\"\nrate nan\npid 1e99\n"
              b"verdict \rhealthy\nhot 5 \x1b[2J\nnew word\n")

    def forge(*arguments):
        """Puts the forgery in the place of the one real answer, before the asker can read it."""
        with direct(server) as backend, ThreadPoolExecutor(1) as pool:
            known = set(backend.dump())
            answer = pool.submit(mcring, "fleet", "status", "-c", proxy.path, *arguments)
            while not answer.done():
                for key in set(backend.dump()) - known:
                    if ":answer:" in key:
                        known.add(key)
                        backend.set(key, backend.get(key).split(b"\n")[0] + b"\n" + forged)
        return answer.result().out

    def forged_output(*arguments):
        outputs = []
        wait_for(lambda: outputs.append(forge(*arguments)) or "b>" in outputs[-1], seconds=60)
        return outputs[-1]

    assert forged_output().replace("\n", "").isprintable()
    view = json.loads(forged_output("--json"))
    assert [(each["host"], each["rate"], each["health"]) for each in view["proxies"]] == [
        ('?]0;x???????<b>"', None, "degraded")]
    assert view["hotkeys"][0]["key"] == "?[2J"


def test_each_pool_s_fleet_is_shown(lab):
    one, other = lab.servers(2)
    proxy = member(lab, [one], more=pool_text([other], "carts", prefix="cart:", fleet="carts"))
    view = roll_call(proxy.address)
    assert [(each["fleet"], len(each["proxies"])) for each in [view, *view["other_fleets"]]] == [
        ("shop", 1), ("carts", 1)]


def test_it_says_why_it_cannot(lab):
    servers = lab.servers(1)
    result = mcring("fleet", "status", lab.proxy(servers).address)
    assert result.returncode == 1 and "no pool of this proxy has a fleet" in result.out
    result = mcring("fleet", "status", "-c", lab.file(pool_text(servers, fleet="shop")))
    assert result.returncode == 1 and "none of the file's servers has its record" in result.err
    with direct(servers[0]) as backend:
        assert backend.get(RECORD) is None
    for wrong in (["status", "-c", "x", "127.0.0.1:1"], ["status", "--for", "1s"], ["pause"],
                  ["resume", "-c", "x", "--for", "1s"], ["pause", "-c", "x", "--for", "8d"],
                  ["force", "-c", "x", "--json"]):
        assert mcring("fleet", *wrong).returncode == 2, wrong
