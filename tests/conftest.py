import os
from contextlib import ExitStack

import pytest

import processes
from discovering import Dns
from faults import FakeServer, Relay
from harness import Proxy
from imitation import Imitation

# Programs to use in place of imitations, with colons between them. 1.6.45 needs 64-bit flags.
REAL_RELEASES = {".".join(map(str, processes.release_of(path))): path
                 for path in os.environ.get("MEMCACHED_RELEASES", "").split(":") if path}


class Lab:
    """Starts things for one test, and stops them afterwards."""

    def __init__(self, stack, directory):
        self.stack = stack
        self.directory = directory

    def own(self, thing):
        self.stack.callback(thing.kill)
        return thing

    def server(self, *options, address="", binary=processes.MEMCACHED):
        return self.own(processes.Memcached(*options, address=address, binary=binary))

    def imitation(self, version, *options, managed=False):
        return self.own(Imitation(self.server(*options, binary="memcached"), version, managed))

    def release(self, version, *options):
        if version in REAL_RELEASES:
            return self.server(*options, binary=REAL_RELEASES[version])
        return self.imitation(version, *options)

    def servers(self, count, *options):
        return [self.server(*options) for _ in range(count)]

    def secure_server(self, authority, *options, names=("127.0.0.1", "localhost"), days=1):
        certificate = authority.issue(*names, days=days)
        server = self.server("-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={certificate}",
                             *options)
        server.tls = authority.client_context()
        return server

    def relays(self, count, *options):
        return [self.relay(server) for server in self.servers(count, *options)]

    def relay(self, server):
        relay = Relay(server)
        self.stack.callback(relay.cut)
        return relay

    def fake(self, script):
        return self.own(FakeServer(script))

    def proxy(self, servers, admin=False, **options):
        if admin:
            options["proxy"] = {"admin_listen": f"127.0.0.1:{processes.free_port()}",
                                **options.get("proxy", {})}
        proxy = Proxy(self.directory, servers, **options)
        self.stack.callback(proxy.stop)
        self.stack.callback(lambda: print(proxy.log()[-6000:]))
        return proxy

    def file(self, content, name="test.ini"):
        path = self.directory / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path


@pytest.fixture
def lab(tmp_path):
    with ExitStack() as stack:
        stack.callback(processes.release_ports)
        yield Lab(stack, tmp_path)


@pytest.fixture
def proxy(lab):
    return lab.proxy(lab.servers(3))


@pytest.fixture
def client(proxy):
    return proxy.client()


@pytest.fixture
def authority(tmp_path):
    # Slow to import, and each test in a network namespace loads this file anew.
    from certificates import Authority
    return Authority(tmp_path)


@pytest.fixture
def dns(lab):
    return lab.own(Dns(lab))
