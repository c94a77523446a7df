"""The pytest plugin in a user's own suite. examples/test_my_pack.py covers its plain use."""

import os
import subprocess
import sys

import evencell

CONFTEST = """
import pytest

def pytest_addoption(parser):
    parser.addoption("--port")
    parser.addoption("--board")

@pytest.fixture
def bench():
    return "the user's own"
"""
SUITE = """
import sys
import pytest

def test_unused(bench):
    assert bench == "the user's own" and "evencell.sim" not in sys.modules

def test_own_board(evencell_board):
    assert evencell_board.status()["profile"] == "flyback-3s"

def test_heating(evencell_pack, evencell_board):
    evencell_pack.set(temperature_c=50)

@pytest.mark.parametrize("evencell_scenario", ["passive-16s"])
def test_damage(evencell_bench):
    evencell_bench.plant.complain(f"{len(evencell_bench.volts)} cells shorted")
"""


def test_a_suite_with_names_of_its_own_runs_on_the_port_that_it_is_given(tmp_path):
    (tmp_path / "conftest.py").write_text(CONFTEST)
    (tmp_path / "test_mine.py").write_text(SUITE)
    command = [sys.executable, "-m", "pytest", "-p", "evencell.pytest_plugin", "-rA"]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "EVENCELL_TIMEOUT_S": "15"}
    with evencell.VirtualBoard("flyback-3s") as board:
        done = subprocess.run(
            [*command, f"--evencell-port={board.port}"],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
    assert "3 passed, 1 skipped, 1 error in" in done.stdout, done.stdout + done.stderr
    assert f"needs a simulated pack (evencell_pack), and the board on {board.port} is real" in done.stdout
    assert "ERROR at teardown of test_damage" in done.stdout
    assert "16 cells shorted" in done.stdout
