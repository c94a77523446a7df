"""`sim --set` and `sweep`, and what each keeps at Ctrl-C."""

import json
from contextlib import contextmanager
from pathlib import Path

import pytest

from evencell import terminal
from evencell.cli import main
from evencell.commands import sweep
from evencell.config import changes
from evencell.studies import sweep_picture
from rig import csv_rows

# Cell 3 bleeds through the resistor, so the peak current is Ohm's law.
BLEEDING = (
    'profile = "passive-16s"\nduration_s = 8\n[pack]\ncell = "ncr18650pf"\nvoltage_v = [3.8, 3.8, 4.0]\n'
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(BLEEDING)


def ctrl_c_at(amount):
    """In place of the progress bar."""

    @contextmanager
    def bar(*_):
        def advance(done):
            if done > amount:
                raise KeyboardInterrupt

        yield advance

    return bar


def test_values_are_toml_or_else_text():
    words = ["a=1,2.5,-.5", "b=pico, my board.toml", "c=[1,2],[3,4]", "d = true"]
    assert changes.listed(words) == {
        "a": [1, 2.5, -0.5],
        "b": ["pico", "my board.toml"],
        "c": [[1, 2], [3, 4]],
        "d": [True],
    }


def test_two_keys_give_a_row_and_a_point_for_each_pair(monkeypatch, capsys):
    figures, drawing = [], sweep_picture.drawing

    @contextmanager
    def watched(*args):
        with drawing(*args) as figure:
            yield figure
        figures.append(figure)

    monkeypatch.setattr(sweep_picture, "drawing", watched)
    assert (
        main(["sweep", "s.toml", "circuit.bleed_mohm=40000,20000", "pack.voltage_v[3]=4,3.9", "--out", "o"])
        == 0
    )
    table = csv_rows("o/sweep.csv")
    assert [list(row.values())[:2] for row in table] == [
        [r, v] for r in ("40000", "20000") for v in ("4", "3.9")
    ]
    assert [float(row["spread_before_mv"]) for row in table] == [200, 100, 200, 100]
    assert [float(row["peak_current_a"]) for row in table] == pytest.approx(
        [0.1, 0.0975, 0.2, 0.195], abs=0.006
    )
    panel = next(axes for axes in figures[0].axes if axes.get_title() == "Peak current (A)")
    assert panel.lines[0].get_xydata().tolist() == [[20000, 0.2], [40000, 0.1]]
    assert Path("o/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert capsys.readouterr().out.count("20000") == 2


def test_ctrl_c_in_a_sweep_keeps_the_finished_run_and_the_one_under_way(monkeypatch, capsys):
    monkeypatch.setattr(sweep, "progress", ctrl_c_at(1))
    assert main(["sweep", "s.toml", "duration_s=2,900000,900001,900002", "--jobs", "1", "--out", "o"]) == 1
    finished, cut = csv_rows("o/sweep.csv")
    assert (finished["run_duration_s"], finished["ended_by"]) == ("2", "duration")
    assert (cut["duration_s"], cut["ended_by"]) == ("900000", "interrupt")
    assert "2 of the 4 runs did not start" in capsys.readouterr().out


def test_ctrl_c_in_sim_writes_the_run_so_far(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "progress", ctrl_c_at(0))
    assert main(["sim", "passive-16s", "--set", "duration_s=100", "--set", "pack.soc_pct=[9,9,9,9]"]) == 1
    summary = json.loads(Path("build/passive-16s/summary.json").read_text())
    assert (summary["cells"], summary["ended_by"]) == (4, "interrupt")
    assert 1 < len(csv_rows("build/passive-16s/trace.csv")) == summary["duration_s"] + 1 < 100
    assert capsys.readouterr().err.splitlines() == [
        "warning: passive-16s: the event at 4500 s is after the end of the run (duration_s is 100)",
        "error: interrupted",
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sim s.toml --set duration_s", "'duration_s' is not KEY=VALUE"),
        ("sim s.toml --set duration_s=1 --set duration_s=2", "duration_s is given twice"),
        ("sim s.toml --set duration=1", "s.toml with duration=1: duration: unknown key"),
        ("sim s.toml --out s.toml/run", "s.toml is a file"),
        ("sweep s.toml duration_s=5,0", "s.toml with duration_s=0: duration_s: 0 is outside"),
        ("sweep s.toml a=1 b=1 c=1", "one or two keys, not 3"),
        ("sweep s.toml duration_s=1,2 --set duration_s=3", "both swept and set"),
        ("sweep s.toml duration_s=1 --jobs 0", "--jobs must be 1 or more"),
        ("sim p.toml", "p.toml: this is a profile, but a scenario belongs here"),
        ("sweep p.toml duration_s=1", "p.toml: this is a profile, but a scenario belongs here"),
        ("sim s.toml --set profile=s.toml", "s.toml: this is a scenario, but a profile belongs here"),
        ("build --board pico --profile s.toml", "s.toml: this is a scenario, but a profile belongs here"),
        ("build --board p.toml --profile p.toml", "p.toml: this is a profile, but a board belongs here"),
        ("build --board pico --profile flyback-3s-2c", "no profile 'flyback-3s-2c' (that is a scenario)"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(line, message, capsys):
    assert main(["init", "profile", "p.toml"]) == 0
    assert main(line.split()) == 2
    assert message in capsys.readouterr().err
    assert not Path("build").exists()
