"""What the firmware's short reasons for not working mean. A board has no room for sentences."""

import re

BALANCE_OFF = "balance_auto is 0"  # these two stand for the state `off`
CHARGE_OFF = "charge_auto is 0"
LEAST_WAIT_S = 6  # a shorter one is part of every start

# By how the reason starts. A fault gives its own name and detail, and a user's rule its own words.
MEANINGS = {
    "stale data": "The monitors have given no good scan for too long.",
    "a scan failed": "Nothing starts until the next good scan.",
    "it would harm cell": "The planned transfer would take a cell that is too low, full or cold further.",
    "nothing to switch": "The controller found no source and sink, as when every cell is over full_mv.",
    "under balance_floor_mv": "Every cell is under that setting, where voltage says little about charge.",
    "waits for less load": "The spread may be only the cells' unequal drops under the pack's current.",
    "predicted peak current": "Only the circuit's own impedance limits it. Raise the setting if the parts"
    " can take that current.",
    "waits for the top of a charge": "Bleeding is planned when the highest cell is nearly full, because lower"
    " down a weak cell only looks emptier.",
    "the limiting cell is high too": "Bleeding only helps to fill the cell that will be empty first, and by"
    " the estimates that one is among the highest.",
    "SOC too uncertain": "The difference in charge is not yet known to be more than the estimates' error.",
    "the charge would have to move back": "It comes from unequal capacities, so it is moved only as the pack"
    " nears full or empty.",
    "no pulse lets the core reset": "The pulse, the snubber's swing and the core's reset must fit in one"
    " period, and the shorter the pulse, the slower the swing.",
    r"cell \d+ is at its upper limit": "The flyback feeds every cell but its source, so none of those may"
    " be at full_mv.",
    r"source cell \d+ is at its floor": "It is under source_min_bp, or within 200 mV of empty_mv.",
    "over switch rating": "A switch would block more than the circuit's switch_v, or a winding would drive"
    " its clamp at clamp_v.",
    "the clamp takes the whole pulse": "In the dead time only the clamp carries the winding's current, which"
    " has fallen to nothing before the sink is connected.",
    "under mains_min_v": "Charging starts 5 V above that setting, and stops under it.",
    "no 50/60 Hz mains": "The mains must have lasted a second, and cross zero at 45 to 65 Hz.",
    "too little current allowed": "The cells are at a temperature limit or at full_mv, an outside charger"
    " takes up their limit, or charge_ma needs pulses under 100 ns.",
    "overvoltage$": "Charging waits while the circuit brings the high cell down.",
}


def meaning(reason: str) -> str:
    """A sentence, or nothing for a reason that speaks for itself."""
    return next((text for start, text in MEANINGS.items() if re.match(start, reason)), "")


def explained(reason: str) -> str:
    return f"{reason}. {meaning(reason)}".rstrip()


def kind_of(reason: str) -> str:
    """The same for reasons that differ only in their readings."""
    return re.sub(r"-?\d+(\.\d+)?", "#", reason)
