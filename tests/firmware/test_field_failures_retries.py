"""Field failure 16: a switch that closes again on the cause of its trip must not chatter."""

import numpy as np
import pytest

from rig import (
    CLOSED,
    LEVEL,
    LFP,
    NCR,
    PASSIVE,
    at_celsius,
    openings_s,
    trips,
)


def sagging(make_bench):
    bench = make_bench(PASSIVE, soc_pct=[20] * 4, event=at_celsius(5), **NCR)
    bench.set(current_a=-6)
    return bench


def test_16_a_load_on_a_sagging_pack_gets_three_spaced_retries_and_then_waits_for_a_charge(make_bench):
    bench = sagging(make_bench)
    opened_s = openings_s(bench, 1, 900)
    assert len(opened_s) == 4
    assert np.all(np.diff(opened_s) > [5, 20, 80])
    bench.inject("power_cycle")
    bench.always(lambda: bench.switches[1] == 0, 20, step_s=0.5)
    bench.set(current_a=1)
    assert bench.run_until(lambda: bench.switches == CLOSED, 130, 1) > 100  # 1 % of 3 Ah takes 108 s
    bench.set(current_a=0)
    bench.run(70)
    bench.inject("power_cycle")
    bench.run(5)
    assert bench.switches == CLOSED


@pytest.mark.slow
def test_16_a_small_charger_undoes_it_too_and_a_sensors_offset_does_not(make_bench):
    bench = make_bench(
        PASSIVE, soc_pct=[15] * 4, event=at_celsius(-10), plant={"current_offset_ma": 150}, **LFP
    )
    bench.set(current_a=-9)
    bench.run(500)
    bench.set(current_a=0, temperature_c=25)
    bench.always(lambda: bench.switches[1] == 0, 900, step_s=5)
    bench.set(current_a=0.15)
    bench.run_until(lambda: bench.switches == CLOSED, 1500, 5)


def test_16_a_pack_that_was_filled_elsewhere_is_not_locked_out(make_bench):
    bench = sagging(make_bench)
    bench.run(400)
    assert "(latched)" in bench.console("faults")
    bench.inject("power_cycle", for_s=2)
    for cell in 1, 2, 3, 4:
        bench.set_cell(cell, 0.995)
    bench.set(current_a=0)
    bench.run(1)
    bench.run_until(lambda: bench.switches == CLOSED)


def test_16_a_charger_that_lifts_a_cool_pack_over_its_limit_is_retried_ever_more_slowly(make_bench):
    bench = make_bench(PASSIVE, soc_pct=[90] * 4, event=at_celsius(11), plant={"resistance_pct": 200}, **NCR)
    bench.set(current_a=2.7)
    assert 3 <= len(openings_s(bench, 0, 900)) <= 6
    assert set(trips(bench)) <= {"overvoltage", "chip_overvoltage"}


def test_16_a_load_that_takes_the_monitors_supply_away_is_retried_ever_more_slowly(make_bench):
    bench = make_bench(PASSIVE, soc_pct=[30] * 3, event=at_celsius(-15), **NCR)
    bench.set(current_a=-9)
    assert 3 <= len(openings_s(bench, 1, 600)) <= 7
    assert {"monitor_lost", "monitor_reset"} & set(trips(bench))


def test_16_a_cause_that_comes_and_goes_does_not_make_the_switches_chatter(make_bench):
    flickers = [{"at_s": 10 * i, "fault": "thermistor_open", "for_s": 2} for i in range(60)]
    bench = make_bench(voltage_v=LEVEL, event=flickers[1:])
    assert len(openings_s(bench, 0, 600)) == 4
    bench.run_until(lambda: bench.switches == CLOSED)
