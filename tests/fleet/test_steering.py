"""Changes that cannot hurt by accident: too few servers, a pause, and all-new servers."""

import json
import time

import pytest

from fleets import (KEYS, RECORD, Witness, await_ring, fleet, read_all, record_on,
                    roll_call, status, verdict)
from harness import direct, mcring, pool_text
from pools import held_by
from processes import wait_for

pytestmark = pytest.mark.mostly_waits

LARGE = "v" * 7000


def small_servers(lab, count):
    return [lab.server("-m", "8") for _ in range(count)]


def reload_all(proxies, servers, **settings):
    for proxy in proxies:
        proxy.reload(servers, **settings)


def await_hold(proxies):
    wait_for(lambda: all((status(proxy)["pending"] or {}).get("hold") for proxy in proxies))


def test_a_change_to_one_of_four_half_full_servers_is_held_and_rolled_back(lab):
    servers = small_servers(lab, 4)
    proxies = fleet(lab, servers, 2)
    keys = [f"key{number}" for number in range(2400)]
    proxies[0].client().set_many(keys, LARGE)
    before, old = [held_by(server) for server in servers], lab.file(proxies[0].path.read_text())
    reload_all(proxies, servers[:1])
    await_hold(proxies)
    assert verdict(proxies[0]).startswith("degraded: a change of fleet shop is held for 10m more")
    estimate = verdict(proxies[0]).split("its servers ")[1]
    assert estimate in proxies[0].log() and proxies[0].metrics()["fleet_changes_too_small"] == 1
    assert estimate in roll_call("-c", old)["verdict"]
    assert f"warning: pool main: the new servers {estimate}, so" in mcring(
        "plan", old, proxies[0].path, "--connect").out
    capacity, = json.loads(mcring("plan", old, proxies[0].path, "--connect", "--json").out)[
        "capacity"]
    assert capacity["held"] and 0.4 < capacity["bytes_that_fit"] / capacity["bytes_needed"] < 0.5
    reload_all(proxies, servers)
    wait_for(lambda: all(verdict(proxy) == "healthy: all 4 servers are up" for proxy in proxies))
    assert [held_by(server) for server in servers] == before
    assert len(read_all(proxies[1], keys)) == len(keys)
    assert proxies[0].metrics()["fleet_changes_too_small"] == 0


def test_the_hold_ends_although_no_proxy_lives_through_it(lab):
    servers = small_servers(lab, 3)
    proxy, = fleet(lab, servers, 1, shrink_wait="20s")
    proxy.client().set_many(KEYS + [f"more{number}" for number in range(1000)], LARGE)
    proxy.reload(servers[:1])
    await_hold([proxy])
    began = time.monotonic()

    def replace():
        nonlocal proxy
        leaving, (proxy,) = proxy, fleet(lab, servers[:1], 1, shrink_wait="20s")
        leaving.crash()
        wait_for(lambda: (status(proxy)["pending"] or {"hold": "over"})["hold"])
        return status(proxy)["pending"] is None

    wait_for(replace, seconds=90)
    assert time.monotonic() - began > 10
    await_ring([proxy], servers[:1])


@pytest.mark.parametrize("way_out", ["force", "setting"])
def test_an_endless_hold_can_be_overruled(lab, way_out):
    servers = small_servers(lab, 1)
    proxies = fleet(lab, servers, 1, shrink_wait="forever")
    proxies[0].client().set_many(KEYS[:900], LARGE)
    tiny = [lab.server("-m", "2", "-I", "512k")]
    reload_all(proxies, tiny)
    await_hold(proxies)
    assert "is held until it is forced" in verdict(proxies[0])
    if way_out == "force":
        assert mcring("fleet", "force", "-c", proxies[0].path).returncode == 0
    else:
        reload_all(proxies, tiny, shrink_wait="off")
    await_ring(proxies, tiny)


@pytest.mark.parametrize("change", ["halving full servers", "removing dead servers"])
def test_an_ordinary_change_is_not_held(lab, change):
    servers = small_servers(lab, 4)
    proxies = fleet(lab, servers, 1, refresh_interval="200ms")
    proxies[0].client().set_many([f"key{number}" for number in range(6000)], LARGE)
    kept = servers[:2] if change == "halving full servers" else servers[:1]
    for server in servers[1:] if change == "removing dead servers" else []:
        server.kill()
    reload_all(proxies, kept)
    wait_for(lambda: len(status(proxies[0])["ring"]["servers"]) == len(kept))
    assert "is held" not in proxies[0].log()


def test_a_pause_stops_every_mover_until_it_is_resumed_or_over(lab):
    servers = lab.servers(3)
    proxies = fleet(lab, servers, 2, proxy={"migration_rate": 100})
    proxies[0].client().set_many(KEYS, "v")
    path, full = proxies[0].path, len(held_by(servers[2]))
    assert "paused for 1h" in mcring("fleet", "pause", "-c", path).out
    reload_all(proxies, servers[:2])
    await_ring(proxies, servers[:2], "moving")
    proxies += fleet(lab, servers[:2], 1, proxy={"migration_rate": 100})
    view = roll_call(proxies[0].address)
    assert view["paused_seconds"] > 3000 and "paused for 60m more" in view["verdict"]
    assert all("paused" in verdict(proxy) and proxy.metrics()["fleet_moves_paused"] == 1
               for proxy in proxies)
    assert len(held_by(servers[2])) == full
    assert mcring("fleet", "resume", "-c", path).returncode == 0
    wait_for(lambda: len(held_by(servers[2])) < full)
    assert mcring("fleet", "pause", "-c", path, "--for", "3s").returncode == 0
    wait_for(lambda: all(proxy.log().count("the pause is over") == 2 for proxy in proxies))
    await_ring(proxies, servers[:2])
    assert len(read_all(proxies[1])) == len(KEYS)


def test_a_proxy_starts_with_all_new_servers_halfway_through_the_reloads(lab):
    old, new = lab.servers(2), lab.servers(2)
    proxies = fleet(lab, old, 3)
    with Witness(proxies) as witness:
        reload_all(proxies[:2], new)
        wait_for(lambda: any(map(record_on, new)))
        proxies += fleet(lab, new, 1)
        witness.use(proxies)
        witness.advance()
        assert len(roll_call(proxies[3].address)["proxies"]) == 4
        proxies[2].reload(new)
        await_ring(proxies, new)
    witness.assert_flawless()
    assert "is founded" not in proxies[3].log()
    for server in new:
        with direct(server) as backend:
            assert backend.call(f"mg {RECORD} t") == b"HD t-1"


def test_a_rolling_restart_onto_all_new_servers_with_fleet_contact(lab):
    old, new = lab.servers(2), lab.servers(2)
    proxies = fleet(lab, old, 2)
    contacts = f"127.0.0.1:1, {old[1].address}"
    with Witness(proxies) as witness:
        for index in range(2):
            leaving, (proxies[index],) = proxies[index], fleet(lab, new, 1, fleet_contact=contacts)
            witness.use(proxies)
            witness.advance(500)
            leaving.crash()
        await_ring(proxies, new)
    witness.assert_flawless()
    for server in old:
        server.kill()
    assert verdict(fleet(lab, new, 1, fleet_contact=contacts)[0]).startswith("healthy")


def test_a_first_proxy_founds_its_fleet_although_its_contact_is_gone(lab):
    proxy, = fleet(lab, lab.servers(2), 1, fleet_contact="127.0.0.1:1")
    wait_for(lambda: verdict(proxy) == "healthy: all 2 servers are up")


@pytest.mark.parametrize("seen_by", ["list", "contact"])
def test_two_fleets_of_one_name_do_not_both_say_healthy(lab, seen_by):
    ours, theirs = lab.servers(2), lab.servers(2)
    proxies, (rival,) = fleet(lab, ours, 2), fleet(lab, theirs, 1)
    rival.client().set_many(KEYS, "v")
    if seen_by == "list":
        proxies[0].reload(theirs)
    else:
        proxies[0].reload(fleet_contact=theirs[0].address)
    wait_for(lambda: verdict(proxies[0]).startswith("degraded: another fleet named shop"))
    assert len(read_all(rival)) == len(KEYS) and "flushed" not in rival.log()


def test_a_record_without_proxies_is_no_second_fleet(lab):
    ours, theirs = lab.servers(1), lab.servers(1)
    proxies, (gone,) = fleet(lab, ours, 2), fleet(lab, theirs, 1)
    gone.crash()
    proxies[0].reload(theirs)
    with direct(theirs[0]) as backend:
        before = backend.stats()["get_hits"]
        wait_for(lambda: backend.stats()["get_hits"] >= before + 4)
    assert "another fleet" not in proxies[0].log() + verdict(proxies[0])


@pytest.mark.parametrize("setting", [{"fleet_contact": "a"}, {"shrink_wait": "1m"}])
def test_these_settings_need_a_fleet(lab, setting):
    result = mcring("check", "-c", lab.file(pool_text(["a:1"], **setting)))
    assert result.returncode == 1 and "needs fleet" in result.err + result.out
