import re

import pytest

from harness import mcring
from processes import ROOT

KEYS = "\n".join(f"key{number}" for number in range(300)).encode()
CLEAN = """[proxy]
threads = 2

[pool main]
vnodes = 100
server = 10.0.0.1:11211
server = [::1]:11212 weight=2.5
server = cache-b.internal name=b
"""

VARIANTS = {
    "BOM": CLEAN.encode("utf-8-sig"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "UTF-16": CLEAN.replace("\n", " ; \U0001f600\r\n").encode("utf-16"),
    "UTF-16BE without BOM": CLEAN.encode("utf-16-be"),
    "UTF-16LE without BOM": ("; note\n" + CLEAN).encode("utf-16-le"),
    "Latin-1 comment": ("; caf\xe9\n" + CLEAN).encode("latin-1"),
    "indented": re.sub("(?m)^", "\t  ", CLEAN),
    "upper case": re.sub(r"(?m)^\w+|\[p.*\]|weight|name", lambda word: word[0].upper(), CLEAN),
    "long comment": CLEAN + "; " + "x" * 197 + "server = ghost\n",
    "long line": CLEAN.replace(" name=b", " " * 5000 + "name=b"),
    "inline comments": CLEAN.replace("\n", " # it's ; so\n"),
    "quotes": re.sub(r"(?m)= (.*)$", r'= "\1"', CLEAN),
    "inner quotes": CLEAN.replace("name=b", "name='b'").replace("10.0.0.1:11211", '"10.0.0.1"'),
    "one list": re.sub(r"(?<!100)\nserver =", ",", CLEAN),
    "trailing comma": CLEAN.replace("name=b", "name=b,"),
    "spaces": CLEAN.replace("[pool main]", "[ pool  main ]").replace("weight=", "weight = "),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "colons": CLEAN.replace(" = ", ": "),
    "no final newline": CLEAN.strip(),
}


def placed(lab, content):
    result = mcring("locate", "--all", "-c", lab.file(content), stdin=KEYS)
    assert result.returncode == 0, result.err
    return result.out


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_save_it_means_the_same(lab, variant):
    assert placed(lab, VARIANTS[variant]) == placed(lab, CLEAN)


POOL = "[pool main]\nserver = a\n"
MISTAKES = [
    (POOL + "timout = 1s", 3, 'did you mean "timeout"?'),
    (POOL + "servers = b", 3, 'did you mean "server"?'),
    (POOL + "placement = ketamma", 3, 'did you mean "ketama"?'),
    (POOL + "server = b wieght=2", 3, 'did you mean "weight"?'),
    (POOL + "threads = 2", 3, "belongs in a [proxy] section"),
    ("server = a", 1, "belongs in a [pool NAME] section"),
    (POOL + "server = A:11211", 3, "duplicate server A:11211; it is also on line 2"),
    (POOL + "server = [::1], [0::1]", 3, "duplicate server"),
    (POOL + "server = b name=x, c name=x", 3, "duplicate name"),
    (POOL + "timeout = 1s\ntimeout = 2s", 4, "already set on line 3"),
    (POOL + "timeout = 500", 3, "with a unit"),
    (POOL + "timeout = 1,5s", 3, "is not a duration"),
    (POOL + "timeout = 0ms", 3, "from 1ms to 1h"),
    (POOL + "timeout =", 3, "value is missing"),
    (POOL + "vnodes = -1", 3, "out of range"),
    (POOL + "vnodes = 1.000", 3, "whole number"),
    (POOL + "vnodes = 18446744073709551617", 3, "whole number"),
    (POOL + "server = b weight=0", 3, "out of range"),
    (POOL + "server = b weight=1,5", 3, 'bad address "5"'),
    (POOL + "server = b weight=100000", 1, "lower vnodes"),
    (POOL + "server = b:65536", 3, "from 1 to 65535"),
    (POOL + "server = b:11211:1", 3, "too many colons"),
    (POOL + "server = ::1", 3, "[ADDRESS]:PORT"),
    (POOL + "server = 010.0.0.1", 3, "not a valid IPv4"),
    (POOL + "server = tcp://b", 3, "not a URL"),
    (POOL + "server = b c", 3, "commas separate servers"),
    (POOL + "server = b!", 3, 'cannot contain "!"'),
    (POOL + "server = b name=c;old", 3, "put a space before ; or #"),
    (POOL + "server = b name= weight=2", 3, "name= needs a value"),
    (POOL + "[proxy]\nlisten = a", 2, "where mcring itself listens"),
    (POOL + "server = b,,c", 3, "empty item"),
    (POOL + "server = b,\n  c:11211", 4, "cannot continue on a new line"),
    (POOL + "[::1]:11211", 3, "server = [::1]:11211"),
    (POOL + 'server = "b', 3, "closing quote"),
    (POOL + "server = \u201cb\u201d", 3, "typographic quotes"),
    (POOL.encode() + b"server = b name=caf\xe9", 3, "not valid UTF-8"),
    (POOL.encode() + b"server = b\0c", 3, "NUL byte"),
    (POOL.encode("utf-32"), 1, "neither UTF-8 nor UTF-16"),
    (POOL + "[proxy] threads = 2", 3, "text after ]"),
    (POOL + "[proxy", 3, "closing ]"),
    (POOL + "[proxi]", 3, "unknown section"),
    ("[proxy]\n[proxy]\n" + POOL, 2, "already on line 1"),
    (POOL + POOL, 3, "on line 1"),
    (f"[pool {'x' * 60}]\nserver = a", 1, "longer than 49"),
    ("\n[pool main]\n", 2, "has no server"),
    ("", 1, "no pool"),
    (POOL + "server = b state=gone", 3, "joining, leaving, joined, left"),
    (POOL + "server = b state=joining\nserver = c state=left", 4, "cannot be mixed"),
    ("[pool a]\nserver = a state=leaving", 1, "before and after"),
    (POOL + "discover = 10.0.0.1:1", 3, "not a host name"),
    (POOL + "discover_srv = _memcache._tcp.cache:11211", 3, "leave the port out"),
    (POOL + "discover_cluster = /run/socket", 3, "not a host name"),
    (POOL + "discover = cache\ndiscover_cluster = cache", 4, "each server twice"),
    (POOL + "[proxy]\nadmin_listen = localhost", 4, "port is missing"),
    (POOL.encode() + b"server = b name=\xed\xa0\x80", 3, "not valid UTF-8"),
    (POOL + "placement = pymemcache\nserver = b weight=2", 4, "has no weights"),
    (POOL + "placement = jump\nserver = b weight=2", 4, "has no weights"),
    (POOL + "placement = libmemcached-consistent\nserver = b weight=2", 4, "one_at_a_time"),
    (POOL + "placement = twemproxy\nserver = b weight=1.5", 4, "whole number"),
    (POOL + "placement = maglev\nvnodes = 10", 4, "does not apply"),
    (POOL + "placement = dalli\nhash = md5", 4, "always uses hash crc32a"),
    (POOL + "hash = siphash", 3, "needs hash_secret_file"),
    (POOL + "hash_secret_file = x", 3, "needs hash = siphash"),
    (POOL + "hash = siphash\nhash_secret_file = /", 4, "not a regular file"),
    (POOL + "hash_tag = {", 3, "opening and a closing"),
    (POOL + "prefix = a b", 3, "has a space"),
    (POOL + "prefix = a:*", 3, "not a pattern"),
    (POOL + "prefix = a", 1, "leave one without"),
    (POOL + "[pool b]\nserver = b", 3, "needs a prefix"),
    (POOL + "[pool b]\nserver = b\nprefix = x\n[pool c]\nserver = c\nprefix = x", 8, "pool b has"),
]


@pytest.mark.parametrize("content, line, cause", MISTAKES)
def test_an_error_names_file_line_and_cause(lab, content, line, cause):
    path = lab.file(content)
    result = mcring("check", "-c", path)
    assert result.returncode == 1
    assert result.err.startswith(f"{path}:{line}: ") and cause in result.err


def declared_settings():
    table = (ROOT / "src/config/settings.c").read_text()
    declared = re.findall(r'\{(?:PROXY|POOL)\("(\w+)", [\w.]+\),\s*(?:"(.*?)"|NULL)', table)
    assert len(declared) == len(re.findall(r"\{(PROXY|POOL)\(", table)) > 10
    return declared


def test_the_manual_and_the_example_give_every_setting_and_default():
    manual = (ROOT / "docs/configuration.md").read_text()
    example = (ROOT / "conf/mcring.ini").read_text()
    for name, default in declared_settings():
        assert (f"| `{name}` | `{default}` |" if default else f"| `{name}` |") in manual
        assert re.search(rf"(?m)^;?{name} = {re.escape(default)}", example), name


def test_the_example_is_valid():
    assert mcring("check", "-c", ROOT / "conf/mcring.ini").returncode == 0
