"""Write a commented profile, scenario or cell file to start from, or copy the folder of examples.

An existing file is never replaced.
"""

import argparse
import json
import shutil
from pathlib import Path

from evencell import output
from evencell.config import chemistry, paths
from evencell.config.celltemplate import cell_template
from evencell.config.profile import load_profile
from evencell.config.profiletemplate import profile_template
from evencell.errors import InputError
from evencell.sim.scenariotemplate import scenario_template
from evencell.terminal import printable

EXAMPLE = """evencell init profile my-pack.toml --from hierarchical-8s
evencell init scenario my-test.toml --from my-pack.toml
evencell init cell my-cell.toml --chemistry LFP
evencell init examples"""
_USUAL_PROFILE = "half-bridge-4s"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=("profile", "scenario", "cell", "examples"))
    parser.add_argument(
        "file", type=Path, nargs="?", help="what to write (default: KIND.toml, or the folder examples)"
    )
    parser.add_argument(
        "--from",
        dest="profile",
        help=f"the profile to start from: {', '.join(paths.built_in('profile'))}, or a TOML file",
    )
    parser.add_argument(
        "--chemistry", metavar="NAME", help=f"of a cell file's example: {chemistry.NAMES} (default: NMC)"
    )


def run(args: argparse.Namespace) -> None:
    path: Path = args.file or Path("examples" if args.kind == "examples" else f"{args.kind}.toml")
    if path.exists():
        raise InputError(f"{path} exists; give another name")
    then = _copy_examples(args, path) if args.kind == "examples" else _write_template(args, path)
    print(printable(f"written {path}; {then}"))


def _copy_examples(args: argparse.Namespace, folder: Path) -> str:
    """Returns what to do next."""
    if args.profile or args.chemistry:
        raise InputError("the examples are copied as they are; leave out --from and --chemistry")
    sources = [source for source in paths.EXAMPLES.iterdir() if source.suffix in (".py", ".toml")]
    folder.mkdir(parents=True)
    try:
        for source in sources:
            output.write_bytes(folder / source.name, source.read_bytes())
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)  # half a folder would stand in the way of a second try
        raise
    return "each file begins with what it shows"


def _write_template(args: argparse.Namespace, path: Path) -> str:
    """Returns what to do next."""
    if args.kind == "cell":
        text = _cell(args)
        name = json.dumps(path.as_posix(), ensure_ascii=False)
        then = f"replace its example values with your datasheet's, then put cell = {name} in a profile"
    elif args.chemistry:
        raise InputError(f"--chemistry is for `init cell`; a {args.kind} names a cell file")
    else:
        profile = load_profile(args.profile or _USUAL_PROFILE)
        text = (profile_template if args.kind == "profile" else scenario_template)(profile, path.parent)
        command = f"build --board pico --profile {path}" if args.kind == "profile" else f"sim {path}"
        then = f"edit it, then: evencell {command}"
    path.parent.mkdir(parents=True, exist_ok=True)
    output.write_text(path, text)
    return then


def _cell(args: argparse.Namespace) -> str:
    if args.profile:
        raise InputError("--from is for a profile or a scenario; a cell file starts from --chemistry")
    chosen = chemistry.find(args.chemistry or "NMC")
    if not chosen:
        raise InputError(f"--chemistry: unknown value '{args.chemistry}'; give one of {chemistry.NAMES}")
    return cell_template(chosen)
