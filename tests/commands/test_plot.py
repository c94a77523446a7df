import json

import numpy as np
import pytest
from matplotlib.figure import Figure

from evencell.cli import main
from evencell.plotting import plot_run

TRACE = "time_s,current_a,cell1_v,cell2_v,balancing,faults\n0,0,4.1,4.19,1,\n1,1,4.1,4.21,0,over$volt$ hot\n"


@pytest.fixture
def panels(monkeypatch):
    """The axes of the figure that would be saved, by their labels."""
    found = {}
    monkeypatch.setattr(
        Figure, "savefig", lambda self, _, **__: found.update({a.get_ylabel(): a for a in self.axes})
    )
    return found


def test_a_simulator_run_is_drawn_with_its_limits_and_faults(tmp_path):
    (tmp_path / "trace.csv").write_text(TRACE)
    (tmp_path / "summary.json").write_text(json.dumps({"limits": {"overvoltage_mv": 4200}}))
    assert main(["plot", str(tmp_path), "--out", str(tmp_path / "run.svg")]) == 0
    picture = (tmp_path / "run.svg").read_text()
    for label in ("Cell voltage (V)", "overvoltage 4.2 V", "over$volt$", "hot", "cell 2", "Time (s)"):
        assert label in picture


def test_a_one_row_spike_and_fault_survive_in_a_long_log(panels, tmp_path):
    volts, faults = np.full(500_000, 3.7), [""] * 500_000
    volts[345_601], faults[345_601] = 4.3, "overvoltage"
    plot_run({"time_s": np.arange(500_000), "voltage_v": volts}, faults, tmp_path / "a.png", "", None)
    days, drawn = panels["Voltage (V)"].lines[0].get_data()
    assert len(drawn) < 3000
    assert (drawn.max(), days[drawn.argmax()]) == pytest.approx((4.3, 4), abs=0.01)
    assert len(panels[""].collections[0].get_paths()) == 1


def test_no_line_is_drawn_across_a_disconnection(panels, tmp_path):
    time_s = np.array([0, 1, 2, 3, 100, 101])
    plot_run(
        {"time_s": time_s, "uptime_s": time_s, "voltage_v": np.ones(6)}, [], tmp_path / "a.png", "", None
    )
    x = panels["Voltage (V)"].lines[0].get_xdata()
    (gap,) = np.flatnonzero(np.isnan(x))
    assert (x[gap - 1], x[gap + 1]) == (3, 100)


def test_a_large_pack_names_its_outliers_and_maps_every_cell(panels, tmp_path):
    columns = {f"cell{n}_v": np.full(9, 3.7 - 0.2 * (n == 77) + 0.1 * (n == 130)) for n in range(1, 193)}
    plot_run({"time_s": np.arange(9), **columns}, [], tmp_path / "a.png", "", None)
    assert [line.get_label().split(",")[0] for line in panels["Cell voltage (V)"].lines] == [
        "cell 130",
        "cell 77",
    ]
    assert panels["Cell"].images[0].get_array()[76, 0] == pytest.approx(-199.5, abs=0.1)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--out", "log.png"], "is an input"),
        (["--out", "a.doc"], "must end in"),
        (["--start", "5"], "0 to 1 s"),
    ],
)
def test_a_plot_that_cannot_be_made_is_refused(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.png").write_text(TRACE)
    assert main(["plot", "log.png", "--out", "b.png", *words]) == 2
    assert cause in capsys.readouterr().err
    assert (tmp_path / "log.png").read_text() == TRACE


def test_a_testers_pack_is_drawn_whole_and_what_is_not_is_named(panels, tmp_path, capsys):
    log = tmp_path / "pack.csv"
    log.write_text(
        "Time (s),Voltage (V),V1,V2,Temperature A1,Force (N)\n0,7.3,3.6,3.7,21,800\n1,7.1,3.5,3.6,22,805\n"
    )
    assert main(["plot", str(log)]) == 0
    assert [line.get_label() for line in panels["Cell voltage (V)"].lines] == ["cell 1", "cell 2"]
    assert panels["Pack (V)"].lines[0].get_ydata()[-1] == 7.1
    assert panels["Temp. (°C)"].lines[0].get_ydata()[-1] == 22
    assert "not read: 'Force (N)'" in capsys.readouterr().err


def test_a_traces_further_columns_draw_no_remark(panels, tmp_path, capsys):
    headings = (
        "time_s,current_a,cell1_v,faults,cell1_stage_a,cell1_soc_sigma,charge_limit_a,state,reason,warnings"
    )
    rows = "".join(f'{t},1,3.7,,0.2,0.01,2,discharging,"low, by 3 mV",cold\n' for t in range(3))
    (tmp_path / "trace.csv").write_text(f"{headings}\n{rows}")
    assert main(["plot", str(tmp_path)]) == 0
    assert set(panels["Current (A)\n+ charges"].lines[0].get_ydata()) == {1}
    assert capsys.readouterr().err == ""


def learning_trace(folder, ah, pct):
    """Two cells, of which the second comes to be known as this large and this resistive."""
    per_cell = ("v", "soc_est", "soc_sigma", "capacity_ah_est", "resistance_pct_est")
    headings = ",".join(f"cell{n}_{name}" for name in per_cell for n in (1, 2))
    (folder / "trace.csv").write_text(
        f"time_s,{headings},pack_soc_est,limiting_cell,faults,warnings\n"
        "0,3.3,3.3,nan,nan,nan,nan,nan,nan,nan,nan,nan,nan,,\n"
        "10,3.3,3.3,0.9,0.9,0.02,0.02,3,3,100,100,0.9,1,,\n"
        f"20,3.3,3.2,0.6,0.5,0.02,0.04,3,{ah},100,{pct},0.55,2,,cell_leaks (cell 2) hot\n"
        f"30,3.3,3.1,0.4,0.2,0.02,0.04,3,{ah},100,{pct},0.25,2,hot,cell_leaks (cell 2)\n"
    )


def ends(axes):
    return [line.get_ydata()[-1] for line in axes.lines]


def test_a_weak_cell_is_drawn_as_it_is_learned_beside_its_true_capacity(panels, tmp_path):
    learning_trace(tmp_path, 2.45, 130)
    (tmp_path / "summary.json").write_text(json.dumps({"capacity_ah": [3.1, 2.4]}))
    assert main(["plot", str(tmp_path)]) == 0
    assert ends(panels["Capacity (Ah)"]) == pytest.approx([3, 2.45, 3.1, 2.4])
    assert ends(panels["Resistance\n(% of model)"])[:2] == [100, 130]
    soc, strip = panels["Estimated SOC (%)"], panels[""]
    assert ends(soc) == pytest.approx([40, 20, 25])
    assert soc.collections[1].get_paths()[0].vertices[:, 1].min() == pytest.approx(16)
    labels = [label.get_text() for label in strip.get_yticklabels()]
    assert labels == ["limiting cell", "cell_leaks (cell 2)", "hot"]
    assert [(text.get_text(), round(text.get_position()[0])) for text in strip.texts] == [
        ("1", 15),
        ("2", 25),
    ]


@pytest.mark.parametrize("summary", [{}, {"capacity_ah": [3, 3]}, {"capacity_ah": ["a", None]}])
def test_cells_that_are_as_the_firmware_was_told_get_no_panels_for_it(panels, tmp_path, summary):
    learning_trace(tmp_path, 2.99, 101)
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert main(["plot", str(tmp_path)]) == 0
    assert list(panels) == ["Cell voltage (V)", "Spread (mV)", "Estimated SOC (%)", ""]


def test_a_large_pack_names_its_smallest_cell(panels, tmp_path):
    columns = {
        f"cell{n}_capacity_ah_est": np.linspace(3, 2.4 if n == 77 else 3 + n / 1e4, 9) for n in range(1, 97)
    }
    plot_run({"time_s": np.arange(9), **columns}, [], tmp_path / "a.png", "")
    (axes,) = panels.values()
    assert [line.get_label() for line in axes.lines] == ["cell 96, highest", "cell 77, lowest"]


def test_a_replays_capacity_is_drawn_but_a_testers_running_count_is_not_taken_for_one(panels, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("time_s,voltage_v,capacity_ah\n0,4.1,0\n9,4.0,0.1\n")
    assert main(["plot", str(log)]) == 0
    assert list(panels) == ["Voltage (V)"]
    log.write_text("time_s,soc,soc_sigma,capacity_ah\n0,0.9,0.1,3.6\n9,0.8,0.1,2.9\n")
    assert main(["plot", str(log)]) == 0
    assert ends(panels["Learned\ncapacity (Ah)"]) == [2.9]
