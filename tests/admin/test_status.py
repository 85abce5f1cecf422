"""`mcring status`, and the slow log, on proxies without admin_listen."""

import json
import os
import re
import subprocess
import threading

import pytest

from fleets import KEYS, fleet, read_all
from harness import BINARY, Client, mcring, storage
from pools import held_by
from processes import free_port, wait_for


def status(proxy, *arguments):
    return mcring("status", proxy.address, *arguments)


def data(proxy):
    return json.loads(status(proxy, "--json").out)


def row(result, server):
    return re.search(rf"(?m)^  {server.address} +(.*)", result.out)[1]


def test_the_verdict_and_the_exit_status_follow_the_servers_of_an_idle_proxy(lab):
    servers = lab.servers(3)
    proxy = lab.proxy(servers, timeout="500ms")
    proxy.client().set_many(KEYS, "v")
    result = status(proxy)
    assert (result.returncode, result.out.splitlines()[0]) == (0, "healthy: all 3 servers are up")
    assert re.fullmatch(r"1\.\d+\.\d+ +3\d\.\d% +[1-9]\d* +[\d.]+ ms +0 +\d+s  up",
                        row(result, servers[0]))
    key = proxy.key_on(servers[1])
    servers[1].kill()
    assert status(proxy).out.startswith("degraded: 1 of 3 servers is down\n")
    proxy.client().set(key, "v")
    result = status(proxy)
    assert result.returncode == 1
    assert re.search(r" 1 +\d+s  down: connection refused$", row(result, servers[1]))
    assert f"warning: server {servers[1].address} is down" in result.out
    servers[0].kill()
    servers[2].freeze()
    wait_for(lambda: "down: timed out" in row(status(proxy), servers[2]))
    assert status(proxy).out.startswith("failing: 3 of 3 servers are down\n")
    result = status(proxy, "--json")
    assert (result.returncode, json.loads(result.out)["health"]) == (1, "failing")


def test_a_failed_reload_is_unhealthy_and_says_why(proxy):
    proxy.path.write_text("[pool main]\nsever = a\n")
    proxy.hang_up()
    result = status(proxy)
    assert result.returncode == 1 and result.out.startswith("degraded: the last reload failed\n")
    assert 'did you mean "server"?' in result.out


def test_it_finds_the_proxy_as_ping_does_and_names_what_is_wrong(lab, proxy):
    for arguments, environment in [(["-c", proxy.path], {}), ([], {"MCRING_LISTEN": proxy.address}),
                                   ([], {"MCRING_CONFIG": str(proxy.path)})]:
        assert mcring("status", *arguments, **environment).returncode == 0
    for address, cause in [(f"127.0.0.1:{free_port()}", "refused"),
                           (proxy.servers[0].address, "no mcring")]:
        result = mcring("status", address)
        assert (result.returncode, result.out) == (1, "") and cause in result.err
    for wrong in (["--wait", "ever"], ["--timeout", "1s"], ["--wait=settled", "--timeout=5"]):
        assert status(proxy, *wrong).returncode == 2


def test_tls_certificates_and_logins(lab, authority):
    users, secure = lab.file("app:secret\n", "users"), f"127.0.0.1:{free_port()}"
    proxy = lab.proxy(lab.servers(1), proxy={
        "listen_auth_file": "users", "listen_tls": secure, "listen_tls_client_ca": authority.path,
        "listen_tls_cert": authority.issue("127.0.0.1")})
    assert "--auth-file" in status(proxy).err
    assert status(proxy, "--auth-file", users).returncode == 0
    assert mcring("status", "-c", proxy.path).returncode == 0
    assert "certificate" in mcring("status", "--tls", secure, "--auth-file", users).err
    assert mcring("status", secure, "--auth-file", users, "--tls-cert",
                  authority.issue("operator")).returncode == 0


def test_json_is_that_of_the_admin_server_for_any_number_of_servers(lab):
    names = [f'127.0.1.{host}:1 name="é {host}"' for host in range(1, 201)]
    proxy = lab.proxy(names, admin=True, vnodes=10, probe_interval="1h")
    ours, theirs = data(proxy), json.loads(proxy.http("/status")[1])
    assert ours.keys() == theirs.keys()
    assert [server["name"] for server in ours["pools"][0]["servers"]] == [
        f"é {host}" for host in range(1, 201)]


def test_a_migration_shows_its_progress_and_is_waited_for(lab):
    servers = lab.servers(3)
    proxy = lab.proxy(servers, proxy={"migration_rate": 100})
    proxy.client().set_many(KEYS, "v")
    to_move = len(held_by(servers[2], KEYS))
    proxy.reload(servers[:2])
    result = status(proxy)
    assert result.out.startswith("healthy: all 2 servers are up; keys are being moved\n")
    assert row(result, servers[2]).endswith("up, draining")
    assert re.search(r"\d+% done, about \d+s left", result.out)
    first = data(proxy)["migration"]
    assert 0 < first["keys_left"] <= to_move + 1
    assert first["seconds_left"] == pytest.approx(first["keys_left"] / 100, rel=0.01)
    wait_for(lambda: data(proxy)["migration"]["fraction_done"] > first["fraction_done"])
    late = status(proxy, "--wait", "settled", "--timeout", "1ms")
    assert late.returncode == 1 and "not settled in time" in late.err
    proxy.proxy["migration_rate"] = 1000
    proxy.reload()
    assert status(proxy, "--wait", "settled").returncode == 0
    assert not held_by(servers[2], KEYS) and len(read_all(proxy)) == len(KEYS)


@pytest.mark.parametrize("on_terminal", [False, True])
def test_a_wait_shows_one_line(lab, on_terminal):
    servers = lab.servers(3)
    proxy = lab.proxy(servers)
    for server in servers[:2]:
        server.kill()
    reader, writer = os.openpty() if on_terminal else os.pipe()
    with open(reader, "rb", buffering=0) as progress, subprocess.Popen(
            [BINARY, "status", proxy.address, "--wait", "settled", "--timeout", "30s"],
            stdout=subprocess.PIPE, stderr=writer) as wait:
        shown = progress.read(1000)
        servers[0].start()
        proxy.wait_until(servers[0], "up")
        while on_terminal and b"1 of 3" not in shown:
            shown += progress.read(1000)
        servers[1].start()
        assert wait.communicate()[0] == b"healthy: all 3 servers are up\n"
        os.write(writer, b"$")
        os.close(writer)
        while not shown.endswith(b"$"):
            shown += progress.read(1000)
    assert b"waiting: degraded: " in shown
    assert shown.count(b"\n") == (0 if on_terminal else 1)
    assert shown.endswith(b"\r\033[K$") == on_terminal


def test_a_wait_covers_a_restart_that_the_proxy_has_not_seen(lab):
    servers = lab.servers(2)
    proxy = lab.proxy(servers, replicas=2, timeout="1s")
    proxy.client().set_many(KEYS, "v")
    for server in servers:
        assert status(proxy, "--wait", "settled").returncode == 0
        server.kill()
        server.start()
    assert status(proxy, "--wait", "settled").returncode == 0
    assert all(held_by(server, KEYS) == set(KEYS) for server in servers)


def test_a_change_that_is_held_up_names_the_proxy(lab):
    servers = lab.servers(3)
    early, late = fleet(lab, servers[:2], 2)
    early.reload(servers)
    assert not data(early)["settled"]
    wait_for(lambda: f"(pid {late.pid}), which has another list" in status(early).out)
    assert f"This proxy's list adds {servers[2].address}" in status(early).out


def test_watch_redraws(proxy):
    with subprocess.Popen([BINARY, "status", "--watch", proxy.address], text=True,
                          stdout=subprocess.PIPE) as watch:
        verdicts = (line for line in watch.stdout if re.match("healthy|degraded", line))
        assert next(verdicts).startswith("healthy")
        proxy.servers[0].kill()
        assert any(line.startswith("degraded") for line in verdicts)
        watch.terminate()


def test_the_slow_log_says_where_the_time_went(lab):
    slow, other = lab.relays(2)
    proxy = lab.proxy([slow, other], timeout="2s", proxy={"slow_log_threshold": "150ms"})
    client = proxy.client()
    key = proxy.keys_on(slow, prefix="\x1b[2J<b>%")[0]
    client.set_many(KEYS[:50], "v")
    slow.delay = 0.1
    assert client.set(key, "v") == b"STORED"
    entry = data(proxy)["slow_log"][0]
    assert (entry["command"], entry["key"], entry["server"], entry["client"]) == (
        "set", key.replace("%", "%25").replace("\x1b", "%1B"), slow.address,
        "127.0.0.1:%d" % client.socket.getsockname()[1])
    assert entry["server_seconds"] >= 0.2 > entry["waiting_seconds"]

    slow.stall()
    assert client.get(key) is None
    entry = data(proxy)["slow_log"][0]
    assert (entry["command"], entry["server"]) == ("get", other.address)
    assert entry["waiting_for"] == f"a timeout on {slow.address}"
    assert entry["waiting_seconds"] >= 1.9 > entry["server_seconds"]
    text = status(proxy).out
    assert f"waiting for a timeout on {slow.address}" in text and "\x1b" not in text


def test_the_slow_log_shows_a_wait_for_a_lock_and_can_be_turned_off(lab):
    relays = lab.relays(2)
    one, other = (lab.proxy(relays, replicas=2) for _ in range(2))
    key = one.key_on(*relays)
    for proxy in (one, other):
        assert proxy.client().set(key, "v") == b"STORED"
    relays[1].stall()
    holder = one.client()
    holder.send(storage("set", key, "held"))
    wait_for(lambda: Client(relays[0].server.address).get(key) == b"held")
    threading.Timer(0.3, relays[1].restore).start()
    assert other.client().set(key, "v") == b"STORED" == holder.line()
    assert data(other)["slow_log"][0]["waiting_for"] == "the key's lock"

    other.proxy["slow_log_threshold"] = "off"
    other.reload()
    count = other.stats()["slow_requests"]
    relays[0].delay = 0.1
    assert other.client().set(key, "v") == b"STORED"
    assert other.stats()["slow_requests"] == count > 0


@pytest.mark.parametrize("settings", [{}, {"timeout": "10s"}, {"failure_limit": 3}], ids=str)
def test_the_first_answer_shows_a_frozen_server(lab, settings):
    servers = lab.servers(2)
    proxy = lab.proxy(servers, **{"timeout": "500ms", **settings})
    assert status(proxy).returncode == 0
    servers[0].freeze()
    result = status(proxy, "--wait", "settled", "--timeout", "100ms")
    assert result.returncode == 1 and result.out.startswith("degraded: ")


def test_a_broken_file_still_leads_to_its_proxy(proxy):
    proxy.path.write_text(proxy.path.read_text() + "timout = 1s\n")
    proxy.hang_up()
    result = mcring("status", "-c", proxy.path)
    assert result.out.startswith("degraded: the last reload failed") and "timout" in result.err


def test_a_proxy_that_takes_no_more_clients_is_named_as_such(lab):
    proxy = lab.proxy(lab.servers(1), proxy={"max_clients": 1})
    wait_for(lambda: proxy.client().call("version").startswith(b"VERSION"))
    assert "max_clients" in status(proxy).err
