import pytest

from evencell import cli
from evencell.config import loader
from evencell.deploy import builder, modules
from rig import scenario

pytest_plugins = ["evencell.pytest_plugin"]  # also where the checkout was installed without it


def pytest_addoption(parser):
    parser.addoption("--port", help="run tests/hil against the board on this serial port; as --evencell-port")
    parser.addoption("--board", default="pico", help="which board that is")
    parser.addoption("--emulate", action="store_true", help="run tests/hil against the emulated --board")
    parser.addoption("--jumpers", action="store_true", help="the bare board has the wires in docs/testing.md")


def pytest_configure(config):
    option = config.option
    option.port = option.evencell_port = option.port or option.evencell_port


@pytest.fixture
def make_bench(evencell_make_bench):
    """Makes benches. No test may end with damage to the plant, or with a crash that it did not look at."""

    def make(*args, runtime="cpython", **keys):
        return evencell_make_bench(scenario(*args, **keys), target=runtime)

    return make


@pytest.fixture
def bench(make_bench):
    """Four mismatched cells on the half-bridge, about to start balancing."""
    return make_bench()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `evencell LINE` in a scratch folder, checks its exit status, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert cli.main(line.split()) == status
        return "".join(capsys.readouterr())

    return run


@pytest.fixture
def leave_out(monkeypatch):
    """Makes CPython run the firmware without these optional modules, as a small board does."""

    def leave_out(names):
        init = loader.Firmware.__init__

        def smaller(firmware, *args, **options):
            init(firmware, *args, **options)
            firmware.add({name: (modules.text_of(modules.source_of(name), True), name) for name in names})

        monkeypatch.setattr(loader.Firmware, "__init__", smaller)

    return leave_out


@pytest.fixture
def leanest(monkeypatch, leave_out):
    """Every build gets every saving, whatever its board. CPython does without the optional modules too."""
    without = ("bms.estimation.learning", "bms.estimation.filters")
    leave_out(without)
    monkeypatch.setattr(builder, "_attempts", lambda *_: [(True, without)])
