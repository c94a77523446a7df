"""The driver on stacks of modelled chips."""

import pytest

from evencell.sim.pack.monitor_chip import Chip


def ramp(cells):
    return [round(3.4 + 0.6 * i / cells, 4) for i in range(cells)]


def passive(make_bench, cells, **keys):
    return make_bench(
        "passive-16s", cell="ncr18650pf", voltage_v=ramp(cells), settings={"balance_auto": 0}, **keys
    )


@pytest.mark.parametrize(
    ("cells", "chips"), [(3, 1), (4, 1), (5, 1), (6, 1), (7, 2), (13, 3), (97, 17), (192, 32)]
)
def test_every_cell_of_a_stack_is_read_in_order(make_bench, cells, chips):
    bench = passive(make_bench, cells)
    reading = bench.ask("cells")
    assert [chip.address for chip in bench.plant.stack.chips] == list(range(1, chips + 1))
    assert reading["cell_mv"] == pytest.approx([1000 * volts for volts in ramp(cells)], abs=3)
    assert reading["temp_dc"] == pytest.approx([250] * 2 * chips, abs=3)
    assert bench.log == [("reset", "power_on")]


@pytest.mark.parametrize("celsius", [-35, -20, 0, 45, 60, 85])
def test_thermistors_read_true_across_the_range(make_bench, celsius):
    bench = passive(make_bench, 4, event=[{"at_s": 0, "temperature_c": celsius}])
    assert bench.ask("cells")["temp_dc"] == pytest.approx([10 * celsius] * 2, abs=10)


def test_the_chips_comparators_are_set_just_beyond_the_limits(make_bench):
    registers = passive(make_bench, 5).plant.stack.chips[0].registers
    assert 2000 + 50 * registers[0x42] == 4300
    assert 700 + 100 * registers[0x44] == 2400
    assert registers[0x46] == 0x66  # 0.3156 of the supply is 66 C on the default divider
    assert registers[0x40] >> 2 & 3 == 1  # the sixth input is masked


def test_the_chips_comparator_trips_when_its_adc_reads_low(make_bench):
    bench = passive(make_bench, 4)
    bench.plant.stack.chips[0]._offsets_v[3] = -0.14
    bench.set_cell(4, 1.03)
    bench.run(1)
    assert 4.31 < bench.volts[3] < 4.385
    assert bench.run_until(lambda: bench.switches == (0, 1)) < 2
    assert bench.faults == ["chip_overvoltage"]


@pytest.mark.parametrize("chip", [1, 2, 3])
def test_a_chip_that_resets_is_addressed_and_set_up_again(make_bench, chip):
    bench = passive(make_bench, 16)
    before = bytes(bench.plant.stack.chips[chip - 1].registers[0x30:0x4C])
    bench.inject("monitor_reset", chip=chip)
    assert bench.run_until(lambda: bench.all_off) < 0.3
    assert bench.run_until(lambda: bench.switches == (1, 1)) < 3
    assert bytes(bench.plant.stack.chips[chip - 1].registers[0x30:0x4C]) == before
    assert bench.log[1][0] == "monitor_reset"


def test_a_chip_put_to_sleep_is_noticed_and_woken(make_bench):
    bench = passive(make_bench, 16)
    chip = bench.plant.stack.chips[1]
    chip.write(0x31, 0x04)
    assert bench.run_until(lambda: bench.all_off) < 0.3
    bench.run_until(lambda: bench.switches == (1, 1))
    assert chip.registers[0x31] == 0x03


def test_a_missing_upper_chip_is_named(make_bench):
    bench = passive(make_bench, 16)
    bench.plant.stack.chips.pop()
    bench.run(3)
    assert bench.all_off
    assert bench.ask("status")["monitor"] == "no answer from BQ76PL536A monitor 3 of 3"


def test_more_chips_than_the_profile_knows_are_refused(make_bench):
    bench = passive(make_bench, 6)
    stack = bench.plant.stack
    stack.chips.append(Chip(stack, bytes(12), [0] * 6))
    bench.inject("power_cycle")
    bench.run(4)
    assert bench.all_off
    assert "more monitors" in bench.ask("status")["monitor"]
