"""The commented scenario that `evencell init scenario` writes."""

import textwrap
from pathlib import Path

from evencell.config.profile import Profile
from evencell.config.profiletemplate import reference
from evencell.sim.scenario import FAULTS


def scenario_template(profile: Profile, folder: Path) -> str:
    socs = ", ".join(str(60 + 7 * i % 11) for i in range(profile.cells))
    half_c_a = round(profile.capacity_ah / 2, 2)
    faults = textwrap.fill(", ".join(FAULTS), 100, initial_indent="#   ", subsequent_indent="#   ")
    return f"""# An evencell scenario. A line that starts with # is optional.
profile = {reference(profile.sources[0], folder)}
duration_s = 1800
# board = "pico"
# end_after_idle_s = 180        # stop once no balancing gate has switched for this long

[pack]                          # the firmware is set up for this cell count, cell type and mean capacity
soc_pct = [{socs}]  # from the negative end; or voltage_v = [...], at rest
capacity_ah = {profile.capacity_ah}  # one value, or one for each cell
# cell = {reference(profile.cell.path, folder)}

[settings]                      # as the console's `set`; [circuit], [hardware] and [limits] work here too
# balance_auto = 1

[plant]                         # the truth, where it differs from what the firmware is told
# cell = {reference(profile.cell.path, folder)}
# capacity_ah = {profile.capacity_ah}  # this and the next four: one value, or one for each cell
# resistance_pct = 100          # of the cell type's at that capacity
# link_mohm = 0                 # a joint between that cell's taps
# leak_ma = 0                   # lost inside the cell
# warmer_c = 0                  # than temperature_c
# tick_jitter_ms = 0            # each tick starts late by up to this
# resistance_spread_pct = 5     # lowest to highest cell
# cell_offset_mv = 1            # each monitor input is off by up to this
# lead_mohm = 10                # each tap wire
# fault_hold_s = 10             # fits a contactor that FAULT or ALERT holds open for this long

[[event]]
at_s = 600
current_a = {-half_c_a}  # positive charges; likewise temperature_c and mains_v
for_s = 300                     # without it, the change stays
# obeys_after_s = 3             # it keeps within the firmware's allowed current, this late
# A charger can taper off at a voltage of the pack, and a log can take the place of current_a:
#   charge_v = {profile.cells * profile.firmware_settings().full_mv / 1000:g}
#   current_log = "drive.csv"

# [[event]]
# at_s = 1200
# fault = "open_tap"
# tap = 2
# for_s = 10
# The faults are:
{faults}

# For whole cycles, delete the events that set a current, and raise duration_s to 86400 or more.
# The run then ends with the last cycle.
#   [cycling]
#   count = 3
#   discharge_a = {half_c_a}  # until the firmware opens the switch
#   charge_a = {half_c_a}  # CC-CV within the allowed current, until that stays under C/20
#   rest_s = 600
#   obeys_after_s = 3  # the load then keeps within the allowed current too, this late
"""
