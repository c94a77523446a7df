"""Every example works: those in examples/, and those that manual.py finds in the manual and in --help."""

import re
import shutil
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest

import evencell
import manual
from evencell import cli
from reader_desk import Desk

SESSIONS = manual.sessions()
PROGRAMS = manual.blocks("python", "py")
EXAMPLES = sorted(path for path in (manual.ROOT / "examples").iterdir() if path.is_file())
NOT_RUN = sorted({line for lines in SESSIONS.values() for line in lines if manual.why_not_run(line)})

pytestmark = [
    pytest.mark.xdist_group("examples"),  # they share a board
    pytest.mark.filterwarnings("ignore:.*after the end of the run"),  # which is cut short here
]


@pytest.fixture(scope="module")
def wired():
    with evencell.VirtualBoard(speed=5) as board:
        board.run(3)
        yield board


@pytest.fixture
def desk(wired, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        yield Desk(monkeypatch, stack, wired)


def is_firmware(source):
    """A balancing rule is no program; a profile names it."""
    return re.search(r"(?m)^(from|import) bms\b", source)


def test_examples_are_found_in_the_pages_and_in_every_commands_help():
    assert {place.partition(":")[0] for place in PROGRAMS} >= {"README.md", "python.md", "client.md"}
    assert "evencell console < tuning.txt" in [line for lines in SESSIONS.values() for line in lines]
    assert all(SESSIONS[f"{command} --help"] for command in cli.COMMANDS)


@pytest.mark.parametrize("place", [place for place, lines in SESSIONS.items() if {*lines} - {*NOT_RUN}])
def test_the_commands_work_in_the_order_given(desk, place):
    for line in SESSIONS[place]:
        if line not in NOT_RUN:
            desk.run_line(line)


@pytest.mark.parametrize("line", NOT_RUN)
def test_a_command_that_cannot_run_here_is_at_least_spelt_right(line):
    words = manual.split(line)[1]
    if words[:1] == ["evencell"]:
        assert cli.parse(words[1:]).command == words[1]
    if words[:1] == ["make"]:
        assert f"\n{words[1]}:" in (manual.ROOT / "Makefile").read_text()
    pytest.skip(manual.why_not_run(line))


@pytest.mark.parametrize("place", PROGRAMS)
def test_the_program_runs(desk, place):
    source = PROGRAMS[place]
    compile(source, place, "exec")
    if why := manual.why_not_run(source) or (is_firmware(source) and "firmware, which needs a profile"):
        pytest.skip(why)
    desk.run_python(source, place)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_file_in_examples_runs(desk, path):
    shutil.copytree(path.parent, "examples")
    source = path.read_text(encoding="utf-8")
    if path.suffix == ".toml" and "topology" in tomllib.loads(source):
        desk.run_line(f"evencell init scenario try.toml --from examples/{path.name}")
        desk.run_line("evencell sim try.toml")
    elif path.suffix == ".toml":
        desk.run_line(f"evencell sim examples/{path.name}")
    elif path.suffix == ".py" and not is_firmware(source):
        desk.run_python(source, str(path))
        for picture in re.findall(r'"(\w+\.png)"', source):
            assert Path(picture).exists()
    else:
        users = [other for other in EXAMPLES if f'"{path.name}"' in other.read_text(encoding="utf-8")]
        assert users, f"no other example names {path.name}, so nothing runs it"
