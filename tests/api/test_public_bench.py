"""The bench's own behaviour, and the same calls on a virtual board."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import evencell


@pytest.fixture(scope="module")
def shared_bench():
    with evencell.Bench() as bench:
        yield bench


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: b.set(current=1), "set: current: unknown key; did you mean 'current_a'"),
        (lambda b: b.set(current_a="2"), "current_a: must be a number"),
        (lambda b: b.set(current_a=1, temperature_c=500), "temperature_c: 500 is outside -45 to 120"),
        (lambda b: b.set(), "nothing happens"),
        (lambda b: b.inject("opentap"), "did you mean 'open_tap'"),
        (lambda b: b.inject("open_tap"), "inject: tap: missing"),
        (lambda b: b.inject("open_tap", tap=5), "tap: 5 is outside 0 to 4"),
        (lambda b: b.inject("monitor_reset", chip=2), "chip: 2 is outside 1 to 1"),
        (lambda b: b.inject("hang", for_s=-1), "for_s: -1 is outside"),
        (lambda b: b.mend("hang"), "no such fault now: hang"),
        (lambda b: b.mend("hung"), "did you mean 'hang'"),
        (lambda b: b.set_cell(0, 0.5), "number: 0 is outside 1 to 4"),
        (lambda b: b.set_cell(1, 50), "soc: 50 is outside"),
        (lambda b: b.run(-1), "seconds: -1 is outside"),
        (lambda b: b.run(float("nan")), "seconds: nan is outside"),
        (lambda b: b.run_until(b.switching), "must be a function"),
        (lambda b: b.always(bool, 1, step_s=0), "step_s: 0 is outside"),
        (lambda b: b.console("status\rsave"), "one command on one line"),
        (lambda b: b.type(3), "text or bytes"),
    ],
)
def test_a_bad_argument_is_named_and_changes_nothing(shared_bench, call, message):
    with pytest.raises(evencell.InputError, match=message):
        call(shared_bench)
    assert (shared_bench.time_s, shared_bench.current_a, shared_bench.plant.faults) == (0, 0, [])


def test_waiting_says_how_long_it_took_or_fails(bench):
    bench.set(current_a=-1, for_s=2)
    assert bench.current_a == -1
    assert bench.run_until(lambda: not bench.current_a) == pytest.approx(2)
    with pytest.raises(AssertionError, match="within 1 s"):
        bench.run_until(lambda: bench.current_a, within_s=1)
    with pytest.raises(AssertionError, match=r"false at 4\.[0-2]"):
        bench.always(lambda: bench.time_s < 4.01, for_s=5)


def test_a_fault_that_is_mended_early_does_not_take_its_equal_with_it(bench):
    brief, lasting = bench.inject("monitor_silent", for_s=1), bench.inject("monitor_silent")
    bench.mend(brief)
    bench.run(3)
    assert bench.all_off
    bench.mend(lasting)
    bench.run_until(lambda: bench.switches == (1, 1))


def test_a_hang_that_is_mended_in_time_brings_no_reset(bench):
    bench.inject("hang")
    bench.run(0.2)
    bench.mend("hang")
    bench.run(10)
    assert bench.resets == []


def test_a_cell_shows_its_new_charge_at_once(bench):
    bench.set_cell(4, bench.socs[0])
    assert bench.volts[3] == pytest.approx(3.9)


def test_the_console_answers_refuses_and_is_not_confused_by_telemetry(bench):
    bench.console("json stream 1")
    for _ in range(12):
        assert bench.ask("get dead_time_ns")["settings"] == {"dead_time_ns": 200}
    with pytest.raises(evencell.CommandError, match="dead_time_ns"):
        bench.ask("set dead_time_ns 1")


def test_a_closed_bench_or_board_refuses_to_run(bench):
    bench.close()
    with pytest.raises(evencell.EvencellError, match="closed"):
        bench.run(1)
    with evencell.VirtualBoard() as virtual:
        pass
    with pytest.raises(evencell.EvencellError, match="not running"):
        virtual.run(1)


def test_many_threads_change_a_virtual_boards_pack_while_it_runs(evencell_pack, evencell_board):
    def meddle(_):
        evencell_pack.mend(evencell_pack.inject("stage_dead"))
        evencell_pack.set(current_a=-1.5)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(meddle, range(12)))
    evencell_pack.run_until(lambda: evencell_board.status()["current_ma"] == pytest.approx(-1500, abs=60))
    assert evencell_pack.simulation.plant.faults == []
    evencell_pack.inject("hang")
    evencell_pack.run_until(lambda: evencell_pack.simulation.resets == ["watchdog"])
