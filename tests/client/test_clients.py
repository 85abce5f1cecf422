"""Real client libraries and tools, unmodified."""

import subprocess

import pylibmc
import pymemcache
import pytest

MANY = {f"key{number}": f"value{number}" for number in range(200)}


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_memccapable(proxy):
    host, port = proxy.address.split(":")
    assert run("memccapable", "-a", "-t", "20", "-h", host, "-p", port).count("[pass]") == 27


def test_memcstat(proxy):
    assert "curr_connections" in run("memcstat", f"--servers={proxy.address}")


def test_pymemcache(proxy):
    client = pymemcache.Client(proxy.address)
    client.set_many(MANY)
    assert client.get_many(MANY) == {key: value.encode() for key, value in MANY.items()}
    value, token = client.gets("key1")
    assert client.cas("key1", "10", token) and not client.cas("key1", "11", token)
    assert client.incr("key1", 5) == 15
    assert client.version().startswith(b"1.6.")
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


def test_pylibmc_in_binary_mode_fails_at_once(proxy):
    with pytest.raises(pylibmc.Error):
        pylibmc.Client([proxy.address], binary=True).set("a", "b")
    proxy.wait_for_log("binary=False")


def test_php_memcached(proxy):
    script = """
        $m = new Memcached(); $m->addServer(...explode(':', $argv[1]));
        for ($i = 0; $i < 200; $i++) $items["key$i"] = ["n" => $i];
        $m->setMulti($items);
        $token = $m->get('key1', null, Memcached::GET_EXTENDED)['cas'];
        echo json_encode([$m->getMulti(array_keys($items)) == $items, $m->cas($token, 'key1', 10),
            $m->increment('key1', 5), current($m->getVersion()), current($m->getStats())['threads'],
            $m->delete('key1'), $m->flush(), $m->get('key2')]);"""
    assert run("php", "-r", script, proxy.address) == '[true,true,15,"1.6.18",1,true,true,false]'


def test_php_sessions_in_text_mode(proxy):
    script = "session_id('abc'); session_start(); echo $_SESSION['n'] = ($_SESSION['n'] ?? 0) + 1;"
    command = ["php", "-d", "session.save_handler=memcached", "-d",
               f"session.save_path={proxy.address}", "-d", "memcached.sess_binary_protocol=0",
               "-r", script]
    assert [run(*command), run(*command)] == ["1", "2"]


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
    assert output == "200 1 15 1.6.18-mcring"
