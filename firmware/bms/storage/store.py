"""What outlives a reset: saved settings, the fault log and state of charge, within a wear budget."""

from micropython import const

from bms.storage.record import Record

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from bms.ports.board import Board
    from bms.settings import Settings

_LOG_ENTRIES = const(16)


class Store:
    def __init__(self, config: Any, board: Board, settings: Settings) -> None:
        self.uptime_s = 0
        self.problem = ""  # why the saved settings cannot be used
        self.stop_gates: Callable[[], None] = lambda: None  # called before every flash write
        self._board = board
        self._settings = settings
        self._pack = [config.CELL, sum(config.CHIPS), config.CAPACITY_MAH]
        self._topology: str = config.TOPOLOGY
        self._chosen: dict[str, int] = {}  # set by the user, by stored name; the rest follow the profile
        self._written: dict[str, int] | None = None  # since this boot
        self._write_failed = False
        self._settings_record = Record(board, "settings")
        self._load_settings()
        self.unsaved = False

        self._state_record = Record(board, "state")
        retained = board.retained()
        state = self._state_record.load(retained) or {}
        self.boot: int = state.get("boot", 0) + 1
        self.log: list[list[Any]] = state.get("log", [])
        self.latched: dict[str, str] = state.get("latched", {})  # fault name: detail
        self.soc: list[int] | None = state["soc"] if state.get("pack") == self._pack else None
        self._gap_s, burst = board.flash_budget
        self._full_credit_s = self._gap_s * burst
        self._credit_s = 0 if retained and board.reset_cause != "power_on" else self._full_credit_s
        self._soc_unwritten = False
        self.record("reset", board.reset_cause)
        self._log_unwritten = board.reset_cause != "power_on"

    def _load_settings(self) -> None:
        saved = self._settings_record.load()
        if not saved:
            if self._settings_record.damaged:
                self.problem = "both saved copies are damaged"
        elif saved["cell"] != self._pack[0]:
            self.problem = "saved for cell type " + saved["cell"]
        else:
            self._chosen = saved["settings"]
            try:
                self._settings.change({name: self._chosen[key] for name, key in self._chosen_names()})
            except ValueError as error:
                self.problem = str(error)

    def _stored_name(self, name: str) -> str:
        """A circuit's own settings are kept apart: one circuit's dead time could destroy another."""
        return name if self._settings.is_common(name) else self._topology + "." + name

    def _chosen_names(self) -> list[tuple[str, str]]:
        names = [(row[0], self._stored_name(row[0])) for row in self._settings.rows]
        return [pair for pair in names if pair[1] in self._chosen]

    def change(self, values: dict[str, int]) -> None:
        self._settings.change(values)
        for name, value in values.items():
            self._chosen[self._stored_name(name)] = value
        self.unsaved = True

    def save_settings(self) -> None:
        for name, key in self._chosen_names():  # those that were refused at boot give way to what is in use
            self._chosen[key] = getattr(self._settings, name)
        if self._chosen != self._written:
            self._write_settings()
        self.problem = ""
        self.unsaved = False

    def _write_settings(self) -> None:
        raw = self._settings_record.encode({"cell": self._pack[0], "settings": self._chosen})
        self.stop_gates()
        for _ in range(2):  # both copies, so that losing one never brings back older limits
            self._settings_record.write(raw)
        self._written = dict(self._chosen)

    def record(self, name: str, detail: str) -> None:
        self.log.append([self.boot, self.uptime_s, name, detail[:64]])
        del self.log[:-_LOG_ENTRIES]
        self._log_unwritten = self._unretained = True

    def keep_soc(self, soc: list[int]) -> None:
        self.soc = soc
        self._soc_unwritten = self._unretained = True

    def each_second(self, may_stall: bool) -> None:
        """Write what has changed, as the wear budget allows. State of charge leaves room for faults."""
        self._credit_s = min(self._credit_s + 1, self._full_credit_s)
        soc_due = (
            self._soc_unwritten and self._credit_s == self._full_credit_s and self.uptime_s >= self._gap_s
        )
        if may_stall and self._credit_s >= self._gap_s and (self._log_unwritten or soc_due):
            self._credit_s -= self._gap_s
            self.save_state()
        elif self._unretained and self._board.can_retain:
            self._retain()

    def _retain(self) -> bytes:
        raw = self._state_record.encode(
            {"boot": self.boot, "log": self.log, "latched": self.latched, "pack": self._pack, "soc": self.soc}
        )
        self._board.retain(raw)
        self._unretained = False
        return raw

    def save_state(self, sparing: bool = False) -> None:
        """`sparing` leaves the flash alone where retained memory will do."""
        raw = self._retain()
        if sparing and self._board.can_retain:
            return
        self.stop_gates()
        try:
            self._state_record.write(raw)
            self._log_unwritten = self._soc_unwritten = False
        except OSError as error:  # a full or worn filesystem must not stop protection, nor flood the log
            if not self._write_failed:
                self.record("storage", "cannot write: %s" % error)
            self._write_failed = True
