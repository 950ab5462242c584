"""The result files that the manual's tables are written from."""

import argparse
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).with_name("recorded")


def add_record_option(parser: argparse.ArgumentParser) -> None:
    """Give a benchmark ``--record NAME``."""
    parser.add_argument(
        "--record", metavar="NAME", help="replace recorded/NAME.csv, which experiments.manual reads"
    )


def record(name: str | None, table: pd.DataFrame) -> None:
    """Write the figures of one run, with their index, if it has a ``name``."""
    if name:
        table.to_csv(FOLDER / f"{name}.csv", float_format="%.7g")


def recorded(name: str, *index: str) -> pd.DataFrame:
    """The figures of a run, as means over its seeds."""
    table = pd.read_csv(FOLDER / f"{name}.csv", dtype=dict.fromkeys(index, str))
    return table.groupby(list(index), sort=False).mean(numeric_only=True)
