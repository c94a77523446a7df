"""Reads what the trace wants from the running firmware. The plant never sees any of it."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def probe(app: "Any") -> "list[Any]":
    """Each cell's estimated SOC in 0.01 %, or None; and the names of the active faults."""
    pack = app.pack
    return [list(pack.soc) if pack.soc_ready else None, [fault.name for fault in app.protection.active()]]
