"""The proxy under test, and a client that shows the exact bytes."""

import os
import re
import signal
import subprocess
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import unquote

import pytest

from processes import MEMCACHED, ROOT, Process, accepts, connect, free_port, release_of, wait_for

BINARY = os.environ.get("MCRING", str(ROOT / "build/asan/mcring"))
# Sanitizers hold on to freed memory, so resident size is measured on the ordinary build.
PLAIN_BINARY = str(ROOT / "build/mcring")
MIB = 1 << 20
PIECE = MIB
UNKNOWN = b"SERVER_ERROR server failed; the outcome is unknown"
RELEASE = release_of(MEMCACHED)
HAS_LIFETIMES = RELEASE >= (1, 6)
# From 1.6.25 memcached itself can keep, or bring back, items that were in use at a flush.
HAS_EXACT_FLUSH = RELEASE < (1, 6, 25)
HAS_META = RELEASE >= (1, 6, 10)
needs_meta = pytest.mark.skipif(not HAS_META, reason="this memcached lacks today's meta commands")
needs_lifetimes = pytest.mark.skipif(not HAS_LIFETIMES, reason="this memcached shows no lifetimes")


def mcring(*arguments, stdin=b"", binary=BINARY, **environment):
    """Runs a subcommand. Sanitizers exit with 99, which no test expects."""
    result = subprocess.run([binary, *map(str, arguments)], input=stdin, capture_output=True,
                            timeout=120, env={**os.environ, "ASAN_OPTIONS": "exitcode=99",
                                              "UBSAN_OPTIONS": "exitcode=99", **environment})
    result.out = result.stdout.decode(errors="surrogateescape")
    result.err = result.stderr.decode(errors="replace")
    assert result.returncode in (0, 1, 2), result.err
    return result


def known(commands):
    """Those of the commands that the memcached under test knows."""
    return [command for command in commands if HAS_META or not re.match(rb"m[gsdae] ", command)]


def as_bytes(text):
    return text if isinstance(text, bytes) else str(text).encode()


def storage(verb, key, value, exptime=0, tail=b""):
    value = as_bytes(value)
    return b"%s %s 0 %d %d%s\r\n%s\r\n" % (as_bytes(verb), as_bytes(key), exptime, len(value),
                                           tail, value)


class Client:
    def __init__(self, address, timeout=30, tls=None):
        self.socket = connect(address, timeout)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname="localhost",
                                          suppress_ragged_eofs=False)
        self.file = self.socket.makefile("rb")

    def close(self):
        self.file.close()
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def send(self, data):
        """The timeout is for each piece, so that a busy machine may take long over a lot."""
        for start in range(0, len(data), PIECE):
            self.socket.sendall(data[start:start + PIECE])

    def line(self):
        line = self.file.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError(f"the connection ended after {line!r}")
        return line[:-2]

    def call(self, request):
        """Sends one command and returns the first line of its reply."""
        request = as_bytes(request)
        self.send(request if request.endswith(b"\n") else request + b"\r\n")
        return self.line()

    def exchange(self, data):
        """Returns every byte that `data` causes."""
        self.send(data + b"version\r\n")
        received = bytearray()
        for _ in range(1 + len(re.findall(rb"(?m)^version\b", data))):
            while not (line := self.line()).startswith(b"VERSION "):
                received += line + b"\r\n"
            received += line + b"\r\n"
        return bytes(received[:-len(line) - 2])

    def rest(self):
        try:
            return self.file.read()
        except ConnectionResetError:
            return b""

    def values(self):
        """Reads one retrieval's reply: its (key, value) pairs, and the line that ends it."""
        pairs = []
        while (line := self.line()).startswith(b"VALUE "):
            words = line.split(b" ")
            data = self.file.read(int(words[3]) + 2)
            assert len(data) == int(words[3]) + 2 and data.endswith(b"\r\n")
            pairs.append((words[1].decode(), data[:-2]))
        return pairs, line

    def get_many(self, keys):
        self.send(f"get {' '.join(keys)}\r\n".encode())
        pairs, ending = self.values()
        assert ending == b"END"
        return dict(pairs)

    def get(self, key):
        return self.get_many([key]).get(key)

    def set(self, key, value, exptime=0):
        return self.call(storage("set", key, value, exptime))

    def set_many(self, keys, value):
        keys = list(keys)
        for start in range(0, len(keys), 2000):
            part = keys[start:start + 2000]
            self.send(b"".join(storage("set", key, value) for key in part))
            replies = {self.line() for _ in part}
            assert replies == {b"STORED"}, replies

    def dump(self):
        """The line for each key; none if the server is busy with another dump."""
        self.send(b"lru_crawler metadump all\r\n")
        lines = {}
        while (line := self.file.readline()).startswith((b"key=", b"OK\r")):
            if line.startswith(b"key="):
                lines[unquote(line.split()[0][4:].decode())] = line
        return lines

    def stats(self, group=""):
        self.send(f"stats {group}\r\n".encode())
        stats = {}
        while (line := self.line().decode()) != "END":
            _, name, value = line.split(" ", 2)
            stats[name] = int(value) if value.isdigit() else value
        return stats


def direct(server):
    client = Client(server.address, tls=getattr(server, "tls", None))
    if hasattr(server, "login"):
        assert client.set("auth", server.login) == b"STORED"
    return client


def ttl(key, server):
    """What is left of the lifetime of an item on that memcached; -1 if it has no end."""
    with direct(getattr(server, "server", server)) as client:
        if HAS_LIFETIMES:
            return int(client.call(f"mg {key} t").split()[1][1:])
        line = wait_for(lambda: client.dump().get(key), f"{key} in a dump")
        end = int(re.search(rb" exp=(-?\d+)", line)[1])
        return end if end < 0 else end - client.stats()["time"]


def settings_text(settings):
    return "".join(f"{name} = {value}\n" for name, value in settings.items())


def pool_text(servers, name="main", **settings):
    """`servers` holds lines of text, or anything with an `address`."""
    return f"[pool {name}]\n{settings_text(settings)}" + "".join(
        f"server = {getattr(server, 'address', server)}\n" for server in servers)


class Proxy(Process):
    """A running mcring. `more` is appended to its configuration file."""

    def __init__(self, directory, servers, proxy=None, binary=BINARY, prefix=(), more="",
                 environment=None, **pool):
        self.proxy = {"listen": f"127.0.0.1:{free_port()}", **(proxy or {})}
        # No test expects a timeout unless it sets one, however busy the machine is.
        self.pool = {"timeout": "10s", "probe_interval": "20ms", **pool}
        self.servers = list(servers)
        self.more = more
        self.address = self.proxy["listen"].split(",")[0]
        self.path = directory / f"{free_port()}.ini"
        self.log_path = self.path.with_suffix(".log")
        self.clients = []
        self.was_killed = False
        self.write()
        super().__init__([*prefix, binary, "-c", str(self.path)], log_path=self.log_path,
                         environment=environment)
        wait_for(lambda: " is ready" in self.log() or self.child.poll() is not None
                 or "log_level" in self.proxy and accepts(self.address))
        assert self.child.poll() is None, self.log()

    def write(self):
        self.path.write_text(f"[proxy]\n{settings_text(self.proxy)}"
                             + pool_text(self.servers, **self.pool) + self.more)

    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for_log(self, text):
        wait_for(lambda: text in self.log(), repr(text))

    def hang_up(self):
        """Sends SIGHUP, and returns what that logged."""
        before = len(self.log())
        self.child.send_signal(signal.SIGHUP)
        wait_for(lambda: re.search(r"(reloaded |reload failed).*\n", self.log()[before:]))
        return self.log()[before:]

    def reload(self, servers=None, **pool):
        self.servers = self.servers if servers is None else list(servers)
        self.pool.update(pool)
        self.write()
        logged = self.hang_up()
        assert "reloaded" in logged
        return logged

    def client(self):
        self.clients.append(Client(self.address))
        return self.clients[-1]

    def stats(self, group="mcring"):
        """Unlike a plain `stats`, that group sends the servers nothing."""
        with Client(self.address) as client:
            return client.stats(group)

    def http(self, path, method="GET"):
        """The status and the body."""
        with closing(HTTPConnection(self.proxy["admin_listen"], timeout=30)) as connection:
            connection.request(method, path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def metrics(self):
        lines = self.http("/metrics")[1].splitlines()
        samples = (line.rpartition(" ") for line in lines if not line.startswith("#"))
        return {name.removeprefix("mcring_"): float(value) for name, _, value in samples}

    def state(self, server):
        return self.stats("servers")[f"{server.address}:state"]

    def wait_until(self, server, state):
        wait_for(lambda: self.state(server) == state, f"{server.address} to be {state}")

    def lists(self, keys):
        """Each key's preference list."""
        output = mcring("locate", "-c", self.path, "--all", stdin="\n".join(keys).encode(),
                        binary=PLAIN_BINARY).out
        return {key: rest for key, *rest in (line.split("\t") for line in output.splitlines())}

    def keys_on(self, *servers, count=1, prefix="key"):
        """Keys whose preference list starts with `servers`."""
        start = [server.address for server in servers]
        lists = self.lists(f"{prefix}{number}" for number in range(400 + 20 * count))
        keys = [key for key, places in lists.items() if places[:len(start)] == start][:count]
        assert len(keys) == count
        return keys

    def key_on(self, *servers):
        return self.keys_on(*servers)[0]

    def crash(self):
        """Kills a proxy that has so far given no sanitizer cause to end it."""
        assert self.child.poll() is None and "Sanitizer" not in self.log(), self.log()
        self.was_killed = True
        self.kill()

    def stop(self):
        """A clean exit proves that no sanitizer objected, and that nothing leaked."""
        for client in self.clients:
            client.close()
        if self.was_killed:
            return
        self.thaw()
        self.child.terminate()
        self.child.send_signal(signal.SIGINT)
        try:
            assert self.child.wait(30) == 0, self.log()
        finally:
            self.kill()
