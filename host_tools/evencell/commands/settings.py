"""Export a board's settings as TOML, compare them with a file, or restore them from one."""

import argparse
from pathlib import Path

from evencell import output
from evencell.config.tomlfile import suggest
from evencell.errors import InputError
from evencell.link import settingsfile
from evencell.link.client import connect
from evencell.link.serialport import add_port_argument
from evencell.link.settingsfile import Settings
from evencell.terminal import printable, progress

EXAMPLE = """evencell settings export pack.toml
evencell settings compare pack.toml
evencell settings restore pack.toml"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_port_argument(parser)
    actions = parser.add_subparsers(metavar="ACTION", required=True)

    def action(name: str, summary: str, *aliases: str) -> argparse.ArgumentParser:
        example = f"example: evencell settings {name} pack.toml"
        sub = actions.add_parser(name, aliases=aliases, help=summary, description=summary, epilog=example)
        add_port_argument(sub, default=argparse.SUPPRESS)
        return sub

    export = action("export", "write the board's settings as TOML")
    export.add_argument("file", nargs="?", type=Path, metavar="FILE", help="default: standard output")
    export.add_argument("--force", action="store_true", help="replace FILE if it exists")
    export.set_defaults(action=_export)

    compare = action("compare", "list what differs between a file and the board, or two files", "diff")
    compare.add_argument("file", type=Path, metavar="FILE")
    compare.add_argument("other", nargs="?", type=Path, metavar="OTHER", help="default: the board")
    compare.add_argument("--check", action="store_true", help="exit with status 1 if anything differs")
    compare.set_defaults(action=_compare)

    restore = action("restore", "apply all of a file's settings or none, and save them")
    restore.add_argument("file", type=Path, metavar="FILE")
    restore.add_argument("--no-save", action="store_true", help="keep them only until the next reset")
    restore.add_argument("--force", action="store_true", help="even if made for another profile or cell type")
    restore.set_defaults(action=_restore)


def run(args: argparse.Namespace) -> int | None:
    return args.action(args)


def _export(args: argparse.Namespace) -> None:
    if args.file and args.file.exists() and not args.force:
        raise InputError(f"{args.file} exists; choose another name, or replace it with --force")
    with connect(args.port) as board:
        settings = Settings.of(board)
    if args.file:
        output.write_text(args.file, settings.as_toml())
        print(printable(f"{len(settings.values)} settings written to {args.file}"))
    else:
        print(printable(settings.as_toml()), end="")


def _compare(args: argparse.Namespace) -> int:
    first = settingsfile.read(args.file)
    if args.other:
        second = settingsfile.read(args.other)
    else:
        with connect(args.port) as board:
            second = Settings.of(board)
    rows = [(key, first.origin[key], second.origin[key]) for key in _other_origin(first, second)]
    for key in first.values | second.values:
        if first.values.get(key) != second.values.get(key):
            rows.append((key, str(first.values.get(key, "-")), str(second.values.get(key, "-"))))
    if rows:
        _print_table([("setting", args.file.name, args.other.name if args.other else "board"), *rows])
    else:
        print(f"all {len(first.values)} settings are the same")
    return int(args.check and bool(rows))


def _restore(args: argparse.Namespace) -> None:
    wanted = settingsfile.read(args.file)
    with connect(args.port) as board:
        before = Settings.of(board)
        for key in () if args.force else _other_origin(wanted, before):
            raise InputError(
                f"{args.file} is for the {key} '{wanted.origin[key]}', but the board has "
                f"'{before.origin[key]}'; if its limits are safe for this pack, use --force"
            )
        for key in wanted.values:
            if key not in before.values:
                raise InputError(
                    f"{args.file}: the board has no setting '{key}'; {suggest(key, before.values)}"
                )
        try:
            with progress("Restoring", None):
                applied = settingsfile.restore(board, before.values, wanted.values)
        except InputError as error:
            raise InputError(f"{args.file}: {error}. The board's settings are as they were") from None
        if not args.no_save and board.status()["unsaved"]:
            board.save()
    rows = []
    for key, value in sorted(applied.items()):
        asked = wanted.values.get(key, value)
        rows.append(
            (key, str(before.values[key]), f"{value}" if value == asked else f"{value} (for {asked})")
        )
    if rows:
        _print_table([("setting", "was", "now"), *rows])
    print(f"{len(rows)} changed; {'not saved' if args.no_save else 'saved on the board'}")


def _other_origin(first: Settings, second: Settings) -> list[str]:
    shared = (key for key in ("cell", "profile") if key in first.origin and key in second.origin)
    return [key for key in shared if first.origin[key] != second.origin[key]]


def _print_table(rows: list[tuple[str, str, str]]) -> None:
    name, left, right = (max(map(len, column)) for column in zip(*rows, strict=True))
    for row in rows:
        print(printable(f"{row[0]:<{name}}  {row[1]:>{left}}  {row[2]:>{right}}"))
