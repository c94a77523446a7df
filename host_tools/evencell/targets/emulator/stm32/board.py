"""The emulated STM32 wired to a scenario's plant, in this process."""

from pathlib import Path

from evencell.config.boardfile import BoardFile
from evencell.sim.scenario import Scenario
from evencell.targets.emulator import images
from evencell.targets.emulator.base import EmulatedBoard, board_file
from evencell.targets.emulator.stm32.chip import Stm32Chip
from evencell.targets.emulator.stm32.flash import Erase, Stall
from evencell.targets.emulator.stm32.wiring import Stm32Wiring


class EmulatedStm32(EmulatedBoard[Stm32Chip, Stm32Wiring]):
    NAME = "STM32"
    PIN_NAME = r"P?([A-K](?:1[0-5]|\d))"

    def __init__(
        self,
        scenario: Scenario,
        monitors: bool = True,
        board: BoardFile | str | None = None,
        image: str | Path | None = None,
    ) -> None:
        board = board_file(board or scenario.board, "stm32")
        chip = Stm32Chip(images.load(board, image), board.console, scenario.plant.seed)
        chip.backup_battery = board.backup_battery
        super().__init__(scenario, monitors, board, chip, Stm32Wiring)

    @property
    def awake_us(self) -> float:
        return self.chip.now_us - self.chip.cpu.slept / self.chip.cpu.cycles_per_us

    @property
    def erases(self) -> list[Erase]:
        return self.chip.flash.erases

    @property
    def stalls(self) -> list[Stall]:
        """The times for which the flash has held up the CPU."""
        return self.chip.flash.stalls

    @property
    def lost_input(self) -> int:
        """Bytes that reached a UART console while it had no room for them."""
        return sum(uart.lost for uart in self.chip.uarts.values())
