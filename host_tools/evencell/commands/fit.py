"""Make a cell file from the measured logs of one cell: slow sweeps, pulses, charges and drive cycles.

Each log must start rested, and either have a soc_ref column or include a moment at full charge.
A table of voltage against capacity serves too, with --current-a and --like.
Limits are never guessed: take them from a similar cell with --like, or give each with --limit.
"""

import argparse
import dataclasses
import shlex
import sys
import tomllib
from fnmatch import fnmatch
from pathlib import Path

import numpy as np

from evencell import output
from evencell.config.cellfile import LIMITS, CellType, load_cell, parse_cell, read_limits
from evencell.config.cellmodel import CAPACITY_RANGE_AH
from evencell.config.paths import refuse_overwrite
from evencell.config.tomlfile import Table
from evencell.errors import InputError, check_range
from evencell.fitting.output import cell_text
from evencell.fitting.picture import plot_fit
from evencell.fitting.reference import are_steady, check_coverage, reference_soc
from evencell.fitting.replay import DEFAULT_CELSIUS, check_log
from evencell.fitting.report import describe_capacity, describe_limits, describe_temperatures
from evencell.fitting.samples import Samples, prepare
from evencell.fitting.solve import ROUNDS, Solution, solve
from evencell.fitting.validate import biased_score
from evencell.logs import Log, add_reader_arguments
from evencell.logs.one_cell import read_logs
from evencell.plotting import check_format
from evencell.terminal import printable, progress

EXAMPLE = """evencell fit pulses.csv drive*.csv --capacity-ah 3.35 --like ncr18650pf --out my-cell.toml
evencell fit lfp*.csv --capacity-ah 105 --like a123-26650 --limit charge_max_mc=500 --out my-lfp.toml
evencell fit curve.csv --current-a 0.6 --capacity-ah 3 --like lg-hg2 --out my-cell.toml"""
_STEADY_ROUGHNESS = 5  # see CellType


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", type=Path, nargs="+", metavar="LOG", help="CSV, TSV or xlsx")
    add("--capacity-ah", type=float, required=True, metavar="AH", help="the charge between SOC 1 and 0")
    add("--out", type=Path, required=True, metavar="FILE", help="the cell file to write")
    add("--like", metavar="CELL", help="take the limits from this cell type, and what the logs cannot show")
    add("--limit", action="append", default=[], metavar="KEY=N", help=f"one of {', '.join(LIMITS)}")
    add("--hysteresis-rate", type=float, metavar="N", help="15 suits LFP, and needs a charge log; 0 is none")
    add("--credit", default="", metavar="TEXT", help="whose data this is; kept in the file")
    add(
        "--plot", type=Path, metavar="FILE", help=".png, .svg or .pdf (default: the cell file's name as .png)"
    )
    add(
        "--leave-out",
        action="append",
        default=[],
        metavar="PATTERN",
        help="also fit without the logs whose names match, and score the estimator on them; may be repeated",
    )
    add("--rated-ah", type=float, metavar="AH", help="what the limits' C-rates apply to, if not the capacity")
    add("--limits-source", default="", metavar="TEXT", help="where the limits come from; kept in the file")
    add_reader_arguments(parser, tables=True)


def run(args: argparse.Namespace) -> None:
    like = load_cell(args.like) if args.like else None
    limits = _limits(args.limit, like)
    if args.hysteresis_rate is None:
        args.hysteresis_rate = like.circuit.hysteresis_rate if like else 0.0
    check_range("--capacity-ah", args.capacity_ah, *CAPACITY_RANGE_AH)
    check_range("--hysteresis-rate", args.hysteresis_rate, 0, 1000)
    if args.rated_ah is not None:
        check_range("--rated-ah", args.rated_ah, args.capacity_ah / 2, 2 * args.capacity_ah)
    elif like and like.currents_a and args.capacity_ah / 2 <= like.capacity_ah <= 2 * args.capacity_ah:
        args.rated_ah = like.capacity_ah  # so that a datasheet's amperes stay what they are
    own_limits = [text.partition("=")[0].strip() for text in args.limit]
    copied = like.name + (f", apart from {', '.join(own_limits)}" if own_limits else "") if like else ""
    if like and not args.limits_source:
        args.limits_source = f"Copied from {copied}. {like.limits_source if like.currents_a else ''}".strip()
    plot = args.plot or args.out.with_name(f"{args.out.stem}.png")
    check_format(plot)
    if plot.resolve() == args.out.resolve():
        raise InputError(f"the cell file and its plot would both be {plot}; end --out in .toml")
    refuse_overwrite([args.out, plot], [*args.logs, *([like.path] if like else [])])
    for pattern in args.leave_out:
        if sum(fnmatch(path.name, pattern) for path in args.logs) in (0, len(args.logs)):
            raise InputError(f"--leave-out '{pattern}' must match some of the logs' names, but not all")

    as_read = read_logs(args, args.capacity_ah, limits["full_mv"] / 1000)
    for path in dict.fromkeys(log.path for log in as_read if "temp_c" not in log.columns):
        other = f"--for {shlex.quote(str(path))} --temp-c C gives another"
        print(printable(f"{path}: no temperature; taking {DEFAULT_CELSIUS:g} C ({other})"), file=sys.stderr)
    logs = [_completed(log, args.capacity_ah, limits) for log in as_read]
    samples = [prepare(log.columns, args.capacity_ah, args.hysteresis_rate) for log in logs]
    solution, text, cell = _fit(logs, samples, args, limits, like)
    misses_v = [part.voltage_v - solution.voltage(part) for part in samples]
    for path in (args.out, plot):
        path.parent.mkdir(parents=True, exist_ok=True)
    output.write_text(args.out, text)
    plot_fit(cell, samples, misses_v, plot)

    width = max(len(name) for name in ["Residual (mV)", *map(_name, logs)]) + 2
    print(f"{'Residual (mV)':{width}} {'median':>7} {'RMS':>7}")
    for log, miss_v in zip(logs, misses_v, strict=True):
        median_mv, rms_mv = 1000 * np.median(np.abs(miss_v)), 1000 * np.sqrt(np.mean(miss_v**2))
        print(printable(f"{_name(log):{width}} {median_mv:7.1f} {rms_mv:7.1f}"))
    findings = [
        describe_capacity(as_read, cell),
        describe_temperatures(samples, cell),
        f"Model: {cell.caveat}." if cell.caveat else "",
        describe_limits(cell, copied),
    ]
    print(printable("\n".join(filter(None, findings))))
    print(printable(f"wrote {args.out} and {plot}"))
    if args.leave_out:
        _cross_validate(logs, samples, args, limits, like, width)


def _limits(given: list[str], like: CellType | None) -> dict[str, int]:
    limits = dict(like.limits) if like else {}
    for text in given:
        key, _, value = text.partition("=")
        try:
            limits[key.strip()] = int(value)
        except ValueError:
            raise InputError(f"--limit {text}: write KEY=N with a whole number, as in full_mv=4200") from None
    missing = [key for key in LIMITS if key not in limits]
    if missing:
        raise InputError(f"no value for {', '.join(missing)}: give --like CELL, or --limit KEY=N for each")
    return read_limits(Table(limits, Path("--limit")))


def _name(log: Log) -> str:
    return f"{log.path.name}, {log.curve}" if log.curve else log.path.name


def _completed(log: Log, capacity_ah: float, limits: dict[str, int]) -> Log:
    """With a temperature and an SOC in each row."""
    check_log(log, limits, capacity_ah)
    known = {"soc_ref": reference_soc(log, capacity_ah, limits["full_mv"] / 1000)}
    return dataclasses.replace(
        log, columns={"temp_c": np.full(len(log), DEFAULT_CELSIUS)} | log.columns | known
    )


def _fit(
    logs: list[Log],
    samples: list[Samples],
    args: argparse.Namespace,
    limits: dict[str, int],
    like: CellType | None,
) -> tuple[Solution, str, CellType]:
    check_coverage(logs, args.capacity_ah, bool(like))
    start, roughness, caveat = None, None, ""
    if are_steady(logs, args.capacity_ah):
        start = like and Solution.of(like.circuit, like.capacity_ah, bool(args.hysteresis_rate))
        roughness = _STEADY_ROUGHNESS
        caveat = "fitted to steady currents only; how it follows a changing load is"
        caveat += f" taken from {like.name}, not measured" if like else " not measured"
    with progress("Fitting", ROUNDS) as report:
        solution = solve(samples, report, start)
    circuit = solution.circuit(args.capacity_ah, args.hysteresis_rate)
    notes = args.credit, args.rated_ah, args.limits_source, roughness, caveat
    text = cell_text(args.capacity_ah, limits, circuit, *notes)
    try:
        return solution, text, parse_cell(Table(tomllib.loads(text), args.out))
    except InputError as error:
        raise InputError(f"the logs do not make a usable cell; nothing was written ({error})") from None


def _cross_validate(
    logs: list[Log],
    samples: list[Samples],
    args: argparse.Namespace,
    limits: dict[str, int],
    like: CellType | None,
    width: int,
) -> None:
    def show(name: str, scores: np.ndarray) -> None:
        cells = "".join(f" {rmse:9.2f} {covered:9.0%}" for rmse, covered in scores)
        print(printable(f"{name:{width}}{cells}"), flush=True)

    print("\nSOC error on left-out logs (RMSE in points, and rows within two sigma)")
    print(f"{'':{width}} {'biased':>9} {'2 sigma':>9} {'mid-start':>9} {'2 sigma':>9}")
    rows = []
    for pattern in args.leave_out:
        kept = [i for i, log in enumerate(logs) if not fnmatch(log.path.name, pattern)]
        cell = _fit([logs[i] for i in kept], [samples[i] for i in kept], args, limits, like)[2]
        for log in (log for log in logs if fnmatch(log.path.name, pattern)):
            rows.append(np.array([biased_score(log.columns, cell, mid_start) for mid_start in (False, True)]))
            show(_name(log), rows[-1])
    show("mean", np.ma.masked_invalid(rows).mean(axis=0).filled(np.nan))
