"""Starts the firmware."""

import gc
import sys

import config
from bms import ports

port = ports.load(config.PORT)
try:
    gc.threshold(8192)  # collect often while loading, or what stays is strewn over the heap
    from bms.app import App
    from bms.memory import borrow
    from bms.ports.board import Board

    app = App(config, Board(config))
    if config.SMALL:
        borrow("bms.set_up_code").drop()
    del config
    gc.threshold(-1)
except MemoryError as error:
    sys.print_exception(error)
    ports.restart_out_of_memory(port, True)
else:
    app.run()
