"""What is on the pack's terminals: logs, loads that obey, CC-CV chargers and the cycler."""

import numpy as np
import pytest

import evencell
from evencell.sim.clock import Clock
from evencell.sim.pack.plant import Plant
from evencell.sim.scenario import load_scenario
from evencell.sim.timeline import Timeline
from rig import needs_micropython, scenario

EVEN = {"soc_pct": [50] * 4, "settings": {"balance_auto": 0}}
DRIVE = "time_s,current_a\n100,-9\n102,-2\n102.5,1\n102.5,7\n105,-1\n"
FROM_LOG = 'profile = "half-bridge-4s"\nduration_s = 9\n[pack]\nsoc_pct = [50, 50, 50, 50]\ncapacity_ah = 2\n'
FROM_LOG += '[[event]]\nat_s = 1\ncurrent_log = "drive.csv"\n'
CYCLED = {"profile": "half-bridge-4s", "duration_s": 5000, "pack": {"soc_pct": [3] * 4, "capacity_ah": 1}}
CYCLED |= {"plant": {"capacity_ah": 0.1, "resistance_pct": 10}, "settings": {"balance_auto": 0}}
CYCLED |= {"cycling": {"count": 2, "discharge_a": 2, "charge_a": 0.9, "rest_s": 20}}


def with_log(folder, log, more=""):
    (folder / "drive.csv").write_text(log)
    (folder / "run.toml").write_text(FROM_LOG + more)
    return folder / "run.toml"


def play(pack, allowed=None):
    """The scenario's events on a plant with both switches closed. Gives the current at a time."""
    plant = Plant(pack, Clock())
    timeline = Timeline(pack, plant, lambda *_: None, allowed and (lambda: allowed(time_s())))
    plant.outputs.update(charge=1, discharge=1)

    def time_s():
        return (plant.clock.now_us - timeline.zero_us) / 1e6

    def current_at(at_s):
        plant.clock.advance(round((at_s - time_s()) * 1e6))
        return plant.now().current_a

    return plant, current_at


def test_each_row_of_a_log_gives_the_current_since_the_row_before(tmp_path):
    pack = load_scenario(with_log(tmp_path, DRIVE))
    plant, current_at = play(pack)
    assert [current_at(at_s) for at_s in (0.9, 1, 2.9, 3.2, 3.6, 5.9, 6.1)] == [0, -2, -2, 1, -1, -1, 0]
    assert plant.cells[0].soc == pytest.approx(0.5 - (4 - 0.5 + 2.5) / 7200, abs=1e-9)
    assert tmp_path / "drive.csv" in pack.sources


def test_a_log_goes_on_in_its_own_time_after_a_passing_event(tmp_path):
    _, current_at = play(
        load_scenario(with_log(tmp_path, DRIVE, "[[event]]\nat_s = 2\ncurrent_a = 3\nfor_s = 2\n"))
    )
    assert [current_at(at_s) for at_s in (1.5, 3.2, 4.5, 7)] == [-2, 3, -1, 0]


def test_a_log_that_leaves_its_sign_open_is_settled_by_the_readers_options(tmp_path):
    log = "Time (s),Current (mA)\n0,0\n5,1500\n"
    with pytest.raises(evencell.InputError, match=r"event\[1\].current_log: .*--positive.*log_options"):
        load_scenario(with_log(tmp_path, log))
    _, current_at = play(load_scenario(with_log(tmp_path, log, 'log_options = "--positive discharge"')))
    assert current_at(2) == -1.5


@pytest.mark.parametrize(
    ("log", "more", "message"),
    [
        ("time_s,current_a\n0,1\n", "", "covers no time"),
        ("time_s,voltage_v\n0,3\n", "", "no column current_a"),
        ("time_s,current_a\n0,1\n1,5000\n", "", "reaches 5000 A"),
        (DRIVE, "current_a = 1", "either this or current_a"),
        (DRIVE, 'log_options = "--upside-down"', "log_options: unrecognized"),
        (DRIVE, '[[event]]\nat_s = 2\ncurrent_log = "lost.csv"', "there is no file .*lost.csv"),
        (DRIVE, "[[event]]\nat_s = 2\nobeys_after_s = 3", "give current_a or current_log with it"),
        (DRIVE, "[cycling]\ndischarge_a = 1\ncharge_a = 1", "the event at 1 s cannot"),
        (DRIVE, "[cycling]\ndischarge_a = -1\ncharge_a = 1", "cycling.discharge_a: -1 is outside"),
    ],
)
def test_bad_equipment_is_named(tmp_path, log, more, message):
    with pytest.raises(evencell.InputError, match=message):
        load_scenario(with_log(tmp_path, log, more))


def test_a_load_that_obeys_repeats_the_allowed_current_late_until_one_that_does_not_replaces_it():
    events = [
        {"at_s": 0, "current_a": -6, "obeys_after_s": 3},
        {"at_s": 11, "current_a": 2, "obeys_after_s": 3},
        {"at_s": 15, "current_a": 2},
    ]
    _, current_at = play(
        scenario(event=events, **EVEN), lambda s: (500 if s < 10 else 900, 1000 if 4 <= s < 4.5 else 8000)
    )
    expected = {1: -6, 6.9: -6, 7.1: -1, 7.4: -1, 7.6: -6, 12.9: 0.5, 13.1: 0.9, 15.1: 2}
    assert {at_s: current_at(at_s) for at_s in expected} == expected


def test_a_firmware_that_is_down_allows_nothing(make_bench):
    bench = make_bench(**EVEN)
    bench.inject("discharge_switch_welded")
    bench.set(current_a=-0.1, obeys_after_s=1)
    bench.run_until(lambda: bench.current_a == -0.1)
    bench.inject("power_cycle", for_s=5)
    assert bench.run_until(lambda: not bench.current_a) == pytest.approx(1, abs=0.2)


@needs_micropython
@pytest.mark.parametrize("jitter_ms", [0, 3])
def test_micropython_gives_the_same_run_with_late_ticks_and_a_load_that_obeys(jitter_ms):
    events = [{"at_s": 1, "current_a": -30, "obeys_after_s": 1}, {"at_s": 4, "temperature_c": 56}]
    pack = scenario(
        duration_s=9, board="nucleo-f446re", plant={"tick_jitter_ms": jitter_ms}, event=events, **EVEN
    )
    expected, found = (evencell.simulate(pack, target=each).trace for each in ("cpython", "micropython"))
    assert -found["current_a"][-1] == found["discharge_limit_a"][-1] < found["discharge_limit_a"][3]
    for name in "current_a", "cell1_v", "discharge_limit_a":
        assert found[name] == pytest.approx(expected[name], abs=1e-9)


def test_a_target_that_cannot_tell_the_allowed_current_says_so():
    with pytest.raises(evencell.InputError, match="obeys_after_s needs the firmware's allowed current"):
        play(scenario(event=[{"at_s": 5, "current_a": -1, "obeys_after_s": 1}]))


@pytest.mark.parametrize(("cell", "soc_pct", "cell_v"), [("ncr18650pf", 90, 4.2), ("a123-26650", 97, 3.6)])
def test_a_plain_charger_holds_its_current_and_then_its_voltage(cell, soc_pct, cell_v):
    event = {"at_s": 0, "current_a": 1.5, "charge_v": 4 * cell_v}
    plant, current_at = play(scenario(cell=cell, soc_pct=[soc_pct] * 4, event=[event]))
    amps, volts = np.array([(current_at(at_s / 2), sum(plant.volts)) for at_s in range(2400)]).T
    assert amps[0] == 1.5 and 0 < amps[-1] < 0.5
    assert volts[amps < 1.5] == pytest.approx(4 * cell_v) and volts.max() <= 4 * cell_v + 1e-9
    assert np.diff(amps).max() < 0.02


def test_cycling_waits_for_a_switch_and_then_goes_from_empty_to_full_and_ends_the_run():
    result = evencell.simulate(CYCLED, {"event": [{"at_s": 0, "fault": "monitor_silent", "for_s": 30}]})
    summary, trace = result.summary, result.trace
    first, second = summary["cycles"]
    assert summary["ended_by"] == "cycles" and first["finished"] and second["finished"]
    assert first["discharged_ah"] > 0
    assert first["charged_ah"] == pytest.approx(0.1, rel=0.08)
    assert second["discharged_ah"] == pytest.approx(second["charged_ah"], rel=0.03)
    net_ah = sum(cycle["charged_ah"] - cycle["discharged_ah"] for cycle in summary["cycles"])
    assert net_ah == pytest.approx(0.1 * (trace["cell1_soc"][-1] - 0.03), abs=3e-4)
    assert trace["current_a"][-80:].max() < 1 / 20 and not trace["current_a"][-20:].any()


def test_cycling_gets_past_switches_that_never_close_and_a_short_run_keeps_its_part():
    changes = {"cycling.count": 1, "event": [{"at_s": 0, "fault": "short_circuit"}]}
    assert evencell.simulate(CYCLED, changes).summary["ended_by"] == "cycles"
    cut = evencell.simulate(CYCLED, {"duration_s": 18, "pack.soc_pct": [80] * 4}).summary
    assert cut["cycles"] == [{"discharged_ah": 0.01, "charged_ah": 0, "lost_mwh": 0, "finished": False}]
