"""Inside MicroPython: boots the build in the current folder against the simulator on standard I/O."""

import builtins
import io
import sys

import stand_ins

main = {"__name__": "__main__"}
link = stand_ins.Link(sys.stdin.buffer, sys.stdout.buffer)
console = stand_ins.install(link, main)["sys"].stdout


def text_of(error: BaseException) -> str:
    text = io.StringIO()
    sys.print_exception(error, text)  # type: ignore
    return text.getvalue()  # type: ignore


def print_exception(error: BaseException, file: "io.StringIO | None" = None) -> None:
    (file.write if file else console.show_traceback)(text_of(error))  # type: ignore


def print_early(*values: object, sep: str = " ", end: str = "\n", **_: object) -> None:
    """A rule may print before the firmware gives it a `print`, and stdout is the line to the simulator."""
    host.show(sep.join(map(str, values)) + end)


class Implementation:
    version = (1, 25, 0, "")  # whose drivers the simulator's models follow


sys.modules["sys"].implementation = Implementation  # type: ignore
sys.modules["sys"].print_exception = print_exception  # type: ignore
builtins.print = print_early  # type: ignore
host, local_open = stand_ins.Remote(link, 0), open
remote_open = host.open
builtins.open = lambda name, mode: (remote_open if name[-2:].lower() in (".a", ".b") else local_open)(
    name, mode
)  # type: ignore
sys.path.insert(0, "")
try:
    for script in "boot.py", "main.py":
        with local_open(script) as file:
            exec(file.read(), main)
except BaseException as error:
    host.ended(isinstance(error, KeyboardInterrupt), text_of(error))
