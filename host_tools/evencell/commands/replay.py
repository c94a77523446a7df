"""Run the firmware's state-of-charge estimator over the log of one cell.

The log needs time, current and voltage; without a temperature, 25 C is taken. The output has
time_s,soc,soc_sigma for each row, in 0..1. A soc_ref column is used only to score the result.
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np

from evencell.config.cellfile import load_cell
from evencell.config.paths import refuse_overwrite
from evencell.errors import InputError
from evencell.fitting.replay import DEFAULT_CELSIUS, check_log, replay, score
from evencell.logs import add_reader_arguments, read_log
from evencell.terminal import printable, progress

EXAMPLE = "evencell replay drive.csv --cell ncr18650pf --out soc.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", type=Path, metavar="LOG", help="CSV, TSV or xlsx")
    add("--cell", required=True, metavar="CELL", help="a built-in cell type or a cell file")
    add("--out", type=Path, required=True, metavar="FILE", help="the CSV file to write")
    add(
        "--capacity-ah",
        type=float,
        metavar="AH",
        help="if it is not the cell file's, as for cells in parallel",
    )
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    cell = load_cell(args.cell)
    refuse_overwrite([args.out], [args.log, cell.path])
    capacity_ah = cell.capacity_ah if args.capacity_ah is None else args.capacity_ah
    if not (math.isfinite(capacity_ah) and 0.01 <= capacity_ah <= 10_000):
        raise InputError(f"--capacity-ah: {capacity_ah:g} is outside 0.01 to 10000")
    log = read_log(args.log, args)
    check_log(log, cell.limits, capacity_ah)
    if "temp_c" not in log.columns:
        print(printable(f"{args.log}: no temperature; taking {DEFAULT_CELSIUS:g} C"), file=sys.stderr)

    with progress("Replaying", len(log)) as report:
        soc, sigma = replay(log.columns, cell, capacity_ah, report)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with args.out.open("w", encoding="ascii", newline="") as file:
        table = np.column_stack([log.columns["time_s"], soc, sigma])
        np.savetxt(file, table, "%.15g,%.4f,%.4f", header="time_s,soc,soc_sigma", comments="")

    print(
        printable(
            f"{args.out}: {len(log)} rows, ending at {soc[-1]:.1%} with sigma {100 * sigma[-1]:.1f} points"
        )
    )
    if "soc_ref" in log.columns:
        rmse, covered = score(soc, sigma, log.columns["soc_ref"])
        print(f"against soc_ref: RMSE {rmse:.2f} points, within two sigma in {covered:.0%} of rows")
