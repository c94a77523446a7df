"""Replies as text for people, a piece at a time. Loaded only while one is being sent."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from bms.console.reports import Runs


def _text(name: str, value: Any) -> str:
    if value is None or value == "":
        return "-"
    if isinstance(value, list):
        return " ".join([_text(name, item) for item in value]) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if name.endswith("_dc"):
        return "%.1f" % (value / 10)
    return "%d.%d %%" % divmod((value + 5) // 10, 10) if name.endswith("soc") else str(value)


def pairs_text(pairs: list[tuple[str, Any]]) -> Iterator[str]:
    for name, value in pairs:
        yield "%-19s %s\r\n" % (name.replace("_dc", "_c"), _text(name, value))


def telemetry_text(fields: dict[str, Any], cell_mv: Runs) -> Iterator[str]:
    before = "t=%d stale=%s cell_mv=" % (fields["uptime_s"], _text("stale", fields["stale"]))
    for run in cell_mv:
        yield before + ",".join(map(str, run))
        before = ","
    late = ("warnings",) if "telemetry_late" in fields["warnings"] else ()
    for name in ("current_ma", "balance", "faults") + late:
        yield " %s=%s" % (name, _text(name, fields[name]).replace(" ", ","))
    yield "\r\n"
