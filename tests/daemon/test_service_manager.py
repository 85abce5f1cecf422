"""Signals from log rotation, and systemd's socket activation and notifications."""

import shutil
import signal
import socket
import subprocess
import sys

import pytest

from harness import BINARY, Client, storage
from processes import Process, free_port, wait_for

# Does what systemd does: the sockets become descriptors 3 and up, and the variables say so.
LAUNCHER = """import os, sys
sockets = [os.dup2(int(number), 100 + index) for index, number in enumerate(sys.argv[1].split())]
for index, descriptor in enumerate(sockets):
    os.dup2(descriptor, 3 + index)
os.environ.update(LISTEN_FDS=str(len(sockets)), LISTEN_PID=str(os.getpid()))
os.execv(sys.argv[2], sys.argv[2:])
"""


def test_sigusr1_and_sigusr2_are_ignored(proxy, client):
    for number in (signal.SIGUSR1, signal.SIGUSR2):
        proxy.child.send_signal(number)
        proxy.wait_for_log(f"ignoring {number.name}")
    assert client.set("a", "v") == b"STORED"


def test_a_restart_refuses_no_connection(lab):
    path = lab.directory / "socket"
    ports = [free_port() for _ in range(3)]
    sockets = [socket.create_server(("127.0.0.1", port)) for port in ports]
    sockets.append(socket.create_server(str(path), family=socket.AF_UNIX))
    config = lab.file(f"[proxy]\nlisten = 127.0.0.1:{ports[0]}, unix:{path}\nstop_grace = 0s\n"
                      f"admin_listen = 127.0.0.1:{ports[1]}\n"
                      f"[pool main]\nserver = {lab.server().address}\n")
    numbers = [each.fileno() for each in sockets]
    for _ in range(2):
        clients = [Client(address) for address in (f"127.0.0.1:{ports[0]}", f"unix:{path}")]
        for client in clients:
            client.send(storage("set", "a", "v"))
        with subprocess.Popen([sys.executable, "-c", LAUNCHER, " ".join(map(str, numbers)), BINARY,
                               "-c", config], pass_fds=numbers, stderr=subprocess.PIPE) as proxy:
            try:
                assert [client.line() for client in clients] == [b"STORED"] * 2
                assert b"200 OK" in Client(f"127.0.0.1:{ports[1]}").call("GET / HTTP/1.0\r\n\r\n")
            finally:
                proxy.terminate()
            assert b"nothing answers on 127.0.0.1:%d" % ports[2] in proxy.stderr.read()
        assert proxy.returncode == 0


def test_sockets_that_are_meant_for_another_process_are_left_alone(lab):
    proxy = lab.proxy(lab.servers(1), environment={"LISTEN_FDS": "2", "LISTEN_PID": "1"})
    assert proxy.client().set("a", "v") == b"STORED" and "LISTEN_FDS" not in proxy.log()


@pytest.mark.skipif(not shutil.which("systemd-socket-activate"), reason="needs systemd's tools")
def test_activation_by_systemd_s_own_tool(lab):
    address = f"127.0.0.1:{free_port()}"
    process = lab.own(Process(["systemd-socket-activate", "--listen", address, BINARY,
                               "--listen", address, "--server", lab.server().address]))
    process.wait_until_listening(address)
    assert Client(address).set("a", "v") == b"STORED"


@pytest.mark.parametrize("is_abstract", [False, True])
def test_readiness_reloads_and_stopping_are_reported(lab, is_abstract):
    name = f"@mcring-{free_port()}" if is_abstract else str(lab.directory / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        manager.settimeout(20)
        proxy = lab.proxy(lab.servers(1), environment={"NOTIFY_SOCKET": name})
        assert manager.recv(100) == b"READY=1"
        for text in (proxy.path.read_text(), "broken"):
            proxy.path.write_text(text)
            proxy.hang_up()
            assert manager.recv(100).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
            assert manager.recv(100) == b"READY=1"
        proxy.child.terminate()
        assert manager.recv(100) == b"STOPPING=1"
        wait_for(lambda: proxy.child.poll() == 0)
