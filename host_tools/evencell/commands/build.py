"""Write exactly the files that go into a board's filesystem."""

import argparse
from pathlib import Path

from evencell.config import paths, review
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import Profile, load_profile
from evencell.deploy import builder, room
from evencell.terminal import printable

EXAMPLE = "evencell build --board pico --profile half-bridge-4s --out build/pico"


def add_target_arguments(parser: argparse.ArgumentParser, board: str | None = None) -> None:
    boards, profiles = ", ".join(paths.built_in("board")), ", ".join(paths.built_in("profile"))
    parser.add_argument("--board", default=board, required=board is None, help=f"{boards}, or a TOML file")
    parser.add_argument("--profile", required=True, help=f"{profiles}, or a TOML file")


def configuration_from(args: argparse.Namespace) -> Configuration:
    return Configuration(load_board(args.board), load_profile(args.profile))


def add_debug_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--debug",
        action="store_true",
        help="never rewrite the code to fit a small board; others need no rewriting",
    )


def describe_room(build: builder.Build) -> str:
    lines = [
        f"build: {build.identity}",
        f"heap: at least {build.heap_left / 1000:.1f} kB stay free, by estimate",
    ]
    return "\n".join(lines + [f"left out: {what}" for what in build.left_out])


def show_limits(profile: Profile) -> None:
    print(printable(review.describe_limits(profile)), flush=True)
    review.warn_of_doubts(profile)
    review.warn_of_circuit(profile, profile.name)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target_arguments(parser)
    add_debug_argument(parser)
    parser.add_argument(
        "--out", type=Path, default=Path("build/firmware"), help="folder (default: %(default)s)"
    )


def run(args: argparse.Namespace) -> None:
    configuration = configuration_from(args)
    build = builder.plan(configuration, args.debug)
    files = build.files
    builder.write(files, args.out)
    print(f"{len(files)} files, {sum(map(len, files.values())) / 1024:.1f} KiB, in {args.out}")
    print("pins: " + ", ".join(f"{pin} {use}" for pin, use in configuration.wiring.uses.items()))
    print(describe_room(build))
    if room.needs_small_root(room.space_needed(files, configuration, build.without), configuration.board):
        print("filesystem: these files fit only after `evencell flash` has made its root folder smaller")
    show_limits(configuration.profile)
