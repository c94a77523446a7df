"""A pack that is not what the firmware was told: [plant], welded switches and a reversed sensor."""

import itertools

import pytest

import evencell
from evencell.sim.clock import Clock
from evencell.sim.pack.plant import Plant
from rig import scenario

EVEN = {"soc_pct": [50] * 4, "settings": {"balance_auto": 0}}


def bare_plant(*args, closed=("charge", "discharge"), **keys):
    """With no firmware on it."""
    plant = Plant(scenario(*args, **keys), Clock())
    for switch in closed:
        plant.set_output(switch, 1)
    return plant


def after(plant, seconds, **conditions):
    for name, value in conditions.items():
        plant.set_condition(name, value)
    plant.clock.advance(round(seconds * 1e6))
    return plant.now()


def test_the_true_capacity_decides_how_fast_a_cell_empties_and_the_firmware_is_not_told():
    keys = EVEN | {"capacity_ah": [2, 3, 3, 4], "plant": {"capacity_ah": [1, 2, 4, 5]}}
    assert scenario(**keys).profile.capacity_ah == 3
    plant = after(bare_plant(**keys), 360, current_a=-1)
    assert [cell.soc for cell in plant.cells] == pytest.approx([0.4, 0.45, 0.475, 0.48])


def test_voltages_are_those_of_the_true_cell_at_its_own_temperature():
    keys = {"voltage_v": [3.28] * 4, "event": [{"at_s": 0, "temperature_c": 0}]}
    truth = {"cell": "a123-26650", "warmer_c": [0, 30, 0, -10]}
    with evencell.Bench(scenario(plant=truth, **keys)) as bench:
        assert bench.volts == pytest.approx([3.28] * 4, abs=1e-6)
        assert all(0.2 < soc < 0.6 for soc in bench.socs)  # the NCR cell would be at 10 %
        assert bench.ask("status")["cell"] == "ncr18650pf"


def test_resistance_and_a_joint_add_to_one_cells_drop_as_its_monitor_sees_it():
    truth = {"resistance_spread_pct": 0, "resistance_pct": [100, 160, 100, 100], "link_mohm": [0, 0, 20, 0]}
    plant = bare_plant(plant=truth, **EVEN)
    rest_v = plant.now().volts[0]
    drops = [rest_v - volts for volts in after(plant, 0.001, current_a=-2).stack.chips[0].cell_v[:4]]
    assert drops == pytest.approx([drops[0], 1.6 * drops[0], drops[0] + 0.04, drops[0]], abs=1e-4)


def test_a_leak_drains_its_cell_behind_open_switches_unseen_and_ends_at_zero_volts():
    truth = {"leak_ma": [0, 0, 300, 0], "current_offset_ma": 0}
    plant = after(bare_plant(closed=(), capacity_ah=3, plant=truth, **EVEN), 1800)
    assert [cell.soc for cell in plant.cells] == pytest.approx([0.5, 0.5, 0.45, 0.5])
    assert plant.analog("current") == 0.5
    flat = after(bare_plant(soc_pct=[0] * 4, capacity_ah=0.3, plant=truth), 900)
    assert flat.volts[2] == pytest.approx(0, abs=0.02)


def test_each_thermistor_shows_the_odd_cell_of_its_own_half(make_bench):
    warmer_c = [0, 0, 0, 8, 0, -5, 0]  # on chips of four and three cells
    bench = make_bench("passive-16s", soc_pct=[50] * 7, plant={"warmer_c": warmer_c})
    assert bench.ask("cells")["temp_dc"] == pytest.approx([250, 330, 200, 250], abs=3)
    bench.set(temperature_c=10)
    bench.run(0.3)
    assert bench.ask("cells")["temp_dc"] == pytest.approx([100, 180, 50, 100], abs=3)


@pytest.mark.parametrize(("switch", "sign"), [("charge", 1), ("discharge", -1)])
def test_a_welded_switch_conducts_its_own_direction_while_its_pin_is_low(bench, switch, sign):
    bench.inject("short_circuit")
    bench.run_until(lambda: bench.all_off)
    weld = bench.inject(f"{switch}_switch_welded")
    for asked_a, flowing_a in (sign, sign), (-sign, 0), (sign, sign):
        bench.set(current_a=asked_a)
        assert (bench.current_a, bench.switches) == (flowing_a, (0, 0))
    bench.mend(weld)
    assert bench.current_a == 0


def test_a_reversed_sensor_shows_a_load_as_a_charger(bench):
    bench.inject("current_reversed")
    bench.set(current_a=-0.5)
    assert bench.ask("status")["current_ma"] == pytest.approx(500, abs=50)
    assert bench.current_a == -0.5


def test_late_ticks_keep_to_their_deadlines_so_the_next_interval_is_short(make_bench):
    bench = make_bench(plant={"tick_jitter_ms": 5}, **EVEN)
    starts_ms = []
    for _ in range(200):
        bench.run(0.05)
        starts_ms.append(bench.runtime.app.pace.began)
    starts_ms = list(dict.fromkeys(starts_ms))
    lateness_ms = [start - 100 * tick for tick, start in enumerate(starts_ms)]
    assert 4 <= max(lateness_ms) - min(lateness_ms) <= 6
    assert min(b - a for a, b in itertools.pairwise(starts_ms)) <= 97


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"leak_ma": [1, 2]}, "plant.leak_ma: 2 values for 4 cells"),
        ({"capacity_ah": []}, "plant.capacity_ah: 0 values for 4 cells"),
        ({"link_mohm": -1}, "plant.link_mohm: -1 is outside"),
        ({"warmer_c": [0, "hot", 0, 0]}, r"plant.warmer_c\[2\]: must be a number"),
        ({"cell": "nope"}, "plant.cell: no cell 'nope'"),
    ],
)
def test_a_bad_truth_is_named(truth, message):
    with pytest.raises(evencell.InputError, match=message):
        scenario(plant=truth)
