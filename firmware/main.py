"""Starts the firmware."""

import gc

# Collect often while loading. Otherwise what stays is strewn over the heap, and no gap holds a long reply.
gc.threshold(8192)

import config  # noqa: E402

from bms.app import App  # noqa: E402
from bms.ports.board import Board  # noqa: E402

app = App(config, Board(config))
gc.threshold(-1)
app.run()
