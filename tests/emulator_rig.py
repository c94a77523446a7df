"""An emulated board for a test, which skips without its image."""

import pytest

from evencell import cli
from evencell.sim.scenario import Event, Fault
from evencell.targets import emulator
from rig import scenario

SMALL = ["pybv11", "nucleo-f446re", "nucleo-f429zi"]
STM32 = [*SMALL, "nucleo-f413zh"]


def need_image(name):
    if emulator.missing(name):
        pytest.skip(emulator.missing(name))


def emulated(name, pack=None):
    need_image(name)
    return emulator.emulate(pack or scenario(), board=name)


def inject(board, kind, for_s=None, **details):
    board.timeline.begin(Event(0, fault=Fault(kind, **details), for_s=for_s))


def flash(port, name, profile, backup):
    """As a user does."""
    assert (
        cli.main(["flash", "--board", name, "--profile", profile, "--port", port, "--backup", str(backup)])
        == 0
    )
