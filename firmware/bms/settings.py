"""The settings' values. Their declarations and checks stay in flash, in bms.settings_table."""

from micropython import const

from bms.memory import borrow

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.settings_table import Table

    Row = tuple[str, int, int, int, str]  # name, default, lowest, highest, help


class Settings:
    """Each setting is an attribute. `revision` counts changes, for those who derive values from them."""

    def __init__(self, limits: dict[str, int], rows: tuple[Row, ...], order: tuple) -> None:
        self.revision = 0
        self.limits = limits  # the cell type's, which no setting can loosen
        self.own_rows, self._own_order = rows, order  # beyond those of every circuit
        table = self.table()
        for name, default, *_ in table.rows:
            if name in self.__dict__:
                raise ValueError("the setting %s is declared twice" % name)
            setattr(self, name, table.resolved(name, default))

    def __getattr__(self, name: str) -> Any:
        """The table's `rows` and `describe`. Each use loads it."""
        return getattr(self.table(), name)

    def has(self, name: str) -> bool:
        return name != "revision" and isinstance(self.__dict__.get(name), int)

    def table(self) -> Table:
        return borrow("bms.settings_table").Table(self.limits, self.own_rows, self._own_order)

    def change(self, values: dict[str, int], table: Table | None = None) -> None:
        """Apply all of the values, or raise ValueError and apply none. Pass the table if you hold one."""
        (table or self.table()).check(values, self)
        for name, value in values.items():
            setattr(self, name, value)
        self.revision += 1
