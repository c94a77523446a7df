"""Output files are replaced whole or not at all, and a spreadsheet finds no formula in them."""

import os
import resource
import stat
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure

from evencell import output
from evencell.logs import read_log
from evencell.plotting import style
from evencell.sim.result import Result
from fake_board import FakeBoard
from rig import csv_rows


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def full_disk():
    """No file can grow beyond a few bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20, before[1]))
    try:
        with mock.patch("sys.dont_write_bytecode", True):  # an import would leave a cut-off .pyc
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def files(folder="."):
    return {path.name: path.read_text() for path in Path(folder).iterdir()}


def test_an_export_to_a_full_disk_keeps_the_old_backup(command, tmp_path):
    Path("backups").mkdir()
    Path("backups/pack.toml").write_text("old")
    with FakeBoard(tmp_path) as fake, full_disk():
        said = command(f"settings export backups/pack.toml --force --port {fake.port}", 1)
    assert "error: backups/pack.toml: File too large" in said
    assert files("backups") == {"pack.toml": "old"}


@pytest.mark.parametrize("kind", ["profile", "examples"])
def test_init_on_a_full_disk_leaves_nothing_in_the_way_of_a_second_try(command, kind):
    with full_disk():
        assert "error: mine" in command(f"init {kind} mine", 1)
    assert files() == {}


def test_a_picture_that_does_not_fit_keeps_the_old_one():
    Path("run.pdf").write_text("old")
    figure = Figure()
    with pytest.raises(OSError, match=r"run\.pdf"), full_disk():
        style.save(figure, Path("run.pdf"))
    assert files() == {"run.pdf": "old"}


def test_ctrl_c_while_writing_keeps_the_old_file():
    Path("soc.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), output.replacing("soc.csv") as file:
        file.write("half")
        raise KeyboardInterrupt
    assert files() == {"soc.csv": "old"}


def test_a_link_to_a_private_file_stays_a_link_to_a_private_file():
    Path("kept.toml").touch(0o600)
    Path("links").mkdir()
    Path("links/latest.toml").symlink_to("../kept.toml")
    output.write_text(Path("links/latest.toml"), "new")
    assert Path("links/latest.toml").is_symlink()
    assert (Path("kept.toml").read_text(), stat.S_IMODE(os.stat("kept.toml").st_mode)) == ("new", 0o600)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write any file")
def test_a_write_protected_file_is_not_replaced():
    Path("kept.toml").touch(0o444)
    with pytest.raises(PermissionError, match=r"kept\.toml"):
        output.write_text(Path("kept.toml"), "new")
    assert files() == {"kept.toml": ""}


def test_a_missing_folder_is_reported_under_the_name_that_was_given():
    with pytest.raises(FileNotFoundError, match=r"'nowhere/pack\.toml'"):
        output.write_text(Path("nowhere/pack.toml"), "new")


def test_standard_output_is_written_to_even_where_it_is_a_file(capfd):
    os.write(1, b"before ")
    output.write_text(Path("/dev/stdout"), "table")
    assert capfd.readouterr().out == "before table"


def test_a_pipe_stays_a_pipe():
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        output.write_text(Path("pipe"), "table")
        assert reader.read() == "table"


@pytest.mark.parametrize("text", ["=1+1", "+x", "-5", "@SUM(A1)", "\tx", "\rx", " =1", "'=1"])
def test_text_stays_text_and_a_negative_number_a_number(text):
    output.write_csv(Path("table.csv"), [text, "current_a"], [{text: text, "current_a": -1.5}])
    assert csv_rows("table.csv") == [{f"'{text}": f"'{text}", "current_a": "-1.5"}]
    assert output.unguarded(f"'{text}") == text


def test_a_spreadsheet_that_splits_at_semicolons_finds_no_formula_either():
    assert output.guarded("pack;=1+1; -5 mV") == "pack;'=1+1; -5 mV"


def test_a_sweep_keeps_its_scenarios_name_as_text(command, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    pack = "[pack]\nvoltage_v = [3.3, 3.3, 3.3]\n[[event]]\nat_s = 0\n"
    Path("=1+1.toml").write_text(f'profile = "passive-16s"\nduration_s = 1\n{pack}')
    command("sweep =1+1.toml event[1].current_a=-0.5 --jobs 1 --out .")
    (row,) = csv_rows("sweep.csv")
    assert (row["scenario"], row["event[1].current_a"]) == ("'=1+1", "-0.5")


def test_a_rules_own_words_are_text_in_a_trace_and_are_read_back_as_they_were(monkeypatch):
    monkeypatch.setattr(Result, "plot", lambda *_: None)
    columns = {"time_s": np.arange(2.0), "current_a": np.full(2, -1.0), "cell1_v": np.full(2, 3.7)}
    Result(columns, ["", ""], {}, {"reason": ["-5 mV, waiting", "=idle"]}).write(".")
    row = csv_rows("trace.csv")[0]
    assert (row["reason"], row["current_a"]) == ("'-5 mV, waiting", "-1.0000")
    assert read_log(Path("trace.csv"), need=(), trace=True).words["reason"] == ["-5 mV, waiting", "=idle"]
