"""mcring ring and mcring plan."""

import collections
import json
from xml.etree import ElementTree

import pytest

from harness import BINARY, PLAIN_BINARY, mcring, pool_text

SERVERS = [f"10.0.0.{number}:11211" for number in range(1, 6)]
KEYS = "\n".join(f"user:{{{number % 900}}}:{number}" for number in range(30000))


def owners(path):
    return mcring("locate", "-c", path, stdin=KEYS.encode()).out.split()[1::2]


@pytest.mark.parametrize("settings", [
    {"vnodes": 3}, {"placement": "dalli"}, {"placement": "maglev"}, {"placement": "rendezvous"},
    {"placement": "twemproxy-modula", "hash": "md5"}])
def test_ring_shares_are_those_of_real_keys(lab, settings):
    path = lab.file(pool_text([f"{SERVERS[0]} weight=4", *SERVERS[1:]], **settings))
    counts = collections.Counter(owners(path))
    pool, = json.loads(mcring("ring", "-c", path, "--json").out)["pools"]
    counted, = json.loads(mcring("ring", "-c", path, "--json", "--keys", "-",
                                 stdin=KEYS.encode()).out)["pools"]
    assert {server["address"]: server["keys"] for server in counted["servers"]} == counts
    assert [server["fair_share"] for server in pool["servers"]] == [0.5] + [0.125] * 4
    for server in pool["servers"]:
        assert server["share"] == pytest.approx(counts[server["address"]] / 30000, abs=0.01)
    squares = [(server["share"] / server["fair_share"] - 1) ** 2 for server in pool["servers"]]
    assert pool["standard_deviation"] == pytest.approx((sum(squares) / 5) ** 0.5, abs=1e-6)


def test_ring_draws_bars_and_pictures(lab):
    name = '<b>&"\\'
    path = lab.file(pool_text(["a weight=3", f"b name={name}"], placement="rendezvous")
                    + pool_text(["c"], "other", prefix="x"))
    text = mcring("ring", "-c", path).out
    assert [line.count("#") for line in text.splitlines()[2:4]] == [40, 13]
    assert "75.00%" in text and text.count("standard deviation") == 2
    picture = ElementTree.fromstring(mcring("ring", "-c", path, "--svg").out)
    assert f"b:11211 {name}" in "".join(picture.itertext())
    assert len(picture.findall(".//{*}path")) > 100
    pools = json.loads(mcring("ring", "-c", path, "--json").out)["pools"]
    assert pools[0]["servers"][1]["name"] == name


def plan(lab, old, new, *options):
    """The sanitizers would take long over its million keys, so only a few tests use them."""
    result = mcring("plan", lab.file(old, "old.ini"), lab.file(new, "new.ini"), "--json", *options,
                    binary=PLAIN_BINARY)
    assert result.returncode == 0, result.err
    return json.loads(result.out)


def test_plan_counts_what_locate_would_show(lab):
    report = plan(lab, pool_text(SERVERS[:4]), pool_text(SERVERS[1:]), "--keys",
                  lab.file(KEYS, "keys"))
    pairs = collections.Counter(zip(owners(lab.directory / "old.ini"),
                                    owners(lab.directory / "new.ini")))
    moves = {pair: count for pair, count in pairs.items() if pair[0] != pair[1]}
    assert {(move["from"], move["to"]): round(move["fraction"] * 30000)
            for move in report["prefixes"][0]["moves"]} == moves
    assert report["moved"] == pytest.approx(sum(moves.values()) / 30000)
    assert (report["keys"], report["least_possible"]) == (30000, 0.25)


@pytest.mark.parametrize("placement", ["ketama", "rendezvous", "jump", "maglev"])
def test_plan_is_content_with_adding_a_last_server(lab, placement):
    report = plan(lab, pool_text(SERVERS[:4], placement=placement),
                  pool_text(SERVERS, placement=placement))
    assert report["moved"] == pytest.approx(0.2, abs=0.01) and report["warnings"] == []
    text = mcring("plan", lab.directory / "old.ini", lab.directory / "new.ini").out
    assert "least possible is 20.00%" in text and f"{SERVERS[0]} -> {SERVERS[4]}" in text


@pytest.mark.parametrize("old, new, warning", [
    (pool_text(SERVERS, placement="jump"), pool_text(SERVERS[:1] + SERVERS[2:], placement="jump"),
     "by their position"),
    (pool_text(SERVERS), pool_text(SERVERS, hash="md5"), "changing hash from xxh3 to md5"),
    (pool_text(SERVERS), pool_text(SERVERS, placement="maglev"), "changing placement"),
    (pool_text(SERVERS), pool_text(SERVERS, hash_tag="{}"), "--keys"),
    (pool_text(SERVERS), pool_text([f"{SERVERS[0]} name=a", *SERVERS[1:]]), "renaming"),
    (pool_text(SERVERS[:4], placement="modulo"), pool_text(SERVERS, placement="modulo"),
     "where 20.0% would do"),
], ids=range(6))
def test_plan_warns_of_needless_movement(lab, old, new, warning):
    only, = plan(lab, old, new)["warnings"]
    assert warning in only


def test_plan_follows_keys_into_another_pool(lab):
    main = pool_text(SERVERS[:3])
    report = plan(lab, main, main + pool_text(SERVERS[3:], "users", prefix="user:"), "--keys",
                  lab.file("user:1\na\nb\nc\n", "keys"))
    assert (report["moved"], report["warnings"]) == (0.25, [])
    assert [(space["new_pool"], space["moved"]) for space in report["prefixes"]] == [
        ("main", 0), ("users", 1)]


def test_bad_input_fails_without_a_report(lab):
    good = lab.file(pool_text(SERVERS))
    for arguments, cause in [
        (["plan", good, lab.file("[pool a]", "bad.ini")], "bad.ini:1"),
        (["plan", good, good, "--keys", lab.file("\n", "empty")], "has no keys"),
        (["ring", "-c", good, "--keys", lab.directory / "missing"], "No such file"),
        (["ring", "-c", good, "--keys", lab.file("a".encode("utf-16"), "wide")], "UTF-16"),
    ]:
        result = mcring(*arguments)
        assert (result.returncode, result.out) == (1, "") and cause in result.err
    assert mcring("plan", good).returncode == 2
    assert mcring("ring", "-c", good, "--json", "--svg").returncode == 2


def zoned(zones, **settings):
    return pool_text([f"{server} zone={zone}" for server, zone in zip(SERVERS, zones)], **settings)


def test_ring_shows_the_shares_of_copies_by_server_and_zone(lab):
    path = lab.file(zoned("aaab", replicas=2))
    lists = mcring("locate", "-c", path, "--all", stdin=KEYS.encode()).out.splitlines()
    counts = collections.Counter(place for line in lists for place in line.split("\t")[1:3])
    for options, error in [([], 0.01), (["--keys", lab.file(KEYS, "keys")], 1e-5)]:
        pool, = json.loads(mcring("ring", "-c", path, "--json", *options).out)["pools"]
        assert {server["address"]: server["copy_share"] for server in pool["servers"]} == (
            pytest.approx({server: count / 60000 for server, count in counts.items()}, abs=error))
        assert [(zone["name"], zone["servers"], round(zone["copy_share"], 6), zone["fair_share"])
                for zone in pool["zones"]] == [("a", 3, 0.5, 0.75), ("b", 1, 0.5, 0.25)]
    assert "copies of each key: 2" in mcring("ring", "-c", path).out


@pytest.mark.only_computes
@pytest.mark.parametrize("zones, replicas, warns", [
    ("aaab", 2, True), ("aabb", 2, False), ("aaab", 1, False), ("abc", 2, False),
    ("aaabc", 3, True)])
def test_every_tool_warns_of_a_zone_that_will_evict_much_sooner(lab, zones, replicas, warns):
    path = lab.file(zoned(zones, replicas=replicas))
    for arguments in (["check", "-c", path], ["ring", "-c", path], ["plan", path, path]):
        result = mcring(*arguments, binary=BINARY if zones == "aaab" else PLAIN_BINARY)
        assert result.returncode == 0
        assert ("evict much sooner than zone a" in result.out + result.err) == warns


@pytest.mark.parametrize("text, warning", [
    (pool_text(["a zone=x", "b"]), "server b:11211 has no zone"),
    ("[proxy]\nzone = c\n" + zoned("ab", replicas=2), "no server is in this proxy's zone"),
    ("[proxy]\nzone = a\n" + zoned("ab", replicas=2, write_quorum=1), "reads go to the primary")],
    ids=range(3))
def test_check_warns_of_zones_that_will_not_work_as_expected(lab, text, warning):
    result = mcring("check", "-c", lab.file(text))
    assert result.returncode == 0 and warning in result.err


@pytest.mark.parametrize("line, complaint", [
    ("server = a zone=x/y", "is no zone's name"), (f"server = a zone={'x' * 64}", "up to 63"),
    ("server = a zone=", "zone"), ("server = a zone=x zone=y", "zone"),
    ("server = a zoen=x", 'did you mean "zone"'), ("discover = a weight=2", "only option is zone"),
    ("server = a\n[proxy]\nzone = x y", "is no zone's name")], ids=range(7))
def test_a_bad_zone_is_refused(lab, line, complaint):
    result = mcring("check", "-c", lab.file(f"[pool main]\n{line}\n"))
    assert result.returncode == 1 and complaint in result.err and "test.ini:" in result.err


def test_a_bad_zone_from_the_environment_is_refused():
    result = mcring("--server", "127.0.0.1:1", MCRING_ZONE="$(ZONE)")
    assert result.returncode == 1 and "MCRING_ZONE" in result.err


@pytest.mark.parametrize("before, after, figures", [(1, 2, (1, 1, 0)), (1, 3, (1, 2, 0)),
                                                    (3, 2, (0, 0, 1))])
def test_plan_counts_the_copies_of_a_change_of_replicas(lab, before, after, figures):
    report = plan(lab, pool_text(SERVERS, replicas=before), pool_text(SERVERS, replicas=after))
    assert (report["moved"], report["copies_made"], report["copies_dropped"]) == figures
    assert report["warnings"] == []


def test_plan_counts_the_copies_that_zones_would_move(lab):
    report = plan(lab, pool_text(SERVERS[:4], replicas=2), zoned("aabb", replicas=2))
    assert report["moved"] == report["copies_made"] == pytest.approx(1 / 3, abs=0.02)
    assert plan(lab, pool_text(SERVERS[:4]), zoned("aabb"))["moved"] == 0


@pytest.mark.parametrize("state, before, after", [("joining", 4, 5), ("leaving", 5, 4)])
def test_plan_counts_a_change_that_is_only_announced(lab, state, before, after):
    marked = pool_text([*SERVERS[:4], f"{SERVERS[4]} state={state}"])
    assert plan(lab, pool_text(SERVERS[:before]), marked)["moved"] == plan(
        lab, pool_text(SERVERS[:before]), pool_text(SERVERS[:after]))["moved"] > 0.15
