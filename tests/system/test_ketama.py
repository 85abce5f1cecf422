"""The native ring, against its specification in docs/placement.md and its recorded cases."""

import bisect
import collections
import statistics
from fractions import Fraction

import pytest
import xxhash

from harness import PLAIN_BINARY, mcring
from processes import ROOT

CASES = sorted((ROOT / "tests/cases").glob("*.ini"))


def lists(lab, servers, keys, *options):
    path = lab.file("[pool main]\n" + "".join(f"server = {server}\n" for server in servers))
    result = mcring("locate", "-c", path, *options, stdin="\n".join(keys).encode(),
                    binary=PLAIN_BINARY)
    return [line.split("\t")[1:] for line in result.out.splitlines()]


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
def test_recorded_case(case):
    recorded = case.with_suffix(".tsv").read_bytes()
    rows = [row.split(b"\t") for row in recorded.splitlines()]
    options = ["--all"] if len(rows[0]) > 2 else []
    keys = b"\n".join(row[0] for row in rows)
    assert len(rows) >= 200
    assert mcring("locate", "-c", case, *options, stdin=keys).stdout == recorded


def test_the_specification_gives_the_same_lists(lab):
    servers = {"10.0.0.1:11211": ("10.0.0.1", "10.0.0.1:11211", "1"),
               "Cache-B:1": ("Cache-B:1 weight=2.0005", "Cache-B:1", "2.0005"),
               "[::1]:11211": ("[::1] weight=0.0001", "[::1]:11211", "0.0001"),
               "unix:/a": ("/a name=\xe9", "\xe9", "1")}

    def position(text):
        return xxhash.xxh3_64_intdigest(text.encode()) >> 32

    ring = sorted((position(f"{label}-{index}"), label.encode(), address)
                  for address, (_, label, weight) in servers.items()
                  for index in range(max(1, int(3000 * Fraction(weight) + Fraction(1, 2)))))
    keys = [f"key{number}" for number in range(500)] + [f"\xe9-{index}" for index in range(50)]
    starts = [bisect.bisect_left(ring, (position(key),)) for key in keys]
    expected = [list(dict.fromkeys(point[2] for point in ring[start:] + ring[:start]))
                for start in starts]
    assert lists(lab, [line for line, _, _ in servers.values()], keys, "--all") == expected


def test_balance_order_and_movement_at_a_hundred_servers(lab):
    servers = [f"10.0.0.{number}:11211" for number in range(1, 102)]
    keys = [f"key:{number}" for number in range(1000000)]
    before = lists(lab, servers[:100], keys)
    counts = collections.Counter(owner for owner, in before).values()
    assert statistics.pstdev(counts) <= 0.025 * statistics.mean(counts)
    after = lists(lab, servers[::-1], keys)
    assert {new[0] for old, new in zip(before, after) if old != new} == {servers[100]}
