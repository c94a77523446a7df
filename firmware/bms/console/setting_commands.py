"""The commands that show and change settings. Loaded only while one of them runs."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Collection
    from typing import Any

    from bms.balancing.balancer import Balancer
    from bms.console.commands import Console
    from bms.console.terminal import Pieces
    from bms.settings import Settings
    from bms.settings_table import Table

_BOTH_THERMISTORS = const(3)
_MOST_DIGITS = const(9)  # always a small integer
_SPREAD_MV = const(300)  # tried on a circuit that goes by SOC; wide, so that the advice holds for real packs


class Trial:
    """Stands for a full pack that is only just worth balancing. The host tries a profile on it too."""

    def __init__(self, controller: Balancer, settings: Settings, cells: int) -> None:
        self._controller, self._s, self.cells = controller, settings, cells

    def dead_end(self) -> str:
        """Why the circuit would not balance it with the present settings, if so."""
        s, start_mv = self._s, 0
        for row in s.own_rows:  # `has` would copy every setting, for which a small heap may have no gap now
            if row[0] == "balance_start_mv":
                start_mv = s.balance_start_mv
        if start_mv and s.balance_floor_mv >= s.full_mv:
            return "under balance_floor_mv"
        self.highest_mv = s.full_mv
        self.cell_mv = [s.full_mv] * self.cells
        self.lowest_mv = s.full_mv - (start_mv or _SPREAD_MV)
        self.total_mv = self.lowest_mv * self.cells
        return self._controller.misfit(self)  # type: ignore[arg-type]

    def way_out(self, owner: Any, name: str, bounds: tuple) -> str:
        """Advice on the values of this attribute that would do, if any within its bounds would."""
        given, advice = getattr(owner, name), ""
        for good in bounds[:2]:
            bad, value = given, good
            while value != bad:  # it halves the gap, unless the bound itself fails
                setattr(owner, name, value)
                if self.dead_end():
                    bad = value
                else:
                    good = value
                    advice = "; needs %s %s %d" % (name, "<=" if good < given else ">=", good)
                value = bad + int((good - bad) / 2)
        setattr(owner, name, given)
        return advice


def _integer(word: str) -> int:
    digits = word[1:] if word[:1] in "+-" else word
    if not digits.isdigit() or len(digits) > _MOST_DIGITS:
        raise ValueError("'%s' is not a whole number of up to 9 digits" % word)
    return int(word, 10)


def do_get(console: Console, *names: str) -> Pieces:
    return _show(console, console.settings.table(), names)


def _show(console: Console, table: Table, names: Collection[str], warning: str = "") -> Pieces:
    """The table makes the reply, so that this module need not stay in RAM beside it."""
    settings = console.settings
    for name in names:
        table.describe(name)
    pairs, lines = [], table.lines(names, settings)
    if warning:
        pairs, lines = [("warning", warning)], list(lines) + ["warning: %s\r\n" % warning]
    return console.reply(pairs, lines, [("settings", table.members(names, settings))])


def do_set(console: Console, *words: str) -> Pieces:
    if len(words) & 1:
        raise ValueError("'%s' has no value" % words[-1])
    return _change(console, {words[i]: _integer(words[i + 1]) for i in range(0, len(words), 2)})


def _change(console: Console, values: dict[str, int]) -> Pieces:
    fitted = values.get("thermistors", _BOTH_THERMISTORS)
    dropped = console.settings.thermistors & ~fitted if 1 <= fitted <= _BOTH_THERMISTORS else 0
    if dropped and not (console.pack.fresh and console.sensors.reads_open(dropped - 1)):
        raise ValueError("TS%d stays in use unless it reads open on every monitor" % dropped)
    table = console.settings.table()
    console.store.change(values, table)
    trial = Trial(console.controller, console.settings, console.pack.cells)
    warning = trial.dead_end()
    for name in values if warning else ():
        warning += trial.way_out(console.settings, name, table.describe(name))
    return _show(console, table, values, warning)


def _mode(console: Console, name: str, mode: str) -> Pieces:
    if mode not in ("auto", "off", "status"):
        raise ValueError("usage: %s auto|off" % name)
    if mode != "status":
        return _change(console, {name + "_auto": int(mode == "auto")})
    return console.reply_pairs(sorted(console.controller.report().items()))


def do_balance(console: Console, mode: str = "status") -> Pieces:
    return _mode(console, "balance", mode)


def do_charge(console: Console, mode: str = "status") -> Pieces:
    if not console.settings.has("charge_auto"):
        raise ValueError("this profile has no charger")
    return _mode(console, "charge", mode)


def do_calibrate(console: Console, true_ma: str) -> Pieces:
    ma, settings, fault = _integer(true_ma), console.settings, console.protection.faults.get("current_sensor")
    if ma and fault and fault.active and "reversed" in fault.detail:  # then nothing flows to measure
        raise ValueError("the sensor is reversed: set current_reversed %d" % (1 - settings.current_reversed))
    return _change(console, console.sensors.current.calibration(ma, settings))
