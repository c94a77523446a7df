"""Record a board to CSV until Ctrl-C. Logging goes on through resets and unplugged cables.

The board's limits are kept beside the log, for `evencell plot`.
"""

import argparse
import json
import math
import re
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from evencell import output
from evencell.errors import InputError
from evencell.link.client import CommandError, Connection, LinkError, connect
from evencell.link.serialport import add_port_argument
from evencell.link.telemetry_log import Recorder
from evencell.terminal import printable, progress

EXAMPLE = """evencell log --out pack.csv
evencell log --out pack.csv --append --period 10 --duration 3d"""

_RETRY_S = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: evencell-DATE-TIME.csv")
    parser.add_argument("--append", action="store_true", help="continue FILE if it exists")
    parser.add_argument(
        "--period", type=_period, default=1, metavar="SECONDS", help="between rows (default 1)"
    )
    parser.add_argument("--duration", type=_duration, default=math.inf, help="such as 90s, 30m, 12h or 3d")
    add_port_argument(parser)


def run(args: argparse.Namespace) -> None:
    path = args.out or Path(time.strftime("evencell-%Y%m%d-%H%M%S.csv"))
    if path.exists() and not (args.append and path.is_file()):
        raise InputError(f"{path} exists; choose another name, or continue a log with --append")
    with connect(args.port) as board:
        status, settings = board.status(), board.get()
        with closing(Recorder(path, status, args.append)) as recorder:
            limits = json.dumps({"limits": settings}, indent=2)
            output.write_text(path.with_name(f"{path.stem}.limits.json"), limits)
            _say(f"logging {status['cells']} cells from {board.port} to {path}; Ctrl-C stops")
            total = args.duration if args.duration < math.inf else None
            with suppress(KeyboardInterrupt), progress("Logging", total) as advance:
                _record(board, recorder, args.period, args.duration, advance)
    print(printable(f"{recorder.rows} rows written to {path}"))


def _record(
    board: Connection, recorder: Recorder, period_s: int, duration_s: float, advance: Callable[[float], None]
) -> None:
    started = time.monotonic()
    lost = False
    while time.monotonic() - started < duration_s:
        try:
            if lost:
                board.reconnect()
            with closing(board.stream(period_s)) as reports:
                expected = None
                for report in reports:
                    try:
                        recorder.add(report)
                        missed, expected = report["seq"] - (expected or report["seq"]), report["seq"] + 1
                    except (KeyError, TypeError, ValueError):
                        continue  # garbled on the way; the next report shows the gap
                    if lost or missed > 0:
                        _say("the board is back" if lost else f"{missed} report(s) from the board were lost")
                    lost = False
                    advance(time.monotonic() - started)
                    if time.monotonic() - started >= duration_s:
                        return
        except (LinkError, CommandError) as error:
            if isinstance(error, CommandError) and not recorder.rows:
                raise InputError(f"--period {period_s}: {error}") from None
            if not lost:
                _say(f"{error}. Waiting for it")
            lost = True
            recorder.interrupted()
            board.close()
            time.sleep(_RETRY_S)


def _say(message: str) -> None:
    with suppress(OSError):  # a closed terminal must not end the log
        print(time.strftime("%H:%M:%S"), printable(message), file=sys.stderr, flush=True)


def _period(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 3600:
        raise argparse.ArgumentTypeError("must be a whole number of seconds from 1 to 3600")
    return int(text)


def _duration(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(s?|m|min|h|d)", text.lower())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError("must be a time above 0, such as 90s, 30m, 12h or 3d")
    return float(match[1]) * {"m": 60, "h": 3600, "d": 86400}.get(match[2][:1], 1)
