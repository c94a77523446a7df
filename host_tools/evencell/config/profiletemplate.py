"""The commented profile that `evencell init profile` writes."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from evencell.config import cellfile, parts, paths
from evencell.config.profile import HARDWARE, Profile

_LIMIT_REMARKS = {
    "pulse_pct": "a pulse may reach this share of the most current",
    "pulse_ms": "and last this long",
    "deep_discharge_mv": "a cell below this is never charged",
}


def reference(source: Path, folder: Path) -> str:
    """A built-in's name, or a path from the new file's folder, as a TOML string."""
    name = (
        source.stem
        if source.is_relative_to(paths.BOARDS)
        else Path(os.path.relpath(source, folder)).as_posix()
    )
    return json.dumps(name, ensure_ascii=False)


def _line(key: str, value: object, chosen: bool, remark: str) -> str:
    line = f"{'' if chosen else '# '}{key} = {value}"
    return f"{line:<31} # {remark}\n" if remark else f"{line}\n"


def _limits(profile: Profile) -> str:
    """A current has one line, because a profile takes it in only one of its two units."""
    given, in_force = profile.given_limits, profile.limits
    usual = profile.cell.limits.copy()
    if profile.states("charge_max"):
        usual.pop("charge_advised_mc", None)  # it then follows the most
    values = in_force | usual | given
    text = "\n[limits]  # overrides the cell type's, on your own authority; _mc is thousandths of C\n"
    for key in cellfile.LIMITS | cellfile.OPTIONAL_LIMITS:
        remark = _LIMIT_REMARKS.get(key, "")
        if key.endswith("_mc"):
            in_ma = key.removesuffix("_mc") + "_ma"
            in_amperes = profile.cell.currents_a and key not in given
            if in_ma in given or key not in values or in_amperes:
                key, remark = in_ma, f"or {key}, which scales with capacity_ah"
            else:
                remark = f"or {in_ma} = {in_force[in_ma]}, which stays whatever capacity_ah is"
        text += _line(key, values[key], key in given, remark)
    return text


def _choice(key: str, value: str, choices: Sequence[str]) -> str:
    return _line(key, f'"{value}"', value != choices[0], " or ".join(choices))


def _hardware(profile: Profile) -> str:
    fitted = "a precharge switch and load sensing are fitted"
    text = "\n[hardware]\n" + _line("precharge", str(profile.precharge).lower(), profile.precharge, fitted)
    text += _choice("monitor", profile.monitor, parts.MONITORS)
    text += _choice("current_sensor", profile.current_sensor, parts.CURRENT_SENSORS)
    rows = HARDWARE.copy()
    if profile.has_ina228:
        rows = parts.INA228_HARDWARE | rows
        del rows["current_range_ma"]
    else:
        text += "# With an INA228, give shunt_uohm in place of current_range_ma; 500 A at 50 mV is 100.\n"
    for key, row in rows.items():
        text += _line(key, profile.hardware[key], key in profile.given_hardware, row[3])
    return text


def _inverter(profile: Profile) -> str:
    inverter, choices = profile.inverter or parts.Inverter("pylontech"), parts.INVERTER_CHOICES
    lines = ["[inverter]  # tell one the limits over CAN\n"]
    lines += (_line(key, f'"{getattr(inverter, key)}"', True, " or ".join(choices[key])) for key in choices)
    crystals = ", ".join(map(str, parts.CRYSTALS_MHZ))
    lines.append(_line("crystal_mhz", inverter.crystal_mhz, True, f"the MCP2515's: {crystals}"))
    if not profile.inverter:
        lines = ["# For an inverter, add:\n", *(f"#   {line}" for line in lines)]
    return "".join(["\n", *lines])


def profile_template(profile: Profile, folder: Path) -> str:
    topology, settings = profile.topology, profile.firmware_settings()
    text = "# An evencell profile. A line that starts with # shows a default.\nformat = 1\n"
    text += _line("topology", f'"{topology.name}"', True, "the balancing circuit")
    text += _line(
        "cell",
        reference(profile.cell.path, folder),
        True,
        f"{', '.join(paths.built_in('cell'))}, or a file from `evencell init cell` or `fit`",
    )
    text += _line("cells", profile.cells, True, f"this circuit takes {topology.describe_counts()}")
    text += _line("capacity_ah", profile.capacity_ah, True, "of one cell, or one parallel group")
    text += _line(
        "chip_cells", list(profile.chips), bool(profile.chip_cells), "on each monitor, from the negative end"
    )
    if profile.rule:
        text += _line("controller", reference(profile.rule.path, folder), True, "your own balancing rule")
    else:
        text += "# The key `controller` names a balancing rule of your own; see docs/python.md.\n"
    text += "\n[circuit]  # your power stage; see docs/circuits.md\n"
    for key, (low, high) in topology.parameters.items():
        text += _line(key, profile.circuit[key], True, f"{low} to {high}")
    text += _hardware(profile) + _inverter(profile) + _limits(profile)
    text += "\n[settings]  # as the console's `set`\n"
    for name, *_ in settings.rows:
        low, high, meaning = settings.describe(name)
        text += _line(name, getattr(settings, name), name in profile.settings, f"{low} to {high}; {meaning}")
    return text
