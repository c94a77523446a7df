"""Files as battery testers and chargers write them."""

import numpy as np
import pytest

from evencell.errors import InputError
from log_samples import EXPORTS, STANDARD, assert_standard, read, table, write


@pytest.mark.parametrize(
    ("name", "temp_c", "note"),
    [
        ("plain.csv", 21.5, ""),
        ("neware_flat.csv", None, ""),
        ("novonix_quoted_rows.csv", 21.5, ""),
        ("bitrode_no_temperature.csv", None, ""),
        ("gamry.dta", None, "not read: 'Vu'"),
        ("landt_unfitted_probes.csv", None, "0 throughout, so it is taken as not fitted"),
        ("pec_sparse_temperature.csv", 5.5, "in 14 of 40 rows, and is held between them"),
        ("unit_only_headings.csv", 23, "taking 'Temperature' in C"),
    ],
)
def test_an_export_is_read_without_options(capsys, name, temp_c, note):
    assert_standard(read(EXPORTS / name), temp_c)
    said = capsys.readouterr().err
    assert note in said if note else not said


@pytest.mark.parametrize(
    ("headings", "form"),
    [
        ("~Time[s],~I[A],~U[V]", "{},{},{}"),
        ("*Time(S),*Cur(A),*Vol(V)", "{},{},{}"),
        ("% time/s,<I>/A,Ewe/V,|I|/A", "{},{},{},9"),
        ("s,A,V", "{},{},{}"),
        ("Started,today\n(sec),[Amps],[Volts]", "{},{},{}"),
        ("时间(s),电流(A),电压(V)", "{},{},{}"),
        ("Cell 7, second run\nTime[s] I[A] U[V]", "{}   {}  {}"),
        ('"Time (s);Current (A);Voltage (V)"', '"{};{};{}"'),
        ('"Time (s),Note,Current (A),Voltage (V)"', '"{},""a, b"",{},{}"'),
    ],
)
def test_marks_quotes_and_bare_units_do_not_hide_the_headings(tmp_path, headings, form):
    assert_standard(read(table(tmp_path, headings, form)))


def clock(seconds):
    return f"00:{seconds // 60:02}:{seconds % 60:02}"


def layered(folder, headings, form):
    """Neware's layout: a row for each cycle, under it one for each step, and under that the records."""
    lines = ["Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah)", ",Step Index,Step Type,Step Time,End Voltage(V)"]
    lines += [f",,DataPoint,{headings}", "1,0.08,0.1,1,Rest,00:00:30,3.9"]
    start = 0
    for number, (time_s, amps, volts) in enumerate(STANDARD):
        if time_s in (40, 240):
            lines += ["2,0.08,0.1"] * (time_s == 240) + [",2,CC,00:03:20,3.8,1,2,3,4,5,6,7"]
            start = time_s - 10
        values = form.format(step=clock(time_s - start), total=clock(time_s), amps=amps, volts=volts)
        lines.append(f",,{number},{values}")
    return write(folder, *lines)


@pytest.mark.parametrize("trace", [False, True])
def test_a_layered_file_gives_its_records_and_not_its_summaries(tmp_path, trace):
    path = layered(
        tmp_path, "Time,Total Time,Current(A),Voltage(V),T1(?)", "{step},{total},{amps},{volts},26"
    )
    assert_standard(read(path, **({"need": (), "trace": True} if trace else {})), 26)


def test_a_time_that_starts_again_at_each_step_gives_way_to_the_timestamps(tmp_path, capsys):
    headings = "Time(h:min:s.ms),Current(A),Voltage(V),Realtime"
    assert_standard(read(layered(tmp_path, headings, "{step},{amps},{volts},2025-03-14 {total}")))
    assert "starts again; the time is taken from 'Realtime'" in capsys.readouterr().err


def test_without_timestamps_the_steps_are_added_up_on_request(tmp_path):
    path = layered(tmp_path, "Time,Current(A),Voltage(V)", "{step},{amps},{volts}")
    with pytest.raises(InputError, match="--time-restarts"):
        read(path)
    assert_standard(read(path, "--time-restarts"))


def test_a_column_of_row_numbers_without_a_heading_is_not_a_layer(tmp_path):
    assert_standard(read(table(tmp_path, "Run 7\n,time_s,current_a,voltage_v", "{0},{0},{1},{2}")))


def test_timestamps_show_the_unit_of_a_time_beside_them(tmp_path):
    rows = [(t / 60, i, v, clock(t)) for t, i, v in STANDARD]
    assert_standard(read(table(tmp_path, "TestTime,Amps,Volts,DPt Time", "{},{},{},5/13/2021 {}", rows)))


def test_a_line_of_text_under_the_rows_is_left_out_with_a_word(tmp_path, capsys):
    path = write(tmp_path, (EXPORTS / "plain.csv").read_text() + "Total Number of Data Lines: 40")
    assert_standard(read(path), 21.5)
    assert "1 line(s) of text among the rows; the first is line 42" in capsys.readouterr().err


def test_a_file_without_headings_keeps_its_first_row():
    words = "--column time=2 --column current=9 --column voltage=10 --unit time=s --unit current=A"
    assert_standard(read(EXPORTS / "bitrode_no_headings.csv", *words.split()))


@pytest.mark.parametrize("scale", ["10mA", "0.01", "0.01 A", "1/100A"])
def test_a_chargers_whole_numbers_are_read_at_any_scale(scale):
    words = "--column time=3 --column current=6 --column voltage=13 --column temp=10 --unit time=ms"
    units = ["--unit", f"current={scale}", "--unit", "voltage=mV", "--unit", "temp=0.1C"]
    assert_standard(read(EXPORTS / "icharger.txt", *words.split(), *units), 21.5)


@pytest.mark.parametrize("unfitted", [0, -2501.7, ""])
def test_the_probe_that_is_fitted_is_the_one_that_is_read(tmp_path, capsys, unfitted):
    path = table(tmp_path, "time_s,current_a,voltage_v,T1 (C),T2 (C)", f"{{}},{{}},{{}},{unfitted},7")
    assert_standard(read(path), 7)
    assert "the temperature is 'T2 (C)'" in capsys.readouterr().err


def test_a_probe_that_reads_zero_is_not_taken_even_by_name(capsys):
    assert_standard(read(EXPORTS / "landt_unfitted_probes.csv", "--column", "temp=6"))
    assert "not fitted" in capsys.readouterr().err


def test_zero_under_evencells_own_heading_is_a_cold_chamber(tmp_path):
    assert_standard(read(table(tmp_path, "time_s,current_a,voltage_v,temp_c", "{},{},{},0")), 0)


def test_a_temperature_is_held_until_the_next_reading(tmp_path):
    rows = [(t, 0, 3.7, celsius) for t, celsius in enumerate(["", 5, "", "", 9, ""])]
    columns = read(table(tmp_path, "time_s,current_a,voltage_v,temp_c", "{},{},{},{}", rows))
    assert np.array_equal(columns["temp_c"], [5, 5, 5, 5, 9, 9])


def test_a_temperature_can_be_given_but_does_not_replace_a_measured_one(capsys):
    assert_standard(read(EXPORTS / "bitrode_no_temperature.csv", "--temp-c", "-10"), -10)
    assert_standard(read(EXPORTS / "landt_unfitted_probes.csv", "--temp-c", "0"), 0)
    assert_standard(read(EXPORTS / "plain.csv", "--temp-c", "5"), 21.5)
    assert "has its own temperature" in capsys.readouterr().err
    assert_standard(read(EXPORTS / "plain.csv", "--temp-c", "5", "--column", "temp=none"), 5)
