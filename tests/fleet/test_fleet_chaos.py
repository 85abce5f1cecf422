"""Fleets on real threads and real servers. The simulator tries far more orders of events."""

import pytest

from chaos import BUILDS, IS_LONG, SECONDS, SEEDS
from fleet_chaos import FleetChaos, OutageChaos

pytestmark = [pytest.mark.parametrize("seed", SEEDS),
              pytest.mark.parametrize("build", BUILDS if IS_LONG else ["tsan"])]


def assert_no_violation(chaos, *signs):
    print(f"to repeat: scripts/chaos {SECONDS:g} {chaos.seed}")
    violations = chaos.run(SECONDS, signs)
    hits = sum(bool(operation.versions) for operation in chaos.history)
    print(f"{len(chaos.history)} operations, {hits} hits, {len(chaos.all_proxies)} proxies")
    assert not violations, f"{len(violations)} violations, first {violations[0]}"
    assert hits and chaos.sent


@pytest.mark.mostly_waits
@pytest.mark.parametrize("replicas", [1, 2] if IS_LONG else [2])
def test_a_resizing_fleet_has_no_stale_read_under_chaos(lab, build, replicas, seed):
    chaos = FleetChaos(lab, seed, BUILDS[build], replicas=replicas)
    assert_no_violation(chaos, "is announced", "migration started")


def test_outages_of_a_fleet_give_no_race_or_wrong_value_under_chaos(lab, build, seed):
    """This is here for the sanitizers, whose report fails a proxy's exit. See OutageChaos."""
    assert_no_violation(OutageChaos(lab, seed, BUILDS[build]), r"server \S+ is up after")
