"""The seconds to fit an ensemble's members together, beside fitting them one after another.

    python -m experiments.members --sizes 8 32

Each way has a new process for its time with compiling. Once compiled, the ways take turns in one
process, so that a slow spell of the machine hits them alike.
"""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import tcnjax as tj
from experiments.benchmarks.recording import add_record_option, record

WAYS = ("vmap", "same batches", "loop")


def seconds(size: int, way: str) -> float:
    """Fit ``size`` small TCNs and forecast with them."""
    table = tj.simulated_retail(50, 400)[["unique_id", "ds", "y"]]
    base = tj.ForkTCN(pretrained=False)
    together = tj.Ensemble(base, size, same_batches=way == "same batches")
    began = time.perf_counter()
    for seed, model in enumerate([base] * size if way == "loop" else [together]):
        training = tj.Training(seed=seed, steps=300, batch_size=16)
        tj.Forecaster(model, horizon=14, training=training).fit(table).predict()
    return time.perf_counter() - began


def measure(size: int) -> dict[str, dict[str, float]]:
    """For each way, ``fit_s`` with compiling and ``refit_s`` without."""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as new:
        first = {way: new.submit(seconds, size, way).result() for way in WAYS}
    turns = [{way: seconds(size, way) for way in WAYS} for _ in range(1 + max(32 // size, 1))]
    compiled = pd.DataFrame(turns[1:]).median()
    return {way: {"fit_s": first[way], "refit_s": compiled[way]} for way in WAYS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[8, 32])
    add_record_option(parser)
    options, tables = parser.parse_args(), {}
    for size in options.sizes:
        table = tables[size] = pd.DataFrame(measure(size)).T.rename_axis(f"{size} members")
        ratios = (table / table.loc["loop"]).add_suffix(" over loop")
        print(table.join(ratios).round(2), end="\n\n")
    record(options.record, pd.concat(tables).rename_axis(["members", "way"]))


if __name__ == "__main__":
    main()
