"""The seconds until ``tcnjax forecast`` has taken its first training step, by the cache's state.

    python -m experiments.waiting data/m5_all_447d.parquet --beside .:.venv-new/bin/python

It runs on a hundredth of the series. The rivals take turns, so a slow spell hits them alike.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from experiments.benchmarks.recording import add_record_option, record

# A fifth of the steps is then the first one, and the progress report comes before any validation.
BRIEF = ("--horizon", "28", "--steps", "5", "--checks", "1")
VERSIONS = """import jax, platform
print(f"JAX {jax.__version__}, Python {platform.python_version().rpartition('.')[0]}")"""


def seconds(checkout: Path, python: Path, table: Path, cache: Path) -> dict[str, float]:
    """Run the command from the package in ``checkout``."""
    command = [python, "-m", "tcnjax", "forecast", table, *BRIEF, "-o", table.with_suffix(".csv")]
    environment = {**os.environ, "TCNJAX_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    began, first = time.perf_counter(), None
    with subprocess.Popen(
        command, cwd=checkout, env=environment, text=True, stderr=subprocess.PIPE
    ) as process:
        for line in process.stderr or ():
            if first is None and "%, loss" in line:
                first = time.perf_counter() - began
    if process.returncode or first is None:
        raise SystemExit(f"tcnjax forecast failed in {checkout}: {line}")
    return {"first step": first, "whole command": time.perf_counter() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument(
        "--beside", nargs="+", default=[], metavar="CHECKOUT:PYTHON", help="other versions to time"
    )
    parser.add_argument("--rounds", type=int, default=3)
    add_record_option(parser)
    options, rows = parser.parse_args(), []
    table = pd.read_parquet(options.source, columns=["unique_id", "ds", "y"])
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "sales.parquet")
        table[pd.factorize(table["unique_id"])[0] % 100 == 0].to_parquet(path)
        for number, rival in enumerate([f".:{sys.executable}", *options.beside] * options.rounds):
            checkout, python = (Path(part).absolute() for part in rival.split(":"))
            version = subprocess.check_output([python, "-c", VERSIONS], text=True).strip()
            version += f", in {checkout.name}" * (checkout != Path.cwd())
            for cache in ("cold", "warm"):
                found = seconds(checkout, python, path, Path(name, f"cache-{number}"))
                rows.append({"version": version, "cache": cache, **found})
    medians = pd.DataFrame(rows).groupby(["version", "cache"], sort=False).median()
    record(options.record, medians)
    print(medians.round(2))


if __name__ == "__main__":
    main()
