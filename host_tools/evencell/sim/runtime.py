"""What runs the firmware. A runtime boots it on a simulated chip, whose clock then drives everything."""

from types import SimpleNamespace
from typing import Any

from evencell.config.configuration import Configuration
from evencell.config.loader import Firmware
from evencell.sim.guest.probe import probe
from evencell.sim.mcu.base import Mcu


class Runtime:
    name = ""

    def boot(self, mcu: Mcu) -> None:
        """Run boot.py and main.py. Return or raise when they do; let `Reset` through."""
        raise NotImplementedError

    def probe(self) -> list[Any]:
        """What `guest.probe` last gave."""
        raise NotImplementedError

    def close(self) -> None:
        pass


class CPython(Runtime):
    name = "cpython"

    def __init__(self, configuration: Configuration) -> None:
        self.config = configuration.values()
        self._rule = configuration.profile.rule
        self._main: dict[str, Any] = {}

    @property
    def app(self) -> Any:
        return self._main.get("app")

    def boot(self, mcu: Mcu, scripts: tuple[str, ...] = ("boot.py", "main.py")) -> None:
        firmware = Firmware({**mcu.modules(), "config": SimpleNamespace(**self.config)}, open=mcu.open)
        firmware.add(self._rule.sources if self._rule else {})
        self._main = firmware.main
        for script in scripts:
            firmware.run(script)

    def probe(self) -> list[Any]:
        return probe(self.app) if self.app else [None, []]
