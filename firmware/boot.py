"""Runs first after every reset, soft ones too: takes each output back from whatever left it high."""

import config
from bms import ports

ports.boot(config)
