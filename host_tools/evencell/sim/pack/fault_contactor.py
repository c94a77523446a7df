"""A contactor in series with the pack's switches, which only the monitors' FAULT and ALERT pins drive."""

from collections.abc import Callable

from evencell.sim.clock import Clock

_LOOK_US = 20_000  # also the longest that it takes to open
_PRECHARGE_US = 1_000_000


class FaultContactor:
    """Open while a pin is raised, and for `hold_s` afterwards. Its own precharge is the hold's last second.

    The firmware may clear a flag at once, so `look` must also be called before each clearing.
    """

    def __init__(
        self, clock: Clock, hold_s: float, raised: Callable[[], bool], before_change: Callable[[str], None]
    ) -> None:
        self.state = "open"  # or "precharging", or "closed"
        self._clock = clock
        self._hold_us = hold_s * 1e6
        self._raised = raised
        self._before_change = before_change
        self._raised_us = clock.now_us
        self._alarm = clock.alarm(self.look)
        self._alarm.set(clock.now_us + _LOOK_US)

    def look(self) -> None:
        now_us = self._clock.now_us
        self._alarm.set(now_us + _LOOK_US)
        if self._raised():
            self._raised_us, state = now_us, "open"
        else:
            left_us = self._raised_us + self._hold_us - now_us
            state = "closed" if left_us <= 0 else "precharging" if left_us <= _PRECHARGE_US else "open"
        if state != self.state:
            self._before_change(state)
            self.state = state
