"""Redraws the schematics: python -m evencell.studies.schematics FOLDER"""

import argparse
from pathlib import Path

from evencell import output
from evencell.studies.schematics import circuits, passive, system
from evencell.studies.schematics.sheet import svg


def pictures() -> dict[str, bytes]:
    drawings = {name: circuits.draw(name).drawing for name in circuits.LAYOUTS}
    drawings |= {"passive": passive.draw(), "system": system.draw()}
    return {f"{name}.svg": svg(drawing) for name, drawing in drawings.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in pictures().items():
        output.write_bytes(folder / name, data)
        print(f"written {folder / name}")
