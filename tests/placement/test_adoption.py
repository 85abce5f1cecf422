"""Another program fills the cache; mcring must then find every key."""

import random
import shutil
import subprocess

import pylibmc
import pymemcache
import pytest

from harness import BINARY, Client, mcring
from pools import assert_only_on_owners
from processes import ROOT, Process, free_port

KEYS = [f"item:{number}" for number in range(500)]
WEIGHTS = [3, 1, 2, 7, 1]


@pytest.fixture
def servers(lab):
    return [server.address for server in lab.servers(len(WEIGHTS))]


def weighted(servers):
    return [f"{server} weight={weight}" for server, weight in zip(servers, WEIGHTS)]


def assert_warm(lab, servers, keys=KEYS, **settings):
    assert list(lab.proxy(servers, **settings).client().get_many(keys)) == keys


@pytest.mark.parametrize("behaviors, settings", [
    ({}, {"placement": "modulo", "hash": "one_at_a_time"}),
    ({"ketama": True}, {"placement": "libmemcached-consistent"}),
    *(({"distribution": "consistent", "hash": theirs},
       {"placement": "libmemcached-consistent", "hash": ours})
      for theirs, ours in [("md5", "md5"), ("crc", "crc32"), ("murmur", "murmur")]),
    ({"ketama_weighted": True}, {"placement": "libmemcached"}),
])
def test_pylibmc(lab, servers, behaviors, settings):
    assert pylibmc.Client(servers, behaviors=behaviors).set_multi(dict.fromkeys(KEYS, b"v")) == []
    assert_warm(lab, servers, **settings)


def php(setup, servers):
    script = f"""$m = new Memcached(); {setup}
        foreach (array_slice($argv, 1) as $server) {{
            $parts = explode(':', $server);
            $m->addServer(implode(':', array_slice($parts, 0, -2)), ...array_slice($parts, -2));
        }}
        while ($key = trim(fgets(STDIN))) {{
            $server = $m->getServerByKey($key);
            echo isset($store) ? $m->set($key, 'v') : "$server[host]:$server[port]\\n";
        }}"""
    return subprocess.run(["php", "-r", script, *servers], input="\n".join(KEYS), text=True,
                          capture_output=True, check=True).stdout


def test_php_memcached_with_weights_and_a_prefix(lab, servers):
    php("""$store = 1; $m->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
           $m->setOption(Memcached::OPT_PREFIX_KEY, 'app:');""",
        [f"{server}:{weight}" for server, weight in zip(servers, WEIGHTS)])
    assert_warm(lab, weighted(servers), [f"app:{key}" for key in KEYS], placement="libmemcached",
                hash_skip_prefix="app:")


@pytest.mark.parametrize("seed", range(8))
def test_random_server_lists_agree_with_libmemcached(lab, seed):
    """Both sides only compute; nothing connects to these addresses."""
    chooser = random.Random(seed)
    servers = [(chooser.choice([f"127.0.9.{number}", f"Host-{number}.invalid", f"fd00::{number}"]),
                chooser.choice([11211, 22122]), chooser.randint(1, 1 + 9 * (seed % 2)))
               for number in range(1, chooser.choice([3, 26, 48, 90]))]
    expected = php("$m->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);",
                   [":".join(map(str, server)) for server in servers])
    path = lab.file("[pool a]\nplacement = libmemcached\n" + "".join(
        f"server = {f'[{host}]' if ':' in host else host}:{port} weight={weight}\n"
        for host, port, weight in servers))
    output = mcring("locate", "-c", path, *KEYS).out.replace("[", "").replace("]", "")
    assert output.split()[1::2] == expected.split()


def test_pymemcache_with_unicode_keys_and_a_unix_socket(lab, servers):
    path = f"{lab.directory}/socket"
    lab.server(address=f"unix:{path}")
    keys = KEYS + [f"\xe9\u044e\u4e16\U0001f600:{number}" for number in range(100)]
    client = pymemcache.HashClient([*servers, path], allow_unicode_keys=True, default_noreply=False)
    assert client.set_many(dict.fromkeys(keys, b"v")) == []
    assert_warm(lab, [*servers, path], keys, placement="pymemcache")


def import_twemproxy(lab, text, *options):
    return subprocess.run([ROOT / "scripts/import-twemproxy", lab.file(text, "in.yml"), *options],
                          capture_output=True, text=True, cwd=lab.directory)


HASHES = ["one_at_a_time", "md5", "crc16", "crc32", "crc32a", "fnv1_64", "fnv1a_64", "fnv1_32",
          "fnv1a_32", "hsieh", "murmur", "jenkins"]


def random_keys(seed):
    chooser = random.Random(seed)
    return list({"".join(chooser.choices("abcXYZ019:{}_\xe9\u044e\u4e16", k=chooser.randint(1, 40)))
                 for _ in range(300)})


def assert_carried_over(lab, pools):
    """`pools` has the listener and the other YAML of each. twemproxy fills them, and then stops."""
    path = lab.file("".join(f"pool{number}:\n  listen: {listen}\n  {rest}\n"
                            for number, (listen, rest) in enumerate(pools)), "in.yml")
    imported = mcring("import-twemproxy", path)
    assert imported.returncode == 0 and "MOVE" not in imported.err, imported.err
    addresses = [f"unix:{listen.split()[0]}" if listen.startswith("/") else listen
                 for listen, _ in pools]
    twemproxy = lab.own(Process([shutil.which("nutcracker") or "/usr/sbin/nutcracker", "-c", path,
                                 "-a", "127.0.0.1", "-s", str(free_port())]))
    for number, address in enumerate(addresses):
        twemproxy.wait_until_listening(address)
        with Client(address) as client:
            client.set_many(random_keys(number), "v")
    twemproxy.kill()
    proxy = lab.own(Process([BINARY, "-c", lab.file(imported.out)]))
    for number, address in enumerate(addresses):
        proxy.wait_until_listening(address)
        with Client(address) as client:
            assert set(client.get_many(random_keys(number))) == set(random_keys(number)), number
    assert mcring("ping", "-c", lab.directory / "test.ini").returncode == 0
    return imported


def server_list(lines):
    return "timeout: 10000\n  servers:\n" + "".join(f"   - {line}\n" for line in lines)


@pytest.mark.parametrize("distribution", ["ketama", "modula"])
def test_every_hash_of_twemproxy_with_a_pool_on_each_port(lab, servers, distribution):
    lab.server(address=f"unix:{lab.directory}/socket")
    names = ["", " server10", " server9", "", " a#b:11211"]
    lines = [f"{server}:{weight}{name}" for server, weight, name in zip(servers, WEIGHTS, names)]
    settings = [f"hash: {name}" for name in HASHES] + ["hash_tag: '::'", "hash_tag: '{}'"]
    imported = assert_carried_over(lab, [
        (f"127.0.0.1:{free_port()}", f"distribution: {distribution}\n  {setting}\n  "
         + server_list([*lines, f"{lab.directory}/socket:2"])) for setting in settings])
    assert ("nearly every key on one server" in imported.err) == (distribution == "ketama")


@pytest.mark.parametrize("distribution", ["ketama", "modula"])
@pytest.mark.parametrize("ejects", ["true", "false"])
def test_one_address_under_several_names(lab, servers, distribution, ejects):
    lines = [f"{servers[number % 3]}:{1 + number % 2} shard{number}" for number in range(11)]
    imported = assert_carried_over(lab, [(
        f"{lab.directory}/cache.sock 0606", f"distribution: {distribution}\n  auto_eject_hosts: "
        f"{ejects}\n  server_failure_limit: 3\n  {server_list(lines)}")])
    assert (lab.directory / "cache.sock").stat().st_mode & 0o777 == 0o606
    assert {"failure_limit = 3", f"failover = {'on' if ejects == 'true' else 'off'}"} <= set(
        imported.out.splitlines())


@pytest.mark.mostly_waits
@pytest.mark.parametrize("options", [{}, {"replicas": 2}, {"fleet": "shop", "timeout": "1s"}],
                         ids=str)
def test_a_name_moves_to_a_new_server_with_its_keys(lab, options):
    first, second, new = lab.servers(3)
    lines = [f"{first.address} name=a", f"{first.address} name=b", f"{second.address} name=c"]
    proxy = lab.proxy(lines, **options)
    proxy.client().set_many(KEYS, "v")
    assert all(len(places) == len(set(places)) == 2 for places in proxy.lists(KEYS).values())
    assert_only_on_owners(proxy, [first, second], KEYS)
    proxy.reload([lines[0], f"{new.address} name=b", lines[2]])
    proxy.wait_for_log("migration finished")
    assert_only_on_owners(proxy, [first, second, new], KEYS)


def test_a_pool_of_one_server_moves_no_key_whatever_its_distribution(lab):
    result = mcring("import-twemproxy", lab.file(
        "a: {listen: 'h:1', distribution: random, servers: ['h:2:1 x', 'h:2:1 y']}"))
    assert result.returncode == 0 and "MOVE" not in result.err


def test_the_importer_suggests_a_fleet_that_can_be_turned_on(lab):
    text = mcring("import-twemproxy", lab.file(
        f"a b: {{listen: 'h:1', servers: ['h:2:1']}}\n"
        f"{'é' * 90}: {{listen: 'h:3', servers: ['h:4:1']}}")).out
    assert text.count("\n; fleet = ") == 2 and "may give old values" in text
    assert mcring("check", "-c", lab.file(text.replace("; fleet = ", "fleet = "))).returncode == 0


def test_the_importer_names_what_it_cannot_carry_over(lab):
    text = """
        sessions: {listen: "/tmp/s.sock 0666", timeout: 400, auto_eject_hosts: true,
                   preconnect: true, client_connections: 50, servers: ["::1:11211:1"]}
        queue: {listen: "127.0.0.1:1", redis: true, servers: ["127.0.0.1:6379:1"]}
        odd: {listen: "127.0.0.1:2", distribution: random, servers: ["a:3:1", "b:3:1"]}"""
    result = import_twemproxy(lab, text)
    assert result.returncode == 1
    for note in ["preconnect", "redis pool", "random with hash fnv1a_64; KEYS WILL MOVE"]:
        assert note in result.stderr
    for name in ["sessions.ini", "odd.ini"]:
        assert mcring("check", "-c", lab.directory / name).returncode == 0
    assert "would be overwritten" in import_twemproxy(lab, text).stderr
    lines = import_twemproxy(lab, text, "--pool", "sessions").stdout.splitlines()
    assert {"timeout = 400ms", "failover = on", "max_clients = 50", "server = [::1]:11211",
            "listen = unix:/tmp/s.sock mode=0666"} <= set(lines)


@pytest.mark.parametrize("text, cause", [
    ("a: [", "while parsing"), ("", "expected pool names"),
    ("a: {listen: 'h:1', servers: [h]}", "pool a: server 'h' is not"),
    ("a: {listen: 'h:1', timeout: soon}", "timeout cannot be 'soon'")])
def test_the_importer_refuses_broken_files(lab, text, cause):
    result = import_twemproxy(lab, text)
    assert result.returncode == 1 and cause in result.stderr and "Traceback" not in result.stderr
