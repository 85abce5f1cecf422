"""DNS servers and configuration endpoints for the tests of discovery."""

import json
import random
import signal
import socket
import struct
import threading
from contextlib import suppress

from faults import Listener
from harness import direct
from imitation import Imitation
from processes import Process, wait_for

QUESTION = b"config get cluster\r\n"


class Dns(Process):
    """dnsmasq for the domain `test`. A number N stands for the address 127.0.1.N."""

    def __init__(self, lab):
        self.hosts = lab.file("", "hosts")
        self.records = lab.file("", "dnsmasq.conf")
        self.log_path = lab.file("", "dns.log")
        self.start()

    def start(self):
        before = self.reads()
        super().__init__(["dnsmasq", "--no-daemon", f"--conf-file={self.records}", "--no-resolv",
                          "--no-hosts", "--local=/test/", f"--addn-hosts={self.hosts}",
                          "--listen-address=127.0.0.1", "--bind-interfaces", "--log-queries"],
                         log_path=self.log_path)
        wait_for(lambda: self.reads() > before)

    def reads(self):
        return self.log_path.read_text().count(f"read {self.hosts}")

    def questions(self, kind):
        return self.log_path.read_text().count(f"query[{kind}]")

    def answer(self, *hosts, **others):
        before = self.reads()
        self.hosts.write_text("".join(f"127.0.1.{host} {name}.test\n" for name, some
                                      in {"cache": hosts, **others}.items() for host in some))
        self.child.send_signal(signal.SIGHUP)
        wait_for(lambda: self.reads() > before)

    def serve(self, pods, port=11211, more=""):
        """Publishes a headless Service. `pods` has each pod's address by its number."""
        self.hosts.write_text("".join(f"127.0.1.{host} pod-{pod}.cache.test\n"
                                      for pod, host in pods.items()))
        self.records.write_text(more + "".join(
            f"srv-host=_memcache._tcp.cache.test,pod-{pod}.cache.test,{port}\n" for pod in pods))
        # dnsmasq reads SRV records only as it starts, and its children keep its TCP port.
        self.child.terminate()
        self.child.wait()
        self.start()


def encoded(name):
    return b"".join(bytes([len(label)]) + label.encode() for label in name.split(".")) + b"\0"


class ShortDns:
    """
    Like Consul, it gives any three of its hosts over UDP without saying so, and all over TCP. It
    fails for any name with the word `broken`.
    """

    def __init__(self, hosts, has_tcp=True):
        self.hosts = hosts
        self.is_cut = False
        self.udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.udp.bind(("127.0.0.1", 53))
        threading.Thread(target=self.serve_udp, daemon=True).start()
        self.tcp = socket.create_server(("127.0.0.1", 53)) if has_tcp else None
        if has_tcp:
            threading.Thread(target=self.accept, daemon=True).start()

    def reply(self, query, hosts):
        end = query.index(b"\0", 12) + 5
        kind = struct.unpack("!H", query[end - 4:end - 2])[0]
        if b"broken" in query:
            return query[:2] + struct.pack("!HHHHH", 0x8182, 1, 0, 0, 0) + query[12:end]
        records = {1: [bytes([127, 0, 1, host]) for host in hosts],
                   33: [struct.pack("!HHH", 1, 1, 11211) + encoded(f"127.0.1.{host}")
                        for host in hosts]}.get(kind, [])
        header = struct.pack("!HHHHH", 0x8580 | self.is_cut << 9, 1, len(records), 0, 0)
        return query[:2] + header + query[12:end] + b"".join(
            struct.pack("!HHHIH", 0xc00c, kind, 1, 0, len(data)) + data for data in records)

    def serve_udp(self):
        with suppress(OSError, ValueError):
            while True:
                query, peer = self.udp.recvfrom(512)
                self.udp.sendto(self.reply(query, random.sample(self.hosts, 3)), peer)

    def accept(self):
        with suppress(OSError):
            while True:
                connection = self.tcp.accept()[0]
                threading.Thread(target=self.serve_tcp, args=[connection], daemon=True).start()

    def serve_tcp(self, connection):
        with connection, connection.makefile("rb") as file, suppress(OSError):
            while size := file.read(2):
                reply = self.reply(file.read(int.from_bytes(size, "big")), self.hosts)
                connection.sendall(struct.pack("!H", len(reply)) + reply)

    def close_tcp(self):
        close(self.tcp)
        self.tcp = None

    def kill(self):
        close(self.udp)
        if self.tcp:
            self.close_tcp()


def close(listener):
    with listener, suppress(OSError):
        listener.shutdown(socket.SHUT_RDWR)


def node_list(version, nodes):
    body = f"{version}\n{' '.join(nodes)}\n".encode()
    return b"CONFIG cluster 0 %d\r\n%s\r\nEND\r\n" % (len(body), body)


class Node(Imitation):
    """A real memcached behind a relay that also answers with its cluster's `reply`."""

    def __init__(self, server, cluster):
        self.cluster = cluster
        super().__init__(server, "1.6.18")
        self.line = f"127.0.0.1|127.0.0.1|{self.port}"

    def answer(self, upstream, words, value):
        if words == QUESTION.split():
            return self.cluster.reply
        return super().answer(upstream, words, value)


class Endpoint(Listener):
    """Answers with `reply`, and closes. TLS is its own, and a login goes to a real memcached."""

    def __init__(self, server=None, tls=None):
        self.server, self.tls = server, tls
        self.version = 0
        self.reply = b"END\r\n"
        self.keeps_open = False
        self.withheld = 0  # Counts the questions that got no reply at all.
        super().__init__()

    def publish(self, nodes):
        self.version += 1
        self.reply = node_list(self.version, [getattr(node, "line", node) for node in nodes])

    def serve(self, connection):
        if self.tls:
            connection = self.tls.wrap_socket(connection, server_side=True)
        with connection:
            if self.server and not self.admits(connection):
                return
            if not self.server:
                assert connection.recv(1000) in (QUESTION, b"")
            reply = self.reply
            connection.sendall(reply)
            self.withheld += not reply
            if self.keeps_open:
                connection.recv(1)

    def admits(self, connection):
        with direct(self.server) as upstream:
            reply = None
            while (data := connection.recv(1000)) and (data, reply) != (QUESTION, b"STORED"):
                reply = upstream.call(data)
                connection.sendall(reply + b"\r\n")
        return bool(data)


def discovery(proxy):
    return json.loads(proxy.http("/status")[1])["discovery"][0]


def members(proxy):
    servers = json.loads(proxy.http("/status")[1])["pools"][0]["servers"]
    return {server["address"]: server for server in servers}


def wait_for_failures(proxy):
    failures = proxy.stats()["resolve_failures"]
    wait_for(lambda: proxy.stats()["resolve_failures"] > failures + 1)
