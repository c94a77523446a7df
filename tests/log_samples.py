"""Logs for the reader's tests, and a user who types commands and follows their advice.

The files in logs/exports/ have real testers' layouts and invented values. Most hold the standard test:
40 rows 10 s apart, with 4 of rest, 20 at -1.8 A and 16 at 1.8 A.
"""

import shlex
from pathlib import Path

import numpy as np
import pytest

from evencell import cli
from evencell.errors import InputError
from evencell.logs import read_log

EXPORTS = Path(__file__).parent / "logs" / "exports"
TIME_S = np.arange(0, 400, 10)
CURRENT_A = np.repeat([0, -1.8, 1.8], [4, 20, 16])
VOLTAGE_V = np.loadtxt(EXPORTS / "plain.csv", delimiter=",", skiprows=1, usecols=2)
STANDARD = list(zip(TIME_S.tolist(), CURRENT_A.tolist(), VOLTAGE_V.tolist(), strict=True))


def write(folder, *lines, name="log.csv"):
    (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / name


def table(folder, headings, form, rows=STANDARD):
    return write(folder, *filter(None, [headings]), *(form.format(*row) for row in rows))


def read(path, *words, **keywords):
    return read_log(path, cli.parse(["plot", str(path), *words]), **keywords).columns


def advised(message):
    """The words of the command that a message ends with."""
    program, *words = shlex.split(str(message).splitlines()[-1])
    assert program == "evencell"
    return words


def read_as_advised(path, *words, **keywords):
    """The one message that the file draws, and the reading that its command gives."""
    with pytest.raises(InputError) as refusal:
        read(path, *words, **keywords)
    return str(refusal.value), read_log(path, cli.parse(advised(refusal.value)), **keywords).columns


def assert_standard(columns, temp_c=None, rows=slice(None), voltage="voltage_v"):
    assert columns["time_s"] == pytest.approx(TIME_S[rows], abs=0.001)
    assert columns["current_a"] == pytest.approx(CURRENT_A[rows])
    assert columns[voltage] == pytest.approx(VOLTAGE_V[rows], abs=0.00051)
    assert set(columns.get("temp_c", [None])) == {temp_c}
