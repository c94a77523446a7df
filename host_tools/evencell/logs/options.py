"""The command-line options that settle what a log leaves open."""

import argparse


def add_reader_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the log (needed only where a message asks for one)")
    group.add_argument("--positive", choices=("charge", "discharge"), help="what a positive current means")
