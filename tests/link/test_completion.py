import pytest

from evencell.link.completion import Completer


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("st", ["status", "stream", "stop"]),
        ("json CE", ["cells"]),
        ("set freq", ["frequency_hz"]),
        ("set frequency_hz ", []),
        ("json set full_mv 4100 f", ["frequency_hz"]),
        ("get dead_time_ns ", []),
        ("stream ", ["on", "off"]),
        ("balance a", ["auto"]),
        ("calibrate ", []),
        ("frobnicate ", []),
    ],
)
def test_tab_offers_what_the_board_would_take_next(bench, typed, words):
    completer = Completer([*bench.ask("help")["commands"]], [*bench.ask("get")["settings"]])
    before, _, start = typed.rpartition(" ")
    assert completer.matches(before, start) == words
