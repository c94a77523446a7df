"""What the manual's reader has: a folder with the files that an example speaks of, and a board plugged in.

Commands run in this process, to save their start-up, and everything long is cut short. Figures are made
but not rendered, and the runs of a study take turns; each command's own tests cover those two.
"""

import dataclasses
import io
import itertools
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

import evencell
from evencell import cli
from evencell.config.cellfile import load_cell
from evencell.sim import scenario
from evencell.studies import parallel
from evencell.targets import micropython
from manual import ROOT, split

LONGEST_RUN_S = 3
SHORTER = {"--duration": "0.1s", "--duration-s": "4", "--period": "1", "--start": "1", "--end": "3"}
PORT = re.compile(r"/dev/(tty|pts|cu\.)[\w./-]*|\bCOM\d+\b|(?<= )PORT\b")
PICO_VENDOR = 0x2E8A


def run_pytest(*words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
        status = pytest.main(["-p", "evencell.pytest_plugin", "--import-mode=importlib", *words])
    for name in (Path(word).stem for word in words if word.endswith(".py")):
        sys.modules.pop(name, None)
    assert status == 0


def run_in_turn(jobs, results, *_):
    results.update(enumerate(job(lambda _: None) for job in jobs))


def option(words, name, default=None):
    return words[words.index(name) + 1] if name in words else default


class Desk:
    def __init__(self, patch, stack, wired):
        self._patch, self._stack = patch, stack
        self._wired, self._bare = wired, {}
        self._plugged = wired
        parse, stream = scenario.parse, evencell.Connection.stream

        def short_scenario(file):
            whole = parse(file)
            return dataclasses.replace(whole, duration_s=min(whole.duration_s, LONGEST_RUN_S))

        def short_stream(board, period_s=1):
            yield from itertools.islice(stream(board, period_s), 2)

        def short_wait(board):
            assert Path(board.port).exists()
            raise KeyboardInterrupt

        patch.setattr(Figure, "savefig", lambda _, to, **__: hasattr(to, "write") or Path(to).touch())
        patch.setattr(parallel, "run_all", run_in_turn)
        patch.setattr(scenario, "parse", short_scenario)
        patch.setattr(evencell.Connection, "stream", short_stream)
        patch.setattr(evencell.VirtualBoard, "wait", short_wait)
        patch.setattr(list_ports, "comports", self._ports)  # which also hides a real board
        patch.setenv("EVENCELL_TIMEOUT_S", "15")
        for number in signal.SIGINT, signal.SIGTERM:
            stack.callback(signal.signal, number, signal.getsignal(number))

    def _ports(self):
        port = ListPortInfo(self._plugged.port, skip_link_detection=True)
        port.vid = PICO_VENDOR
        return [port]

    def run_python(self, source, name):
        source = PORT.sub(self._plugged.port, source)
        if re.search(r"(?m)^def test_", source):
            Path("test_example.py").write_text(source, encoding="utf-8")
            run_pytest("test_example.py")
        else:
            exec(compile(source, name, "exec"), {"__name__": "__main__"})

    def run_line(self, line):
        self._plug_in(split(line)[1])
        variables, words = split(PORT.sub(self._plugged.port, line))
        with self._patch.context() as patch:
            for name, value in variables.items():
                patch.setenv(name, value)
            words = self._supply(words)
            if words[0] == "evencell":
                self._run_evencell(words[1:], patch)
            elif words[0] == "pytest":
                run_pytest(*words[1:])
            else:
                assert words[0] == "mpremote", f"teach this file to run `{words[0]}`, or add it to NOT_RUN"
                subprocess.run([sys.executable, "-m", *words], check=True, timeout=60)
                self._plugged.run(3)  # it may have been reset

    def _plug_in(self, words):
        """Flashing and lockstep get a bare board of the kind that they name."""
        self._plugged = self._wired
        lockstep = PORT.search(" " + option(words, "--target", ""))
        if micropython.missing() and (lockstep or {"flash", "mpremote", "micropython", "--blank"} & {*words}):
            pytest.skip(micropython.missing())
        if lockstep or words[:2] == ["evencell", "flash"]:
            name = option(words, "--board", "pico")
            if name not in self._bare:
                bare = evencell.VirtualBoard(board=name, speed=10, monitors=False)
                self._bare[name] = self._stack.enter_context(bare)
            self._plugged = self._bare[name]

    def _run_evencell(self, words, patch):
        typed, piped_to = b"", None
        if "<" in words:
            words, typed = words[:-2], Path(words[-1]).read_bytes()
        if "|" in words:
            words, piped_to = words[: words.index("|")], words[words.index("|") + 1 :]
        words = [SHORTER.get(before, word) for before, word in itertools.pairwise(["", *words])]
        words += ["--duration", SHORTER["--duration"]] * (words[0] == "log")
        patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(typed)))
        patch.setattr(sys, "stdout", printed := io.StringIO())
        assert cli.main(words) == 0, f"evencell {' '.join(words)}"
        if piped_to and shutil.which(piped_to[0]):
            done = subprocess.run(
                piped_to, input=printed.getvalue(), text=True, capture_output=True, check=True
            )
            assert done.stdout.strip() not in ("", "null")

    def _supply(self, words):
        """Make the files that the command reads, unless an earlier line did. Returns the words, unglobbed."""
        words = [word.replace("*", "1") for word in words]
        command = words[1] if words[0] == "evencell" else words[0]
        for before, word in itertools.pairwise(words):
            path = Path(word)
            written = before in ("--out", "export") or (command == "init" and before != "--from")
            if written or path.exists() or "=" in word:
                continue
            if word.startswith("examples/"):
                shutil.copytree(ROOT / "examples", "examples")
            elif command == "pytest" and path.suffix == ".py":
                shutil.copy(ROOT / "examples" / path.name, path)
            elif before == "<":
                path.write_text("# tuning\nset charge_max_c 40\n")
            elif command == "plot" and (before == "plot" or path.suffix == ".csv"):
                write_trace(path)
            elif path.suffix == ".csv":
                write_cell_log(path, words)
            elif path.suffix == ".toml" and command == "settings":
                assert cli.main(["settings", "export", word]) == 0
            elif path.suffix == ".toml":
                kind = "profile" if before in ("--profile", "--from") else "scenario"
                assert cli.main(["init", kind, word]) == 0
        return words


def write_trace(path):
    path = path if path.suffix else path / "trace.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = "".join(f"{t},-1,{3.9 - t / 100},{3.8 - t / 100}\n" for t in range(5))
    path.write_text("time_s,current_a,cell1_v,cell2_v\n" + rows)


def write_cell_log(path, words):
    """Pulses from full to nearly empty and back, on the kind and size of cell that the command names."""
    cell = load_cell(option(words, "--like") or option(words, "--cell"))
    capacity_ah = float(option(words, "--capacity-ah", cell.capacity_ah))
    down = np.tile([-1, -1, -1, 0], 18)
    c_rate = np.concatenate([[0], down, -down])
    soc = 1 + np.cumsum(c_rate) / 60
    volts = np.interp(soc, cell.circuit.ocv_soc, cell.circuit.ocv_v) + 0.03 * c_rate
    table = np.column_stack([60 * np.arange(len(soc)), c_rate * capacity_ah, volts, soc])
    np.savetxt(path, table, "%.4f", ",", header="time_s,current_a,voltage_v,soc_ref", comments="")
