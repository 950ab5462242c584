"""How compile time depends on a model's shape, on how it is written, and on the cache.

    python -m experiments.compiling

Each point is measured in a process of its own. ``--only "8 members"`` gives the times of
``experiments.members``.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from experiments.benchmarks.recording import add_record_option, record

SWEEPS: dict[str, list[Any]] = {
    "depth": [1, 2, 4],
    "context": [24, 240],
    "horizon": [12, 120],
    "members": [2, 8, 32],
    "devices": [1, 2, 4],
    "time loop": ["scanned", "unrolled"],
    "cache": ["cold", "warm"],
}


def measure(sweep: str, value: Any) -> dict[str, Any]:
    """DeepAR with one thing changed; members are of the default model."""
    import tcnjax as tj

    shape = {"depth": 2, "context": 24, "horizon": 12, sweep: value}
    training = tj.Training(unroll=shape["context"] + shape["horizon"] if value == "unrolled" else 1)
    model = (
        tj.Ensemble(size=value)
        if sweep == "members"
        else tj.DeepAR(layers=shape["depth"], context=shape["context"])
    )
    table = tj.profile(
        model, horizon=shape["horizon"], training=training, eager=sweep == "depth" and value == 1
    )
    table["build_s"] = table[["trace_s", "lower_s", "compile_s"]].sum(axis=1)
    return {f"{step} {name}": figure for (step, name), figure in table.stack().items()}


def in_new_process(sweep: str, value: Any, cache: str) -> dict[str, Any]:
    environment = {
        name: text for name, text in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"
    }
    if sweep == "devices":
        environment["JAX_NUM_CPU_DEVICES"] = str(value)
    if sweep == "cache":
        environment |= {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
    command = [sys.executable, "-m", "experiments.compiling", "--point", json.dumps([sweep, value])]
    return json.loads(subprocess.check_output(command, env=environment, text=True).splitlines()[-1])


def points(sweep: str, cache: str) -> dict[Any, dict[str, float]]:
    if sweep == "8 members":
        from experiments import members

        return members.measure(8)
    return {value: in_new_process(sweep, value, cache) for value in SWEEPS[sweep]}


def draw(table: pd.DataFrame) -> Figure:
    sweeps = table.index.unique("sweep")
    figure = Figure((12, 2.8 * -(-len(sweeps) // 4)), layout="constrained")
    for n, sweep in enumerate(sweeps):
        rows = table.loc[sweep].filter(regex="build_s|fit_s").dropna(axis=1)
        rows.plot.bar(
            ax=figure.add_subplot(-(-len(sweeps) // 4), 4, n + 1),
            xlabel=sweep,
            ylabel="seconds",
            ylim=(0, 1.4 * rows.max(axis=None)),  # room for the legend
            rot=0,
        )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(SWEEPS), choices=[*SWEEPS, "8 members"])
    parser.add_argument("--output", type=Path, default=Path("results/compiling"))
    parser.add_argument("--point", help=argparse.SUPPRESS)
    add_record_option(parser)
    options = parser.parse_args()
    if options.point:
        return print(json.dumps(measure(*json.loads(options.point))))
    with tempfile.TemporaryDirectory() as cache:
        rows = {
            (sweep, value): figures
            for sweep in options.only
            for value, figures in points(sweep, cache).items()
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["sweep", "value"])
    options.output.mkdir(parents=True, exist_ok=True)
    record(options.record, table)
    table.to_csv(options.output / "table.csv")
    draw(table).savefig(options.output / "compiling.png", dpi=110)
    print(
        table.filter(regex="build_s|compile_s|step_ms|fit_s|break_even")
        .round(2)
        .to_string(na_rep="")
    )


if __name__ == "__main__":
    main()
