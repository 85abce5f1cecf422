"""Placements, against their specification in docs/internals.md and their recorded cases."""

import bisect
import collections
import math
import statistics
from fractions import Fraction

import pytest
import xxhash

from harness import PLAIN_BINARY, direct, mcring, pool_text
from processes import ROOT

CASES = sorted((ROOT / "tests/placement/cases").glob("*.ini"))


NATIVE = ["ketama", "rendezvous", "jump", "maglev", "modulo"]
COMPATIBLE = ["libmemcached", "libmemcached-consistent", "twemproxy", "twemproxy-modula", "nginx",
              "spymemcached", "dalli", "pymemcache", "mcrouter", "mcrouter-crc32"]
SERVERS = [f"10.0.0.{number}:11211" for number in range(1, 102)]
KEYS = [f"key:{number}" for number in range(20000)]


def lists(lab, servers, keys, *options, **settings):
    path = lab.file(pool_text(servers, **settings))
    result = mcring("locate", "-c", path, *options, stdin="\n".join(keys).encode())
    assert result.returncode == 0, result.err
    return [line.split("\t")[1:] for line in result.out.splitlines()]


@pytest.mark.only_computes
@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
def test_recorded_case(case):
    recorded = case.with_suffix(".tsv").read_bytes()
    rows = [row.split(b"\t") for row in recorded.splitlines()]
    options = ["--all"] if len(rows[0]) > 2 else []
    keys = b"\n".join(row[0] for row in rows)
    assert len(rows) >= 200
    assert mcring("locate", "-c", case, *options, stdin=keys).stdout == recorded


def test_the_specification_gives_the_same_lists(lab):
    servers = {"10.0.0.1:11211": ("10.0.0.1", "10.0.0.1:11211", "1"),
               "Cache-B:1": ("Cache-B:1 weight=2.0005", "Cache-B:1", "2.0005"),
               "[::1]:11211": ("[::1] weight=0.0001", "[::1]:11211", "0.0001"),
               "unix:/a": ("/a name=\xe9", "\xe9", "1")}

    def position(text):
        return xxhash.xxh3_64_intdigest(text.encode()) >> 32

    ring = sorted((position(f"{label}-{index}"), label.encode(), address)
                  for address, (_, label, weight) in servers.items()
                  for index in range(max(1, int(3000 * Fraction(weight) + Fraction(1, 2)))))
    keys = [f"key{number}" for number in range(500)] + [f"\xe9-{index}" for index in range(50)]
    starts = [bisect.bisect_left(ring, (position(key),)) for key in keys]
    expected = [list(dict.fromkeys(point[2] for point in ring[start:] + ring[:start]))
                for start in starts]
    assert lists(lab, [line for line, _, _ in servers.values()], keys, "--all") == expected


def mix(value):
    value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9 % 2**64
    value = (value ^ value >> 27) * 0x94d049bb133111eb % 2**64
    return value ^ value >> 31


def test_rendezvous_ranks_by_weight_over_the_logarithm(lab):
    weights = dict(zip(SERVERS, [1, 1, 0.25, 3.5, 1000000, 700000.5]))

    def score(key, server):
        number = mix(xxhash.xxh3_64_intdigest(key) ^ xxhash.xxh3_64_intdigest(server)) >> 32
        return -weights[server] / math.log((number | 1) / 2**32)

    servers = [f"{server} weight={weight}" for server, weight in weights.items()]
    expected = [sorted(weights, key=lambda server: -score(key, server)) for key in KEYS]
    assert lists(lab, servers, KEYS, "--all", placement="rendezvous") == expected


def test_jump_is_the_published_algorithm(lab):
    def jump(state, count):
        following = 0
        while following < count:
            bucket = following
            state = (state * 2862933555777941757 + 1) % 2**64
            following = int((bucket + 1) * (2**31 / ((state >> 33) + 1)))
        return bucket

    assert lists(lab, SERVERS, KEYS, placement="jump") == [
        [SERVERS[jump(xxhash.xxh3_64_intdigest(key), len(SERVERS))]] for key in KEYS]


@pytest.mark.only_computes
@pytest.mark.parametrize("placement, spread, movement", [
    ("ketama", 0.025, 0.011), ("rendezvous", 0.03, 0.011), ("jump", 0.03, 0.011),
    ("maglev", 0.03, 0.02)])
def test_balance_and_movement_at_a_hundred_servers(lab, placement, spread, movement):
    count = 1000000
    keys = "\n".join(f"key:{number}" for number in range(count)).encode()

    def owners(servers):
        path = lab.file(pool_text(servers, placement=placement))
        words = mcring("locate", "-c", path, stdin=keys, binary=PLAIN_BINARY).out.split()
        assert len(words) == 2 * count
        return words[1::2]

    before = owners(SERVERS[:100])
    counts = collections.Counter(before).values()
    assert len(counts) == 100 and statistics.pstdev(counts) <= spread * statistics.mean(counts)
    after = owners(SERVERS if placement == "jump" else SERVERS[::-1])
    moved = [new for old, new in zip(before, after) if old != new]
    assert len(moved) <= movement * count
    assert placement == "maglev" or set(moved) <= {SERVERS[100]}


@pytest.mark.parametrize("placement", ["ketama", "rendezvous", "maglev"])
def test_shares_follow_fractional_weights(lab, placement):
    weights = dict(zip(SERVERS, [0.5, 1, 2.5]))
    servers = [f"{server} weight={weight}" for server, weight in weights.items()]
    counts = collections.Counter(owner for owner, in lists(lab, servers, KEYS, placement=placement))
    for server, weight in weights.items():
        assert counts[server] / len(KEYS) == pytest.approx(weight / 4, rel=0.08)


@pytest.mark.only_computes
@pytest.mark.parametrize("placement", NATIVE + COMPATIBLE)
def test_lists_are_full_and_spread_a_dead_servers_keys(lab, placement):
    servers = SERVERS[:6]
    full = lists(lab, servers, KEYS, "--all", placement=placement)
    assert all(sorted(places) == servers for places in full)
    stand_ins = collections.Counter(places[1] for places in full if places[0] == servers[0])
    assert len(stand_ins) == 5 and max(stand_ins.values()) < 2.5 * min(stand_ins.values())


@pytest.mark.parametrize("placement", NATIVE + COMPATIBLE)
def test_the_proxy_places_and_fails_over_as_locate_says(lab, placement):
    proxy = lab.proxy(lab.servers(3), placement=placement)
    client, keys = proxy.client(), KEYS[:100]
    places = proxy.lists(keys)
    for dead in (None, proxy.servers[0]):
        if dead:
            dead.kill()
        living = {server.address: server for server in proxy.servers if server is not dead}
        client.set_many(keys, len(living))
        for key in keys:
            with direct(next(living[place] for place in places[key] if place in living)) as backend:
                assert backend.get(key) == b"%d" % len(living)


def test_a_server_without_points_is_still_a_stand_in(lab):
    servers = [SERVERS[0], f"{SERVERS[1]} weight=1000"]
    assert lists(lab, servers, ["a"], "--all", placement="libmemcached") == [SERVERS[1::-1]]
    assert "gets no keys" in mcring("check", "-c", lab.directory / "test.ini").err


def test_tags_and_skipped_prefixes_choose_what_is_hashed(lab):
    hashed = {"u{42}:x": "42", "d{a}{b}": "a", "n{{a}}": "{a", "e{}{a}": "e{}{a}", "o{a": "o{a",
              "app:one": "one", "app:2:two": "two", "app:x{y}": "y", "xapp:z": "xapp:z"}
    assert (lists(lab, SERVERS, hashed, "--all", hash_tag="{}", hash_skip_prefix="app:, app:2:")
            == lists(lab, SERVERS, hashed.values(), "--all"))


@pytest.mark.parametrize("placement", ["ketama", "pymemcache", "mcrouter"])
def test_the_salt_is_appended_to_what_comes_before_the_stop(lab, placement):
    salt = "s" * 250
    hashed = {"a::b::c": "a", "::x": "", "plain": "plain", "app:{t}u::{v}": "t", "a|#|b": "a|#|b"}
    settings = {"placement": placement, "hash_tag": "{}", "hash_skip_prefix": "app:"}
    assert (lists(lab, SERVERS, hashed, "--all", hash_stop="::", hash_salt="pepper", **settings)
            == lists(lab, SERVERS, [text + "pepper" for text in hashed.values()], "--all",
                     placement=placement, hash_stop="off"))
    assert lists(lab, SERVERS, ["k" * 250], placement=placement, hash_salt=salt)


@pytest.mark.parametrize("stop", ["|#|", '"|#|"', "|#|  # as in mcrouter"])
def test_the_stop_of_mcrouter_works_with_any_placement(lab, stop):
    keys = [f"page|#|{number}" for number in range(20)]
    assert lists(lab, SERVERS, keys, hash_stop=stop) == lists(lab, SERVERS, ["page"] * 20)
    assert len({owner for owner, in lists(lab, SERVERS, keys, placement="mcrouter",
                                          hash_stop="off")}) > 10


def test_mcrouter_moves_keys_only_to_an_appended_server(lab):
    servers = [f"10.0.{number // 256}.{number % 256}:11211" for number in range(4096)]
    for count in (1, 2, 64, 4095):
        before, after = (lists(lab, servers[:size], KEYS, placement="mcrouter")
                         for size in (count, count + 1))
        assert {new[0] for old, new in zip(before, after) if old != new} == {servers[count]}


def test_the_siphash_secret_decides_placement_and_is_never_shown(lab):
    secret = "000102030405060708090a0b0c0d0e0f"
    settings = {"hash": "siphash", "hash_secret_file": "secret"}
    lab.file(secret, "secret")
    # The vector for this key and the message 00 in the SipHash paper's reference code.
    assert lists(lab, SERVERS, ["\0"], placement="modulo", **settings) == [
        [SERVERS[0x74f839c593dc67fd % 101]]]
    first = lists(lab, SERVERS, KEYS[:50], **settings)
    lab.file(f"\ufeff{secret.upper()}\r\n", "secret")
    assert lists(lab, SERVERS, KEYS[:50], **settings) == first

    proxy = lab.proxy(lab.servers(2), proxy={"threads": 2}, **settings)
    proxy.client().set_many(KEYS[:50], "v")
    assert len(proxy.client().get_many(KEYS[:50])) == 50
    lab.file("a passphrase of some length", "secret")
    assert lists(lab, SERVERS, KEYS[:50], **settings) != first
    assert "the hash secret changed" in proxy.hang_up()
    pasted = mcring("check", "-c", lab.file(pool_text(["a"], hash="siphash",
                                                      hash_secret_file=secret)))
    assert pasted.returncode == 1
    shown = proxy.log() + pasted.err + mcring("ring", "--json", "-c", proxy.path).out
    assert secret not in shown.lower() and "passphrase" not in shown


def test_pools_are_chosen_by_the_longest_prefix(lab):
    main, sessions, admins = lab.servers(3)
    proxy = lab.proxy([main], more=pool_text([sessions], "sessions", prefix='sess:, "a,b"')
                      + pool_text([admins, main], "admins", prefix="sess:admin:", failover="off"))
    client = proxy.client()
    admin = proxy.keys_on(admins, prefix="sess:admin:")[0]
    owners = {"sess": main, "sess:1": sessions, admin: admins, "a,b1": sessions, "a": main}
    client.set_many(owners, "v")
    assert list(client.get_many(owners)) == list(owners)
    for key, server in owners.items():
        with direct(server) as backend:
            assert backend.get(key) == b"v"
    admins.kill()
    assert client.set(admin, "v").startswith(b"SERVER_ERROR")
    assert client.call("flush_all") == b"OK" and client.get_many(owners) == {}
    proxy.more = ""
    assert "removed pool admins" in proxy.reload()
    assert client.set(admin, "v") == b"STORED"


@pytest.mark.only_computes
@pytest.mark.parametrize("placement", NATIVE + COMPATIBLE)
@pytest.mark.parametrize("zones, replicas", [("aabbbcc", 2), ("aaaaaab", 4), ("abbbbbc", 3)])
def test_zones_reorder_the_lists_as_specified(lab, placement, zones, replicas):
    zone_of = dict(zip(SERVERS, zones))

    def reorder(rest):
        chosen = []
        while len(chosen) < replicas:
            used = collections.Counter(zone_of[server] for server in chosen)
            chosen.append(min(rest, key=lambda server: used[zone_of[server]]))
            rest.remove(chosen[-1])
        order = [zone_of[server] for server in chosen] + list(zones)
        return chosen + sorted(rest, key=lambda server: min(order.index(zone_of[server]), replicas))

    options = {"placement": placement, "replicas": replicas}
    plain = lists(lab, list(zone_of), KEYS[:300], "--all", **options)
    assert lists(lab, [f"{server} zone={zone}" for server, zone in zone_of.items()], KEYS[:300],
                 "--all", **options) == [reorder(servers) for servers in plain]
