import asyncio
import time
from itertools import pairwise

import pytest

from evencell.cli import main
from evencell.link.client import connect
from evencell.link.dashboard import views
from evencell.link.dashboard.app import Dashboard
from evencell.link.dashboard.poller import Reading
from fake_board import FakeBoard


@pytest.mark.parametrize("cells", [3, 16, 48, 192])
@pytest.mark.parametrize(("width", "height"), [(78, 9), (78, 17), (118, 33), (198, 43)])
def test_every_cell_gets_a_bar_within_the_screen(tmp_path, cells, width, height):
    reading = Reading({}, FakeBoard(tmp_path, cells).cells, {})
    _, *lines = views.cell_bars(reading, width, height).plain.split("\n")
    assert len(lines) < height
    assert max(map(len, lines)) <= width
    rows = sum(line.count(" 3.") for line in lines)
    feet = [line for line, below in pairwise(lines) if below[:1].isdigit()]
    assert (rows or len("".join(feet).replace(" ", ""))) == cells


def test_a_single_reading_shows_the_pack_and_takes_no_text_for_markup(tmp_path, capsys):
    with FakeBoard(tmp_path) as fake:
        fake.status |= {"faults": ["[bold]x\x1b"], "stale": True, "monitor": "no chip answers"}
        fake.status |= {"charger": "cc", "window": [2, 4], "charger_ma": 1500, "mains_v": 230}
        assert main(["monitor", "--once", "--port", fake.port]) == 0
    shown = capsys.readouterr().out
    for text in ("-1.25 A", "3.637 V", "43.7 %", "▼  260 mA", "[bold]x\\x1b (tap 2)", "cells 2-4", "no chip"):
        assert text in shown


def test_the_dashboard_passes_on_commands_marks_a_lost_board_and_reconnects(tmp_path):
    async def until(condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline
            await asyncio.sleep(0.05)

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
