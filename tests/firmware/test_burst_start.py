"""How a burst begins and ends. From rest, a bridge's whole pulse takes its core to twice the steady flux."""

import itertools

import pytest

from emulator_rig import emulated
from evencell.sim.mcu import rp2, stm32
from evencell.sim.mcu.base import ALT, OUT
from evencell.studies.pio_emulation import PioBlock
from evencell.studies.waveforms import capture
from rig import PLUGGED, PORTS, UNEVEN, scenario, switching

BRIDGES = ["half-bridge-4s", "hierarchical-8s"]
CYCLE_NS = 8


def watch_starts(plant):
    """A list that gains the stage's number and its pattern whenever one starts."""
    starts, set_gates = [], plant.set_gates

    def note(patterns):
        pairs = enumerate(zip(plant.patterns, patterns, strict=True))
        starts.extend((stage, new) for stage, (old, new) in pairs if new.gates and new != old)
        set_gates(patterns)

    plant.set_gates = note
    return starts


def lengths_ns(changes):
    return [end - start for (start, _), (end, _) in itertools.pairwise(changes)]


def assert_half_then_whole(lengths, dead_ns):
    """Of pulses and gaps in turn."""
    first, *pulses = lengths[::2]
    assert pulses == pytest.approx([pulses[0]] * len(pulses))
    assert first == pytest.approx(pulses[0] / 2, abs=12)  # the timer's step at 2 kHz
    assert round(min(lengths[1::2]), 6) >= dead_ns


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize(
    ("profile", "hz", "dead_ns"),
    [
        ("half-bridge-4s", 2000, 50),
        ("half-bridge-4s", 7777, 333),
        ("half-bridge-4s", 20_000, 2000),
        ("hierarchical-8s", 200_000, 40),
        ("hierarchical-8s", 300_000, 400),
    ],
)
def test_a_bridge_starts_with_half_a_pulse_and_its_dead_time(make_bench, board, profile, hz, dead_ns):
    settings = {"frequency_hz": hz, "dead_time_ns": dead_ns}
    bench = switching(make_bench(profile, board=board, settings=settings, **UNEVEN[profile]))
    for seen, pattern in zip(capture(bench), bench.plant.patterns, strict=True):
        lengths = lengths_ns(seen.burst)
        assert_half_then_whole(lengths, dead_ns)
        assert 1e9 * pattern.opening[0][0] == pytest.approx(lengths[0])  # the plant's quicker model agrees


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize("profile", BRIDGES)
def test_so_does_each_burst_after_a_quiet_scan_or_a_new_frequency(make_bench, board, profile):
    bench = switching(make_bench(profile, board=board, **UNEVEN[profile]))
    starts = watch_starts(bench.plant)
    bench.run(2)
    bench.console(f"set frequency_hz {10_000 if profile == 'half-bridge-4s' else 100_000}")
    bench.run(2.5)
    assert len(starts) >= 4 and len({pattern.period_s for _, pattern in starts}) == 2
    for _, pattern in starts:
        seconds, (gate,) = pattern.opening[0]
        assert seconds == pytest.approx(pattern.on_time_s(gate) / 2, rel=0.01)


@pytest.mark.parametrize("board", PORTS)
def test_a_layer_can_leave_and_rejoin_the_other_at_once(make_bench, board):
    bench = switching(make_bench("hierarchical-8s", board=board, **UNEVEN["hierarchical-8s"]))
    app, starts = bench.runtime.app, watch_starts(bench.plant)
    for number, stage in enumerate(app.board.stages):
        bench.interrupt(lambda: stage.stop() or stage.start(app.controller.requests[0]))  # noqa: B023
        bench.run(0.01)
        assert number in dict(starts) and all(pattern.period_s for pattern in bench.plant.patterns)
    assert not bench.plant.violations


@pytest.mark.parametrize("when", ["before", "between the bursts"])
def test_a_trip_holds_though_the_stm32_restarts_one_layer_when_the_other_stops(make_bench, when):
    bench = switching(make_bench("hierarchical-8s", board="pybv11", **UNEVEN["hierarchical-8s"]))
    starts, mcu = watch_starts(bench.plant), bench.mcu
    pulse = lambda: bench.mend(bench.inject("stage_trip"))  # noqa: E731
    if when == "before":
        pulse()
    else:
        mcu.alarm(pulse).set(bench.clock.now_us + 1)
    bench.interrupt(bench.runtime.app.board.stages[0].stop)
    bench.run(0.3)
    assert not starts
    assert bench.faults == ["stage_trip"]


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize(
    ("profile", "keys"),
    [
        ("flyback-3s", UNEVEN["flyback-3s"]),
        ("charger-5s", UNEVEN["charger-5s"]),
        ("charger-5s", {"voltage_v": [3.6] * 5, "event": PLUGGED}),
    ],
)
def test_a_one_way_pulse_is_whole_from_the_first(make_bench, board, profile, keys):
    (seen,) = capture(switching(make_bench(profile, board=board, **keys)))
    assert seen.burst[1][0] == pytest.approx(seen.steps[0][0])


def test_pio_ends_a_burst_with_a_pulse_like_the_others(make_bench):
    block = PioBlock(switching(make_bench("hierarchical-8s", **UNEVEN["hierarchical-8s"])).mcu.machines[:1])
    edges = block.run(1000)
    block.put(0)
    edges += block.run(3000)[1:]
    assert lengths_ns(edges) == [154, 5, 308, 5, 308, 5, 308]  # here in cycles
    assert block.levels == 0


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize("profile", BRIDGES)
def test_the_plant_complains_of_a_whole_first_pulse(make_bench, monkeypatch, board, profile):
    execute, poke = rp2.StateMachine.exec, stm32.Stm32.poke

    def from_the_wrap(machine, word):
        execute(machine, word)
        execute(machine, machine.setup.wrap_bottom)  # a jump past the opening pulse

    def from_zero(mcu, address, size, value):
        poke(mcu, address, size, 0 if address == stm32.TIM8 + stm32.CNT else value)

    monkeypatch.setattr(rp2.StateMachine, "exec", from_the_wrap)
    monkeypatch.setattr(stm32.Stm32, "poke", from_zero)
    violations = switching(make_bench(profile, board=board, **UNEVEN[profile])).plant.violations
    assert "2.00 times its steady flux" in violations[0]
    violations.clear()


def test_the_plant_complains_of_pins_that_leave_and_join_a_running_timer(make_bench):
    bench = switching(make_bench(board="pybv11"))
    pins, violations = [bench.mcu.pin(name) for name in ("C6", "A7")], bench.plant.violations
    for pin in pins:
        pin.init(OUT, value=0)
        bench.run(0.001)
    assert "gate even switches alone" in violations.pop()
    for pin in pins:
        pin.init(ALT, alt=stm32.TIM8_FUNCTION)
    assert "start before the core's flux has gone" in violations.pop()


def test_the_plant_complains_of_a_restart_before_the_flux_has_gone(bench):
    bench.run_until(lambda: bench.switching)
    running = dict(bench.harness.signals)
    bench.harness.drive({0: 0, 1: 0})
    bench.harness.drive(running)
    assert "start before the core's flux has gone" in bench.plant.violations.pop()


@pytest.mark.parametrize("profile", BRIDGES)
@pytest.mark.parametrize("name", ["pico", "nucleo-f446re"])
def test_stock_micropython_starts_each_burst_with_half_a_pulse(name, profile):
    board = emulated(name, scenario(profile, **UNEVEN[profile]))
    board.install()
    plant, dead_ns = board.plant, 200 if profile == "half-bridge-4s" else 40
    starts = watch_starts(plant)
    for _burst in range(2):
        starts.clear()
        board.run_until(lambda: starts, 20)
        board.run(0.05)
        assert all(pattern.period_s for pattern in plant.patterns)
        for _, pattern in starts:
            assert_half_then_whole([1e9 * s for s, _ in pattern.opening + pattern.steps if s][:3], dead_ns)
        if name == "pico":  # what MicroPython wrote to PIO0, cycle by cycle on rp2040py's own block
            for machine in board.wiring.pio.machines[: len(plant.patterns)]:
                edges = PioBlock([machine]).run(round(2e9 * plant.patterns[0].period_s / CYCLE_NS))
                assert_half_then_whole([CYCLE_NS * cycles for cycles in lengths_ns(edges)], dead_ns)
                assert [levels.bit_count() for _, levels in edges[:6]] == [1, 0] * 3
    assert not plant.violations
