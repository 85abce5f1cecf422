"""Another program fills the cache; mcring must then find every key."""

import random
import shutil
import subprocess

import pylibmc
import pymemcache
import pytest

from harness import Client, mcring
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


@pytest.mark.parametrize("settings", [
    "", "hash: md5", "hash: murmur\n  hash_tag: '::'", "distribution: modula\n  hash: crc32"])
def test_twemproxy_through_the_importer(lab, servers, settings):
    lab.server(address=f"unix:{lab.directory}/socket")
    listen = f"127.0.0.1:{free_port()}"
    names = ["", " server10", " server9", "", " a#b:11211"]
    lines = [f"{server}:{weight}{name}" for server, weight, name in zip(servers, WEIGHTS, names)]
    imported = import_twemproxy(
        lab, f"cache:\n  listen: {listen}\n  {settings}\n  servers:\n"
        + "".join(f"   - {line}\n" for line in [*lines, f"{lab.directory}/socket:2"]))
    assert imported.returncode == 0, imported.stderr

    keys = KEYS + [f"caf\xe9:{number}:x" for number in range(100)]
    twemproxy = lab.own(Process([shutil.which("nutcracker") or "/usr/sbin/nutcracker", "-c",
                                 lab.directory / "in.yml", "-a", "127.0.0.1", "-s",
                                 str(free_port())]))
    twemproxy.wait_until_listening(listen)
    with Client(listen) as client:
        client.set_many(keys, "v")
    proxy = lab.proxy(servers)
    proxy.path.write_text(imported.stdout)
    assert "reloaded" in proxy.hang_up()
    assert list(proxy.client().get_many(keys)) == keys


def test_the_importer_names_what_it_cannot_carry_over(lab):
    text = """
        sessions: {listen: "/tmp/s.sock 0666", timeout: 400, auto_eject_hosts: true,
                   preconnect: true, client_connections: 50, servers: ["::1:11211:1"]}
        queue: {listen: "127.0.0.1:1", redis: true, servers: ["127.0.0.1:6379:1"]}
        odd: {listen: "127.0.0.1:2", hash: hsieh, servers: ["127.0.0.1:3:1"]}"""
    result = import_twemproxy(lab, text)
    assert result.returncode == 1
    for note in ["permissions 0666", "preconnect", "redis pool", "hsieh; KEYS WILL MOVE"]:
        assert note in result.stderr
    for name in ["sessions.ini", "odd.ini"]:
        assert mcring("check", "-c", lab.directory / name).returncode == 0
    assert "would be overwritten" in import_twemproxy(lab, text).stderr
    lines = import_twemproxy(lab, text, "--pool", "sessions").stdout.splitlines()
    assert {"timeout = 400ms", "failover = on", "max_clients = 50", "server = [::1]:11211",
            "listen = unix:/tmp/s.sock"} <= set(lines)


@pytest.mark.parametrize("text, cause", [
    ("a: [", "while parsing"), ("", "expected pool names"),
    ("a: {listen: 'h:1', servers: [h]}", "pool a: server 'h' is not"),
    ("a: {listen: 'h:1', timeout: soon}", "timeout cannot be 'soon'")])
def test_the_importer_refuses_broken_files(lab, text, cause):
    result = import_twemproxy(lab, text)
    assert result.returncode == 1 and cause in result.stderr and "Traceback" not in result.stderr
