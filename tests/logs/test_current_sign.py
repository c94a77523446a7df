"""Which way the current flows, when the log has no sign or the wrong one."""

import numpy as np
import pytest

from evencell.errors import InputError
from log_samples import EXPORTS, STANDARD, assert_standard, read, read_as_advised, table
from shared_data import shared

UNSIGNED = "Time(S),Cur(A),Vol(V)"


def cycled(*steps):
    """Rows 10 s apart for a 3 Ah cell of 40 milliohms, from steps of amperes and minutes."""
    current = np.concatenate([np.full(6 * minutes, float(amps)) for amps, minutes in steps])
    volts = 3.7 + 0.9 * np.cumsum(current) * 10 / 3600 / 3 + 0.04 * current
    return 10 * np.arange(len(current)), current, volts.round(3)


def log(folder, headings, time_s, current, volts):
    return table(folder, headings, "{},{},{}", zip(time_s, current, volts, strict=True))


@pytest.mark.parametrize(
    ("name", "in_ah", "out_ah"),
    [("charge", 0.18, 0), ("discharge", 0, 0.18), ("charge_then_slow_discharge", 3.0, 0.9)],
)
def test_a_zketech_log_gets_its_direction_from_the_voltage(name, in_ah, out_ah):
    columns = read(EXPORTS / f"zketech_{name}.csv")
    ah = columns["current_a"][1:] * np.diff(columns["time_s"]) / 3600
    assert (ah[ah > 0].sum(), -ah[ah < 0].sum()) == pytest.approx((in_ah, out_ah))


@pytest.mark.parametrize(
    "steps",
    [
        [(0, 1), (1, 60), (-1, 30)],
        [(-2, 30), (0.5, 60), (-3, 10)],
        [(2, 20), (1, 30), (0, 5), (-0.2, 60), (0, 1)],
        [(0, 1), *[(-3, 1), (0, 2), (2, 1), (0, 2)] * 9],
    ],
    ids=["turning at one current", "no rests", "two rates of charge", "pulses"],
)
def test_an_unsigned_current_is_followed_through_every_step(tmp_path, capsys, steps):
    time_s, current, volts = cycled(*steps)
    assert np.array_equal(read(log(tmp_path, UNSIGNED, time_s, abs(current), volts))["current_a"], current)
    assert "has no sign" in capsys.readouterr().err


def test_a_step_whose_direction_the_voltage_hides_is_not_guessed(tmp_path):
    time_s, current, volts = cycled((0, 1), (1, 30), (0, 1), (-1, 30), (0, 1), (1, 30))
    volts[-180:] = volts[-181]
    with pytest.raises(InputError, match="has no sign, and at 3780 s the voltage does not show"):
        read(log(tmp_path, UNSIGNED, time_s, abs(current), volts))


def test_under_a_heading_that_defines_the_sign_the_reader_asks_first(tmp_path):
    time_s, current, volts = cycled((0, 1), (1, 60), (0, 5), (-0.3, 60))
    message, columns = read_as_advised(
        log(tmp_path, "time_s,current_a,voltage_v", time_s, abs(current), volts)
    )
    assert "--positive either" in message
    assert np.array_equal(columns["current_a"], current)


@pytest.mark.parametrize("modes", [("R", "D", "C"), ("Wait", "D-CC", "C-CV"), ("Rest", "CC_DChg", "CC_Chg")])
def test_a_mode_column_gives_the_direction_in_spite_of_an_offset_at_rest(tmp_path, modes):
    rows = [(t, abs(i) or -1e-13, v, modes[(t >= 40) + (t >= 240)]) for t, i, v in STANDARD]
    assert_standard(read(table(tmp_path, f"{UNSIGNED},Mode", "{},{},{},{}", rows)))


def test_a_sign_that_is_wrong_in_one_cycle_of_twenty_is_found(tmp_path, capsys):
    time_s, current, volts = cycled(*[(0, 1), (3, 20), (0, 1), (-3, 20)] * 20)
    current[2520:2772] *= -1
    path = log(tmp_path, "time_s,current_a,voltage_v", time_s, current, volts)
    with pytest.raises(InputError, match="from 25260 to 27710 s the voltage moves against"):
        read(path)
    for words, keywords in ((["--positive", "charge"], {}), ([], {"need": (), "trace": True})):
        assert np.array_equal(read(path, *words, **keywords)["current_a"], current)
        assert "from 25260 to 27710 s" in capsys.readouterr().err


@pytest.mark.slow
def test_no_measured_log_is_doubted_or_changed(capsys):
    for path in sorted(shared("cells").glob("**/*_*c*.csv")):
        if path.parent.name != "exports":
            written = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
            assert np.array_equal(read(path)["current_a"], written), path.name
    assert "voltage" not in capsys.readouterr().err
