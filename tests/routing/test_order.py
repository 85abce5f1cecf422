"""Commands on different keys or connections keep the order that locks and sessions need."""

import re
import threading

import pymemcache
import pytest

from harness import direct, needs_meta, storage
from pools import copies
from processes import wait_for

KEY_LOCK = re.compile(rb"(ms|add) mcring:own:[0-9a-f]{16} ")


def lock_and_data(proxy, lock_server, data_server, name):
    """A lock and its key, on those servers."""
    keys = [f"id{number}" for number in range(200)]
    lists = proxy.lists(keys + [name % key for key in keys])
    return next((name % key, key) for key in keys if lists[key][0] == data_server.address
                and lists[name % key][0] == lock_server.address)


def await_passing(proxy, client, server):
    """Returns once what the client has sent so far, and need not wait, has reached that server."""
    later = proxy.keys_on(server, prefix="later")[0]
    client.send(storage("set", later, "x", tail=b" noreply"))
    wait_for(lambda: copies([server], later) == [b"x"])


@pytest.mark.parametrize("name, taking", [
    ("%s.lock", "incr %s 1\r\n"), ("%s:lock", "set %s 0 0 1\r\n1\r\n"),
    ("mutex/%s", "add %s 0 0 1\r\n1\r\n"),
    pytest.param("mutex/%s", "ms %s 1 ME\r\n1\r\n", marks=needs_meta)])
def test_a_read_waits_for_the_lock_in_its_packet(lab, name, taking):
    slow, quick = servers = lab.relays(2)
    proxy = lab.proxy(servers)
    client = proxy.client()
    lock, key = lock_and_data(proxy, slow, quick, name)
    client.set_many([key, proxy.key_on(slow)], "old")
    slow.stall()
    client.send(f"{taking % lock}get {key}\r\n".encode())
    await_passing(proxy, client, quick)
    with direct(quick.server) as backend:
        backend.set(key, "new")
    slow.restore()
    client.line()
    assert client.values() == ([(key, b"new")], b"END")


@pytest.mark.parametrize("name, release", [
    ("%s.lock", "set %s 0 0 1\r\n0\r\n"), ("%s_lock", "decr %s 1\r\n"),
    ("mutex/%s", "delete %s\r\n")])
def test_a_release_waits_for_the_write_in_its_packet(lab, name, release):
    slow, quick = servers = lab.relays(2)
    proxy = lab.proxy(servers)
    client = proxy.client()
    lock, key = lock_and_data(proxy, quick, slow, name)
    assert client.call(storage("add", lock, 1)) == client.set(key, "old") == b"STORED"
    slow.stall()
    client.send(storage("set", key, "new") + (release % lock).encode())
    await_passing(proxy, client, quick)
    assert copies([quick], lock) == [b"1"]
    slow.restore()
    assert client.line() == b"STORED" and client.line() in (b"STORED", b"0", b"DELETED")


@pytest.mark.parametrize("verb", ["set", "add"])
def test_unrelated_writes_do_not_wait_for_each_other(lab, verb):
    slow, quick = servers = lab.relays(2)
    proxy = lab.proxy(servers)
    client = proxy.client()
    lock, key = lock_and_data(proxy, slow, quick, "other-%s.lock")
    (doomed,) = proxy.keys_on(quick, prefix="doomed")
    client.set_many([doomed, proxy.key_on(slow)], "x")
    slow.stall()
    client.send(storage(verb, lock, 1) + storage(verb, key, 2) + f"delete {doomed}\r\n".encode())
    wait_for(lambda: copies([quick], key) + copies([quick], doomed) == [b"2", None])
    slow.restore()
    assert [client.line() for _ in range(3)] == [b"STORED", b"STORED", b"DELETED"]


def watch_for_key_locks(relays, then=lambda: None):
    """Returns an event that is set when the proxy begins a write by asking for its key's lock."""
    asked = threading.Event()
    for relay in relays:
        relay.tap = lambda earlier, data: KEY_LOCK.search(data) and (then(), asked.set())
    return asked


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("setting", ["replicas", "migration"])
def test_a_read_sees_a_write_without_reply_from_another_connection(lab, setting, threads):
    servers = lab.relays(3)
    if setting == "replicas":
        proxy = lab.proxy(servers, replicas=2, proxy={"threads": threads})
        keys = [f"key{number}" for number in range(10)]
    else:
        proxy = lab.proxy(servers[:2], proxy={"threads": threads, "migration": "read-through"})
        proxy.reload(servers)
        keys = proxy.keys_on(servers[2], count=10)
    writer, reader = (pymemcache.Client(proxy.address, no_delay=True) for _ in range(2))
    assert not writer.set_many(dict.fromkeys(keys, "old"), noreply=False)
    for relay in servers:
        relay.delay = 0.01
    asked = watch_for_key_locks(servers)
    for index, key in enumerate(keys):
        asked.clear()
        writer.set(key, "new") if index % 2 else writer.delete(key)
        assert asked.wait(45)
        assert reader.get(key) == (b"new" if index % 2 else None)


def test_a_write_that_is_stuck_holds_reads_up_for_a_moment_only(lab):
    primary, secondary = servers = lab.relays(2)
    proxy = lab.proxy([f"{primary.address} zone=a", f"{secondary.address} zone=b"], replicas=2,
                      timeout="1h", proxy={"zone": "b"})
    key, writer = proxy.key_on(primary), proxy.client()
    writer.set(key, "old")
    # If it stalled sooner, the relay could hold the first write's release and see nothing after it.
    asked = watch_for_key_locks(servers, primary.stall)
    writer.send(storage("set", key, "new"))
    assert asked.wait(45)
    assert proxy.client().get(key) == b"old"
    watch_for_key_locks(servers)
    primary.restore()
    assert writer.line() == b"STORED" and proxy.client().get(key) == b"new"
