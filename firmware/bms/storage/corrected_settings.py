"""Brings saved settings inside limits that have changed since. Loaded only at a start that needs it."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.settings import Settings


def corrected(saved: dict[str, int], settings: Settings) -> dict[str, int]:
    """Values for all the settings that pass their checks, as near to the saved ones as can be.

    Order is restored by tightening. A saved limit gives way only if it leaves no room beside another one,
    and never beyond the cell type's. A limit that was not saved can only tighten.
    """
    table = settings.table()
    values, lowest, highest, tighter = {}, {}, {}, {}
    for name, _, lowest_mark, highest_mark, _ in table.rows:
        low, high, _ = table.describe(name)
        value = saved.get(name, getattr(settings, name))
        # Away from the end that the cell type sets: 1 is up, -1 is down, and 0 is for what is no limit.
        way = tighter[name] = (low != lowest_mark) - (high != highest_mark)
        values[name] = min(max(value, low), high)
        lowest[name] = low if name in saved or way < 0 else value
        highest[name] = high if name in saved or way >= 0 else value

    chain = table.order * len(table.order)  # one move can upset the next rule
    for lower, higher, gap in chain:
        if tighter[higher] > 0 or tighter[lower] > tighter[higher] == 0:
            values[higher] = min(max(values[higher], values[lower] + gap), highest[higher])
    for lower, higher, gap in chain:
        values[lower] = max(min(values[lower], values[higher] - gap), lowest[lower])
    for lower, higher, gap in chain:
        values[higher] = max(values[higher], values[lower] + gap)
    return values
