"""Stand-ins for a faulty network and a faulty server."""

import os
import re
import socket
import struct
import threading
import time
from contextlib import suppress
from pathlib import Path

from processes import connect, free_port, wait_for

# What memcached 1.6.18 answers to the questions on each new connection.
PROBES = {
    b"mn\r\n": b"MN\r\n",
    b"md mcring:own:probe\r\n": b"NF\r\n",
    b"ms mcring:own:probe 2 MX\r\n": b"CLIENT_ERROR invalid mode for ms M token\r\n",
    b"me mcring:own:leftovers\r\n": b"EN\r\n",
    b"md mcring:own:probe E1\r\n": b"CLIENT_ERROR invalid or duplicate flag\r\n",
    b"stats settings\r\n": b"END\r\n",
}


def is_copy(data):
    """Whether a chunk for a server starts by storing a client's item, unless the key has one."""
    return bool(re.match(rb"(?!\w+ mcring:)(add |ms .* ME )", data))


def reset(connection):
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        # Only wakes the thread that is reading; nothing is sent until that one closes it.
        connection.shutdown(socket.SHUT_RD)


def peer_socket(connection):
    """How /proc names the other end of a loopback connection. The kernel is asked by sock_diag."""
    netlink_sock_diag, by_family, anything = 4, 20, 0xffffffff
    host = socket.inet_aton("127.0.0.1") + bytes(12)
    request = (struct.pack("=BBxxI", socket.AF_INET, socket.IPPROTO_TCP, anything)
               + struct.pack("!HH", connection.getpeername()[1], connection.getsockname()[1])
               + host + host + struct.pack("=III", 0, anything, anything))
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netlink_sock_diag) as kernel:
        kernel.send(struct.pack("=IHHII", 16 + len(request), by_family, 1, 0, 0) + request)
        reply = kernel.recv(4096)
    is_found = struct.unpack_from("=H", reply, 4)[0] == by_family
    return f"socket:[{struct.unpack_from('=I', reply, 84)[0] if is_found else None}]"


def descriptors_of(process):
    names = set()
    with suppress(OSError):
        for descriptor in Path(f"/proc/{process.pid}/fd").iterdir():
            with suppress(OSError):
                names.add(os.readlink(descriptor))
    return names


class Listener:
    """Runs `serve` on a thread for each connection."""

    def __init__(self, address=""):
        self.address = address or f"127.0.0.1:{free_port()}"
        self.port = int(self.address.rpartition(":")[2])
        self.connections = set()
        self.accepted = 0
        self.lock = threading.Lock()
        self.listener = None
        self.listen()

    def listen(self):
        if self.listener is None:
            self.listener = socket.create_server((self.address.partition(":")[0], self.port))
            self.acceptor = threading.Thread(target=self.accept, args=[self.listener], daemon=True)
            self.acceptor.start()

    def accept(self, listener):
        with listener, suppress(OSError):
            while True:
                connection = listener.accept()[0]
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with self.lock:
                    self.accepted += 1
                    self.connections.add(connection)
                threading.Thread(target=self.run, args=[connection], daemon=True).start()

    def run(self, connection):
        with connection, suppress(OSError):
            self.serve(connection)
        with self.lock:
            self.connections.discard(connection)

    def kill(self):
        if self.listener is not None:
            self.listener.shutdown(socket.SHUT_RDWR)
            self.acceptor.join()
            self.listener = None
        with self.lock:
            for connection in self.connections:
                reset(connection)


class Relay(Listener):
    """The network in front of a real memcached, which keeps its items through every fault."""

    def __init__(self, server, address=""):
        self.server = server
        self.flowing = threading.Event()
        self.flowing.set()
        self.generation = 0
        self.delay = 0  # for each 64 KiB, to make a slow link
        self.receive_buffer = None  # bytes, in place of the kernel's choice
        self.held = {}
        self.shut_out = set()
        self.silenced = set()
        # Called with each chunk bound for the server, and the one before it.
        self.tap = lambda earlier, data: None
        self.reply_tap = lambda data: None
        super().__init__(address)

    def record(self):
        """Returns a list that gets each chunk for the server, other than those of a handshake."""
        chunks = []
        self.tap = lambda earlier, data: (data.endswith(b"version\r\n") or not data
                                          or chunks.append(data))
        return chunks

    def cut(self):
        """Resets every connection, loses what was under way, and refuses new ones."""
        self.generation += 1
        self.kill()
        self.flowing.set()
        self.release()
        wait_for(lambda: not self.connections, "connections to close")

    def stall(self):
        """Accepts everything, and delivers nothing until restore()."""
        self.flowing.clear()

    def restore(self):
        self.listen()
        self.flowing.set()

    def cut_off(self, process):
        """Resets the connections of that process alone, and its new ones until let_in()."""
        self.shut_out = self.shut_out | {process}
        with self.lock:
            descriptors = descriptors_of(process)
            for connection in self.connections:
                with suppress(OSError):
                    if peer_socket(connection) in descriptors:
                        reset(connection)

    def silence(self, process):
        """Stalls the connections of that process alone, and its new ones until let_in()."""
        self.silenced = self.silenced | {process}
        with self.lock:
            for connection in self.connections:
                self.hold_if_silenced(connection)

    def hold_if_silenced(self, connection):
        with suppress(OSError):
            if any(peer_socket(connection) in descriptors_of(process) for process in self.silenced):
                self.held.setdefault(connection, threading.Event())

    def let_in(self, process):
        self.shut_out = self.shut_out - {process}
        if process in self.silenced:
            with self.lock:
                self.silenced = self.silenced - {process}
                self.release()

    def await_first_check(self):
        """A proxy that has had no request checks each server on a connection that it closes."""
        wait_for(lambda: self.accepted and not self.connections, "the check to end")

    def hold_existing(self):
        """Stalls the connections that exist, but not new ones, until release()."""
        with self.lock:
            self.held = {connection: threading.Event() for connection in self.connections}

    def release(self):
        held, self.held = self.held, {}
        for gate in held.values():
            gate.set()

    def pump(self, source, target, connection, generation):
        earlier = b""
        with suppress(OSError):
            while True:
                data = source.recv(1 << 16)
                if source is connection:
                    self.tap(earlier, data)
                    earlier = (earlier + data)[-100:]
                else:
                    self.reply_tap(data)
                if gate := self.held.get(connection):
                    gate.wait()
                self.flowing.wait()
                if self.receive_buffer and source is connection:
                    source.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self.receive_buffer)
                if self.delay:
                    time.sleep(self.delay)
                if generation != self.generation:
                    break
                if not data:
                    target.shutdown(socket.SHUT_WR)
                    return
                target.sendall(data)
        reset(source)
        reset(target)

    def serve(self, connection):
        generation = self.generation
        if any(peer_socket(connection) in descriptors_of(process) for process in self.shut_out):
            reset(connection)
            return
        with self.lock:
            self.hold_if_silenced(connection)
        with connect(self.server.address, None) as upstream:
            replies = threading.Thread(target=self.pump, daemon=True,
                                       args=[upstream, connection, connection, generation])
            replies.start()
            self.pump(connection, upstream, connection, generation)
            replies.join()


class FakeServer(Listener):
    """Passes probes, and leaves every other line to `script(line, connection)`."""

    def __init__(self, script):
        self.script = script
        self.version = b"VERSION 1.6.18"
        self.lines = []
        self.probes = 0
        super().__init__()

    def serve(self, connection):
        with connection.makefile("rb") as file:
            for line in file:
                if line == b"version\r\n":
                    connection.sendall(self.version + b"\r\n")
                elif line in PROBES:
                    self.probes += 1
                    connection.sendall(PROBES[line])
                    if line.startswith(b"ms "):
                        file.readline()
                else:
                    self.lines.append(line)
                    if self.script(line, connection) == "close":
                        return
