"""A scripted console on a pty, for the misbehaviour that the real firmware cannot be asked for."""

import json
import os
import select
import threading
import time
import tty

SETTINGS = {
    "overvoltage_mv": 4200,
    "overvoltage_release_mv": 4100,
    "undervoltage_release_mv": 3000,
    "undervoltage_mv": 2800,
    "charge_max_ma": 1500,
    "discharge_max_ma": 5000,
}


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


class FakeBoard:
    """`port` is a link that outlives `unplug` and `plug`. A second of telemetry takes 10 ms."""

    def __init__(self, folder, cells=4):
        self.port = str(folder / "ttyFAKE")
        self.settings = dict(SETTINGS)
        self.saved = dict(SETTINGS)
        self.commands = []
        self.typed = b""
        self.answer = self.console
        self.streaming = False
        self.seq = 0
        self.cells = {
            "stale": False,
            "cell_mv": [3600 + 37 * i % 300 for i in range(cells)],
            "soc": [4000 + 370 * i % 3000 for i in range(cells)],
            "stage_ma": [250] + [0] * (cells - 2) + [-260],
        }
        self.status = {
            **{"board": "pico", "profile": "half-bridge-4s", "cell": "ncr18650pf", "cells": cells},
            **{"uptime_s": 100, "monitor": "ok", "stale": False, "soc": 4000, "current_ma": -1250},
            **{
                "total_mv": sum(self.cells["cell_mv"]),
                "spread_mv": 111,
                "coldest_dc": 241,
                "hottest_dc": 263,
            },
            **{"charge_allowed": True, "charge_limit_ma": 1500, "discharge_allowed": True},
            **{"discharge_limit_ma": 5000, "balance": "balancing", "faults": [], "warnings": []},
        }

    def learn(self):
        """Add what the released firmware does not report: cell 2 is small and limits, and cell 3 leaks."""
        others = self.status["cells"] - 3
        self.status |= {"pack_soc": 3550, "limiting_cell": 2, "warnings": ["cell_leaks (cell 3)"]}
        self.cells |= {
            "soc_sigma": [120, 1250, 90] + [100] * others,
            "told_mah": 2500,
            "capacity_bp": [10000, 8000, 9800] + [10200] * others,
            "capacity_sigma": [1000, 200, 200] + [200] * others,
            "resistance_pct": [98, 160, 100] + [104] * others,
            "resistance_sigma": [25, 12, 8] + [8] * others,
        }
        return self

    def __enter__(self):
        self.plug()
        return self

    def __exit__(self, *_):
        self.unplug()

    def plug(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        os.symlink(os.ttyname(self._slave), self.port)
        self._plugged = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def unplug(self):
        self._plugged = False
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def send(self, text):
        data = text.encode()
        while data and select.select([], [self._master], [], 0.2)[1]:
            data = data[os.write(self._master, data) :]

    def telemetry(self):
        self.seq += 1
        self.status["uptime_s"] += 1
        return json.dumps({"seq": self.seq, **self.status, "type": "telemetry", **self.cells}) + "\r\n"

    def console(self, line):
        self.send(f"{line}\r\n{self.reply(line)}")

    def reply(self, line):
        name, *words = line.removeprefix("json ").split()
        try:
            body = self._run(name, words)
        except ValueError as error:
            return f"error: {error}\r\n"
        if line.startswith("json "):
            return json.dumps({"type": name, **body}) + "\r\nok\r\n"
        return "".join(f"{key} {value}\r\n" for key, value in body.get("settings", body).items()) + "ok\r\n"

    def _run(self, name, words):
        match name:
            case "status":
                return {**self.status, "unsaved": self.settings != self.saved}
            case "cells":
                return self.cells
            case "faults":
                return {"active": [{"name": name, "detail": "tap 2"} for name in self.status["faults"]]}
            case "get":
                return {"settings": {key: self.settings[key] for key in words or self.settings}}
            case "set":
                changes = dict(zip(words[::2], map(int, words[1::2]), strict=True))
                levels = list((self.settings | changes).values())[:4]
                if levels != sorted(levels, reverse=True) or max(changes.values()) > 9000:
                    raise ValueError("limits out of order or range")
                self.settings |= changes
                return {"settings": changes}
            case "save":
                self.saved = dict(self.settings)
            case "stream":
                self.streaming = words != ["off"]
            case _:
                raise ValueError("unknown command")
        return {}

    def _serve(self):
        while self._plugged:
            if select.select([self._master], [], [], 0.01)[0]:
                *lines, self.typed = (self.typed + os.read(self._master, 4096)).split(b"\r")
                for line in lines:
                    self.commands.append(line.decode())
                    self.answer(line.decode())
            elif self.streaming:
                self.send(self.telemetry())
        self.streaming = False
        os.unlink(self.port)
        os.close(self._master)
        os.close(self._slave)
