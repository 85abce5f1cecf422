import os
import signal

import pytest

from harness import direct, pool_text, storage
from processes import free_port, wait_for
from traffic import Traffic


@pytest.mark.parametrize("threads", [1, 3])
def test_reloads_under_load_lose_no_connection_or_request(lab, threads):
    servers = lab.servers(4)
    proxy = lab.proxy(servers, proxy={"threads": threads})
    with Traffic(proxy) as traffic:
        for number in range(10):
            proxy.reload(servers[::-1] if number % 2 else servers, timeout=f"{10 + number}s")
            traffic.advance(1)
    assert proxy.stats()["reloads"] == 10

    with Traffic(proxy) as traffic:
        for number in range(48):
            proxy.reload(servers[number % 3:number % 3 + 1 + number % 2])
            traffic.advance(1)
    assert proxy.stats()["ejections"] == 0


def test_unchanged_servers_keep_their_connections(lab):
    kept, removed, added = lab.relays(3)
    proxy = lab.proxy([kept, removed], proxy={"migration": "off"})
    client = proxy.client()
    keys = [f"key{number}" for number in range(100)]
    client.set_many(keys, "v")
    wait_for(lambda: kept.accepted == 2 and len(kept.connections) == 1)
    connections = set(kept.connections)
    logged = proxy.reload([added, f"{kept.address} weight=2"], timeout="9s")
    client.set_many(keys, "v")
    assert connections <= kept.connections
    wait_for(lambda: not removed.connections)
    for change in [f"added server {added.address}", f"removed server {removed.address}",
                   f"weight of server {kept.address} changed from 1 to 2",
                   "timeout changed from 10s to 9s"]:
        assert f"pool main: {change}\n" in logged


def test_a_removed_server_finishes_what_is_in_flight(lab):
    removed, kept = lab.relays(2)
    proxy = lab.proxy([removed, kept])
    client, key = proxy.client(), proxy.key_on(removed)
    client.set(key, 1)
    arrived = []
    removed.stall()
    removed.tap = lambda earlier, data: arrived.append(data)
    client.send(f"incr {key} 1\r\n".encode())
    wait_for(lambda: arrived)
    proxy.reload([kept])
    removed.restore()
    assert client.line() == b"2"


def test_a_retry_cannot_overwrite_a_later_write(lab):
    removed, kept = lab.relays(2)
    proxy = lab.proxy([removed, kept])
    client, key = proxy.client(), proxy.key_on(removed)
    arrived = []
    removed.stall()
    removed.tap = lambda earlier, data: arrived.append(data)
    client.send(storage("set", key, "first"))
    wait_for(lambda: arrived)
    proxy.reload([kept])
    client.send(storage("set", key, "second"))
    wait_for(lambda: proxy.stats()["cmd_set"] == 1)
    removed.cut()
    assert [client.line(), client.line()] == [b"STORED"] * 2
    assert client.get(key) == b"second"


def test_a_broken_file_changes_nothing(lab, proxy, client):
    keys = [f"key{number}" for number in range(100)]
    client.set_many(keys, "v")
    proxy.path.write_text(f"[pool main]\nserver = {lab.server().address}\ntimout = 1s\n")
    assert f'{proxy.path}:3: unknown setting "timout"' in proxy.hang_up()
    proxy.path.write_text(f"[pool main]\nserver = {proxy.address}\n")
    assert "where mcring itself listens" in proxy.hang_up()
    proxy.path.unlink()
    assert "No such file" in proxy.hang_up()
    assert len(client.get_many(keys)) == 100
    wait_for(lambda: proxy.stats()["reload_failures"] == 3)


def test_settings_that_need_a_restart_are_named_every_time(proxy):
    proxy.proxy.update(threads=2, listen=f"127.0.0.1:{free_port()}", flush_all="off")
    for _ in range(2):
        logged = proxy.reload()
        assert "changing threads to 2 needs a restart" in logged
        assert "changing listen to" in logged
    assert proxy.stats()["threads"] == 1
    assert proxy.client().call("flush_all").startswith(b"CLIENT_ERROR")


def test_a_server_added_by_name_takes_its_first_request(lab, proxy, client):
    server = lab.server()
    proxy.reload([server.address.replace("127.0.0.1", "localhost")])
    assert client.set("a", "v") == b"STORED"
    with direct(server) as backend:
        assert backend.get("a") == b"v"


def test_hundreds_of_servers_can_come_and_go(proxy, client):
    servers = proxy.servers
    for block in (1, 2):
        proxy.reload([f"127.0.{block}.{host}:{free_port()}" for host in range(1, 201)], vnodes=10)
        assert client.set("a", "v").startswith(b"SERVER_ERROR")
    proxy.reload(servers)
    assert client.set("a", "v") == b"STORED"


def test_clients_are_accepted_and_served_while_a_configuration_is_built(lab, proxy):
    proxy.path.unlink()
    os.mkfifo(proxy.path)
    proxy.child.send_signal(signal.SIGHUP)
    with proxy.path.open("w") as unfinished:
        assert proxy.client().set("a", "v") == b"STORED"
        unfinished.write(pool_text(f"unix:{lab.directory}/{number}" for number in range(1000)))
    wait_for(lambda: proxy.stats()["servers"] == 1000, seconds=60)


@pytest.mark.mostly_waits
def test_stopping_with_requests_in_flight(lab):
    server = lab.server()
    proxy = lab.proxy([server])
    server.freeze()
    proxy.client().send(b"get a b c\r\nincr a 1\r\nset a 0 0 10\r\nhalf")
    proxy.stats()
    proxy.child.send_signal(signal.SIGINT)
    assert proxy.child.wait(30) == 0
