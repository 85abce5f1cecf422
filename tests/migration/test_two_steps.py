"""Several proxies in front of the same servers."""

import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from chaos import KEYS, Operation, perform, stale_reads, wrong_values
from harness import RELEASE
from pools import assert_only_on_owners, settle
from processes import wait_for


def steps_of(change, servers):
    """The list of servers before, at each of the two steps, and after."""
    *others, last = servers
    marks = ["joining", "joined"] if change == "join" else ["leaving", "left"]
    first, second = ([*others, f"{last.address} state={mark}"] for mark in marks)
    before, after = (others, servers) if change == "join" else (servers, others)
    return [before, first, second, after]


@pytest.mark.mostly_waits
@pytest.mark.parametrize("change, replicas", [("join", 1), ("leave", 1), ("join", 2)])
def test_proxies_on_neighbouring_steps_see_each_others_writes(lab, change, replicas):
    servers = lab.servers(3)
    steps = steps_of(change, servers)
    ahead, behind = (lab.proxy(steps[0], replicas=replicas) for _ in range(2))
    versions = itertools.count()

    def take_turns(*proxies):
        for writer, reader in itertools.permutations([proxy.client() for proxy in proxies], 2):
            version = b"%d" % next(versions)
            writer.set_many(KEYS, version)
            writer.exchange(b"".join(f"delete {key}\r\n".encode() for key in KEYS[:50]))
            for client in (reader, writer):
                assert client.get_many(KEYS) == dict.fromkeys(KEYS[50:], version)

    ahead.reload(steps[1])
    take_turns(ahead, behind)
    behind.reload(steps[1])
    ahead.reload(steps[2])
    newcomers = [lab.proxy(steps[step], replicas=replicas) for step in (1, 2)]
    take_turns(ahead, behind, *newcomers)
    assert ahead.stats()["migration_active"] and newcomers[1].stats()["migration_active"]
    behind.reload(steps[2])
    # Taking the mark away is a second step too, for a proxy that is running.
    newcomers[0].reload(steps[3])
    for proxy in (ahead, behind, *newcomers):
        settle(proxy)
    assert_only_on_owners(ahead, servers, KEYS[50:])
    ahead.reload()
    behind.reload(steps[3])
    assert not ahead.stats()["migration_active"] and not behind.stats()["migration_active"]


@pytest.mark.parametrize("change, replicas", [("join", 2), ("leave", 1)])
def test_concurrent_clients_on_both_steps_read_nothing_stale(lab, change, replicas):
    steps = steps_of(change, lab.servers(replicas + 1))
    proxies = [lab.proxy(steps[step], proxy={"threads": 2}, replicas=replicas) for step in (1, 2)]
    numbers = itertools.count(1)

    def run(identity):
        chooser = random.Random(identity)
        client, history = proxies[identity % 2].client(), []
        for _ in range(400):
            verbs = chooser.choices(["get"] * 5 + ["set", "set", "delete", "append", "add"], k=5)
            history += perform(client, [
                Operation(identity, next(numbers), verb, chooser.choice(KEYS[:12]))
                for verb in verbs])
        return history

    with ThreadPoolExecutor(6) as pool:
        history = sum(pool.map(run, range(6)), [])
    assert [*wrong_values(history), *stale_reads(history)] == []
    assert all(proxy.stats()["lock_waits"] for proxy in proxies)


@pytest.mark.parametrize("change", ["join", "leave"])
def test_counters_keep_counting_on_both_steps(lab, change):
    steps = steps_of(change, lab.servers(2))
    proxies = [lab.proxy(steps[step]) for step in (1, 2)]
    proxies[0].client().set_many(KEYS[:40], 100)
    script = b"".join(f"incr {key} 1\r\n".encode() for key in KEYS[:40]) * 10
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda client: client.exchange(script),
                      [proxy.client() for proxy in proxies * 2]))
    assert proxies[0].client().get_many(KEYS[:40]) == dict.fromkeys(KEYS[:40], b"140")


@pytest.mark.mostly_waits
def test_a_flush_does_not_let_step_two_finish_early(lab):
    relay, = lab.relays(1)
    steps = steps_of("join", [relay, lab.server()])
    behind, ahead = lab.proxy(steps[1]), lab.proxy(steps[2])
    announcements = []
    relay.tap = lambda earlier, data: data.startswith(b"set mcring:") and announcements.append(data)
    wait_for(lambda: announcements)
    assert ahead.client().call("flush_all") == b"OK"
    wait_for(lambda: len(announcements) >= 4)
    behind.client().set_many(KEYS, "old")
    ahead.client().set_many(KEYS, "new")
    assert behind.client().get_many(KEYS) == dict.fromkeys(KEYS, b"new")


def test_one_proxy_at_a_time_lists_a_server_and_its_work_counts_for_all(lab):
    old, new = lab.relays(2)
    dumps = []
    old.tap = lambda earlier, data: b"metadump" in data and dumps.append(data)
    proxies = [lab.proxy([old], proxy={"migration_rate": 1}) for _ in range(5)]
    proxies[0].client().set_many(KEYS, "v")
    for proxy in proxies:
        proxy.reload([new])
    wait_for(lambda: sum(proxy.stats()["migration_bytes_moved"] for proxy in proxies) >= 3)
    assert len(dumps) == 1
    for proxy in proxies:
        proxy.proxy["migration_rate"] = 100000
        proxy.reload()
    for proxy in proxies:
        settle(proxy)
    # Without a walk of the hash table, it takes three empty listings to be sure.
    assert len(dumps) == 2 if RELEASE >= (1, 6, 9) else 4 <= len(dumps) < 8
    assert len(proxies[4].client().get_many(KEYS)) == len(KEYS)
