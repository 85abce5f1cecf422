"""
A relay that makes the system's memcached (1.6.14 to 1.6.26) behave like another release, in the
ways that matter to the proxy. test_releases.py checks it against the real releases when
MEMCACHED_RELEASES lists their programs.
"""

import base64
import re
import time

from faults import Listener
from harness import Client

BAD_FLAG = b"CLIENT_ERROR invalid or duplicate flag\r\n"
NO_MEMORY = b"SERVER_ERROR out of memory writing get response\r\n"
STORAGE = (b"set", b"add", b"replace", b"append", b"prepend", b"cas")
META = (b"mg", b"ms", b"md", b"ma", b"me", b"mn")
WIDE_FLAGS_FROM = 4000000000
REQUESTS_PER_EVENT = 20  # memcached sends its replies after this many commands, at the latest.


class Imitation(Listener):
    """
    A `managed` one refuses what ElastiCache refuses. A get of `poison` runs out of memory, a key
    dump starts after `dump_delay` seconds, and a delete takes `delete_delay` seconds.
    """

    def __init__(self, server, version, managed=False):
        self.server = server
        self.version = version
        self.release = tuple(map(int, version.split(".")))
        self.managed = managed
        self.poison = None
        self.dump_delay = 0
        self.delete_delay = 0
        self.dumps = 0
        self.walks_hash = self.release >= (1, 6, 9)
        self.explicit = {}  # the CAS value set with E, by the one that the server gave the item
        self.wide = []  # flags of over 32 bits, which are stored as WIDE_FLAGS_FROM + their index
        super().__init__()
        self.freeze, self.thaw = server.freeze, server.thaw

    def kill(self):
        super().kill()
        self.server.kill()

    def start(self):
        self.explicit = {}
        self.server.start()
        self.listen()

    def serve(self, connection):
        pending = b""
        with Client(self.server.address, None) as upstream:
            while data := connection.recv(1 << 16):
                pending, output = pending + data, []
                while command := self.next_command(pending):
                    words, value, length = command
                    pending = pending[length:]
                    if words[:1] in ([b"get"], [b"gets"]) and self.poison in words[1:]:
                        output = [NO_MEMORY]
                    else:
                        output.append(self.answer(upstream, words or [b"?"], value))
                    if len(output) == REQUESTS_PER_EVENT:
                        connection.sendall(b"".join(output))
                        output = []
                connection.sendall(b"".join(output))

    def next_command(self, pending):
        start = pending.find(b"\n") + 1
        words = re.findall(b"[^ ]+", pending[:start].removesuffix(b"\n").removesuffix(b"\r"))
        size = 0
        if len(words) > 4 and words[0] in STORAGE:
            size = int(words[4]) + 2
        elif len(words) > 2 and words[0] == b"ms" and self.release >= (1, 6, 10):
            size = int(words[2]) + 2
        if start and len(pending) >= start + size:
            return words, pending[start:start + size], start + size

    def answer(self, upstream, words, value):
        verb = words[0]
        if verb == b"delete" and self.delete_delay:
            time.sleep(self.delete_delay)  # the server's speed is the input here
        if verb == b"version":
            ask(upstream, [b"mn"])
            return b"VERSION %s\r\n" % self.version.encode()
        if self.managed and (verb in (b"lru_crawler", b"me") or words[1:] == [b"settings"]):
            return b"ERROR\r\n"
        if verb == b"lru_crawler":
            return self.dump(upstream, words)
        if self.release >= (1, 6, 40):
            return self.answer_recently(upstream, words, value)
        if verb in META and self.release < (1, 6):
            return self.refuse_meta(upstream, words)
        if verb in META and self.release < (1, 6, 13):
            return self.answer_early_meta(upstream, words, value)
        return ask(upstream, words, value)

    def dump(self, upstream, words):
        if b"hash" in words and not self.walks_hash:
            return b"BADCLASS invalid class id\r\n"
        self.dumps += 1
        time.sleep(self.dump_delay)  # the length of the dump is the input here
        upstream.send(b" ".join(words) + b"\r\n")
        lines = [upstream.file.readline()]
        while lines[-1].startswith(b"key="):
            lines.append(upstream.file.readline())
        return b"OK\r\n" * (self.release >= (1, 6, 40)) + b"".join(lines)

    def refuse_meta(self, upstream, words):
        """1.5.22 has a first draft of the meta commands."""
        if self.release < (1, 5, 19) or words[0] == b"ma":
            return b"ERROR\r\n"
        if words[0] == b"mn":
            return b"EN\r\n"
        if len(words) == 2 and words[0] in (b"me", b"md"):
            reply = ask(upstream, words).replace(b"NF", b"NF ").replace(b"HD", b"DE ")
            return reply + b"EN\r\n" * reply.startswith(b"ME ")
        return BAD_FLAG

    def answer_early_meta(self, upstream, words, value):
        if self.release < (1, 6, 10) and (words[0] == b"ms" or b"b" in words[2:]):
            return BAD_FLAG if words[0] == b"md" else b"CLIENT_ERROR invalid flag\r\n"
        if words[0] == b"mg" and len(words) == 2:
            return b"CLIENT_ERROR bad command line format\r\n"
        if words[0] == b"md":
            words = words[:2] + [b"C0" if flag[:1] == b"C" else flag for flag in words[2:]]
        reply = ask(upstream, words, value)
        if words[0] == b"md":
            reply = re.sub(rb"^(..)\r", rb"\1 \r", reply)
        reply = re.sub(rb"^EN .*\r", b"EN\r", reply)
        return re.sub(rb"^HD", b"OK", reply) if self.release < (1, 6, 10) else reply

    def answer_recently(self, upstream, words, value):
        """1.6.45, built with flags of 64 bits."""
        verb = words[0]
        if words == [b"delete", b"noreply"]:
            return ask(upstream, words)[:0]
        if words == [b"stats", b"settings"]:
            return b"STAT client_flags_size 8\r\n" + ask(upstream, words)
        if verb == b"me" and len(words) == 3:
            words = words[:2]
        explicit = None
        if verb in STORAGE:
            words[2] = self.narrowed(words[2])
        if verb == b"cas":
            words[5] = self.token_for_server(upstream, words[1], words[5])
        if verb in (b"ms", b"md", b"ma"):
            words, explicit = self.plain_meta(upstream, words)
        reply = ask(upstream, words, value)
        if explicit and reply.startswith(b"HD") and (verb == b"ms" or b"I" in words[2:]):
            self.explicit[cas_of(upstream, words[1], b"b" in words[2:])] = explicit
        line, _, rest = reply.partition(b"\r\n")
        if verb in META:
            return re.sub(rb"(?<= )(c|cas=|f)(\d+)", self.shown, line) + b"\r\n" * bool(line) + rest
        return re.sub(rb"(?m)^(VALUE [^ ]+ )(\d+)( \d+)( \d+)?(?=\r)", lambda match: (
            match[1] + self.widened(match[2]) + match[3]
            + (b" " + self.explicit.get(match[4][1:], match[4][1:]) if match[4] else b"")), reply)

    def plain_meta(self, upstream, words):
        start = 3 if words[0] == b"ms" else 2
        flags = {flag[:1]: flag[1:] for flag in words[start:]}
        explicit = flags.pop(b"E", None)
        if b"F" in flags:
            flags[b"F"] = self.narrowed(flags[b"F"])
        if b"C" in flags:
            flags[b"C"] = self.token_for_server(upstream, words[1], flags[b"C"], b"b" in flags)
        return words[:start] + [letter + rest for letter, rest in flags.items()], explicit

    def token_for_server(self, upstream, key, token, is_base64=False):
        """One that compares with the item's real CAS value as `token` does with its shown one."""
        real = cas_of(upstream, key, is_base64)
        shown = int(self.explicit.get(real, real))
        return real if int(token) == shown else b"1" if int(token) < shown else b"%d" % 2 ** 62

    def shown(self, match):
        return match[1] + (self.widened(match[2]) if match[1] == b"f"
                           else self.explicit.get(match[2], match[2]))

    def narrowed(self, flags):
        if int(flags) < WIDE_FLAGS_FROM:
            return flags
        self.wide.append(flags)
        return b"%d" % (WIDE_FLAGS_FROM + self.wide.index(flags))

    def widened(self, flags):
        return flags if int(flags) < WIDE_FLAGS_FROM else self.wide[int(flags) - WIDE_FLAGS_FROM]


def ask(upstream, words, value=b""):
    upstream.send(b" ".join(words) + b"\r\n" + value + b"version\r\n")
    reply = b""
    while not (line := upstream.line()).startswith(b"VERSION "):
        size = re.match(rb"(?:VALUE [^ ]+ \d+|VA) (\d+)", line)
        reply += line + b"\r\n" + (upstream.file.read(int(size[1]) + 2) if size else b"")
    return reply


def cas_of(upstream, key, is_base64):
    found = re.search(rb" cas=(\d+)", ask(upstream, [
        b"me", key if is_base64 else base64.b64encode(key), b"b"]))
    return found[1] if found else b"0"
