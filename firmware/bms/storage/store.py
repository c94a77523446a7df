"""What outlives a reset: saved settings, the fault log and state of charge, within a wear budget.

A write stalls the loop, so each is a generator that `write_some` takes one flash sector further. Its caller
sees to it that the loop may stall, and that every gate is off.
"""

from binascii import crc32

from micropython import const

from bms.memory import borrow, part
from bms.storage.record import Record

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Container, Iterator
    from typing import Any

    from bms.ports.board import Board
    from bms.settings import Settings
    from bms.settings_table import Table

    Outcome = list[str]  # empty until a write has ended; then its error, or ""

_LOG_ENTRIES = const(16)
_DETAIL_CHARACTERS = const(64)
_MARK = const(0xFFFFFF)  # of a CRC: enough to tell two lists apart
_SAVED_SETTINGS = const("bms.storage.saved_settings")


class Store:
    def __init__(self, config: Any, board: Board, settings: Settings) -> None:
        self.uptime_s = 0
        self.hazard: Callable[[], str] = str  # why the loop must not stall now, if so
        self.writes: list[tuple[Iterator[None], Outcome]] = []  # unfinished ones
        self._failing = ""  # the last write's error
        self.unsaved = False
        self._board = board
        self._settings = settings
        self._cell: str = config.CELL
        self._topology: str = config.TOPOLOGY
        self._changed: set[str] = set()  # since this boot
        self._settings_written = False  # likewise
        self._settings_record = Record(board, "settings")
        self._stored: dict[str, int] = {}  # the user's choices; the rest follow the profile
        corrections: list[str] = []
        self.problem = self._set_up_settings(corrections)  # why those cannot be used

        self._pack = [config.CELL, sum(config.CHIPS), config.CAPACITY_MAH]
        kind = part(config, "journal") if board.spare_flash else Record
        self._state_record: Record = kind(board, "state")
        state = self._state_record.load() or {}
        self._in_flash: Container[str] = state.get("latched", ())  # the latches there, or on their way
        retained = board.retained()
        state = self._state_record.take_if_newest(retained) or state
        self.boot: int = state.get("boot", 0) + 1
        self.log: list[list[Any]] = state.get("log", [])  # boot, uptime_s, name, detail
        names: dict[str, str] = {}
        for entry in self.log:
            entry[2] = names.setdefault(entry[2], entry[2])  # one copy of each
        self.latched: dict[str, str] = {}  # fault name: detail
        for name, detail in state.get("latched", {}).items():
            self.latch(name, detail)
        self.soc: list[int] | None = state["soc"] if state.get("pack") == self._pack else None
        gap_s, burst = self._state_record.budget
        self._credit_s = 0 if retained and board.reset_cause != "power_on" else gap_s * burst
        self._soc_unwritten = False
        if board.reset_cause == "out_of_memory":
            self.record("crash", "MemoryError")
        self.record("reset", board.reset_cause)
        self._log_unwritten = board.reset_cause != "power_on"
        self._corrected = crc32("".join(corrections).encode()) & _MARK  # stored with the log that has them
        if self._corrected != state.get("corrected"):
            for correction in corrections:
                self.record("corrected", correction)

    def _begin(self, steps: Iterator[None]) -> Outcome:
        outcome: Outcome = []
        self.writes.append((steps, outcome))
        return outcome

    def write_some(self) -> None:
        steps, outcome = self.writes[0]
        try:
            next(steps)
            return
        except StopIteration:
            outcome.append("")
        except OSError as error:  # a full or worn filesystem must not stop protection, nor flood the log
            if not self._failing:
                self.record("storage", "cannot write: %s" % error)
                self._credit_s += self._state_record.budget[0]  # for one more try at once: it may be a latch
            outcome.append("cannot write to flash: %s" % error)
        self._failing = outcome[0]
        self.writes.pop(0)

    # Settings

    def _set_up_settings(self, corrections: list[str]) -> str:
        """Adds to `corrections` each value that the present limits made it change."""
        saved = self._settings_record.load()
        if not saved:
            return "both saved copies are damaged" if self._settings_record.damaged else ""
        if saved["cell"] != self._cell:
            return "saved for cell type " + saved["cell"]
        self._stored = saved["settings"]
        settings = self._settings
        chosen = borrow(_SAVED_SETTINGS).chosen(self._stored, settings, self._topology)
        try:
            settings.change(chosen)
        except ValueError:
            values = borrow("bms.storage.corrected_settings").corrected(chosen, settings)
            for name in sorted(values):
                before = chosen.get(name, getattr(settings, name))
                if values[name] != before:
                    corrections.append("%s from %d to %d" % (name, before, values[name]))
                    self._changed.add(name)
            settings.change(values)
        return ""

    def change(self, values: dict[str, int], table: Table | None = None) -> None:
        self._settings.change(values, table)
        self._changed.update(values)
        self.unsaved = True

    def begin_saving_settings(self) -> Outcome:
        """As they are now, however long the write has to wait."""
        chosen = borrow(_SAVED_SETTINGS).updated(self._stored, self._changed, self._settings, self._topology)
        return self._begin(self._write_settings(chosen, self._settings.revision))

    def _write_settings(self, chosen: dict[str, int], revision: int) -> Iterator[None]:
        record = self._settings_record
        if chosen != self._stored or not self._settings_written:
            self._stored, self._settings_written = chosen, False
            value = record.encode({"cell": self._cell, "settings": chosen})
            yield from record.write_in_steps(value)
            yield
            yield from record.write_in_steps(value)  # both, so that losing one brings back no older limits
            self._settings_written = True
        self.problem = ""
        self.unsaved = revision != self._settings.revision

    # The log, latches and state of charge

    def record(self, name: str, detail: str, place: str = "") -> None:
        self.log.append([self.boot, self.uptime_s, name, detail[:_DETAIL_CHARACTERS] + place])
        del self.log[:-_LOG_ENTRIES]
        self._log_unwritten = self._unretained = True

    def latch(self, name: str, detail: str) -> None:
        """It goes to the flash at once, outside the budget, unless the flash holds it already."""
        self.latched[name] = detail
        if name not in self._in_flash:
            self.begin_saving_state()

    def keep_soc(self, soc: list[int]) -> None:
        self.soc = soc
        self._soc_unwritten = self._unretained = True

    def each_second(self) -> None:
        """Write what has changed, as the wear budget allows. State of charge leaves room for faults."""
        gap_s, burst = self._state_record.budget
        self._credit_s = min(self._credit_s + 1, gap_s * burst)
        soc_due = self._soc_unwritten and self._credit_s == gap_s * burst and self.uptime_s >= gap_s
        if self._credit_s >= gap_s and (self._log_unwritten or soc_due) and not self.writes:
            self._credit_s -= gap_s
            self.begin_saving_state()
        if self._unretained and self._board.can_retain:
            self._retain()

    def _retain(self) -> dict[str, Any]:
        state = self._state_record.encode(
            {
                "boot": self.boot,
                "log": self.log[:],
                "latched": dict(self.latched),
                "pack": self._pack,
                "soc": self.soc,
                "corrected": self._corrected,
            }
        )
        self._state_record.retain(state)
        self._unretained = False
        return state

    def begin_saving_state(self) -> Outcome:
        self._unretained = True
        return self._begin(self._write_state())

    def _write_state(self) -> Iterator[None]:
        self._log_unwritten = self._soc_unwritten = False
        state = self._retain()
        self._in_flash = state["latched"]
        try:
            yield from self._state_record.write_in_steps(state)
        except OSError:
            self._log_unwritten, self._in_flash = True, ()
            raise

    def save_state(self, sparing: bool = False) -> None:
        """Finish every write now, with the outputs low. `sparing` adds none where retained memory will do."""
        if sparing and self._board.can_retain:
            self._retain()
        else:
            self.begin_saving_state()
        while self.writes:
            self.write_some()
