"""Real client libraries and tools, unmodified."""

from concurrent.futures import ThreadPoolExecutor

import bmemcached
import pylibmc
import pymemcache
import pytest

from harness import RELEASE
from processes import ROOT
from programs import run

VERSION = "%d.%d.%d" % min(RELEASE, (1, 6, 18))
MANY = {f"key{number}": f"value{number}" for number in range(200)}


@pytest.mark.parametrize("protocol", ["-a", "-b"])
def test_memccapable(proxy, protocol):
    if protocol == "-a" and RELEASE < (1, 6):
        pytest.skip("it expects other errors of an earlier release, and the proxy gives 1.6.18's")
    host, port = proxy.address.split(":")
    assert run("memccapable", protocol, "-t", "20", "-h", host, "-p", port).count("[pass]") == 27


def test_memcstat(proxy):
    assert "curr_connections" in run("memcstat", f"--servers={proxy.address}")


def test_pymemcache(proxy):
    client = pymemcache.Client(proxy.address)
    client.set_many(MANY)
    assert client.get_many(MANY) == {key: value.encode() for key, value in MANY.items()}
    value, token = client.gets("key1")
    assert client.cas("key1", "10", token) and not client.cas("key1", "11", token)
    assert client.incr("key1", 5) == 15
    assert client.version() == VERSION.encode()
    assert client.stats()[b"get_hits"] == 201
    client.flush_all()
    assert client.get("key2") is None
    client.quit()


def test_pylibmc(proxy):
    client = pylibmc.Client([proxy.address], behaviors={"cas": True})
    assert client.set_multi(MANY) == []
    assert client.get_multi(list(MANY)) == MANY
    assert client.cas("key1", 10, client.gets("key1")[1])
    assert client.incr("key1", 5) == 15
    assert client.touch("key1", 100) and client.delete("key1") and not client.add("key2", "x")
    assert int(client.get_stats()[0][1]["cmd_get"]) == 201
    assert client.flush_all() and client.get("key2") is None


def test_pylibmc_in_binary_mode(proxy):
    client = pylibmc.Client([proxy.address], binary=True)
    assert client.set_multi(MANY) == [] and client.get_multi(list(MANY)) == MANY


def test_php_memcached(proxy):
    script = """
        $m = new Memcached(); $m->addServer(...explode(':', $argv[1]));
        for ($i = 0; $i < 200; $i++) $items["key$i"] = ["n" => $i];
        $m->setMulti($items);
        $token = $m->get('key1', null, Memcached::GET_EXTENDED)['cas'];
        echo json_encode([$m->getMulti(array_keys($items)) == $items, $m->cas($token, 'key1', 10),
            $m->increment('key1', 5), current($m->getVersion()), current($m->getStats())['threads'],
            $m->delete('key1'), $m->flush(), $m->get('key2')]);"""
    assert run("php", "-r", script, proxy.address) == (
        f'[true,true,15,"{VERSION}",1,true,true,false]')


@pytest.mark.parametrize("options", [[], ["-d", "memcached.sess_binary_protocol=0"]], ids=str)
@pytest.mark.parametrize("version", [None, "1.5.22"])
def test_php_sessions_lock_each_other_out(lab, options, version):
    proxy = lab.proxy([lab.release(version) if version else lab.server() for _ in range(2)])
    script = """session_id('abc'); session_start(); $n = $_SESSION['n'] ?? 0; usleep(20000);
                echo $_SESSION['n'] = $n + 1;"""
    command = ["php", "-d", "session.save_handler=memcached", "-d",
               f"session.save_path={proxy.address}", *options, "-r", script]
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda _: run(*command), range(4))) == ["1", "2", "3", "4"]


@pytest.fixture(params=[{}, {"username": "app", "password": "secret"}], ids=["open", "sasl"])
def login(request):
    return request.param


@pytest.fixture
def guarded(lab, login):
    users = {"listen_auth_file": lab.file("app:secret\n", "users")} if login else {}
    return lab.proxy(lab.servers(3), proxy=users)


def test_python_binary_memcached(guarded, login):
    client = bmemcached.Client([guarded.address], **login)
    assert not client.set_multi(MANY) and client.get_multi(list(MANY)) == MANY
    value, token = client.gets("key1")
    assert client.cas("key1", 10, token) and not client.cas("key1", 11, token)
    assert client.incr("key1", 5) == 15 and client.add("new", 1) and not client.add("new", 2)
    assert client.stats()[guarded.address]["curr_items"] == b"201"
    assert client.delete_multi(["key2", "key3"]) and client.get("key2") is None
    assert client.flush_all() and client.get("key4") is None
    client.disconnect_all()


def test_dalli(guarded, login):
    script = """
        Dalli.logger.level = Logger::WARN
        c = Dalli::Client.new(ARGV[0], username: ARGV[1], password: ARGV[2], socket_timeout: 20)
        keys = (1..200).map { |n| "key#{n}" }
        c.multi { keys.each { |key| c.set(key, [key]) } }
        puts [c.get_multi(keys).size, c.cas("key1") { |old| old + [2] } > 0, c.get("key1").size,
              c.incr("n", 5, 100, 10), c.incr("n", 5), c.touch("n", 50), c.gat("key2", 50),
              c.add("key3", 1).inspect, c.delete("key3"), c.version.values].join(" ")"""
    assert run("ruby", "-rdalli", "-e", script, guarded.address, *login.values()).split() == [
        "200", "true", "2", "10", "15", "true", "key2", "false", "true", VERSION]


def node(script, *arguments):
    return run("env", f"NODE_PATH={ROOT}/build/node_modules", "node", "-e", script, *arguments)


def test_memjs(guarded, login):
    script = """
        const [server, username, password] = process.argv.slice(1);
        const c = require("memjs").Client.create(server, {username, password, timeout: 20,
                                                          conntimeout: 20});
        (async () => {
            console.log(await c.set("k", "v"), await c.add("k", "w"), await c.append("k", "2"),
                String((await c.get("k")).value), (await c.increment("n", 1, {initial: 7})).value,
                await c.touch("k", 50), await c.delete("k"), (await c.get("k")).value);
            c.close();
        })();"""
    assert node(script, guarded.address, *login.values()).strip() == (
        "true false true v2 7 true true null")


def test_the_memcached_package_of_npm(proxy):
    script = """
        const c = new (require("memcached"))(process.argv[1]);
        c.set("k", "v", 0, () => c.version((error, versions) => c.stats((error, stats) => {
            console.log(versions[0].version, stats[0].curr_items);
            c.end();
        })));"""
    assert node(script, proxy.address).split() == [VERSION, "1"]


def test_perl_cache_memcached_fast(proxy):
    script = """
        my $m = Cache::Memcached::Fast->new({
            servers => [{address => $ARGV[0], noreply => 1}],
            io_timeout => 20, connect_timeout => 20});
        $m->set("key$_", $_) for 1 .. 200;
        my $all = $m->get_multi(map "key$_", 1 .. 200);
        print join " ", scalar keys %$all, scalar $m->cas("key1", $m->gets("key1")->[0], 10),
            scalar $m->incr("key1", 5), values %{$m->server_versions};
        $m->delete("key1");"""
    output = run("perl", "-MCache::Memcached::Fast", "-e", script, proxy.address)
    assert output == f"200 1 15 {VERSION}"
