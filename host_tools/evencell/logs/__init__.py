"""Reads logs from boards, the simulator, spreadsheets and battery testers."""

from evencell.logs.options import add_reader_arguments
from evencell.logs.reader import Log, read_log

__all__ = ["Log", "add_reader_arguments", "read_log"]
