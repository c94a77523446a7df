"""The firmware's own PIO program on rp2040py's PIO block, and its timer registers on STM32."""

import itertools

import pytest

from evencell.sim.mcu import tim8
from evencell.studies.pio_emulation import PioBlock
from evencell.studies.waveforms import capture
from rig import UNEVEN, switching

CYCLE_NS = 8
TIMINGS = [(2000, 200), (5000, 200), (7777, 333), (20000, 50), (20000, 1999)]


def bridge(make_bench, hz=5000, dead_ns=200, **keys):
    return switching(make_bench(settings={"frequency_hz": hz, "dead_time_ns": dead_ns}, **keys))


@pytest.mark.parametrize(("hz", "dead_ns"), TIMINGS)
def test_pio_makes_equal_on_times_with_both_dead_times(make_bench, hz, dead_ns):
    bench = bridge(make_bench, hz, dead_ns)
    (seen,) = capture(bench)
    (odd, first), (gap1, none1), (even, second), (gap2, none2) = seen.steps
    assert (first, none1, second, none2) == ({"odd"}, set(), {"even"}, set())
    assert odd == even
    assert gap1 == gap2
    assert dead_ns <= gap1 < dead_ns + CYCLE_NS
    assert seen.period_ns == pytest.approx(1e9 / hz, abs=3 * CYCLE_NS)
    modelled = [round(seconds * 1e9) for seconds, _ in bench.plant.patterns[0].steps]
    assert modelled == [ns for ns, _ in seen.steps]  # the plant's quicker PIO model agrees


def test_pio_runs_both_hierarchical_layers_at_200_khz(make_bench):
    layers = capture(switching(make_bench("hierarchical-8s", **UNEVEN["hierarchical-8s"])))
    assert len(layers) == 2
    for layer in layers:
        assert [ns for ns, _ in layer.steps] == [2464, 40, 2464, 40]  # 626 cycles; 625 cannot be halved


def test_renewal_does_not_move_an_edge_and_without_it_both_pins_end_low(make_bench):
    bench = bridge(make_bench, 20000)
    lease = [word for action, word in bench.mcu.machines[0].history if action == "put"][-1]
    assert lease & 0x3FFFFF == 6000  # periods: 0.3 s. The emulator is slow, so renew with four.
    block = PioBlock(bench.mcu.machines)
    edges = block.run(10_000)
    for _ in range(6):
        block.put(lease - 6000 + 4)
        edges += block.run(11_111)[1:]
    edges += block.run(100_000)[1:]
    lengths = {(levels, end - start) for (start, levels), (end, _) in itertools.pairwise(edges[2:])}
    assert lengths == {(0b01, 3100), (0, 25), (0b10, 3100)}
    assert block.levels == 0
    assert edges[-1][0] < 10_000 + 5 * 11_111 + 6 * 6250


@pytest.mark.parametrize("into_period", [1000, 4000])
def test_the_trip_pin_stops_pio_within_a_few_cycles_and_for_good(make_bench, into_period):
    block = PioBlock(bridge(make_bench, 20000).mcu.machines)
    block.run(6250 + into_period)
    assert block.levels
    trip = block.chip.gpio[13]
    trip.pad_value |= 0x40  # input enabled
    trip.set_input_value(True)
    block.run(6)
    trip.set_input_value(False)
    assert block.run(20_000) == [(6250 + into_period + 6, 0)]


@pytest.mark.parametrize("board", ["pybv11", "nucleo-f446re"])
@pytest.mark.parametrize(("hz", "dead_ns"), TIMINGS)
def test_tim8_registers_give_the_same(make_bench, board, hz, dead_ns):
    bench = bridge(make_bench, hz, dead_ns, board=board)
    read = lambda offset: bench.mcu.registers[0x40010400 + offset]  # noqa: E731
    prescaler, reload, compare, bdtr = read(0x28), read(0x2C), read(0x34), read(0x44)
    assert 168e6 / (prescaler + 1) / (reload + 1) == pytest.approx(hz, rel=2e-4)
    assert 2 * compare == reload + 1
    # Worked by hand from RM0090's DTG formulas at 168 MHz.
    assert bdtr & 0xFF == {50: 9, 200: 34, 333: 56, 1999: 0xCA}[dead_ns]
    assert bdtr & 0xFF00 == 0xBC00  # MOE, active-high break, no automatic restart, driven when off
    assert (read(0x20), read(0x18)) == (
        0x111,
        0x4848,
    )  # what waits for the lease's end: each output forced low
    assert read(0x04) == 0b101  # both idle low, and those bits wait for the trigger
    gaps = bench.plant.patterns[0].gaps_s()
    assert len(gaps) == 2
    assert min(gaps) * 1e9 >= dead_ns


def test_every_stm32_dead_time_is_rounded_up_to_the_next_step(make_bench):
    bench = bridge(make_bench, board="pybv11")
    encode = type(bench.runtime.app.board.stages[0]).start.__globals__["_dead_time"]
    steps = sorted(tim8.dead_ticks(code) for code in range(256))
    for ticks in range(1009):
        assert tim8.dead_ticks(encode(ticks)) == next(step for step in steps if step >= ticks)
