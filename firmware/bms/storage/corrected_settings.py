"""Brings saved settings inside limits that have changed since. Loaded only at a start that needs it."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.settings import Settings


def corrected(saved: dict[str, int], settings: Settings) -> dict[str, int]:
    """Values for all the settings that pass their checks, as near to the saved ones as can be.

    Order is restored by tightening. A saved limit gives way only if it leaves no room beside another one,
    and never beyond the cell type's. What was not saved can only tighten.
    """
    table = settings.table()
    values, lowest, highest, floors = {}, {}, {}, []
    for name, _, lowest_mark, highest_mark, _ in table.rows:
        low, high, _ = table.describe(name)
        value = saved.get(name, getattr(settings, name))
        tighter = (low != lowest_mark) - (high != highest_mark)  # away from the end that the cell type sets
        values[name] = min(max(value, low), high)
        lowest[name] = low if name in saved or tighter < 0 else value
        highest[name] = high if name in saved or tighter > 0 else value
        if tighter > 0:
            floors.append(name)

    chain = table.order * len(table.order)  # one move can upset the next rule
    for lower, higher, gap in chain:
        if higher in floors:
            values[higher] = min(max(values[higher], values[lower] + gap), highest[higher])
    for lower, higher, gap in chain:
        values[lower] = max(min(values[lower], values[higher] - gap), lowest[lower])
    for lower, higher, gap in chain:
        values[higher] = max(values[higher], values[lower] + gap)
    return values
