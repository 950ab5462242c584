"""How compile time depends on a model's shape, on how it is written, and on the cache.

    python -m experiments.compiling

Each point is measured in a process of its own. ``--only "8 members"`` gives the times of
``experiments.members``.
"""

import argparse
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from experiments.benchmarks.recording import add_record_option, record

PAPERS = ("DeepAR", "DeepTCN", "BiTCN", "TCNForecaster", "Forchestra")
USUAL = {"depth": 2, "context": 64, "horizon": 12, "unroll": 1, "effort": None}
SWEEPS: dict[str, tuple[Sequence[str], list[Any]]] = {  # the models, and the values
    "depth": (PAPERS, [1, 2, 4]),
    "context": (PAPERS, [64, 640]),
    "horizon": (PAPERS, [12, 120]),
    "stack depth": (("unrolled", "scanned"), [2, 8, 24]),
    "unroll": (("DeepAR",), [1, 4, 16]),
    "effort": (("DeepAR",), [None, 0]),
    "members": (("Ensemble",), [2, 32]),
    "devices": (("DeepAR",), [1, 4]),
    "cache": (("DeepAR",), ["cold", "warm"]),
}
Figures = dict[str, float]


def model_of(name: str, shape: dict[str, Any]) -> Any:
    """Depth is the layers or blocks of the model's main stack; for Forchestra, its conductor's."""
    import tcnjax as tj
    from experiments.networks.stacked import Stacked

    depth = shape["depth"]
    makers = {
        "DeepAR": lambda: tj.DeepAR(layers=depth),
        "DeepTCN": lambda: tj.DeepTCN(dilations=tuple(2**n for n in range(depth))),
        "BiTCN": lambda: tj.BiTCN(layers=depth),
        "TCNForecaster": lambda: tj.TCNForecaster(cells=depth),
        "Forchestra": lambda: tj.Forchestra(conductor_blocks=depth),
        "Ensemble": lambda: tj.Ensemble(size=shape["members"]),
        "unrolled": lambda: Stacked(shape["stack depth"], head=tj.Gaussian()),
        "scanned": lambda: Stacked(shape["stack depth"], scan=True, head=tj.Gaussian()),
    }
    return makers[name]()


def measure(name: str, shape: dict[str, Any], repeats: int) -> Figures:
    """``build_s`` is the time to trace, lower and compile."""
    import tcnjax as tj

    effort = shape["effort"]
    table = tj.profile(
        model_of(name, shape),
        horizon=shape["horizon"],
        context=shape["context"],
        training=tj.Training(unroll=shape["unroll"], batch_size=32),
        xla_options={} if effort is None else {"xla_backend_optimization_level": effort},
        repeats=repeats,
        eager=False,
    )
    table["build_s"] = table[["trace_s", "lower_s", "compile_s"]].sum(axis=1)
    table["build_spread"] = table.filter(regex="_s_spread").sum(axis=1)
    shown = table[["build_s", "build_spread", "compile_s", "operations", "step_ms"]]
    return {f"{step} {column}": figure for (step, column), figure in shown.stack().items()}


@functools.cache
def in_new_process(name: str, shape: str, repeats: int, cache: str) -> Figures:
    """Several sweeps share their usual point."""
    own = json.loads(shape)
    environment = {k: text for k, text in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    if "devices" in own:
        environment["JAX_NUM_CPU_DEVICES"] = str(own["devices"])
    if "cache" in own:  # a second repeat would find it warm
        environment["JAX_COMPILATION_CACHE_DIR"] = cache
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"], repeats = "0", 1
    point = json.dumps([name, own, repeats])
    command = [sys.executable, "-m", "experiments.compiling", "--point", point]
    return json.loads(subprocess.check_output(command, env=environment, text=True).splitlines()[-1])


def points(sweep: str, repeats: int, cache: str) -> dict[tuple[str, Any], Figures]:
    if sweep == "8 members":
        from experiments import members

        return {("Ensemble", way): figures for way, figures in members.measure(8).items()}
    return {
        (name, "usual" if value is None else value): in_new_process(
            name, json.dumps(USUAL | {sweep: value}), repeats, cache
        )
        for name, value in itertools.product(*SWEEPS[sweep])
    }


def draw(table: pd.DataFrame) -> Figure:
    """The train step's seconds, a panel for each sweep. A bar is as long as the spread."""
    sweeps = table.index.unique("sweep")
    figure = Figure((11, 2.7 * -(-len(sweeps) // 3)), layout="constrained")
    figure.supylabel("seconds to trace, lower and compile the train step")
    for n, sweep in enumerate(sweeps):
        axis = figure.add_subplot(-(-len(sweeps) // 3), 3, n + 1, xlabel=sweep)
        for name, rows in table.loc[sweep].groupby("model", sort=False):
            seconds = rows.filter(regex="train build_s$|^fit_s").dropna(axis=1).iloc[:, 0]
            spread = rows.reindex(columns=["train build_spread"]).fillna(0).iloc[:, 0]
            values = rows.index.get_level_values("value").astype(str)
            axis.errorbar(values, seconds, spread / 2, marker="o", capsize=3, label=name)
        axis.set_ylim(0, 1.25 * axis.get_ylim()[1])
        axis.spines[["top", "right"]].set_visible(False)
        axis.legend(frameon=False, fontsize=7, ncols=3, loc="upper left")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(SWEEPS), choices=[*SWEEPS, "8 members"])
    parser.add_argument("--output", type=Path, default=Path("results/compiling"))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--point", help=argparse.SUPPRESS)
    add_record_option(parser)
    options = parser.parse_args()
    if options.point:
        return print(json.dumps(measure(*json.loads(options.point))))
    with tempfile.TemporaryDirectory() as cache:
        rows = {
            (sweep, *key): figures
            for sweep in options.only
            for key, figures in points(sweep, options.repeats, cache).items()
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["sweep", "model", "value"])
    options.output.mkdir(parents=True, exist_ok=True)
    record(options.record, table)
    table.to_csv(options.output / "table.csv")
    draw(table).savefig(options.output / "compiling.png", dpi=110)
    print(table.filter(regex="build_s|operations|step_ms|fit_s").round(2).to_string(na_rep=""))


if __name__ == "__main__":
    main()
