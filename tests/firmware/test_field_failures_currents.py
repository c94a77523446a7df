"""Field failures 22, 23 and 25: pulses, equipment that obeys late, and late ticks."""

import numpy as np
import pytest

from rig import (
    CHARGE_ONLY,
    CLOSED,
    DISCHARGE_ONLY,
    LEVEL,
    LFP,
    NCR,
    PASSIVE,
    at_celsius,
    openings_s,
    trips,
)


@pytest.mark.parametrize("amps", [12, -39], ids=["braking", "inrush"])
def test_22_short_pulses_pass_and_a_lasting_overload_latches(make_bench, amps):
    pulses = [{"at_s": 10 + 20 * i, "current_a": amps, "for_s": 2} for i in range(6)]
    bench = make_bench(PASSIVE, soc_pct=[60] * 3, capacity_ah=9, event=pulses, **NCR)
    bench.always(lambda: bench.switches == CLOSED, 140, step_s=0.25)
    bench.set(current_a=amps)
    assert len(openings_s(bench, int(amps < 0), 90)) == 4
    assert bench.log[-1][1].endswith("latched")


def test_22_calibration_does_not_turn_an_overload_into_a_pulse(make_bench):
    bench = make_bench(voltage_v=[4.0] * 4, settings={"current_gain_bp": 9400})
    bench.set(current_a=-25)
    bench.run_until(lambda: bench.switches == CHARGE_ONLY, 1.1)


def test_22_the_pulses_time_is_a_setting(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    bench.console("set pulse_ms 2000")
    bench.set(current_a=4)
    assert 1.85 <= bench.run_until(lambda: bench.switches == DISCHARGE_ONLY, step_s=0.01) <= 2.05


@pytest.mark.parametrize("late_s", [3, 5])
@pytest.mark.parametrize(
    ("cell", "soc_pct", "celsius", "amps"),
    [(NCR, 20, 0, -6), (NCR, 25, -15, -9), (LFP, 15, 0, -6), (NCR, 90, 12, 2.8), (LFP, 96, 25, 9)],
)
def test_23_equipment_that_obeys_late_settles_without_a_trip(
    make_bench, late_s, cell, soc_pct, celsius, amps
):
    flaws = {"resistance_pct": [100, 150, 100, 90], "current_offset_ma": 20}
    bench = make_bench(PASSIVE, soc_pct=[soc_pct] * 4, event=at_celsius(celsius), plant=flaws, **cell)
    bench.set(current_a=amps, obeys_after_s=late_s)
    flowed = []
    bench.always(lambda: flowed.append(bench.current_a / amps) or True, 300, step_s=1)
    assert set(trips(bench)) <= {"charge_cold"}
    assert max(flowed) > 0.1
    assert max(flowed[30:] - np.minimum.accumulate(flowed[30:])) < 0.3  # no swing


def test_23_allowed_current_falls_at_once_and_recovers_slowly(make_bench):
    bench = make_bench(voltage_v=[4.0] * 4)
    bench.set(temperature_c=59)
    bench.run(0.2)
    assert bench.ask("status")["discharge_limit_ma"] < 1500
    bench.run(1)
    bench.set(temperature_c=25)
    bench.run(10)
    assert 1200 < bench.ask("status")["discharge_limit_ma"] < 3000
    bench.run(50)
    assert bench.ask("status")["discharge_limit_ma"] > 9000


@pytest.mark.parametrize("profile", ["half-bridge-4s", PASSIVE])
@pytest.mark.parametrize("jitter_ms", [2, 20])
@pytest.mark.parametrize(("soc", "within_s"), [(1.02, 1.0), (-0.015, 2.0)], ids=["over", "under"])
def test_25_late_ticks_leave_the_reaction_times_as_they_are(make_bench, profile, jitter_ms, soc, within_s):
    volts = [4.1, 4.0, 4.0, 4.0] if soc > 1 else [3.8, 3.9, 3.9, 3.9]
    for seed in range(6):
        bench = make_bench(profile, voltage_v=volts, plant={"tick_jitter_ms": jitter_ms, "seed": seed}, **NCR)
        bench.run_until(lambda b=bench: b.switching)
        bench.run(1.02 + 0.17 * seed)
        bench.set_cell(1, soc)
        assert bench.run_until(lambda b=bench: b.switches != CLOSED, step_s=0.01) <= within_s + 0.03
