"""The loop. Each tick: sense, protect, estimate, decide, drive, report."""

import gc
import sys

from micropython import const

from bms.console.commands import Console
from bms.drive import Drive
from bms.estimation.soc import Estimator
from bms.pack import Pack
from bms.protection.judge import Protection
from bms.protection.switches import Switches
from bms.sensing.sensors import Sensors
from bms.settings import Settings
from bms.storage.store import Store

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.ports.board import Board

_TICK_MS = const(100)
_OVERRUN_MS = const(250)  # between the starts of two ticks
_SOC_STEP = const(50)  # 0.01 %; a change worth storing
_RESTART_AFTER_S = const(10)  # a crash sooner than this would only repeat


class App:
    def __init__(self, config: Any, board: Board) -> None:
        self.config = config
        self.board = board
        __import__(config.CONTROLLER)
        controller = sys.modules[config.CONTROLLER].Controller
        self.settings = settings = Settings(config.LIMITS, controller.SETTINGS, controller.ORDER)
        settings.change(config.SETTINGS)
        self.store = Store(config, board, settings)
        self.pack = pack = Pack(sum(config.CHIPS))
        self.sensors = Sensors(config, board, pack)
        range_ma = config.HARDWARE["current_range_ma"]
        self.protection = Protection(settings, self.store, range_ma)
        self.switches = Switches(config, board, settings)
        offset_ma = range_ma // 500  # what calibration may leave
        self.estimator = Estimator(config.MODEL, pack.cells, config.CAPACITY_MAH, offset_ma)
        if self.store.soc:
            self.estimator.restore(self.store.soc)
        self.controller = controller(config, settings, self.protection)
        if "mains" in config.PINS:
            inputs = board.analog("mains"), board.analog("primary"), board.half_cycle_us
            self.controller.connect(pack.cells, inputs)
        self.drive = Drive(board, self.controller.stages(board.stages, self.sensors.monitor), self.controller)
        self.console = Console(self)
        self.store.stop_gates = self._before_flash_write

        self.tick_ms = self.worst_tick_ms = self.overruns = 0
        self._console_ms, self._long_tick_ms = 6 + pack.cells // 12, 16 + pack.cells // 3
        self._revision = -1
        self._second_ms = self._phase = 0
        self._stored_soc = -10000
        self._stalled = False  # this tick wrote to flash, so it may run long

    def run(self) -> None:
        """Returns only by Ctrl-C or an exception, and then with every output low."""
        board, crashed = self.board, False
        try:
            try:
                board.take_over()
                self._loop()
            finally:
                board.outputs_low()
                self.drive.stop()
        except Exception as error:
            crashed = True
            self.store.record("crash", repr(error))
            if self.store.uptime_s < _RESTART_AFTER_S:
                raise
            sys.print_exception(error)
        finally:
            try:
                self._keep_soc()
                self.store.save_state(crashed)  # a crash may come back every few seconds
            finally:
                board.hand_back()
        board.reset()

    def _loop(self) -> None:
        clock, board, console = self.board.clock, self.board, self.console
        ticks_ms, ticks_diff = clock.ticks_ms, clock.ticks_diff
        deadline = ticks_ms()
        previous = clock.ticks_add(deadline, -_TICK_MS)
        while not console.reset_is_due():
            began = ticks_ms()
            self.tick(ticks_diff(began, previous))
            board.feed()  # only a whole tick feeds the watchdog
            previous = began
            now = ticks_ms()
            self.tick_ms = ticks_diff(now, began)
            deadline = clock.ticks_add(deadline, _TICK_MS)
            slack_ms = ticks_diff(deadline, now)
            if not self._stalled:
                self.worst_tick_ms = max(self.worst_tick_ms, self.tick_ms)
                self.overruns += slack_ms < 0
            if slack_ms < 0:
                deadline = now
            clock.sleep_ms(max(slack_ms, 0))
        clock.sleep_ms(50)  # for the last reply to leave

    def tick(self, dt_ms: int) -> None:
        pack, clock = self.pack, self.board.clock
        began = clock.ticks_ms()
        if self._revision != self.settings.revision:
            self._revision = self.settings.revision
            for part in self.sensors, self.protection, self.controller:
                part.configure(self.settings)
        if dt_ms > _OVERRUN_MS and not self._stalled:
            pack.problems["overrun"] = "a tick took %d ms" % dt_ms
        self._stalled = False
        if self.store.problem:
            pack.problems["settings"] = self.store.problem

        self.scan(dt_ms, self.drive.before_scan(pack, dt_ms))
        allowed = self.protection.allowed
        self.switches.update(pack, allowed, dt_ms)
        self.estimator.update(pack, dt_ms)
        self.controller.update(pack, dt_ms)
        self.drive.update(pack, allowed)
        self._housekeeping(dt_ms)
        # The console gives way in a tick that is already long.
        left_ms = self._long_tick_ms - clock.ticks_diff(clock.ticks_ms(), began)
        self.console.terminal.serve(dt_ms, max(min(left_ms, self._console_ms), 2))

    def scan(self, dt_ms: int, keep_voltages: bool) -> None:
        """From the start of conversion to protection's decision."""
        self.sensors.sense(self.pack, dt_ms, keep_voltages)
        self.protection.update(self.pack, dt_ms)

    def _housekeeping(self, dt_ms: int) -> None:
        """The once-a-second jobs, each in a tick of its own, and not the one that pauses the stages."""
        self._second_ms += dt_ms
        if self._second_ms >= 1000:
            self.store.uptime_s += self._second_ms // 1000
            self._second_ms %= 1000
            self._phase = 3
        if not self._phase or (self.pack.quiet and self.drive.running):
            return
        self._phase -= 1
        if self._phase == 2:
            self.console.each_second()
        elif self._phase == 1:
            pack = self.pack
            if abs(pack.soc[0] + pack.soc[-1] - self._stored_soc) >= 2 * _SOC_STEP:
                self._keep_soc()
            self.store.each_second(not self.protection.delay_is_running())
        else:
            gc.collect()

    def _keep_soc(self) -> None:
        if self.pack.soc_ready:
            self._stored_soc = self.pack.soc[0] + self.pack.soc[-1]
            self.store.keep_soc(self.estimator.saved())

    def _before_flash_write(self) -> None:
        self.drive.stop()
        self._stalled = True
