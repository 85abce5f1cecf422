"""Whether a measurement keeps to a bound, and what that means for a benchmark's exit status."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Iterable

CONFIDENCE = 0.99


class Verdict(Enum):
    MET = "met"
    MISSED = "missed"
    INCONCLUSIVE = "inconclusive"


class Side(Enum):
    AT_LEAST = ">="
    AT_MOST = "<="
    UNDER = "<"


@dataclass(frozen=True)
class Finding:
    """A bound on a figure, and the interval in which the figure lies."""

    name: str
    side: Side
    bound: float
    low: float
    high: float

    def allows(self, value: float) -> bool:
        return {Side.AT_LEAST: value >= self.bound, Side.AT_MOST: value <= self.bound,
                Side.UNDER: value < self.bound}[self.side]

    @property
    def verdict(self) -> Verdict:
        if self.allows(self.low) != self.allows(self.high):
            return Verdict.INCONCLUSIVE
        return Verdict.MET if self.allows(self.low) else Verdict.MISSED

    def __str__(self) -> str:
        interval = f" ({self.low:.3f} to {self.high:.3f})" if self.low < self.high else ""
        return f"{self.name} {self.side.value} {self.bound:g} {self.verdict.value}{interval}"


def median_interval(sample: Iterable[float]) -> tuple[float, float]:
    """
    Where the true median lies, with 99% confidence, whatever the distribution. Fewer than eight
    values say nothing about it.
    """
    values = sorted(sample)
    low, high, chance_outside = -math.inf, math.inf, 0.0
    for outer in range(len(values) // 2):
        # That exactly `outer` values fall on one side of the median, or on the other.
        chance_outside += 2 * math.comb(len(values), outer) / 2 ** len(values)
        if chance_outside > 1 - CONFIDENCE:
            break
        low, high = values[outer], values[-1 - outer]
    return low, high


def judge_median(name: str, side: Side, bound: float, sample: Iterable[float]) -> Finding:
    return Finding(name, side, bound, *median_interval(sample))


def judge_reading(name: str, side: Side, bound: float, value: float) -> Finding:
    """For a count or a size, which is read once and has no noise to speak of."""
    return Finding(name, side, bound, value, value)


def describe(floors: Iterable[Finding] = (), targets: Iterable[Finding] = ()) -> str:
    lists = {"floor": ", ".join(map(str, floors)), "target": ", ".join(map(str, targets))}
    return "; ".join(f"{kind}: {text}" for kind, text in lists.items() if text)


def exit_status(floors: Iterable[Finding]) -> int:
    """0 if every floor is met, 1 if one is missed, and otherwise 3. A usage error has 2."""
    verdicts = {floor.verdict for floor in floors}
    return 1 if Verdict.MISSED in verdicts else 3 if Verdict.INCONCLUSIVE in verdicts else 0
