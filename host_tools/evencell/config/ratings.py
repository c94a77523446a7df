"""Voltages, before ringing, that pass a circuit's ratings whatever the firmware does."""

import math
from collections.abc import Callable, Iterable, Iterator

from evencell.config.profile import Profile

HIGHEST_MAINS_V = 253  # 230 V and its tolerance of 10 %
_DIODE_V = 0.7
_OVER_CLAMP_V = 2.1  # the drops of the clamp and of the body diodes; 1.8 to 2.1 V in ngspice


def clamp(profile: Profile) -> str:
    """In a dead time, the winding's current has no other path, so its voltage rises to the clamp's."""
    clamp_v, rated_v = profile.circuit.get("clamp_v", 0), profile.circuit.get("switch_v", math.inf)
    blocked_v = clamp_v + _OVER_CLAMP_V
    if blocked_v <= rated_v:
        return ""
    return (
        f"clamp_v = {clamp_v} does not protect the winding switches: they block {blocked_v:.1f} V in each"
        f" dead time, but switch_v is {rated_v}. Fit clamps of at most {math.floor(rated_v - _OVER_CLAMP_V)}"
        f" V, or switches rated for {math.ceil(blocked_v)} V or more"
    )


def idle_winding(profile: Profile, cells: int) -> str:
    """The firmware's own check of the rating leaves this switch out while it charges so many cells."""
    blocked_v = 2 * (cells * profile.firmware_settings().full_mv / 1000 + _DIODE_V)
    rated_v = profile.circuit["switch_v"]
    if not cells or blocked_v <= rated_v:
        return ""
    return (
        f"while it charges a window of {cells}, the idle winding's switch blocks {blocked_v:.1f} V before"
        f" ringing, which is twice the full window and its diode, but switch_v is {rated_v}. The firmware"
        " does not prevent that: fit S2 to S5 with a higher rating"
    )


def mains_step(profile: Profile, mains_v: Iterable[float], longest_window: Callable[[float], int]) -> str:
    """Of the worst rise in `mains_v` that finds a window closed which is too long for the new voltage."""
    settings, circuit = profile.firmware_settings(), profile.circuit
    cell_v, turns = settings.overvoltage_mv / 1000, circuit["turns"]
    harmful = [
        (math.sqrt(2) * after_v / turns + longest_window(before_v) * cell_v, before_v, after_v)
        for before_v, after_v in _rises(mains_v, settings.mains_min_v)
        if longest_window(after_v) < longest_window(before_v)
    ]
    if not harmful:
        return ""
    blocked_v, before_v, after_v = max(harmful)
    cells, winding_v = longest_window(before_v), math.sqrt(2) * after_v / turns
    harms, parts = [], []
    if blocked_v > circuit["switch_v"]:
        harms.append(f"a winding switch blocks {blocked_v:.1f} V, but switch_v is {circuit['switch_v']}")
    if winding_v >= circuit["clamp_v"]:
        harms.append(f"each secondary drives {winding_v:.1f} V into its clamp_v of {circuit['clamp_v']}")
        parts.append(f"clamps of {math.floor(winding_v) + 1} V or more")
    # With better switches, the firmware lengthens the window up to the whole pack.
    if (needed_v := math.ceil(winding_v + profile.cells * cell_v)) > circuit["switch_v"]:
        parts.append(f"switches rated for {needed_v} V or more")
    safe_crest_v = turns * min(circuit["switch_v"] - cells * cell_v, circuit["clamp_v"])
    return (
        f"if the mains steps from {before_v:g} to {after_v:g} V while it charges a window of {cells},"
        f" {', and '.join(harms)}. Neither the firmware nor the current trip can prevent that. Fit an"
        " overvoltage cut-out that holds S1 off in hardware before the rectified mains reaches"
        f" {math.floor(safe_crest_v)} V, or {' and '.join(parts)}"
    )


def _rises(mains_v: Iterable[float], brown_out_v: float) -> Iterator[tuple[float, float]]:
    """The firmware sizes its window for the highest voltage since the last brown-out."""
    highest_v = 0.0
    for volts in mains_v:
        if volts > highest_v > 0:
            yield highest_v, volts
        highest_v = max(highest_v, volts) if volts >= brown_out_v else 0.0
