"""mcring ring and mcring plan."""

import collections
import json
from xml.etree import ElementTree

import pytest

from harness import mcring, pool_text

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
    result = mcring("plan", lab.file(old, "old.ini"), lab.file(new, "new.ini"), "--json", *options)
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
