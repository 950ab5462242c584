"""Accuracy, time and memory of tcnjax models and their peers, on a table of tasks.

    python -m experiments.accuracy --data data --peers .venv-peers/bin/python
    python -m experiments.accuracy --data data --group judged --models forktcn zero-shot

Each fit has a process of its own and no compilation cache. Finished fits are kept in the output.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.baselines.peers import OFFLINE, PEERS
from experiments.benchmarks.recording import add_record_option, record
from experiments.benchmarks.tasks import PUBLISHED, SOURCES, TABLE, read_tasks


def run_once(options: argparse.Namespace, task: str, model: str, seed: int) -> dict:
    """A fit that fails or runs out of time has no figures."""
    python = options.peers if model in PEERS else sys.executable
    command = [
        python,
        "-m",
        "experiments.benchmarks.worker",
        str(options.data),
        str(options.table),
        task,
        model,
        str(seed),
        str(options.output / f"{task}-{model}-{seed}"),
    ]
    cold = {
        name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"
    }
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=options.timeout, env=cold, check=True
        )
        return json.loads(done.stdout.splitlines()[-1])
    except subprocess.TimeoutExpired:
        return {"failure": f"over {options.timeout} s"}
    except subprocess.CalledProcessError as error:
        raise SystemExit(f"{model} failed on {task}:\n{error.stderr[-2000:]}") from error


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Means over the seeds, and ratios to the peer with the lowest WQL on each task."""
    table = (
        runs.groupby(["task", "model"], sort=False)
        .mean(numeric_only=True)
        .drop(columns=["seed", "scored"])
    )
    peers = table[table.index.get_level_values("model").isin(PEERS)].dropna(subset="wql")
    best = peers.loc[peers.groupby("task")["wql"].idxmin()].droplevel("model")
    return table.assign(
        wql_ratio=table["wql"].div(best["wql"], level="task"),
        speedup=1 / table["seconds"].div(best["seconds"], level="task"),
    )


def beside_published(table: pd.DataFrame, tasks: pd.DataFrame) -> pd.DataFrame:
    """Each model's WQL, then the published figures and their sources; a row for each task."""
    return table["wql"].unstack("model", sort=False).join(tasks[PUBLISHED + SOURCES])


def overall(table: pd.DataFrame, tasks: pd.DataFrame) -> pd.DataFrame:
    """A row for each model. Ratios are geometric means, over the tasks that have the figure."""
    ratios = {f"over {name}": table["wql"].div(tasks[name], level="task") for name in PUBLISHED}
    figures = table[["seconds", "wql_ratio", "speedup"]].assign(**ratios)
    means = np.exp(np.log(figures).groupby("model", sort=False).mean())
    covered = table.reindex(columns=["coverage80"])["coverage80"].groupby("model", sort=False)
    extremes = {"coverage80": covered.mean(), "lowest coverage80": covered.min()}
    return means.assign(**extremes).dropna(axis=1, how="all")


def draw(table: pd.DataFrame) -> Figure:
    """Accuracy against time, a panel for each task."""
    tasks, models = (table.index.unique(level) for level in ("task", "model"))
    figure = Figure((10, 2.8 * -(-len(tasks) // 3) + 0.4), layout="constrained")
    handles = {}
    for n, task in enumerate(tasks):
        axis = figure.add_subplot(
            -(-len(tasks) // 3), 3, n + 1, title=task, xscale="log", xlabel="seconds", ylabel="WQL"
        )
        rows = table.loc[task]
        for model, row in rows[rows["wql"] < 3 * rows["wql"].min()].iterrows():
            style = {"color": f"C{models.get_loc(model)}", "marker": "s" if model in PEERS else "o"}
            handles[model] = axis.scatter(row["seconds"], row["wql"], **style)
        axis.set_xlim(0.3, 1000)
        axis.margins(y=0.15)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=6, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--peers", help="a Python that has the peers group")
    parser.add_argument(
        "--models",
        nargs="+",
        default=["forktcn", *OFFLINE],
        help="tcnjax names, zero-shot, tcn-alone, tcnjax-best, chronos2-tuned, peers, or best: "
        "each task's best peer",
    )
    parser.add_argument("--table", type=Path, default=TABLE, help="a CSV file of tasks")
    parser.add_argument("--group", help="the tasks of one group, such as judged or practice")
    parser.add_argument("--tasks", nargs="+", help="by default, those that have a best peer")
    parser.add_argument(
        "--seeds", type=int, default=3, help="for tcnjax; zero-shot and a peer run once"
    )
    parser.add_argument("--timeout", type=float, default=600)
    parser.add_argument("--output", type=Path, default=Path("results/accuracy"))
    add_record_option(parser)
    options, rows = parser.parse_args(), []
    options.output.mkdir(parents=True, exist_ok=True)
    tasks = read_tasks(options.table)
    chosen = tasks["group"] == options.group if options.group else tasks["best_peer"].notna()
    names = options.tasks or list(
        tasks.index[chosen] if options.group or chosen.any() else tasks.index
    )
    if not names or not set(names) <= set(tasks.index):
        parser.error(f"Choose tasks or a group from {options.table}: {', '.join(tasks.index)}")
    for task in names:
        for model in dict.fromkeys(
            tasks["best_peer"].fillna("nf-nhits")[task] if m == "best" else m
            for m in options.models
        ):
            if model in PEERS and not options.peers:
                continue
            for seed in range(1 if model in (*PEERS, "zero-shot") else options.seeds):
                kept = options.output / f"{task}-{model}-{seed}.json"
                if not kept.exists():
                    kept.write_text(json.dumps(run_once(options, task, model, seed)))
                rows.append(
                    {"task": task, "model": model, "seed": seed, **json.loads(kept.read_text())}
                )
                print(rows[-1], file=sys.stderr, flush=True)
    record(options.record, pd.DataFrame(rows).set_index("task"))
    table = summarise(pd.DataFrame(rows))
    table.to_csv(options.output / "table.csv")
    draw(table).savefig(options.output / "accuracy.png", dpi=110)
    published = beside_published(table, tasks)
    published.to_csv(options.output / "published.csv")
    for part in (table.dropna(axis=1, how="all"), published, overall(table, tasks)):
        print(part.round(4).to_string(na_rep=""), end="\n\n")


if __name__ == "__main__":
    main()
