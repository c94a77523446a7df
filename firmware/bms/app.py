"""Puts the parts together. Each tick: sense, protect, estimate, decide, drive, report."""

from micropython import const

from bms.console.commands import Console
from bms.console.reports import Reports
from bms.drive import Drive
from bms.estimation.soc import Estimator
from bms.memory import borrow, module_named, part
from bms.pace import Pace
from bms.pack import Pack
from bms.protection.judge import Protection
from bms.protection.switches import Switches
from bms.protection.table import EVERYTHING, TRANSFER
from bms.sensing.sensors import Sensors
from bms.settings import Settings
from bms.storage.store import Store

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.ports.board import Board

_OVERRUN_MS = const(250)  # between the starts of two ticks
_SOC_STEP_BP = const(50)  # a change worth storing
_EARLY_S = const(10)  # a crash sooner than this would only repeat
_LAST_REPLY_MS = const(50)  # for it to leave before a reset
_LOOK_AGAIN_MS = const(100)  # at a stage that may still be on
_DRIFT_BP_PER_OFFSET = const(15_000)  # calibration may leave an offset of two thirds of the sensor's drift


class App:
    def __init__(self, config: Any, board: Board) -> None:
        self.board = board
        controller = module_named(config.CONTROLLER).Controller
        inverter = part(config, "inverter")
        rows, order = controller.SETTINGS, controller.ORDER
        if inverter:
            rows, order = rows + inverter.SETTINGS, order + inverter.ORDER
        self.settings = settings = Settings(config.LIMITS, rows, order)
        if config.SETTINGS:
            settings.change(config.SETTINGS)
        self.store = store = Store(config, board, settings)
        self.pack = pack = Pack(sum(config.CHIPS))
        self.sensors = sensors = Sensors(config, board, pack)
        range_ma = config.HARDWARE["current_range_ma"]
        self.protection = protection = Protection(settings, store, range_ma, config.CAPACITY_MAH)
        self.switches: Switches = part(config, "precharge", Switches)(config, board, settings)
        offset_ma = range_ma * settings.current_drift_bp // _DRIFT_BP_PER_OFFSET
        self.estimator = Estimator(config.MODEL, pack.cells, config.CAPACITY_MAH, offset_ma)
        if store.soc:
            self.estimator.restore(store.soc)
        self.controller = controller = controller(config, settings, protection)
        if "mains" in config.PINS:
            inputs = board.analog("mains"), board.analog("primary"), board.half_cycle_us
            controller.connect(pack.cells, inputs)
        self.drive = Drive(board, controller.stages(board.stages, sensors.monitor), controller)
        self.pace = pace = part(config, "pace", Pace)(board.clock, pack, self.estimator, self.drive)
        reports = Reports(config, board, pack, sensors, protection, self.switches, controller, store, pace)
        self.console = Console(board, reports, pack, settings, store, protection, sensors, controller)
        self.inverter: Any = inverter and inverter(
            config, pack, settings, protection, self.switches, controller
        )
        if inverter:
            reports.more = self.inverter.report
        if redirect := part(config, "printing"):
            redirect(module_named(config.CONTROLLER), self.console.terminal)
        store.hazard = self._stall_hazard

        self._revision = -1
        self._second_ms = 0
        self._stored_soc = -10000

    def run(self) -> None:
        """Every way out leaves the outputs low. Ctrl-C and an early crash return; all else restarts."""
        board = self.board
        try:
            try:
                self._run_and_store()
            except MemoryError:
                raise
            except BaseException:
                board.hand_back()
                raise
            board.reset()
        except MemoryError:
            board.restart_out_of_memory(self.store.uptime_s < _EARLY_S)

    def _run_and_store(self) -> None:
        board, store, crashed = self.board, self.store, False
        try:
            try:
                board.take_over()
                self._loop()
            finally:
                board.outputs_low()
                while not self.drive.stop():
                    board.feed()
                    board.clock.sleep_ms(_LOOK_AGAIN_MS)
                if self.inverter:
                    self.inverter.stop()
            board.clock.sleep_ms(_LAST_REPLY_MS)
        except MemoryError as error:  # logged after the restart, when there is room
            crashed = True
            board.print_exception(error)
            self.console.terminal.discard()
            raise
        except Exception as error:
            crashed = True
            store.record("crash", repr(error), borrow("bms.crash").place_of(error))
            if store.uptime_s < _EARLY_S:
                raise
            board.print_exception(error)
        finally:
            try:
                self._keep_soc()
            finally:
                store.save_state(crashed)  # a crash may come back every few seconds

    def _loop(self) -> None:
        self.pace.start()
        while not self.console.reset_is_due:
            self.tick(self.pace.begin_tick())
            self.board.feed()  # only a whole tick feeds the watchdog
            self.pace.end_tick()

    def tick(self, dt_ms: int) -> None:
        pack = self.pack
        if self._revision != self.settings.revision:
            self._configure()
        if dt_ms > _OVERRUN_MS and not self.pace.stalled:
            pack.problems["overrun"] = "a tick took %d ms" % dt_ms
        self.pace.stalled = False
        if self.store.problem:
            pack.problems["settings"] = self.store.problem

        self.scan(dt_ms, self.drive.before_scan(pack, dt_ms))
        allowed = self.protection.allowed
        self.switches.update(pack, allowed, dt_ms)
        self.estimator.update(pack, dt_ms)
        self.controller.update(pack, dt_ms)
        if allowed != EVERYTHING and allowed & TRANSFER and self.protection.harmed_cell(pack):
            allowed &= ~TRANSFER
        self.drive.update(pack, allowed)
        if self.inverter:
            self.inverter.update(dt_ms)
        self._second_ms += dt_ms
        if self._second_ms >= 1000:
            self._each_second()
        if (
            self.store.writes
            and (pack.fresh or not allowed)
            and not self._stall_hazard()
            and self.drive.stop()
        ):
            self.pace.stalled = True
            self.store.write_some()
        if self.pace.tidy_in > 0 or not self.pace.tidy():
            self.console.terminal.serve(dt_ms, self.pace.began)

    def scan(self, dt_ms: int, keep_voltages: bool) -> None:
        """From the start of conversion to protection's decision."""
        self.sensors.sense(self.pack, dt_ms, keep_voltages)
        self.protection.update(self.pack, dt_ms)

    def _configure(self) -> None:
        settings, current = self.settings, self.sensors.current
        self._revision = settings.revision
        for each in self.sensors, self.estimator, self.controller:
            each.configure(settings)
        self.protection.configure(settings, current.offset_ma, current.noise_ma)

    def _each_second(self) -> None:
        self.store.uptime_s += self._second_ms // 1000
        self._second_ms %= 1000
        self.protection.each_second(self.pack)
        if self.inverter:
            self.inverter.each_second()
        self.console.each_second()
        if abs(self._soc_mark() - self._stored_soc) >= _SOC_STEP_BP:
            self._keep_soc()
        self.store.each_second()

    def _soc_mark(self) -> int:
        """Two cells stand for the pack."""
        return (self.pack.soc[0] + self.pack.soc[-1]) // 2

    def _keep_soc(self) -> None:
        if self.pack.soc_ready:
            self._stored_soc = self._soc_mark()
            self.store.keep_soc(self.estimator.saved())

    def _stall_hazard(self) -> str:
        return self.switches.stall_hazard() or self.protection.stall_hazard(
            self.pack, self.board.longest_stall_ms
        )
