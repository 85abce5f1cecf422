"""A fleet changes its ring, whatever the order in which its proxies hear of the new list."""

import json
import os

import pytest

from fleets import (KEYS, Witness, addresses, await_repair, await_ring, fleet, member, read_all,
                    status)
from harness import mcring, pool_text
from pools import assert_only_on_owners, held_by
from processes import wait_for

pytestmark = pytest.mark.mostly_waits


def safe_to_switch_off(proxy):
    return json.loads(proxy.http("/status")[1])["safe_to_switch_off"]


def reload_all(proxies, servers, **settings):
    for proxy in proxies:
        proxy.reload(servers, **settings)


def test_a_server_is_added_and_the_proxies_reload_one_by_one(lab):
    servers = lab.servers(5)
    proxies = fleet(lab, servers[:4])
    with Witness(proxies) as witness:
        reload_all(proxies[:2], servers)
        holder = status(proxies[2])["proxy"]
        wait_for(lambda: (status(proxies[0])["pending"] or {}).get("held_up_by") == holder)
        # The log names the first objector, which may be the proxy whose reload came a moment later.
        assert any(f"held up by {status(proxy)['proxy']}" in proxies[0].log()
                   for proxy in proxies[1:])
        assert proxies[0].metrics()["fleet_changes_held_up"] == 1
        assert sorted(status(proxies[0])["ring"]["servers"]) == addresses(servers[:4])
        assert not held_by(servers[4], KEYS)
        proxies[2].reload(servers)
        await_ring(proxies, servers)
    witness.assert_flawless()
    assert_only_on_owners(proxies[0], servers, KEYS)
    assert not any(proxy.stats()["fleet_changes_pending"] for proxy in proxies)


def test_a_rolling_deploy_drains_a_server(lab):
    servers = lab.servers(5)
    proxies = fleet(lab, servers)
    with Witness(proxies) as witness:
        for _ in range(3):
            old, proxies = proxies[0], proxies[1:] + [member(lab, servers[:4])]
            witness.use(proxies)
            old.crash()
            witness.advance(1000)
        wait_for(lambda: all(safe_to_switch_off(proxy) == [servers[4].address]
                             for proxy in proxies), "the server to be drained", 60)
        assert not held_by(servers[4], KEYS)
        await_ring(proxies, servers[:4])
        servers[4].kill()
    witness.assert_flawless()
    assert all("safe to switch off" in proxy.log() for proxy in proxies)


def test_a_proxy_with_another_list_follows_the_fleet_and_moves_nothing(lab):
    servers = lab.servers(5)
    proxies = fleet(lab, servers[:4], 2)
    with Witness(proxies) as witness:
        canary = member(lab, servers[2:], placement="rendezvous")
        witness.use([*proxies, canary])
        wait_for(lambda: (status(canary)["pending"] or {}).get("held_up_by"))
        witness.advance()
        witness.use(proxies)
        canary.crash()
        witness.use([*proxies, member(lab, servers[:4])])
        wait_for(lambda: not status(proxies[0])["pending"], "the proposal to be withdrawn")
    witness.assert_flawless()
    assert proxies[0].stats()["ring_version"] == 1 and not held_by(servers[4], KEYS)


@pytest.mark.parametrize("change", [
    {"replicas": 2},
    {"placement": "rendezvous", "hash_tag": '"#%"', "hash_skip_prefix": '"k,", ke'}])
def test_a_change_of_replicas_or_placement(lab, change):
    servers = [f"{server.address} weight=1.5 name=\"é {index}%\""
               for index, server in enumerate(lab.servers(3))]
    proxies = fleet(lab, servers, 2)
    with Witness(proxies) as witness:
        reload_all(proxies, servers, **change)
        wait_for(lambda: all(status(proxy)["ring"] == status(proxy)["vote"]
                             and status(proxy)["step"] == "steady" for proxy in proxies),
                 seconds=60)
        witness.use([member(lab, servers[:1])])
    witness.assert_flawless()


@pytest.mark.parametrize("count", [1, 3])
def test_a_server_returns_under_a_new_address_and_later_under_its_old_one(lab, count):
    *before, replacement = lab.relays(count + 1)
    after = [replacement, *before[1:]]
    proxies = fleet(lab, before, 2, proxy={"migration_window": "1s"})
    proxies[0].client().set_many(KEYS, "old")
    before[0].cut()
    reload_all(proxies, after)
    await_ring(proxies, after)
    proxies[0].client().set_many(KEYS, "new")
    proxies[0].crash()
    before[0].restore()
    proxies[1].reload([*after, before[0]])
    await_ring(proxies[1:], [*after, before[0]])
    assert read_all(proxies[1]) == dict.fromkeys(KEYS, b"new")


def test_a_proxy_that_alone_cannot_reach_a_removed_server_does_not_give_it_up_for_all(lab):
    servers = lab.relays(3)
    sick = fleet(lab, servers, 1, proxy={"migration_window": "1s"})[0]
    other = fleet(lab, servers, 1, proxy={"migration_rate": 45})[0]
    other.client().set_many(KEYS, "value")
    reload_all([sick, other], servers[1:])
    await_ring([sick, other], servers[1:], "switched")
    servers[0].cut_off(sick)
    await_ring([sick, other], servers[1:])
    assert "gave up draining" in sick.log()
    assert read_all(sick) == dict.fromkeys(KEYS, b"value")


def test_force_overrules_an_objection(lab):
    servers = lab.servers(4)
    proxies = fleet(lab, servers[:3], 2)
    with Witness(proxies) as witness:
        proxies[0].reload(servers[1:])
        wait_for(lambda: (status(proxies[0])["pending"] or {}).get("held_up_by"))
        result = mcring("fleet", "force", "-c", proxies[0].path)
        assert result.returncode == 0, result.err
        plan, added, removed, done = result.out.splitlines()
        assert 30 < int(plan.split("about ")[1].split("%")[0]) < 70
        assert (added, removed) == (f"  add {servers[3].address}", f"  remove {servers[0].address}")
        assert f"ring {status(proxies[0])['vote']['id']} is in force" in done
        await_ring(proxies, servers[1:])
    witness.assert_flawless()
    assert "nothing changed" in mcring("fleet", "force", "-c", proxies[0].path).out


def test_force_goes_on_past_a_fleet_that_it_cannot_find(lab):
    unused, server = lab.servers(2)
    fleet(lab, [server], 1)
    result = mcring("fleet", "force", "-c", lab.file(
        pool_text([unused], "carts", prefix="cart:", fleet="carts")
        + pool_text([server], fleet="shop")))
    assert result.returncode == 1 and "fleet carts: none of the file's servers" in result.err
    assert result.out.startswith("fleet shop: ") and "in force already" in result.out


def test_force_says_why_it_cannot(lab):
    servers = lab.servers(1)
    for text, cause in [(pool_text(servers), "no pool has a fleet"),
                        (pool_text(servers, fleet="shop"), "none of the file's servers has")]:
        result = mcring("fleet", "force", "-c", lab.file(text))
        assert result.returncode == 1 and cause in result.err
    assert mcring("fleet").returncode == mcring("fleet", "farce", "-c", "x").returncode == 2


def test_a_fleet_is_turned_on_and_off_beside_proxies_without_it(lab):
    """Set MCRING_RELEASED to have an earlier release's program play the proxies without it."""
    servers = lab.servers(4)
    released = {"binary": os.environ["MCRING_RELEASED"]} if "MCRING_RELEASED" in os.environ else {}
    old = lab.proxy(servers[:3], **released)
    proxies = [lab.proxy(servers[:3], admin=True, timeout="2s"), old]
    with Witness(proxies) as witness:
        proxies[0].reload(fleet="shop")
        witness.advance()
        proxies[1] = member(lab, servers[:3])
        witness.use([*proxies, old])
        witness.advance()
        witness.use(proxies)
        reload_all(proxies, servers)
        await_ring(proxies, servers)
        del proxies[0].pool["fleet"]
        proxies[0].reload()
    witness.assert_flawless()
    await_repair(proxies[1:])


def test_one_pool_of_two_changes_while_the_other_is_no_fleet(lab):
    servers, others = lab.servers(3), lab.servers(2)
    (proxy,) = fleet(lab, servers[:2], 1, more=pool_text(others[:1], "own", prefix="key1"))
    with Witness([proxy]) as witness:
        proxy.more = pool_text(others, "own", prefix="key1")
        proxy.reload(servers)
        await_ring([proxy], servers)
        wait_for(lambda: not proxy.stats()["migration_active"])
    witness.assert_flawless()
    assert_only_on_owners(proxy, servers + others, KEYS)
