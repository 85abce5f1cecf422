"""Looks at where a pool keeps its keys."""

from harness import direct
from processes import wait_for

KEYS = [f"key{number}" for number in range(3000)]


def settle(proxy):
    wait_for(lambda: not proxy.stats()["migration_active"], "the migration to end", 60)


def held_by(server, keys=KEYS):
    with direct(getattr(server, "server", server)) as backend:
        # memcached 1.6.12 refuses a line of over 16 KiB.
        keys = list(keys)
        return {key for start in range(0, len(keys), 500)
                for key in backend.get_many(keys[start:start + 500])}


def assert_only_on_owners(proxy, servers, keys=KEYS):
    lists, replicas = proxy.lists(keys), proxy.pool.get("replicas", 1)
    for server in servers:
        assert held_by(server, keys) == {
            key for key in keys if server.address in lists[key][:replicas]}


def copies(servers, key):
    """The value on each server; None where there is none."""
    values = []
    for server in servers:
        with direct(getattr(server, "server", server)) as backend:
            values.append(backend.get(key))
    return values


def token_of(client, key):
    return client.exchange(f"gets {key}\r\n".encode()).split()[4]


def await_copies(*proxies):
    wait_for(lambda: all(proxy.stats()["replicas_complete"] for proxy in proxies),
             "every key to have all its copies", 60)


def restart(server, *proxies):
    """Returns when each proxy knows of it, as an operator would by the time a server is back."""
    server.kill()
    wait_for(lambda: not any(proxy.stats()["replicas_complete"] for proxy in proxies),
             "the loss to be noticed")
    server.start()


def in_zones(servers, zones):
    """The lines for those servers, with one letter of `zones` for each."""
    return [f"{server.address} zone={zone}" for server, zone in zip(servers, zones)]
