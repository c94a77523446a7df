"""Seeded storms of faults, latches, power cuts and every way of stopping. tests/campaign.py has the judge."""

import pytest

from campaign import Campaign, pack_for
from rig import needs_micropython

SMALL_BOARDS = ["pybv11", "nucleo-f446re", "nucleo-f429zi"]


def weather_the_storm(make_bench, seed, seconds, **keys):
    campaign = Campaign(make_bench(**keys), seed)
    assert campaign.run(seconds) == [], "\n".join([f"{keys['profile']} on {keys['board']}", *campaign.story])


@pytest.mark.parametrize(
    "seed", [*range(14), *(pytest.param(n, marks=pytest.mark.slow) for n in range(14, 280))]
)
def test_no_storm_harms_the_pack_or_loses_a_latch(make_bench, seed):
    weather_the_storm(make_bench, seed, 90 if seed < 14 else 150, **pack_for(seed))


@pytest.mark.slow
@needs_micropython
@pytest.mark.parametrize("seed", range(1000, 1021))
def test_nor_does_one_on_the_leanest_build(make_bench, leanest, seed):
    weather_the_storm(make_bench, seed, 120, runtime="micropython", **pack_for(seed, SMALL_BOARDS))


def test_the_judge_notices_a_latch_that_is_not_stored(make_bench):
    bench = make_bench()
    bench.chassis.flash_full = True
    campaign = Campaign(bench, 0)
    bench.inject("short_circuit", for_s=0.3)
    campaign.wait(12)
    bench.inject("power_cycle")
    campaign.wait(3)
    assert [finding.partition(": ")[2] for finding in campaign.judge.findings] == ["a latch was lost"]
