"""A small board's build is rewritten, and must do just what its source does."""

import ast
import dataclasses
import itertools
import re
import shutil

import numpy as np
import pytest

from evencell.config import paths
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.deploy import builder, modules, syntax
from evencell.deploy.squeeze import inline, linker, mpy, seldom
from evencell.errors import EvencellError
from evencell.sim.runtime import CPython
from evencell.sim.simulation import Simulation
from evencell.sim.trace import record
from evencell.targets import micropython
from rig import needs_micropython, scenario

# Each is the body of a method _f(self, a, b). `note` records its argument, and returns it.
CALLEES = [
    "return a - b + self.n",
    "self.n += 1\nreturn self.n + a",
    "a += note(b)\nx = a * 2\nreturn x",
    "if a:\n    return note(1)\nnote(2)\nif b:\n    return 3\nself.n = 4\nreturn 5",
    "if a:\n    note(1)\n    if b:\n        return 2\nnote(3)\nreturn 4",
    "for i in range(3):\n    if i == a:\n        return note(i)\nreturn 9",
    "try:\n    return 6 // a\nexcept ZeroDivisionError:\n    return note(b)",
    "if a > b:\n    raise ValueError(a)\nself.n = b",
    "return sum([a + i for i in range(b)])",
    "return size + a",
]
# And of the method `run(self, x, y)` that calls it.
CALLERS = [
    "self._f(x, y)\nreturn x, y",
    "x = self._f(x, x)\nreturn x, y",
    "return self._f(note(y), note(x))",
    "return self._f(self.n, 1)",
    "if x:\n    note(7)\nelif not self._f(y, x):\n    note(8)\nreturn self.n",
    "return note(x) and self._f(x, y)",
    "self.n = (self._f(y, 2) or 0) + self.n\nreturn x",
    "size = 50\nreturn self._f(x, size), size",
    "while y and self._f(x, y) != 0:\n    y -= 1\nreturn y",
    "for i in range(2):\n    self._f(i, y)\n    note(i)",
]


def behaviour(source):
    seen = []
    space = {"note": lambda value: seen.append(value) or value}
    exec(source, space)
    for x, y in itertools.product(range(3), repeat=2):
        thing = space["Thing"]()
        thing.n = 1
        try:
            seen.append((thing.run(x, y), thing.n))
        except ValueError as error:
            seen.append(error.args)
    return seen


def test_a_method_does_the_same_in_its_callers_place_or_else_stays():
    moved = 0
    for callee, caller in itertools.product(CALLEES, CALLERS):
        methods = {"_f(self, a, b)": callee, "run(self, x, y)": caller, "_unused(self)": "pass"}
        source = "size = 10\nclass Thing:\n" + "".join(
            f" def {head}:\n  {body.replace(chr(10), chr(10) + '  ')}\n" for head, body in methods.items()
        )
        tree = ast.parse(source)
        inline.reduce([tree], {"_f", "_unused"}, [set()])
        smaller = syntax.as_text(tree)
        assert behaviour(smaller) == behaviour(source), smaller
        assert "_unused" not in smaller
        moved += "_f" not in smaller
    assert moved >= 40


@pytest.mark.parametrize(
    ("second", "why"),
    [
        ("def level(): pass", "bms.b and bms.a both define level"),
        ("from math import level", "math and bms.a both define level"),
        ("def filter(): pass", "bms.b and Python both define filter"),
        ("from bms.a import level as height", "imports level under another name"),
        ("from bms import a\ndef step():\n level = a.level()", "in step, the variable level hides"),
    ],
)
def test_modules_are_not_joined_if_a_name_would_change_its_meaning(second, why):
    with pytest.raises(EvencellError, match=why):
        linker.link({"bms.a": ast.parse("def level(): pass"), "bms.b": ast.parse(second)})


@pytest.mark.xdist_group("builds")
def test_code_that_is_loaded_while_running_needs_no_large_gap():
    """After some commands a full Nucleo has kilobytes free, but may have no gap of 500 bytes."""

    def code_sizes(file):
        size, kind = divmod(file.number(), 8)
        file.read(size)
        return [size] + [inner for _ in range(file.number() if kind & 4 else 0) for inner in code_sizes(file)]

    files = builder.compiled(
        Configuration(load_board("nucleo-f446re"), load_profile("flyback-3s")), tight=True
    )
    sizes = []
    for name in filter(modules.stays_in_flash, files):
        file = mpy._Reader(files[name])
        file.skip_constants(file.tables()[1])
        sizes += code_sizes(file)
    assert len(sizes) > 50 and max(sizes) < 300


def test_each_method_that_may_stay_in_flash_exists():
    texts = [path.read_text(encoding="utf-8") for path in paths.FIRMWARE.rglob("*.py")]
    whole = ast.parse("\n".join(texts))
    assert [name for group in seldom.SELDOM for name in group if not seldom.chosen(whole, (name,))] == []


@needs_micropython
def test_the_leanest_build_equalizes_charges_and_protects_as_the_source_does(leanest):
    events = [{"at_s": 10, "mains_v": 100}, {"at_s": 18, "fault": "open_tap", "tap": 2, "for_s": 1}]
    pack = scenario("charger-5s", 26, board="pybv11", voltage_v=[3.9, 3.7, 3.7, 3.7, 3.5], event=events)
    results = []
    for runtime in CPython, micropython.MicroPython:
        with Simulation(pack, runtime) as simulation:
            results.append(record(simulation))
    expected, found = results
    assert found.summary["crashes"] == []
    assert found.faults == expected.faults != []
    for name, column in expected.columns.items():
        if np.issubdtype(column.dtype, np.number):
            np.testing.assert_allclose(found.columns[name], column, atol=2e-4, err_msg=name)


@needs_micropython
def test_the_leanest_build_answers_from_its_archive_as_the_source_does(leanest, make_bench, monkeypatch):
    sizes = iter([10**6, 0])  # it fits only once it is packed
    monkeypatch.setattr(builder, "space_needed", lambda *_: next(sizes))
    pack = {"board": "pybv11", "voltage_v": [3.7] * 5}
    benches = [make_bench("charger-5s", runtime=name, **pack) for name in ("cpython", "micropython")]
    for line in (
        "help",
        "cells",
        "get",
        "set overvoltage_mv 4000 full_mv 3900",
        "set thermistors 1",
        "calibrate 0",
        "calibrate 9",
        "status",
        "save",
        "clear",
        "charge",
        "faults",
    ):
        expected, found = (re.sub(r"heap_free +\d+", "", bench.console(line)) for bench in benches)
        assert sorted(found.splitlines()) == sorted(expected.splitlines())  # a board's dicts keep no order


def test_an_optional_module_is_left_out_only_of_a_board_that_needs_its_room(tmp_path, monkeypatch):
    firmware = shutil.copytree(paths.FIRMWARE, tmp_path / "firmware")
    large = f"_OPTIONAL = const('a large table')\nLARGE = {bytes(30_000)!r}\n"
    (firmware / "bms" / "large.py").write_text(large)
    with (firmware / "bms" / "app.py").open("a") as app:
        app.write("from bms.large import LARGE\nApp.large = LARGE\n")
    monkeypatch.setattr(paths, "FIRMWARE", firmware)
    roomy = dataclasses.replace(load_board("pybv11"), heap_kib=250, filesystem_kib=500)
    profile = load_profile("passive-16s")
    whole, small = (builder.plan(Configuration(board, profile)) for board in (roomy, load_board("pybv11")))
    assert whole.left_out == () and "a large table" in small.left_out
    assert [any(bytes(30_000) in data for data in b.files.values()) for b in (whole, small)] == [True, False]
    assert small.heap_left >= 7000
