"""Ordinary edits and rules, which a small board's build must keep the meaning of, or else refuse by line."""

import ast
import re
import shutil

import pytest

from evencell.config import paths
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.deploy import builder, syntax
from evencell.deploy.squeeze import inline
from evencell.deploy.squeeze.shorten import Survey
from evencell.errors import InputError
from rig import needs_micropython, scenario

SMALL = "nucleo-f446re"
HEAD = "from bms.balancing import half_bridge\n\n\nclass Controller(half_bridge.Controller):\n"


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Changes a copy of the firmware, and returns the line of the change."""
    firmware = shutil.copytree(paths.FIRMWARE, tmp_path / "firmware")
    monkeypatch.setattr(paths, "FIRMWARE", firmware)

    def edit(name, before, text):
        path = firmware / "bms" / name
        head, found, tail = path.read_text(encoding="utf-8").partition(before)
        assert found
        path.write_text(head + text + found + tail, encoding="utf-8")
        return head.count("\n") + 1

    return edit


@pytest.fixture
def ruled(tmp_path):
    """The keys of a scenario with this rule."""

    def ruled(text):
        (tmp_path / "rule.py").write_text(text, encoding="utf-8")
        return {"controller": str(tmp_path / "rule.py")}

    return ruled


def plan(board, profile=None):
    return builder.plan(Configuration(load_board(board), profile or load_profile("half-bridge-4s")))


def outcome(source):
    space = {}
    try:
        exec(source, space)
        return space["result"]
    except AttributeError:
        return AttributeError


@pytest.mark.parametrize(
    "act",
    [
        "pack.heater_on = 99",  # undeclared, and set from outside
        "pack.closed = 99",  # another class's
        "self.closed = pack.closed",  # a mistake, which must stay one
        "self.limit = 99",
        "other = self; other.drop = 99",
        "(lambda self: self.update(self))(pack)",
    ],
)
def test_two_names_never_become_one_on_any_object(act):
    sources = {
        "bms.pack": "class Pack:\n _spare = 7\n def __init__(self):\n  self.drop = 1\n  self.limit = 2\n"
        " def read(self):\n  return self.drop, self.limit, self._spare",
        "bms.switches": f"class Switches:\n def __init__(self):\n  self.closed = 3\n  self.wait = 4\n"
        f" def act(self, pack):\n  {act}\n  return self.closed, self.wait",
        "bms.app": "pack = Pack()\nresult = Switches().act(pack), pack.read()",
    }
    trees = {name: ast.parse(source) for name, source in sources.items()}
    Survey(trees, frozenset()).rename([*trees.values()], [set(), set(), set()])
    rewritten = "\n".join(map(syntax.as_text, trees.values()))
    assert "drop" not in rewritten and outcome(rewritten) == outcome("\n".join(sources.values()))


@pytest.mark.parametrize(
    "source",
    [
        "checks = []\ndef _hook(f): checks.append(f)\n@_hook\ndef _check(): return 1\nresult = len(checks)",
        "class A:\n def _margin(self): return 1\n def go(self): return self._margin()\n"
        "class B(A):\n _margin = lambda self: 2\nresult = B().go() + A().go()",
        "class A:\n def _idle(self): return 1\n _fault = _idle\nresult = A()._fault()",
    ],
)
def test_a_function_that_is_reached_without_a_call_of_its_name_stays(source):
    tree = ast.parse(source)
    inline.reduce([tree], {"_margin", "_idle", "_fault", "go"}, [{"_hook", "_check"}])
    assert outcome(syntax.as_text(tree)) == outcome(source)


@needs_micropython
def test_an_edit_that_adds_to_the_pack_or_asserts_does_the_same_on_a_small_board(edit, make_bench):
    """The first once raised the allowed current, and the compiler can drop the second."""
    edit(
        "protection/switches.py",
        "        self._set(allowed",
        "        pack.heater_on = False\n        assert pack.hottest_dc < 300\n",
    )
    seen = []
    for runtime in "cpython", "micropython":
        bench = make_bench(runtime=runtime, board=SMALL, voltage_v=[4.15] * 4)
        bench.run(9)
        seen.append(bench.ask("status")["charge_limit_ma"])
        bench.set(temperature_c=35, for_s=0.3)
        bench.run(4)
        assert "AssertionError" in dict(bench.log)["crash"]
    assert 0 < seen[0] < 1000 and seen[1] == pytest.approx(seen[0], rel=0.2)


@pytest.mark.parametrize(
    ("before", "text", "why"),
    [
        (
            "        self._set(allowed",
            "        getattr(pack, 'low' + 'est_cell', 0)\n",
            "name that is not written out",
        ),
        (
            "        self._set(allowed",
            "        pack.__dict__.clear()\n",
            "__dict__ depends on the code's names",
        ),
        ("        self._set(allowed", "        global count\n", "another module would see"),
        ("        self._set(allowed", "        level(pack)\n", "level is not defined in this module"),
        (
            "        self._set(allowed",
            "        from bms.protection.limits import _FAR_MV\n",
            "no public name there",
        ),
        ("        self._set(allowed", "        pack._7 = 1\n", "among the short names"),
        ("        self._set(allowed", "        pack.problems['tap' + '_1'] = ''\n", "among the short names"),
        ("        self._set(allowed", "        Switches(None, None, None)\n", "Switches may be called after"),
        ("        self._set(allowed", "        self.restore()\n", "restore may be called after"),
        ("        self._set(allowed", "        class Inner: pass\n", "a nested class"),
        ("class Switches", "if CHARGE: _STEP = 1\n", "outside any function"),
        ("class Switches", "def level(): pass\n", "both define level"),
    ],
)
def test_an_edit_that_cannot_be_shown_safe_is_refused_with_its_line(edit, before, text, why):
    line = edit("protection/switches.py", before, text)
    with pytest.raises(InputError, match=rf"switches\.py, line {line}: .*{why}.*\. It fits .*pico"):
        plan(SMALL)


@pytest.mark.parametrize(
    ("text", "line", "why"),
    [
        (HEAD + "    pass\nhalf_bridge.alternating = lambda s: None\n", 6, "is changed from outside"),
        (HEAD + "    module = half_bridge\n", 5, "is used as a value"),
        (
            HEAD + "    def _aim(self, pack):\n        getattr(self._protection, 'al' + 'lowed')\n",
            6,
            "getattr is given",
        ),
        (HEAD + "    def _refusal(self, pack):\n        return type(pack).__name__\n", 6, "__name__ depends"),
    ],
)
def test_a_rule_that_only_unrewritten_code_can_serve_is_sent_to_a_board_with_room(ruled, text, line, why):
    profile = scenario(**ruled(text)).profile
    with pytest.raises(InputError, match=rf"rule\.py, line {line}: .*{why}.*It fits nucleo-f413zh and pico"):
        plan("pybv11", profile)
    assert plan("pico", profile).legend is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "from collections import defaultdict\n" + HEAD + "    pass\n",
            "line 1: MicroPython's collections has no defaultdict",
        ),
        (
            "import math\n" + HEAD + "    def _aim(self, pack):\n        math.hypot(3, 4)\n",
            "line 7: MicroPython's math has no hypot",
        ),
        (
            HEAD + "    def _aim(self, pack):\n        import statistics\n",
            "line 6: MicroPython has no module statistics",
        ),
        (HEAD + "    def _aim(self, pack):\n        format(1, 'd')\n", "line 6: MicroPython has no format"),
        (
            HEAD + "    def _aim(self, pack):\n        half_bridge._ODD_BIAS_MV\n",
            "line 6: a board keeps no private constant",
        ),
    ],
)
def test_a_rule_that_would_fail_on_any_board_is_refused_by_build(ruled, text, message):
    with pytest.raises(InputError, match=f"rule.py, {message}"):
        plan("pico", scenario(**ruled(text)).profile)


@needs_micropython
def test_a_rule_may_compute_the_names_of_the_packs_and_its_own_members(ruled, make_bench):
    text = HEAD + (
        "    ends = None\n    def _aim(self, pack):\n"
        "        self.ends = [getattr(pack, end + '_cell') for end in ('lowest', 'highest')]\n"
        "        self.ends.append(getattr(self, '_spread' + '_mv')(pack) // 100)\n"
        "    def report(self):\n        return dict(super().report(), ends=self.ends)\n"
    )
    bench = make_bench(runtime="micropython", board="pybv11", voltage_v=[3.6, 3.85, 3.5, 3.7], **ruled(text))
    bench.run(5)
    assert bench.ask("status")["ends"] == [2, 1, 3]


@needs_micropython
def test_a_crash_on_a_board_with_room_is_logged_with_its_file_and_line(edit, make_bench):
    line = edit(
        "protection/switches.py", "        self._set(allowed", "        1 // (pack.hottest_dc < 300)\n"
    )
    bench = make_bench(runtime="micropython", voltage_v=[3.7] * 4)
    bench.run(9)
    bench.set(temperature_c=35, for_s=0.3)
    bench.run(3)
    assert (
        dict(bench.log)["crash"]
        == f"ZeroDivisionError('divide by zero',) at bms/protection/switches.py:{line}"
    )


@needs_micropython
def test_a_crash_on_a_small_board_is_read_back_to_the_sources_names(edit, make_bench, command):
    edit(
        "protection/polarity.py",
        "        if not side:",
        "        if uv > 3_900_000:\n            self._flow_s = uv.contradicted\n",
    )
    bench = make_bench(runtime="micropython", board=SMALL, voltage_v=[3.7] * 4)
    bench.run(9)
    for cell in 1, 2, 3, 4:
        bench.set_cell(cell, 0.9)
    bench.run_until(lambda: bench.resets)
    for cell in 1, 2, 3, 4:
        bench.set_cell(cell, 0.5)
    bench.run(3)
    traceback = bench.read()
    entry = dict(bench.log)["crash"]
    legend = builder.plan(bench.configuration).legend
    assert "contradicted" not in entry and "has no attribute 'contradicted'" in legend.decoded(entry)
    assert re.search(
        r" at bms/protection/polarity\.py:\d+ in Polarity\.look, .*Polarity\._ramp_is_wrong",
        legend.decoded(entry),
    )
    assert "in App.tick" in legend.decoded(traceback)
    other = command(f"decode --board {SMALL} --profile flyback-3s {entry}", status=2)
    assert f"this is from build {legend.build}, but that board and profile make" in other
