"""`import evencell`, `simulate` and its result, as docs/python.md gives them."""

import ast
import csv
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import evencell
from evencell.sim import trace
from evencell.sim.runtime import CPython
from evencell.sim.scenario import load_scenario
from evencell.sim.simulation import Simulation

PACK = {"profile": "half-bridge-4s", "duration_s": 5, "pack": {"voltage_v": [3.9, 3.8, 3.6, 3.5]}}
WORDS = ("state", "reason", "warnings")
LOADED = PACK | {"event": [{"at_s": 1, "current_a": -2}, {"at_s": 3, "fault": "open_tap", "tap": 1}]}


def test_importing_the_package_or_its_plugin_loads_none_of_the_rest():
    program = "import sys, evencell.pytest_plugin; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.split()
    heavy = {name for name in loaded if name.startswith(("evencell.", "numpy", "serial", "rich"))}
    assert heavy == {"evencell._moved", "evencell.pytest_plugin"}


def test_a_type_checker_sees_the_names_that_a_program_gets():
    tree = ast.parse(Path(evencell.__file__).read_text())
    block = next(node for node in tree.body if isinstance(node, ast.If))
    declared = {alias.name: node.module for node in block.body for alias in node.names}
    assert sorted(declared) == sorted(evencell.__all__)
    for name, module in declared.items():
        assert getattr(evencell, name) is getattr(sys.modules[module], name)
    assert not hasattr(evencell, "simulte")


def test_the_trace_has_every_column_of_the_file(tmp_path):
    result = evencell.simulate(LOADED)
    result.write(str(tmp_path))
    with (tmp_path / "trace.csv").open(newline="") as file:
        written = {name: values for name, *values in zip(*csv.reader(file), strict=True)}
    assert list(result.trace) == list(written)
    assert list(written)[17:20] == ["temp_c", "faults", "cell1_stage_a"]
    assert list(written)[31:37] == ["pack_soc_est", "charge_limit_a", "discharge_limit_a", *WORDS]
    assert list(written)[37:] == [*(f"cell{n}_resistance_pct_est" for n in (1, 2, 3, 4)), "limiting_cell"]
    for name in "faults", *WORDS:
        assert result.trace[name].tolist() == written.pop(name)
    for name, values in written.items():
        assert result.trace[name] == pytest.approx(np.array(values, float), abs=1e-4, nan_ok=True), name
    assert result.trace["current_a"][:3].tolist() == [0, -2, -2]
    assert result.cells("v")[0] == pytest.approx([3.9, 3.8, 3.6, 3.5])
    assert result.summary["faults"][0] == "open_tap"


def test_a_name_a_path_and_a_dict_of_numpy_values_give_the_same_run(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('profile = "flyback-3s"\nduration_s = 3\n[pack]\nsoc_pct = [72, 73, 75]\n')
    keys = {"profile": "flyback-3s", "duration_s": np.int64(3), "pack": {"soc_pct": np.array([72.0, 73, 75])}}
    runs = [
        evencell.simulate(path),
        evencell.simulate(keys),
        evencell.simulate("flyback-3s", {"duration_s": 3, "event": None, "pack.capacity_ah": None}),
    ]
    assert runs[0].cells("soc")[0].tolist() == [0.72, 0.73, 0.75]
    assert runs[0].cells("v").tolist() == runs[1].cells("v").tolist() == runs[2].cells("v").tolist()


def test_changes_reach_tables_and_lists_and_leave_the_callers_dict_alone():
    changes = {
        "pack.soc_pct": (10, 20, 30),
        "event[1].current_a": 1,
        "event.3.at_s": 4,
        "event[3].mains_hz": 60,
    }
    scenario = load_scenario(LOADED, changes | {"settings.dead_time_ns": 300})
    assert scenario.soc == (0.1, 0.2, 0.3)
    assert [event.conditions for event in scenario.events] == [{"current_a": 1}, {}, {"mains_hz": 60}]
    assert scenario.profile.settings == {"dead_time_ns": 300}
    assert (LOADED["event"][0]["current_a"], list(LOADED["pack"])) == (-2, ["voltage_v"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((4,), "a scenario is a built-in name, a path or a dict, not 4"),
        (("half-bridge",), "no scenario 'half-bridge'"),
        ((PACK | {"duration": 1},), "scenario: duration: unknown key; did you mean 'duration_s'"),
        ((PACK, ["duration_s=1"]), "changes must be a dict"),
        ((PACK, {"duration_s": 0}), "scenario with duration_s=0: duration_s: 0 is outside"),
        ((PACK, {"duration_s.x": 1}), "duration_s is one value"),
        ((PACK, {"pack.voltage_v[0]": 3}), "voltage_v has 4 in its list, counted from 1"),
        ((LOADED, {"event.at_s": 3}), r"say which, as in event\[1\].at_s"),
        ((PACK, {"pack voltage": 3}), "not a key"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(evencell.InputError, match=message):
        evencell.simulate(*arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"event": [{"at_s": 6, "current_a": 1}]},
            r"event at 6 s is after the end of the run \(duration_s is 5",
        ),
        ({"event": [{"at_s": 0, "mains_v": 230}]}, "the half-bridge circuit has no charger"),
        (
            {"settings.balance_auto": 0, "duration_s": 99, "end_after_idle_s": 10, "event.1.at_s": 50}
            | {"event.1.current_a": 1},
            "event at 50 s is after the end .*end_after_idle_s ended it at 10 s",
        ),
    ],
)
def test_what_cannot_take_effect_gets_a_warning_at_the_callers_line(changes, message):
    with pytest.warns(evencell.EvencellWarning, match=message) as caught:
        evencell.simulate(PACK, changes)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_crash_of_the_firmware_is_not_passed_over():
    class Crashing(CPython):
        def boot(self, mcu):
            raise ZeroDivisionError("by zero")

    with pytest.warns(evencell.EvencellWarning, match="firmware failed.*ZeroDivisionError: by zero"):
        assert len(evencell.simulate(PACK, target=Crashing).summary["crashes"]) == 1


def test_ctrl_c_leaves_the_rows_so_far_and_a_simulation_that_can_go_on():
    def press_ctrl_c(done_s):
        if done_s == 16:
            os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Simulation(load_scenario(PACK, {"duration_s": 86400})) as simulation:
            with pytest.raises(evencell.Interrupted) as caught:
                trace.record(simulation, press_ctrl_c)
            stopped_s = simulation.time_s
            simulation.run_to(stopped_s + 0.5)
            assert simulation.time_s == pytest.approx(stopped_s + 0.5)
    finally:
        signal.signal(signal.SIGINT, previous)
    result = caught.value.result
    assert 15 <= stopped_s < 86400
    assert result.trace["time_s"].tolist() == list(range(int(stopped_s) + 1))
    assert result.summary["ended_by"] == "interrupt"


def test_a_plot_with_no_file_and_no_screen_says_so_and_still_gives_the_figure():
    import matplotlib

    matplotlib.use("agg")
    with pytest.warns(evencell.EvencellWarning, match="no screen"):
        figure = evencell.simulate(PACK).plot()
    assert [line.get_ydata()[0] for line in figure.axes[0].lines[:4]] == pytest.approx([3.9, 3.8, 3.6, 3.5])
