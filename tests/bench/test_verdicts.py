"""The benchmark's verdicts and exit status, on given numbers."""

import math

import pytest

import benchmark
import measuring
import peers
from verdicts import Side, Verdict, judge_median, judge_reading, median_interval


@pytest.mark.parametrize("count, interval", [
    (0, (-math.inf, math.inf)), (7, (-math.inf, math.inf)), (8, (1, 8)), (11, (1, 11)),
    (12, (2, 11)), (31, (8, 24)), (32, (9, 24)), (100, (37, 64))])
def test_the_interval_is_that_of_the_sign_test(count, interval):
    assert median_interval(range(count, 0, -1)) == interval


@pytest.mark.parametrize("bound, at_least, at_most, under", [
    (8, "met", "missed", "missed"),
    (9, "met", "inconclusive", "missed"),
    (10, "inconclusive", "inconclusive", "inconclusive"),
    (23, "inconclusive", "inconclusive", "inconclusive"),
    (24, "inconclusive", "met", "inconclusive"),
    (25, "missed", "met", "met")])
def test_a_verdict_needs_the_whole_interval_on_one_side(bound, at_least, at_most, under):
    verdicts = {side: judge_median("x", side, bound, range(1, 33)).verdict.value for side in Side}
    assert verdicts == {Side.AT_LEAST: at_least, Side.AT_MOST: at_most, Side.UNDER: under}


def test_a_reading_is_met_or_missed():
    assert judge_reading("x", Side.UNDER, 12, 11.9).verdict is Verdict.MET
    assert judge_reading("x", Side.UNDER, 12, 12).verdict is Verdict.MISSED


# The floors of `single` are a CPU of 0.8 and a rate of 1, and its target is a CPU of 0.5.
@pytest.mark.parametrize("cpus, rate, status, summary", [
    ([0.7] * 32, 1.5, 0, "2 met, 0 missed, 0 inconclusive"),
    ([0.7] * 24 + [0.9] * 8, 1.5, 0, "2 met, 0 missed, 0 inconclusive"),
    ([0.7] * 23 + [0.9] * 9, 1.5, 3, "1 met, 0 missed, 1 inconclusive"),
    ([0.9] * 32, 1.5, 1, "1 met, 1 missed, 0 inconclusive"),
    ([0.7, 0.9] * 16, 0.9, 1, "0 met, 1 missed, 1 inconclusive"),
    ([0.7] * 7, 1.5, 3, "0 met, 0 missed, 2 inconclusive")])
def test_one_sample_decides_the_exit_status(monkeypatch, capsys, cpus, rate, status, summary):
    remaining, sets = list(cpus), []

    def start_contestants(bench, contest):
        sets.append([measuring.Proxy(name, 0, None) for name in ("ours", "theirs")])
        return sets[-1]

    def run_load(proxy, workload, seconds):
        figures = dict.fromkeys(measuring.COLUMNS, 1)
        if proxy.name == "ours" and seconds != measuring.WARM_UP_SECONDS:
            figures.update(cpu=remaining.pop(), rate=rate)
        return figures

    monkeypatch.setattr(peers, "start_contestants", start_contestants)
    monkeypatch.setattr(measuring, "store_keys", lambda proxy, workload: None)
    monkeypatch.setattr(measuring, "run_load", run_load)
    monkeypatch.setattr(benchmark, "allow_many_connections", lambda: None)
    monkeypatch.setattr("sys.argv", ["bench", "single", f"--rounds={len(cpus)}", "--seconds=1"])
    assert benchmark.main() == status
    assert capsys.readouterr().out.endswith(f"floors: {summary}\n")
    assert not remaining and len(sets) == peers.PROCESS_SETS
