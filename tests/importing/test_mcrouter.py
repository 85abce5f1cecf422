"""`mcring import-mcrouter`. The shapes of public files are written anew, with made-up names."""

import json

import pytest

from harness import BINARY, Client, direct, mcring
from processes import ROOT, Process, free_port, wait_for

CASES = ROOT / "tests/placement/cases"
POOLS = {name: {"servers": [f"10.0.{number}.{host}:11211" for host in (1, 2, 3)]}
         for number, name in enumerate("ABC")}
SHARDED = "[pool a]|placement = mcrouter|failover = off"
REPLICATED = "[pool a]|placement = mcrouter|replicas = all"


def convert(lab, content, *options):
    text = content if isinstance(content, (str, bytes)) else json.dumps(content)
    result = mcring("import-mcrouter", lab.file(text, "mcrouter.json"), *options)
    lines = [line for line in result.out.splitlines() if line and not line.startswith(";")]
    result.settings = "|".join(line for line in lines if not line.startswith("server"))
    result.servers = [line.removeprefix("server = ") for line in lines if line.startswith("server")]
    return result


def routed(route, pools="A", **more):
    return {"pools": {name: POOLS[name] for name in pools}, "route": route, **more}


def handle(kind, *children, **settings):
    return {"type": f"{kind}Route", **({"children": list(children)} if children else {}),
            **settings}


def by_operation(default=None, kind="OperationSelector", **policies):
    return handle(kind, operation_policies=policies,
                  **({"default_policy": default} if default else {}))


def replicating(write, read, default=None, more=(), **options):
    writes = dict.fromkeys(["add", "delete", "set", *more], f"{write}Route|Pool|A")
    return by_operation(default, get=f"{read}Route|Pool|A", **writes, **options)


def aliased(*routes, pools="A"):
    return {"pools": {name: POOLS[name] for name in pools},
            "routes": [{"aliases": [f"/dc{number}/app/"], "route": route}
                       for number, route in enumerate(routes)]}


def with_gutter(seconds):
    return handle("FailoverWithExptime", normal="PoolRoute|A", failover="PoolRoute|B",
                  failover_exptime=seconds, failover_errors=["tko"])


def mirrored_pair(first, second):
    return by_operation(handle("AllFastest", f"Pool|{first}"), get=handle(
        "WarmUp", warm=handle("MissFailover", f"Pool|{first}"), cold=f"RandomRoute|Pool|{second}"))


PLAIN = routed("PoolRoute|A")
ONE_SERVER = {"pools": {"A": {"servers": ["localhost:11811"]}}, "route": "PoolRoute|A"}
NO_PREFIXES = "routes: not carried over: mcrouter takes a routing prefix off a key"

# For each public file: its shape, the settings that it becomes, and what is not carried over.
PUBLIC = {
    "reddit-archive/reddit": (routed(
        handle("PrefixSelector", policies=dict.fromkeys(["page:", "link:", "otp:"], "near"),
               wildcard=handle("Pool", pool="A")),
        named_handles=[handle("Pool", name="near", pool="A")]), SHARDED, None),
    "wikimedia/operations-puppet, wancache": (
        aliased(with_gutter(60), "PoolRoute|C", pools="ABC"),
        "[pool a]|placement = mcrouter|failover = on|failover_ttl = 60s", NO_PREFIXES),
    "wikimedia/operations-puppet, cloudweb": (
        aliased(replicating("AllFastest", "Latest", "PoolRoute|A")), REPLICATED, NO_PREFIXES),
    "wikimedia/operations-deployment-charts": (
        aliased(with_gutter(600), by_operation(with_gutter(600), set=handle(
            "AllSync", with_gutter(600))), pools="AB"),
        "[pool a]|placement = mcrouter|failover = on|failover_ttl = 600s",
        "routes[1].route: not carried over"),
    "miraheze/puppet": (aliased("PoolRoute|A"), SHARDED, NO_PREFIXES),
    "helm/charts": ('{"pools": {"A": {"servers": ["m-0.m.svc:11211", "m-1.m.svc:11211",]}},\n'
                    ' "route": "PoolRoute|A"}', SHARDED, None),
    "evryfs/helm-charts": (
        routed(replicating("AllFastest", "Latest", "PoolRoute|A", ["incr", "decr"])), REPLICATED,
        None),
    "geerlingguy/mcrouter-operator": (routed(replicating("AllSync", "Random")), REPLICATED, None),
    "vexxhost/openstack-operator": (PLAIN, SHARDED, None),
    "mangadex-pub/mcrouter-kubernetes": (dict(reversed(PLAIN.items())), SHARDED, None),
    "zendesk/mcrouter-kubernetes-provisioner": (json.dumps(PLAIN).replace("]", ",]"), SHARDED,
                                                None),
    "kevb/docker-swarm-mcrouter": (json.dumps(PLAIN, separators=",:"), SHARDED, None),
    "chilumbugeorge/docker_mcrouter, sessions": (routed(replicating("AllSync", "Latest")),
                                                 REPLICATED, None),
    "chilumbugeorge/docker_mcrouter, macros": (
        {"macros": {"all": {"type": "constDef", "result": "@import(more.json)"}}, "pools": "%all%",
         "route": by_operation({"type": "AllFastestRoute", "children": "%routes%"})},
        "", 'pools: not carried over: the macro "%all%" is not expanded'),
    "nishitki/fig_mcrouter": (routed(replicating("AllSync", "Latest", kind="PrefixPolicy")),
                              REPLICATED, None),
    "jamescarr/mcrouter-docker": (json.dumps(PLAIN, indent="\t"), SHARDED, None),
    "evertrue/mcrouter-cookbook": (ONE_SERVER, "[pool a]|placement = mcrouter", None),
    "GiuPl/ansible-mcrouter": (routed(replicating("AllFastest", "MissFailover")), REPLICATED, None),
    "LiquidRave/mcrouterraid10emulator": (
        routed(handle("Hash", mirrored_pair("A", "A"), mirrored_pair("B", "B")), "AB"), SHARDED,
        "route: not carried over: mcring hashes over servers and not over routes"),
    "Dev25/mcrouter_exporter": (ONE_SERVER, "[pool a]|placement = mcrouter", None),
    "facebook/mcrouter, a user's report": (
        {"pools": {"A": {**POOLS["A"], "hash": "ch3", "keep_routing_prefix": True}},
         "route": handle("Failover", "HashRoute|Pool|A", "FailoverRoute|Pool|A",
                         failover_errors=["tko"])},
        "[pool a]|placement = mcrouter|failover = on", None),
    "facebook/mcrouter, an example": (
        routed(by_operation(handle("AllAsync", "PoolRoute|A", "PoolRoute|B"),
                            get=handle("MissFailover", "PoolRoute|A", "PoolRoute|B")), "AB"),
        f"{SHARDED}|mirror = b commands=writes|[pool b]|placement = mcrouter|failover = off",
        "route.operation_policies.get: not carried over: mcring reads from one pool"),
    "mcrouter's wiki, two levels": (
        routed(by_operation(
            handle("AllSync", "PoolRoute|A", handle("ModifyExptime", target="PoolRoute|B")),
            get=handle("WarmUp", cold="PoolRoute|B", warm="PoolRoute|A")), "AB"),
        f"{SHARDED}|mirror = b commands=writes|[pool b]|placement = mcrouter|failover = off",
        "route.operation_policies.get: not carried over: mcring has nothing like WarmUpRoute"),
    "mcrouter's wiki, shadowing": (
        routed(handle("Pool", pool="A", shadows=[{
            "target": "PoolRoute|B", "index_range": [0, 3],
            "key_fraction_range": [0, 0.1]}]), "AB"),
        f"{SHARDED}|mirror = b commands=all share=10%|[pool b]|placement = mcrouter|failover = off",
        None),
}


@pytest.mark.only_computes
@pytest.mark.parametrize("source", PUBLIC)
def test_the_shape_of_a_public_file(lab, source):
    content, settings, loss = PUBLIC[source]
    result = convert(lab, content)
    assert (result.settings, result.returncode) == (settings, 1 if loss else 0)
    assert loss in result.err if loss else "not carried over" not in result.err


def test_the_manual_says_how_many_of_those_convert():
    whole = sum(loss is None for _, _, loss in PUBLIC.values())
    assert f"Of {len(PUBLIC)} public configurations, {whole} convert whole" in (
        ROOT / "docs/moving.md").read_text()


@pytest.mark.parametrize("case, route", [
    ("mcrouter", "PoolRoute|A"),
    ("mcrouter", "HashRoute|Pool|A"),
    ("mcrouter", handle("Pool", pool="A", hash={"hash_func": "WeightedCh3", "weights": [1, 1.0]})),
    ("mcrouter-many", handle("Hash", ["Pool|A"], hash_func="Ch3")),
    ("mcrouter-crc32", handle("Pool", pool="A", hash="Crc32")),
    ("mcrouter-crc32", {"type": "HashRoute", "children": "Pool|A", "hash_func": "Crc32"}),
    ("mcrouter-salt", handle("Pool", pool="A", hash={"salt": "gutter"})),
    ("mcrouter-salt", handle("Hash", "Pool|front", "Pool|back", salt="gutter")),
    ("mcrouter-2", handle("Pool", pool={"name": "inline", "inherit": "A"})),
])
def test_keys_stay_where_mcrouter_put_them(lab, case, route):
    servers = [line.split()[-1] for line in (CASES / f"{case}.ini").read_text().splitlines()
               if line.startswith("server")]
    pools = {"A": servers, "front": servers[:5], "back": servers[5:]}
    result = convert(lab, {"pools": {name: {"servers": part} for name, part in pools.items()},
                           "route": route})
    recorded = (CASES / f"{case}.tsv").read_bytes()
    keys = b"\n".join(row.split(b"\t")[0] for row in recorded.splitlines())
    assert result.returncode == 0
    assert mcring("locate", "-c", lab.file(result.out), stdin=keys).stdout == recorded


def test_a_server_that_is_listed_twice_keeps_both_places(lab):
    distinct = convert(lab, PLAIN).out
    twice = convert(lab, json.dumps(PLAIN).replace("10.0.0.3", "10.0.0.1")).out
    keys = "\n".join(map(str, range(200))).encode()
    assert (mcring("locate", "-c", lab.file(twice), stdin=keys).out == mcring(
        "locate", "-c", lab.file(distinct), stdin=keys).out.replace("10.0.0.3", "10.0.0.1"))


@pytest.mark.parametrize("route", [
    "FailoverRoute|Pool|all", handle("Failover", "PoolRoute|first", "Pool|rest"),
    handle("FailoverWithExptime", normal="PoolRoute|first", failover=["Pool|rest"])])
def test_backups_stand_in_in_their_order(lab, route):
    servers = POOLS["A"]["servers"][::-1]
    pools = {"all": servers, "first": servers[:1], "rest": servers[1:]}
    result = convert(lab, {"pools": {name: {"servers": part} for name, part in pools.items()},
                           "route": route})
    lists = mcring("locate", "--all", "-c", lab.file(result.out), *range(500)).out.splitlines()
    assert result.returncode == 0 and {tuple(row.split()[1:]) for row in lists} == {tuple(servers)}


def test_the_longest_prefix_wins_as_in_mcrouter(lab):
    result = convert(lab, routed(handle("PrefixSelector", wildcard="main", policies={
        "a": "PoolRoute|B", "a;b,": "main", "c": "PoolRoute|B", "d": "PoolRoute|C", "e": "main",
    }), "ABC", named_handles={"main": "PoolRoute|A"}))
    places = mcring("locate", "-c", lab.file(result.out), *"a1 a;b,1 c1 d1 e1 f1".split()).out
    assert result.returncode == 0 and result.settings.count("[pool") == 4
    assert [row.split(".")[2] for row in places.splitlines()] == list("101200")


@pytest.mark.parametrize("route, line", [
    (by_operation("PoolRoute|A", delete=handle("AllSync", "PoolRoute|A", "PoolRoute|B")),
     "mirror = b commands=invalidations"),
    (by_operation(handle("AllInitial", "PoolRoute|A", "AllAsyncRoute|PoolRoute|B"),
                  **dict.fromkeys(["get", "gets"], "PoolRoute|A")), "mirror = b commands=writes"),
    (handle("AllInitial", "PoolRoute|A", "PoolRoute|B"), "mirror = b commands=all"),
])
def test_commands_for_a_second_pool_become_a_mirror(lab, route, line):
    result = convert(lab, routed(route, "AB"))
    assert result.returncode == 0 and f"|{line}|[pool b]" in result.settings
    assert "pool B becomes a mirror" in result.err


def test_a_converted_file_serves_what_mcrouter_has_replicated(lab):
    servers, address = lab.servers(3), f"127.0.0.1:{free_port()}"
    for server in servers:
        with direct(server) as backend:
            backend.set("old", "v")
    result = convert(lab, {"pools": {"A": {"servers": [server.address for server in servers]}},
                           "route": replicating("AllSync", "MissFailover")}, "--listen", address)
    log = lab.directory / "log"
    lab.own(Process([BINARY, "-c", str(lab.file(result.out))], log_path=log))
    wait_for(lambda: " is ready" in log.read_text())
    with Client(address) as client:
        assert client.get("old") == b"v" and client.set("new", "w") == b"STORED"
    for server in servers:
        with direct(server) as backend:
            assert backend.get("new") == b"w"


def test_a_pools_own_settings(lab):
    result = convert(lab, {"route": "PoolRoute|Sessions (EU)", "pools": {"Sessions (EU)": {
        "servers": ["[::1]:5000:ascii:ssl", "cache.internal:11214:ascii:ssl:notcompressed"],
        "server_timeout": 250}}})
    assert result.servers == ["[::1]:5000", "cache.internal:11214"] and result.returncode == 0
    assert result.settings == ("[pool sessions__eu_]|placement = mcrouter|failover = off|"
                               "timeout = 250ms|tls = on")
    result = convert(lab, {"pools": {"A": {"servers": ["unix:/run/a#b.sock"]}},
                           "route": "PoolRoute|A"})
    assert mcring("locate", "-c", lab.file(result.out), "k").out == "k\tunix:/run/a#b.sock\n"


def test_a_route_is_chosen_by_its_routing_prefix(lab):
    content = aliased("PoolRoute|A", "PoolRoute|B", pools="AB")
    assert convert(lab, content, "--route-prefix", "/dc1/app/").servers == POOLS["B"]["servers"]
    assert "no route has the routing prefix /x/y/" in convert(
        lab, content, "--route-prefix", "/x/y/").err


def pool_with(**settings):
    return {"pools": {"A": {**POOLS["A"], **settings}}, "route": "PoolRoute|A"}


@pytest.mark.only_computes
@pytest.mark.parametrize("content, place, moves", [
    (pool_with(weights=[1, 0.5, 1]), "pools.A.weights", "WILL"),
    (pool_with(protocol="caret"), "pools.A.protocol", None),
    (pool_with(qos={"class": 1}), "pools.A.qos", None),
    (pool_with(hash="crc32"), "pools.A.hash", "MAY"),
    (pool_with(servers=["a:1", "b:x"]), "pools.A.servers[1]", "WILL"),
    (pool_with(servers=["a:1", "@host(2)"]), "pools.A.servers[1]", "MAY"),
    (pool_with(servers=["a:1", "b:1:ascii:ssl"]), "pools.A.servers[1]", None),
    (routed(handle("Pool", pool="A", hash="Rendezvous")), "route.hash", "WILL"),
    (routed(handle("Pool", pool="A", hash={"hash_func": "WeightedCh3", "weights": [1, 0, 1]})),
     "route.hash.weights", "WILL"),
    (routed(handle("Pool", pool="A", rates={"gets_rate": 1})), "route.rates", None),
    (routed(handle("Pool", pool="A", shard_splits={})), "route.shard_splits", "WILL"),
    (routed(handle("ModifyKey", target="PoolRoute|A")), "route", "MAY"),
    (routed("RandomRoute|Pool|A"), "route", "WILL"),
    (routed(by_operation("PoolRoute|A", get="PoolRoute|B"), "AB"), "route", "MAY"),
    (routed(by_operation("PoolRoute|A", set="NullRoute")), "route", None),
    (routed(handle("AllSync", "PoolRoute|A", handle("Pool", pool="A", hash={"salt": "x"}))),
     "route", None),
    (routed(handle("PrefixSelector", policies={"a:": "PoolRoute|A"})), "route.wildcard", None),
    (routed(handle("PrefixSelector", policies={"a:": "ErrorRoute"}, wildcard="PoolRoute|A")),
     'route.policies["a:"]', None),
    (routed(handle("PrefixSelector", policies={"a": "typo"}, wildcard="PoolRoute|A")),
     "route.policies.a", "MAY"),
    ({"pools": {"A": {"servers": [f"h{number}:1" for number in range(9)]}},
      "route": replicating("AllSync", "Latest")}, "route", None),
    (routed("PoolRoute|A", macros={}), "macros", None),
])
def test_what_is_not_carried_over_is_named_with_its_place(lab, content, place, moves):
    result = convert(lab, content)
    assert result.returncode == 1 and f"mcrouter.json: {place}: not carried over: " in result.err
    assert f"; {place}: not carried over: " in result.out
    assert f"KEYS {moves} MOVE" in result.err if moves else "every key stays" in result.err
    assert mcring("check", "-c", lab.file(result.out)).returncode == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_comments_and_encodings(lab, encoding):
    text = ('/** a "banner" **/\r\n{ // caf\xe9 /* \r\n "pools": {"A": {"servers": [/***/ "a:1",'
            '\r\n"b:1", /* "c:1", */]},}, "route": {"type": "PoolRoute", "pool": "A",\r\n'
            '"hash": {"salt": "/* \\" **/ //"}}} // the end')
    result = convert(lab, text.encode(encoding))
    assert (result.returncode, result.servers) == (0, ["a:1", "b:1"])
    assert """hash_salt = '/* " **/ //'""" in result.settings


@pytest.mark.parametrize("content, cause", [
    ("", "line 1: this is not JSON"),
    ('{\n"pools": {\n"A" {}}}', "line 3: this is not JSON"),
    ('{"pools": {}', "this is not JSON"),
    ("{}\n{}", "line 2: there is text after the closing brace"),
    ("[]", 'expected an object with "pools" and "route"'),
    ("[" * 500, "nesting too deep"),
    ({"pools": POOLS}, "it has no route"),
    (routed("PoolRoute|Z"), 'route: not carried over: the file does not define the pool "Z"'),
    (routed(7), "expected a route"),
    (routed("loop", named_handles={"loop": handle("AllSync", "loop", "loop")}), "without end"),
    (routed("loop", named_handles={"loop": "loop"}), "expected a route"),
    (routed("HashRoute|loop", named_handles={"loop": ["loop", "loop"]}), "without end"),
    ({"pools": {"A": {"inherit": "A"}}, "route": "PoolRoute|A"}, "it has no list of servers"),
])
def test_a_broken_file_prints_nothing_and_names_the_cause(lab, content, cause):
    result = convert(lab, content)
    assert (result.returncode, result.out) == (1, "") and cause in result.err
