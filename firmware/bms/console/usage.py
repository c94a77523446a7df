"""Every command: its arguments, its help, and the module that holds it. Loaded only while it is needed."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.console.commands import Console
    from bms.console.terminal import Pieces

_HERE = const("bms.console.usage")
_SETTINGS = const("bms.console.setting_commands")
_RUNNING = const("bms.console.running_commands")

_COMMANDS = (
    # name, fewest and most arguments, their form, help, module
    ("help", 0, 0, "", "this list; put json before any command", _HERE),
    ("status", 0, 0, "", "the pack and the firmware", ""),
    ("cells", 0, 0, "", "each cell", ""),
    ("get", 0, 1, "[KEY]", "show settings", _SETTINGS),
    ("set", 2, 60, "KEY VALUE ...", "change settings", _SETTINGS),
    ("save", 0, 0, "", "keep the settings", _RUNNING),
    ("balance", 0, 1, "auto|off", "allow balancing", _SETTINGS),
    ("charge", 0, 1, "auto|off|status", "allow the built-in charger", _SETTINGS),
    ("calibrate", 1, 1, "MA", "give the true current: 0, then a load", _SETTINGS),
    ("faults", 0, 0, "", "active faults and the log", _RUNNING),
    ("clear", 0, 0, "", "undo latches, empty the log", _RUNNING),
    ("stream", 1, 1, "on|off|SECONDS", "send telemetry", _RUNNING),
    ("reset", 0, 0, "", "restart", _RUNNING),
    ("stop", 0, 0, "", "let an inverter stop, then as Ctrl-C", _RUNNING),
    ("files", 0, 0, "", "the firmware's files, with their CRC", "bms.ports.files_command"),
)
_SPOILT = {
    "\1lost": "input was lost; send each line after the reply to the last",
    "\1noise": "the line holds bytes that are not text",
    "\1long": "line longer than 120 characters",
}


def module_for(command: str, arguments: int) -> str:
    for name, fewest, most, form, _, module in _COMMANDS:
        if name == command:
            if not fewest <= arguments <= most:
                raise ValueError(("usage: %s %s" % (name, form)).strip())
            return module
    raise ValueError(_SPOILT.get(command, "unknown command '%s'; try help" % command))


def do_help(console: Console) -> Pieces:
    forms = [(name + " " + form).strip() for name, _, _, form, _, _ in _COMMANDS]
    meanings = [meaning for *_, meaning, _ in _COMMANDS]
    lines = map("{:24}{}\r\n".format, forms, meanings)  # unlike a generator, it lets go of this module
    return console.reply([], lines, [("commands", map(dict, zip(zip(forms, meanings))))])
