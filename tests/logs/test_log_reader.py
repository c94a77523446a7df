import argparse
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evencell.errors import InputError
from evencell.logs import add_reader_arguments, read_log, source
from shared_data import shared

CLEAN = "time_s,current_a,voltage_v,temp_c\n0,0,3.712,25\n1,-1.5,3.651,25.5\n61.5,0.25,3.72,30\n"
EXPECTED = {
    "time_s": [0, 1, 61.5],
    "current_a": [0, -1.5, 0.25],
    "voltage_v": [3.712, 3.651, 3.72],
    "temp_c": [25, 25.5, 30],
}
GERMAN = (
    "Zeit [s];Strom [A];Spannung [V];Temperatur [°C]\n0;0;3,712;25\n1;-1,5;3,651;25,5\n61,5;0,25;3,72;30\n"
)


def options(*words):
    parser = argparse.ArgumentParser()
    add_reader_arguments(parser)
    return parser.parse_args(words)


@pytest.fixture
def read(tmp_path):
    def read(content, *words, **keywords):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, options(*words), **keywords).columns

    return read


def assert_clean(columns):
    assert columns.keys() == EXPECTED.keys()
    for name, values in EXPECTED.items():
        assert columns[name] == pytest.approx(values), name


def headed(headings):
    return headings + CLEAN[CLEAN.index("\n") :]


def timed(*times, heading="Time"):
    rows = (f"{time};{line.split(',', 1)[1]}" for time, line in zip(times, CLEAN.split()[1:], strict=True))
    return "\n".join([f"{heading};current_a;voltage_v;temp_c", *rows]).replace(",", ";")


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "German Windows": GERMAN.encode("cp1252"),
    "title and empty rows": "Cell 7, run 2\nStart time,today\n\n" + CLEAN.replace("\n", "\n,,,\n"),
    "unit row": headed("Time,Current,Voltage,Temp\n[s],[A],[V],[°C]"),
    "symbols": headed("t/s,I/A,U/V,T/°C"),
    "two-line headings": headed('"Time\n(s)","Current\n(A)","Voltage\n(V)","Temp\n(C)"'),
    "milli-units": "millis,current_mA,Voltage (mV),Temp (F)\n"
    "0,0,3712,77\n1000,-1500,3651,77.9\n61500,250,3720,86",
    "digit groups": "time_s,I (mA),U (mV),temp_c\n"
    '0,0,"3,712",25\n1,"-1,500","3,651",25.5\n61.5,250,"3,720",30',
    "units in cells": "time,current,voltage,temp\n0 s,0 A,3.712 V,25 °C\n1 s,\u22121.5 A,3651 mV,25.5 °C\n"
    "61.5 s,250 mA,3.72 V,30 °C",
    "unsigned with a mode": "time_s,Amps,Volts,temp_c,State\n"
    "0,0,3.712,25,R\n1,1.5,3.651,25.5,D\n61.5,.25,3.72,30,C",
    "repeated headings": CLEAN.replace("\n61.5", "\ntime_s,current_a,voltage_v,temp_c\n61.5"),
    "h:mm:ss": timed("0:00:00", "0:00:01", "0:01:01.5"),
    "m:ss.f": timed("00:00.0", "00:01.0", "01:01.5"),
    "ISO over a clock change": timed(
        "2024-10-27T02:59:59+02:00", "2024-10-27T02:00:00+01:00", "2024-10-27T02:01:00.5+01:00"
    ),
    "US dates": timed("6/12/2017 11:59:59 PM", "6/13/2017 12:00:00 AM", "6/13/2017 12:01:00.5 AM"),
    "dotted dates": timed("01.02.2024 23:59:59", "02.02.2024 00:00:00", "02.02.2024 00:01:00.5"),
    "named months": timed("29 Feb 2024 23:59:59", "1 Mar 2024 00:00:00", "1 Mar 2024 00:01:00.5"),
    "date apart": timed(
        "2024-02-29;23:59:59", "2024-03-01;00:00:00", "2024-03-01;00:01:00.5", heading="Date;Time"
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_a_log_reads_the_same_however_it_was_saved(read, form):
    assert_clean(read(SAME[form]))


AMBIGUOUS = {
    "--unit current=A": headed("time_s,current,voltage_v,temp_c"),
    "--column voltage=3": "time_s,current_a,voltage_v,temp_c,voltage_v\n"
    + "".join(f"{line},9\n" for line in CLEAN.split()[1:]),
    "--column current=Shunt": headed("time_s,Shunt,voltage_v,temp_c\ns,A,V,C"),
    "--positive discharge": "time_s,I (A),voltage_v,temp_c\n"
    "0,0,3.712,25\n1,1.5,3.651,25.5\n61.5,-.25,3.72,30",
    "--date-order dmy": timed("01/02/2024 23:59:59", "02/02/2024 00:00:00", "02/02/2024 00:01:00.5"),
    "--unit time=min": timed("0:00", "0:01", "1:01.5"),
}


@pytest.mark.parametrize("option", AMBIGUOUS)
def test_an_ambiguity_names_the_option_that_settles_it(read, option):
    with pytest.raises(InputError, match=option.split("=")[0]):
        read(AMBIGUOUS[option])
    assert_clean(read(AMBIGUOUS[option], *option.split()))


def test_a_comma_before_three_digits_is_not_guessed(read):
    text = "time_s;current_a;Voltage (mV)\n0;0;3,712\n"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, "--decimal", "point")["voltage_v"] == [3.712]


def test_a_sign_that_the_voltage_does_not_show_is_asked_for_unless_the_heading_defines_it(read):
    rows = "\n0,1,3.3\n1,1,3.3\n"
    with pytest.raises(InputError, match="--positive charge or --positive discharge"):
        read("Time (s),Current (A),Voltage (V)" + rows)
    assert list(read("time_s,current_a,voltage_v" + rows)["current_a"]) == [1, 1]


def test_a_reversed_current_is_caught_under_the_standard_heading_too(read):
    rows = "".join(f"{t},{t % 2},{3.7 - 0.05 * (t % 2)}\n" for t in range(20))
    with pytest.raises(InputError, match="--positive discharge"):
        read("time_s,current_a,voltage_v\n" + rows)


def test_a_time_of_day_runs_on_past_midnight(read):
    assert list(np.diff(read(timed("23:59:59", "00:00:00", "00:01:00.5"))["time_s"])) == [1, 60.5]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("70,#DIV/0!,3.7,25", "line 5: 'current_a' is '#DIV/0!'"),
        ("70,inf,3.7,25", "line 5: 'current_a' is 'inf'"),
        ("70,0,,25", "line 5: 'voltage_v' has no value"),
        ("70,0", "line 5: 'voltage_v' has no value"),
        ("70,0,3700,25", "line 5: 'voltage_v' is 3700, which is out of range"),
        ("70,0,3,7,25", "line 5 has 5 values"),
        ("#VALUE!,0,3.7,25", "line 5: 'time_s' is '#VALUE!'"),
        ("Total,0,3.7,25", "line 5: 'time_s' is 'Total'"),
    ],
)
def test_a_bad_row_is_named_and_skipped_only_on_request(read, capsys, row, cause):
    with pytest.raises(InputError, match=f"{cause}.*--skip-bad-rows"):
        read(CLEAN + row)
    assert_clean(read(CLEAN + row, "--skip-bad-rows"))
    assert "skipped 1 bad row" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (CLEAN.split()[0], "no rows"),
        (CLEAN.split("\n", 1)[1], "no row of headings"),
        (CLEAN + "2,0,3.7,25", "line 5: the time goes back"),
        (CLEAN.replace("25.5", '"25.5') + "70,0,3.7,25\n", "line 3: a quotation mark"),
        (bytes(range(256)) * 9, "not a text file"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
)
def test_an_unusable_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize("limit", ["MAX_TEXT_BYTES", "MAX_ROWS"])
def test_a_log_beyond_a_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(source, limit, 2)
    with pytest.raises(InputError, match="the limit for a log"):
        read(CLEAN)


def test_a_long_log_is_read_whole_and_its_last_line_is_counted_right(read):
    text = "time_s,current_a,voltage_v\n" + "".join(f"{t},0,3.7\n" for t in range(70_000))
    assert np.array_equal(read(text)["time_s"], np.arange(70_000))
    with pytest.raises(InputError, match="line 70002"):
        read(text + "70000,x,3.7")


def test_a_trace_keeps_its_cells_and_marks_missing_readings(read):
    columns = read("time_s,Cell 1 (mV),cell2_v,balancing\n0,3700,3.5,TRUE\n1,,3.5,0\n", need=(), trace=True)
    assert columns["cell1_v"] == pytest.approx([3.7, np.nan], nan_ok=True)
    assert list(columns["balancing"]) == [1, 0]


def test_a_workbook_with_two_logs_asks_which_and_can_join_them(tmp_path):
    book = openpyxl.Workbook()
    rows = list(zip(*EXPECTED.values(), strict=True))
    for name, part in (("one", rows[:2]), ("two", rows[2:])):
        sheet = book.create_sheet(name)
        sheet.append(["Date_Time", "current_a", "voltage_v", "temp_c"])
        for time_s, *values in part:
            sheet.append([datetime(2024, 5, 1, 23, 59, 59) + timedelta(seconds=time_s), *values])
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match=r"'one', 'two'.*--sheet"):
        read_log(tmp_path / "log.xlsx")
    assert_clean(read_log(tmp_path / "log.xlsx", options("--sheet", "one", "--sheet", "two")).columns)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_an_arbin_export_needs_no_option(ending):
    stem = "cells/exports/arbin_A002_OCV_P25_S4_head"
    expected = np.loadtxt(shared(f"{stem}.csv"), delimiter=",", skiprows=1, usecols=(1, 6, 7, 17))
    columns = read_log(shared(f"{stem}.{ending}")).columns
    assert np.column_stack([columns[name] for name in EXPECTED]) == pytest.approx(expected)


def test_a_digatron_export_needs_no_option():
    columns = read_log(shared("cells/exports/digatron_3740_EIS00001.csv")).columns
    assert columns["time_s"][0] == pytest.approx(31 * 3600 + 19 * 60 + 10.876)
    assert (columns["voltage_v"][-1], columns["temp_c"][-1]) == (4.07654, -7.52071)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(sorted(SAME)), st.integers(0, 200), st.text('0123456789,;.:-/"\n\0 eE°T', max_size=6))
def test_a_damaged_file_gives_finite_columns_or_a_message(tmp_path_factory, form, place, damage):
    content = SAME[form] if isinstance(SAME[form], bytes) else SAME[form].encode()
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(content[:place] + damage.encode() + content[place + 2 :])
    try:
        log = read_log(path)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert all(len(values) == len(log) and np.isfinite(values).all() for values in log.columns.values())
