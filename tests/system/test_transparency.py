"""Random commands go both to the proxy and to one memcached; the bytes must be the same."""

import os

import pytest

from binary import Conversation
from harness import HAS_META
from random_commands import Commands, converse

SEEDS = int(os.environ.get("TRANSPARENCY_SEEDS", 8))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_same_bytes_as_one_memcached(lab, seed):
    pool = [{}, {"replicas": 2}, {"hot_cache_ttl": "1h"},
            {"replicas": 3, "write_quorum": 1, "hot_cache_ttl": "1h"}][seed % 4]
    generator = Commands(seed)
    # Which of a stale item's readers wins its refresh can differ behind the hot cache.
    generator.marks_stale = "hot_cache_ttl" not in pool
    commands = [generator.command() for _ in range(4000)]
    expected = converse(lab.server().address, commands, seed)
    proxy = lab.proxy(lab.servers(3), **pool)
    actual = converse(proxy.address, commands, seed)
    if actual != expected:
        same = next((index for index, pair in enumerate(zip(actual, expected))
                     if pair[0] != pair[1]), min(len(actual), len(expected)))
        around = slice(max(0, same - 80), same + 80)
        pytest.fail(f"seed {seed}, byte {same}:\n{actual[around]}\n{expected[around]}")
    assert expected.count(b"VALUE ") > 100 and (expected.count(b"VA ") > 10 or not HAS_META)
    assert proxy.stats()["ejections"] == 0


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_same_binary_responses_as_one_memcached(lab, seed):
    is_old = seed % 4 == 3
    servers = [lab.release("1.5.22"), *lab.servers(2)] if is_old else lab.servers(3)
    proxy = lab.proxy(servers, **[{}, {"replicas": 2}, {"fleet": "shop"}, {}][seed % 4])
    expected, actual = (list(Conversation(address, seed, HAS_META and not is_old).run(300))
                        for address in (lab.server().address, proxy.address))
    for index, ((request, theirs), (_, ours)) in enumerate(zip(expected, actual)):
        assert ours == theirs, "\n".join(map(str, [*expected[:index][-30:], request]))
    assert len(actual) == len(expected) > 1500 and proxy.stats()["ejections"] == 0
