"""What the console tells, as data for JSON and as text for people."""

from micropython import const

from bms.protection.table import CHARGE, DISCHARGE

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from bms.app import App


def status(app: App) -> list[tuple[str, Any]]:
    """Pairs, because MicroPython's dicts keep no order."""
    config, pack, protection = app.config, app.pack, app.protection
    return (
        [
            ("version", config.VERSION),
            ("board", config.BOARD),
            ("profile", config.PROFILE),
            ("cell", config.CELL),
            ("cells", pack.cells),
            ("uptime_s", app.store.uptime_s),
            ("reset_cause", app.board.reset_cause),
            ("monitor", app.sensors.monitor.state),
            ("stale", protection.stale(pack)),
            ("total_mv", pack.total_mv),
            ("lowest_mv", pack.lowest_mv),
            ("highest_mv", pack.highest_mv),
            ("spread_mv", pack.highest_mv - pack.lowest_mv),
            ("current_ma", pack.current_ma),
            ("coldest_dc", pack.coldest_dc if pack.scanned else None),
            ("hottest_dc", pack.hottest_dc if pack.scanned else None),
            ("soc", min(pack.soc) if pack.soc_ready else None),
            ("charge_allowed", bool(app.switches.closed & CHARGE)),
            ("discharge_allowed", bool(app.switches.closed & DISCHARGE)),
            ("charge_limit_ma", protection.charge_limit_ma(pack)),
            ("discharge_limit_ma", protection.discharge_limit_ma(pack)),
        ]
        + sorted(app.controller.report().items())
        + [
            ("faults", [fault.name for fault in protection.active()]),
            ("warnings", protection.warnings()),
            ("tick_ms", app.tick_ms),
            ("worst_tick_ms", app.worst_tick_ms),
            ("overruns", app.overruns),
            ("retries", app.sensors.monitor.link.retries),
            ("dropped", app.console.terminal.dropped),
            ("unsaved", app.store.unsaved),
        ]
    )


def cells(app: App) -> dict[str, Any]:
    pack = app.pack
    return {
        "stale": app.protection.stale(pack),
        "cell_mv": list(pack.cell_mv),
        "soc": list(pack.soc) if pack.soc_ready else None,
        "stage_ma": list(pack.stage_ma),
        "temp_dc": app.sensors.temp_dc(),
    }


def _percent(bp: int) -> str:
    return "%d.%d %%" % divmod((bp + 5) // 10, 10)


def text(name: str, value: Any) -> str:
    if value is None or value == "":
        return "-"
    if isinstance(value, list):
        return " ".join([text(name, item) for item in value]) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if name.endswith("_dc"):
        return "%.1f" % (value / 10)
    return _percent(value) if name == "soc" else str(value)


def pairs_text(pairs: list[tuple[str, Any]]) -> Iterator[str]:
    for name, value in pairs:
        yield "%-19s %s" % (name.replace("_dc", "_c"), text(name, value))


def cells_text(data: dict[str, Any]) -> Iterator[str]:
    if data["stale"]:
        yield "stale: these readings are old or absent"
    for i, mv in enumerate(data["cell_mv"]):
        soc = "%s +/- %s" % (_percent(data["soc"][i]), _percent(data["soc_sigma"][i])) if data["soc"] else "-"
        yield "cell %d: %d mV, SOC %s, stage %d mA" % (i + 1, mv, soc, data["stage_ma"][i])
    yield "temp_c: " + text("temp_dc", data["temp_dc"])


def faults_text(data: dict[str, Any]) -> Iterator[str]:
    for fault in data["active"]:
        yield "active: %s: %s%s" % (fault["name"], fault["detail"], " (latched)" if fault["latched"] else "")
    if not data["active"]:
        yield "active: none"
    for entry in data["log"]:
        yield "boot %(boot)d at %(uptime_s)d s: %(name)s: %(detail)s" % entry


def telemetry_text(data: dict[str, Any]) -> str:
    names = ("stale", "cell_mv", "current_ma", "balance", "faults")
    return "t=%d " % data["uptime_s"] + " ".join(
        ["%s=%s" % (name, text(name, data[name]).replace(" ", ",")) for name in names]
    )
