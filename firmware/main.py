"""Starts the firmware."""

import config

from bms.app import App
from bms.ports.board import Board

app = App(config, Board(config))
app.run()
