"""A balancing rule of the user's own, in place of the built-in one."""

import shutil
from pathlib import Path

import pytest

import evencell
from evencell import cli
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.deploy import builder
from evencell.deploy.flash import flash
from evencell.errors import InputError
from evencell.sim.scenario import load_scenario
from evencell.studies import comparison
from evencell.targets import virtual
from rig import needs_micropython

EXAMPLES = Path(__file__).parents[2] / "examples"
TARGETS = ["cpython", pytest.param("micropython", marks=needs_micropython)]
HEAD = "from bms.balancing import half_bridge\n\n\nclass Controller(half_bridge.Controller):\n"


@pytest.fixture
def pack(tmp_path):
    """Returns a scenario whose profile names my_rule.py: the example, or this text."""

    def make(rule=None, **keys):
        for name in "my_rule.py", "my_rule_pack.toml":
            shutil.copy(EXAMPLES / name, tmp_path)
        if rule is not None:
            (tmp_path / "my_rule.py").write_text(rule, encoding="utf-8")
        volts = {"voltage_v": [3.9, 3.8, 3.6, 3.5]}
        return {"profile": tmp_path / "my_rule_pack.toml", "duration_s": 30, "pack": volts, **keys}

    return make


def first_balancing_s(result):
    return int(result.trace["balancing"].argmax())


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("board", ["pico", "nucleo-f446re"])
def test_the_example_waits_for_its_own_setting(pack, target, board):
    """The board powers up 3 s before time 0. The built-in rule starts after 5 s of those."""
    result = evencell.simulate(pack(settings={"rest_s": 14}), target=target, board=board)
    assert first_balancing_s(result) in range(14 - 3, 14 + 5)


@needs_micropython
def test_a_rule_keeps_its_names_in_a_build_that_is_short_of_room(pack, monkeypatch):
    monkeypatch.setattr(builder, "SPARE_HEAP_BYTES", 10**6)
    result = evencell.simulate(pack(settings={"rest_s": 14}), target="micropython", board="nucleo-f446re")
    assert first_balancing_s(result) in range(14 - 3, 14 + 5)


@needs_micropython
def test_a_rule_may_build_on_another_circuits_code_or_on_none(pack):
    rule = (
        "from bms.balancing import flyback\nfrom bms.balancing.balancer import Balancer, spread_settings\n"
        "class Controller(Balancer):\n    SETTINGS = spread_settings(15, 4)\n"
        "    def _plan(self, pack):\n        self.requests[0] = (5000, 0, 200, (0,), (1,), ())\n"
        "        return flyback.Controller is not Controller\n"
    )
    assert evencell.simulate(pack(rule, duration_s=8), target="micropython").trace["balancing"].any()


@needs_micropython
def test_a_flashed_rule_runs_on_the_board_and_in_lockstep_and_a_changed_one_is_noticed(pack, tmp_path):
    scenario = pack(settings={"rest_s": 8}, duration_s=14)
    configuration = Configuration(load_board("pico"), load_profile(scenario["profile"]))
    with virtual.serve(blank=True, speed=10, say=print) as port:
        flash(configuration, port, tmp_path / "backup")
        with evencell.connect(port) as board:
            assert board.get("rest_s") == 20
        assert first_balancing_s(evencell.simulate(scenario, target=port)) in range(8 - 3, 8 + 5)
        with pytest.raises(InputError, match="lacks this controller"):
            evencell.simulate(pack(HEAD + "    pass\n"), target=port)


@pytest.mark.parametrize("target", TARGETS)
def test_a_rule_may_use_the_firmwares_modules_and_classes_and_a_stage_of_its_own_at_any_time(pack, target):
    rule = HEAD + (
        "    def stages(self, pulse_stages, monitor):\n"
        "        self.real = pulse_stages[0]\n        return [self]\n"
        "    def start(self, cells):\n        self.real.start(self._wave)\n"
        "    def renew(self):\n        return self.real.renew()\n"
        "    def stop(self):\n        self.real.stop()\n"
        "    def _plan(self, pack):\n        from bms.balancing import load\n"
        "        half_bridge.Controller._plan(self, pack)\n"
        "        self.requests[0] = (pack.highest_cell, pack.lowest_cell)\n"
        "        return load.RecentLoad(1000).is_light()\n"
    )
    result = evencell.simulate(pack(rule, duration_s=8), target=target, board="nucleo-f446re")
    assert result.trace["balancing"].any()


def test_compare_runs_it_beside_the_built_in_rule(pack):
    fitting, _ = comparison.candidates(load_scenario(pack(settings={"rest_s": 100}, duration_s=12)))
    outcomes = {name: comparison.run(name, fitting[name], 1) for name in fitting if "half-bridge" in name}
    assert outcomes["half-bridge"].remarks == ["my_rule.py", "waiting for the pack to rest"]
    assert outcomes["half-bridge"].peak_a == 0 < outcomes["half-bridge (built in)"].peak_a
    assert not fitting["flyback"].profile.rule


def test_protection_stands_above_a_rule_that_asks_for_nothing_and_never_stops(pack):
    rule = HEAD + "    needs = 0\n    def update(self, pack, dt_ms):\n        self.requests[0] = self._wave\n"
    with evencell.Bench(pack(rule)) as bench:
        bench.run_until(lambda: bench.switching)
        bench.set(temperature_c=50)
        bench.run_until(lambda: bench.gates_low, within_s=2.3)
        bench.always(lambda: bench.gates_low, 5)


def test_the_lease_stops_the_gates_under_a_rule_that_hangs(pack):
    rule = HEAD + "    def _watch_progress(self, *_):\n        __import__('time').sleep_ms(60_000)\n"
    with evencell.Bench(pack(rule)) as bench:
        bench.run_until(lambda: bench.switching)
        bench.run_until(lambda: bench.resets, within_s=2, step_s=0.01)
        assert bench.resets == ["watchdog"] and bench.all_off and not bench.plant.violations


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (HEAD + "    def _plan(self, pack)\n        pass\n", r"my_rule.py, line 5: SyntaxError"),
        (HEAD + "    limit = rest_ma\n", r"my_rule.py, line 5: NameError: name 'rest_ma'"),
        ("import math\nimport numpy\n", r"my_rule.py, line 2: ImportError: no module named 'numpy'"),
        ("from bms.protection.table import *\n" + HEAD + "    pass\n", r"line 1: .* import each name"),
        ("class Rule:\n    pass\n", r"my_rule.py: it needs a class Controller"),
        (HEAD + "    SETTINGS = ('gap_mv', 5, 1, 9, '')\n", r"line 5: SETTINGS: must be a tuple of"),
        (HEAD + "    SETTINGS = (\n('gap_mv', 0, 1, 9, ''),)\n", r"line 6: gap_mv: the default, 0, is not"),
        (
            HEAD + "    SETTINGS = (('full_mv', 4500, 1, 9000, ''),)\n",
            r"line 5: full_mv: .* declared already",
        ),
        (
            HEAD + "    SETTINGS = (('gap_mv', 5, 1, 9, ''),)\n",
            r"controller: its SETTINGS lack what its ORDER",
        ),
    ],
)
def test_a_mistake_is_reported_with_its_line_when_the_profile_is_read(pack, rule, message):
    with pytest.raises(InputError, match=message):
        load_scenario(pack(rule))


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("after_ms", [1000, 15_000])
def test_a_mistake_at_run_time_ends_the_run_with_its_line(pack, target, after_ms):
    rule = HEAD + "    ms = 0\n    def update(self, pack, dt_ms):\n        self.ms += dt_ms\n"
    rule += f"        1 // (self.ms < {after_ms})\n"
    with pytest.raises(InputError, match=r"my_rule.py, line 8: ZeroDivisionError"):
        evencell.simulate(pack(rule), target=target)


def test_build_names_the_line_that_micropython_does_not_take(pack, tmp_path, capsys):
    profile = pack(HEAD + "    def gates(self):\n        return [*self.requests]\n")["profile"]
    assert (
        cli.main(["build", "--board", "pico", "--profile", str(profile), "--out", str(tmp_path / "b")]) == 2
    )
    assert "my_rule.py, line 6: SyntaxError" in capsys.readouterr().err


def test_a_missing_file_is_named(pack, tmp_path):
    scenario = pack()
    (tmp_path / "my_rule.py").unlink()
    with pytest.raises(InputError, match=r"controller: .*my_rule.py is not a Python file"):
        load_scenario(scenario)


def test_a_rule_cannot_declare_a_setting_that_the_inverter_has(tmp_path):
    rule = tmp_path / "rule.py"
    rule.write_text(HEAD + "    SETTINGS = half_bridge.Controller.SETTINGS + (('hold_min', 5, 1, 30, ''),)\n")
    pack = {
        "profile": "half-bridge-4s",
        "controller": str(rule),
        "duration_s": 1,
        "pack": {"soc_pct": [50] * 4},
    }
    assert load_scenario(pack).profile.firmware_settings().hold_min == 5
    with pytest.raises(InputError, match="line 5: hold_min: this name is declared already"):
        load_scenario(pack | {"inverter": {"protocol": "pylontech"}})


PRINTING = (
    "print('loaded')\n"
    + HEAD
    + "    def _aim(self, pack):\n        print('spread', self._spread_mv(pack) // 50, sep=': ')\n"
)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("board", ["pico", "pybv11"])
def test_what_a_rule_prints_shows_in_the_terminal_and_spoils_no_reply(pack, target, board, capsys):
    with evencell.Bench(pack(PRINTING), target=target, board=board) as bench:
        bench.run(4)
        assert "# spread: " in bench.read()
        assert all(bench.console("get full_mv").startswith("full_mv = ") for _ in range(8))
    assert {"loaded", "spread: 7"} <= {*capsys.readouterr().out.splitlines()}


def test_a_rule_that_floods_a_console_that_nobody_reads_holds_up_neither_the_loop_nor_ctrl_c(pack):
    rule = (
        HEAD
        + "    def update(self, pack, dt_ms):\n        for n in range(30):\n            print('x' * 200)\n"
    )
    with evencell.Bench(pack(rule)) as bench:
        bench.chassis.serial.host_reads = False
        bench.run(10)
        bench.chassis.serial.host_reads = True
        bench.run(1)
        status = bench.ask("status")
        assert (status["overruns"], bench.resets) == (0, []) and status["dropped"] > 1000
        bench.type("\x03")
        bench.run_until(lambda: bench.at_repl, within_s=0.5)


@needs_micropython
def test_a_rule_prints_on_a_board_and_in_lockstep_too(pack, tmp_path, capsys):
    scenario = pack(PRINTING, duration_s=6)
    configuration = Configuration(load_board("pico"), load_profile(scenario["profile"]))
    with virtual.serve(blank=True, speed=10, say=print) as port:
        flash(configuration, port, tmp_path / "backup")
        with evencell.connect(port) as board:
            assert board.listen(10).startswith("# spread: ") and board.get("full_mv") == 4200
        capsys.readouterr()
        evencell.simulate(scenario, target=port)
    assert "spread: 7" in capsys.readouterr().out
