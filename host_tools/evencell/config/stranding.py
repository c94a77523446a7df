"""Mends pairs of settings that strand a pack, so that stored files which have them still open."""

from collections.abc import Iterable
from typing import Any

# (lower, higher), as in the firmware's ORDER: the one of the two that gives way.
GIVES_WAY = {("undervoltage_mv", "full_mv"): "undervoltage_mv", ("empty_mv", "float_mv"): "float_mv"}
HARM = {"undervoltage_mv": "release only above full_mv", "float_mv": "float the pack at empty_mv or under"}


def mended(order: Iterable[tuple[str, str, int]], values: dict[str, int]) -> dict[str, int]:
    """The changes that put such pairs in `order`, where `values` has both."""
    found = {}
    for lower, higher, gap in order:
        name = GIVES_WAY.get((lower, higher))
        if name and {lower, higher} <= values.keys() and values[higher] - values[lower] < gap:
            found[name] = values[higher] - gap if name == lower else values[lower] + gap
    return found


def check_released_order(settings: Any, values: dict[str, int]) -> None:
    """Raises ValueError unless the values pass all other checks. `settings` are the firmware's."""
    table = settings.table()
    table.order = [rule for rule in table.order if rule[:2] not in GIVES_WAY]
    table.check(values, settings)


def corrections(settings: Any, values: dict[str, int]) -> dict[str, int]:
    """The changes that these values need. Raises ValueError if that is not enough."""
    check_released_order(settings, values)
    table = settings.table()
    found = mended(table.order, {name: getattr(settings, name) for name in table.names()} | values)
    try:
        table.check(values | found, settings)
    except ValueError:
        table.check(values, settings)  # which names the pair
    return found
