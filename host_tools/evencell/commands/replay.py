"""Run the firmware's state-of-charge estimator over the log of one cell, or of a pack.

The log needs time, current and voltage, which for a pack means each cell's. The output has
time_s,soc,soc_sigma,capacity_ah for each row, with SOC in 0..1; a pack's has the same for each cell after
those. A soc_ref column is used only to score the result.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from evencell import output
from evencell.config.cellfile import load_cell
from evencell.config.cellmodel import CAPACITY_RANGE_AH
from evencell.config.paths import refuse_overwrite
from evencell.errors import check_range
from evencell.fitting.replay import DEFAULT_CELSIUS, Estimates, check_log, estimate, score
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
        help="what the estimator is told at first, if not the cell file's; as for cells in parallel",
    )
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    cell = load_cell(args.cell)
    refuse_overwrite([args.out], [args.log, cell.path])
    capacity_ah = cell.capacity_ah if args.capacity_ah is None else args.capacity_ah
    check_range("--capacity-ah", capacity_ah, *CAPACITY_RANGE_AH)
    if cell.caveat:
        print(printable(f"{cell.name}: {cell.caveat}"), file=sys.stderr)
    log = read_log(args.log, args)
    check_log(log, cell.limits, capacity_ah)
    if "temp_c" not in log.columns:
        note = f"{args.log}: no temperature; taking {DEFAULT_CELSIUS:g} C (--temp-c C gives another)"
        print(printable(note), file=sys.stderr)

    with progress("Replaying", len(log)) as report:
        estimates = estimate(log.columns, cell, capacity_ah, report)
    columns = _columns(estimates)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with output.replacing(args.out, encoding="ascii", newline="") as file:
        table = np.column_stack([log.columns["time_s"], *columns.values()])
        formats = ["%.15g"] + ["%.4f"] * len(columns)
        np.savetxt(file, table, formats, ",", header=",".join(["time_s", *columns]), comments="")

    soc, sigma = columns["soc"], columns["soc_sigma"]
    ending = f"ending at {soc[-1]:.1%} with sigma {100 * sigma[-1]:.1f} points"
    print(printable(f"{args.out}: {len(log)} rows, {ending}"))
    if "soc_ref" in log.columns:
        rmse, covered = score(soc, sigma, log.columns["soc_ref"])
        print(f"against soc_ref: RMSE {rmse:.2f} points, within two sigma in {covered:.0%} of rows")
    _print_cells(estimates)
    for name, detail in estimates.warnings.items():
        print(f"warning: {name}: {detail}")


def _columns(estimates: Estimates) -> dict[str, np.ndarray]:
    """A pack's sigma is that of the cell that limits it, and its capacity is what it can give and take."""
    each = {"soc": estimates.soc, "soc_sigma": estimates.soc_sigma, "capacity_ah": estimates.capacity_ah}
    cells = estimates.soc.shape[1]
    if cells == 1:
        return {name: values[:, 0] for name, values in each.items()}
    left_ah = estimates.soc * estimates.capacity_ah
    whole = {
        "soc": estimates.pack_soc,
        "soc_sigma": np.take_along_axis(estimates.soc_sigma, left_ah.argmin(axis=1)[:, None], axis=1)[:, 0],
        "capacity_ah": left_ah.min(axis=1) + (estimates.capacity_ah - left_ah).min(axis=1),
    }
    as_in_a_trace = dict(zip(("soc_est", "soc_sigma", "capacity_ah_est"), each.values(), strict=True))
    return whole | {
        f"cell{i + 1}_{name}": values[:, i] for name, values in as_in_a_trace.items() for i in range(cells)
    }


def _print_cells(estimates: Estimates) -> None:
    soc, capacity_ah = estimates.soc[-1], estimates.capacity_ah[-1]
    left_ah = soc * capacity_ah
    print(f"{'cell':>4} {'SOC (%)':>14} {'capacity (Ah)':>18} {'left (Ah)':>10} {'resistance':>11}")
    for i in range(len(soc)):
        print(
            f"{i + 1:4} {100 * soc[i]:6.1f} +- {100 * estimates.soc_sigma[-1, i]:4.1f}"
            f" {capacity_ah[i]:8.2f} +- {estimates.capacity_sigma_ah[-1, i]:6.2f}"
            f" {left_ah[i]:10.2f} {estimates.resistance_pct[i]:9} %"
        )
    if len(soc) > 1:
        first, second = np.argsort(left_ah, kind="stable")[:2] + 1
        print(f"cell {first} limits the pack, then cell {second}")
