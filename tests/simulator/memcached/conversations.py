"""Makes well-formed commands for one release of memcached, on so few keys that they collide."""

import base64
import random

MIB = 1 << 20
KEYS = [b"a", b"b", b"c", b"noreply", b"k" * 186, b"caf\xc3\xa9~%\t"]
BINARY_KEY = b"a Ob\r\n\0"
# The sender replaces this with the CAS value in the reply to the command before.
LAST_CAS = b"<cas>"
# These are the questions of src/protocol/probe.c.
PROBES = [b"mn\r\n", b"md mcring:own:probe\r\n", b"ms mcring:own:probe 2 MX\r\nmn\r\n",
          b"me mcring:own:leftovers\r\n", b"md mcring:own:probe E1\r\n",
          b"gat 0 mcring:own:probe\r\n", b"stats settings\r\n", b"gets mcring:own:leftovers\r\n",
          b"version\r\n"]
DUMPS = [b"lru_crawler metadump all\r\n", b"lru_crawler metadump hash\r\n"]


def word(part):
    return part if isinstance(part, bytes) else b"%d" % part


def line(*parts):
    return b" ".join(map(word, parts)) + b"\r\n"


def storage(verb, key, value, exptime=0):
    return line(verb, key, 0, exptime, len(value)) + value + b"\r\n"


class Commands(random.Random):
    """If `is_timed`, some lifetimes end within seconds, and no flush cuts them short."""

    def __init__(self, seed, release, is_timed=False):
        super().__init__(seed)
        self.release = release
        self.is_timed = is_timed

    def exptime(self):
        return self.choice([0, 0, 0, 1000, 2000, 2592000, 2147483647, -1, 2592001]
                           + [1, 2] * 4 * self.is_timed)

    def flags(self):
        return self.choice([0, 0, 7, 2 ** 32 - 1])

    def token(self):
        return self.choice([0, 1, 2 ** 63, LAST_CAS, LAST_CAS])

    def value(self):
        if self.random() < 0.5:
            # No counter comes near 2 ** 63. From there on, memcached takes one for negative if the
            # memory behind it happens to hold a minus sign.
            return word(self.choice([0, 9, 10, 99, 100, b" 5 x"]))
        size = self.choice([0, 1, 2, 30, 100, 3000] * 40 + [600000, MIB])
        return (b"END\r\n" + self.randbytes(50)).ljust(size)[:size]

    def classic(self, key):
        verb = self.choice([b"set", b"set", b"add", b"replace", b"append", b"prepend", b"cas"])
        silence = [b"noreply"] * (self.random() < 0.1)
        if self.random() < 0.4:
            value = self.value()
            # Under noreply, which the proxy never sends, 1.5 runs a refused value as commands.
            silence *= len(value) < MIB or self.release >= (1, 6)
            return line(verb, key, self.flags(), self.exptime(), len(value),
                        *[self.token()] * (verb == b"cas"), *silence) + value + b"\r\n"
        keys = self.choices(KEYS, k=self.choice([1, 1, 3]))
        delta = self.choice([1, 1, 95, 2 ** 32])
        return line(*self.choice([
            [b"get", *keys], [b"gets", *keys],
            [self.choice([b"gat", b"gats"]), self.exptime(), *keys],
            [b"incr", key, delta, *silence], [b"decr", key, delta, *silence],
            [b"touch", key, self.exptime(), *silence],
            [b"delete", key, *[0] * self.randrange(2), *silence]]))

    def meta_flags(self, verb):
        creation, flags = b"N%d" % self.exptime(), b"F%d" % self.flags()
        choices = [b"k", b"q", b"Oab", b"T%d" % self.exptime(), b"C" + word(self.token())] + {
            b"mg": [b"v", b"f", b"s", b"t", b"c", b"h", b"u", creation, b"R1500"],
            b"ms": [b"c", b"s", b"I", flags, creation, b"M%c" % self.choice(b"EAPRS")],
            b"md": [b"I", flags],
            b"ma": [b"v", b"t", b"c", creation, b"J99", b"D95", b"M%c" % self.choice(b"I+D-")],
        }[verb]
        if self.release >= (1, 6, 27) or (self.release >= (1, 6, 10) and self.random() < 0.05):
            choices += [b"E%d" % self.randrange(1, 1000)] + [b"x"] * (verb == b"md")
        return self.sample(choices, self.randrange(len(choices)))

    def meta(self, key):
        verb = self.choice([b"mg", b"mg", b"ms", b"ms", b"md", b"ma", b"me"])
        flags = [] if verb == b"me" else self.meta_flags(verb)
        if self.release >= (1, 6, 10) and self.random() < 0.2:
            key = base64.b64encode(self.choice([key, BINARY_KEY]))
            flags += [b"b"] * self.choice([1, 1 + (verb == b"me")])
        if verb != b"ms":
            return line(verb, key, *flags)
        value = self.value()
        length = len(value) if self.release >= (1, 6, 10) else b"S%d" % len(value)
        return line(verb, key, length, *flags) + value + b"\r\n"

    def rare(self, key):
        choices = [*PROBES, b"stats\r\n", b"verbosity 0\r\n", b"verbosity 0 noreply\r\n",
                   b"nonsense\r\n", line(b"me", key), line(b"md", key),
                   storage(b"set", key, b"5") + line(b"incr", key, 2 ** 64 - 1)]
        if not self.is_timed:
            choices += [b"flush_all\r\n", b"flush_all 0 noreply\r\n", *DUMPS]
        return self.choice(choices)

    def several(self, count):
        kinds = [self.classic] * 5 + [self.meta] * 6 * (self.release >= (1, 6)) + [self.rare]
        commands = []
        while len(commands) < count:
            key = self.choice(KEYS)
            command = self.choice(kinds)(key)
            commands += [line(b"gets", key)] * (LAST_CAS in command) + [command]
        return commands
