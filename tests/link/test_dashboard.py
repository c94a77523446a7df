import asyncio
import time
from itertools import pairwise

import pytest

from evencell.cli import main
from evencell.link.client import connect
from evencell.link.dashboard import views
from evencell.link.dashboard.app import Dashboard, Replied
from evencell.link.dashboard.poller import Reading
from fake_board import FakeBoard


def reading_of(fake):
    return Reading(fake.status, fake.cells, {})


async def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        await asyncio.sleep(0.05)


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("cells", [3, 12, 16, 30, 48, 96, 192])
@pytest.mark.parametrize(("width", "height"), [(78, 8), (78, 17), (118, 33), (198, 43)])
def test_every_cell_gets_a_bar_within_the_screen(tmp_path, learns, cells, width, height):
    fake = FakeBoard(tmp_path, cells)
    _, *lines = views.cell_bars(reading_of(fake.learn() if learns else fake), width, height).plain.split("\n")
    assert len(lines) < height
    assert max(map(len, lines)) <= width
    rows = sum(line.count(" 3.") for line in lines)
    feet = [line for line, below in pairwise(lines) if below[:1].isdigit()]
    assert (rows or len("".join(feet).replace(" ", ""))) == cells


def test_a_small_cell_that_limits_and_one_that_leaks_are_marked_beside_what_was_learned(tmp_path, capsys):
    with FakeBoard(tmp_path).learn() as fake:
        assert main(["monitor", "--once", "--port", fake.port]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "35.5 %" in lines[2] and "Warnings cell_leaks (cell 3)" in lines
    assert [line.split()[0] for line in lines[-4:]] == ["1", "2*", "3!", "4"]
    assert lines[-3].endswith("43.7 ±12.5 % 2.00 ±0.05 Ah 160 ±12 %")


def test_detail_gives_way_as_the_rows_get_narrower(tmp_path):
    reading = reading_of(FakeBoard(tmp_path).learn())
    details = ("40.0", "2.50", " 98 ", "±1.2", "250 mA", "±0.25", "±25")
    counts = []
    for width in range(18, 79):
        row = views.cell_bars(reading, width, 6).plain.split("\n")[2]
        shown = [detail in row for detail in details]
        assert len(row) == width and shown == sorted(shown, reverse=True)
        counts.append(sum(shown))
    assert counts == sorted(counts) and set(counts) == set(range(8))


def test_before_the_first_estimate_nothing_is_made_up(tmp_path, capsys):
    with FakeBoard(tmp_path).learn() as fake:
        fake.status |= dict.fromkeys(("soc", "pack_soc", "limiting_cell"))
        fake.cells |= dict.fromkeys(("soc", "soc_sigma", "capacity_bp", "resistance_pct"))
        assert main(["monitor", "--once", "--port", fake.port]) == 0
    shown = capsys.readouterr().out
    assert "3.637 V" in shown and not any(text in shown for text in ("%", "Ah", "Limiting"))


def test_192_cells_and_the_limiting_ones_figures_fit_in_80_by_24(tmp_path):
    async def look(app):
        async with app.run_test(size=(80, 24)) as pilot:
            await until(lambda: app.query_one("CellBars").reading)
            await pilot.pause()
            widgets = app.query_one("#summary"), app.query_one("CellBars")
            return [line.text for each in widgets for line in each.render_lines(each.region.reset_offset)]

    with FakeBoard(tmp_path, 192).learn() as fake, connect(fake.port) as board:
        fake.status |= {"limiting_cell": 192, "charger": "off", "faults": ["open_tap"]}
        screen = "\n".join(asyncio.run(look(Dashboard(board))))
    assert "cell 192* · SOC 56.7 ±1.0 % · 2.55 ±0.05 Ah · resistance 104 ±8 %" in screen
    assert screen.split()[-1] == "187"  # the last group of six


def test_a_single_reading_shows_the_pack_and_takes_no_text_for_markup(tmp_path, capsys):
    with FakeBoard(tmp_path) as fake:
        fake.status |= {"faults": ["[bold]x\x1b"], "stale": True, "monitor": "no chip answers"}
        fake.status |= {"charger": "cc", "window": [2, 4], "charger_ma": 1500, "mains_v": 230}
        assert main(["monitor", "--once", "--port", fake.port]) == 0
    shown = capsys.readouterr().out
    for text in ("-1.25 A", "3.637 V", "43.7 %", "▼  260 mA", "[bold]x\\x1b (tap 2)", "cells 2-4", "no chip"):
        assert text in shown


def test_the_dashboard_passes_on_commands_marks_a_lost_board_and_reconnects(tmp_path):
    async def use(fake, app):
        async with app.run_test() as pilot:
            app.query_one("Input").value = "set charge_max_ma 900"
            await pilot.press("enter")
            await until(lambda: [line.text.strip() for line in app.query_one("RichLog").lines][-1:] == ["ok"])
            assert fake.settings["charge_max_ma"] == 900
            fake.unplug()
            await until(lambda: "reconnecting" in str(app.query_one("#banner").content))
            assert app.query_one("#banner").display
            fake.plug()
            await until(lambda: not app.query_one("#banner").display)

    with FakeBoard(tmp_path) as fake, connect(fake.port) as board:
        asyncio.run(use(fake, Dashboard(board)))


def test_the_rows_of_status_stay_whole_in_80_columns(tmp_path):
    row = "worst_tick_ms          7   overruns               0   retries                0"

    async def look(app):
        async with app.run_test(size=(80, 24)) as pilot:
            for _ in range(18):  # enough for a scroll bar
                app.post_message(Replied(row))
            replies = app.query_one("RichLog")
            await until(lambda: len(replies.lines) >= 18 and replies.show_vertical_scrollbar)
            await pilot.pause()
            return replies.render_line(0).text

    with FakeBoard(tmp_path) as fake, connect(fake.port) as board:
        assert asyncio.run(look(Dashboard(board))) == row
