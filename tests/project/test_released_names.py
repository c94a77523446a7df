"""Programs written against a release keep importing."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

from evencell import _moved

RELEASED = Path(__file__).with_name("released_names.txt").read_text(encoding="utf-8").splitlines()[1:]


def test_every_released_module_and_name_is_there_and_is_the_present_object():
    for former, *names in map(str.split, RELEASED):
        module = importlib.import_module(former)
        assert module is importlib.import_module(_moved.present_name(former) or former)
        assert [name for name in names if not hasattr(module, name)] == [], former


@pytest.mark.parametrize(
    "program",
    [
        "from evencell.client import Board; from evencell.link.client import Connection as now",
        "from evencell.boardfile import Board; from evencell.config.boardfile import BoardFile as now",
        "import evencell.sim.recorder; Board = evencell.sim.recorder; from evencell.sim import trace as now",
        "from evencell.flashing import repl as Board; from evencell.deploy import repl as now",
    ],
)
def test_a_former_name_works_as_a_programs_first_import(program):
    subprocess.run([sys.executable, "-c", f"{program}; assert Board is now"], check=True)


def test_a_name_that_never_existed_is_still_an_import_error():
    with pytest.raises(ImportError):
        importlib.import_module("evencell.flashing.nothing")
