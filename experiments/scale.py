"""Time and peak memory of whole commands, as the data grows and as the cache warms.

python -m experiments.scale data/m5_all_447d.parquet
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from experiments.benchmarks.recording import add_record_option, record

ROLES = ("unique_id", "ds", "y")
M5_LEVELS = (  # with the total and the series, the competition's twelve
    *("state_id", "store_id", "cat_id", "dept_id", "state_id,cat_id", "state_id,dept_id"),
    *("store_id,cat_id", "store_id,dept_id", "item_id", "item_id,state_id"),
)


def command(*words: object, cache: object = "off") -> dict[str, float]:
    """Run ``tcnjax``. Training has started once its step is compiled, or loaded."""
    environment = {**os.environ, "TCNJAX_CACHE": str(cache), "JAX_LOG_COMPILES": "1"}
    began, found = time.perf_counter(), {"compiling_s": 0.0}
    process = subprocess.Popen(
        [sys.executable, "-m", "tcnjax", *map(str, words)], env=environment, text=True,
        stdout=subprocess.DEVNULL, stderr=subprocess.PIPE,
    )  # fmt: skip
    for line in process.stderr or ():
        if compiled := re.search(r"Finished XLA compilation of (\S+) in ([\d.]+)", line):
            found["compiling_s"] += float(compiled[2])
        if re.search(r"(compilation of|Loaded) jit\(train\)", line):
            found["first_step_s"] = time.perf_counter() - began
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"tcnjax {words[0]} failed: {line}")
    return {"seconds": time.perf_counter() - began, "peak_mb": usage.ru_maxrss / 1024, **found}


def write_inputs(source: Path, folder: Path) -> None:
    """A tenth of the series and a hundredth, CSV copies, and many short series with one long."""
    table = pd.read_parquet(source)
    codes = pd.factorize(table["unique_id"])[0]
    for name, every in (("tenth", 10), ("hundredth", 100)):
        table[codes % every == 0].to_parquet(folder / f"{name}.parquet")
        table.loc[codes % every == 0, list(ROLES)].to_csv(folder / f"{name}.csv", index=False)
    short = table.loc[codes % 10 == 0, ["unique_id", "y"]].astype({"unique_id": str})
    both = pd.concat([short, short[:200_000].assign(unique_id="long")])
    both.assign(ds=both.groupby("unique_id").cumcount().to_numpy()).to_parquet(
        folder / "long.parquet", index=False
    )


def with_cache(table: Path, folder: Path) -> dict[str, pd.Series]:
    """A short forecast with a new cache, the same again, and a predict: medians of three."""
    brief, out, runs = ("--horizon", 28, "--steps", 20), ("-o", folder / "out.csv"), []
    command("fit", table, *brief, "-o", folder / "model")
    for cache in (folder / f"cache-{n}" for n in range(3)):
        cold, warm = (command("forecast", table, *brief, *out, cache=cache) for _ in range(2))
        predicts = [command("predict", folder / "model", *out, cache=cache) for _ in range(2)]
        runs.append((cold, warm, predicts[-1]))
    names = ("20 steps, cold cache", "20 steps, warm cache", "predict, warm cache")
    return {name: pd.DataFrame(each).median() for name, *each in zip(names, *runs, strict=True)}


def with_hierarchy(source: Path, folder: Path) -> dict[str, dict[str, float]]:
    """All of M5 without a hierarchy, and with one. ``--by`` works out every level's quantiles."""
    plain = ("forecast", source, "--horizon", 28, "-o", folder / "out.csv")
    levels = [word for level in M5_LEVELS for word in ("--hierarchy", level)]
    return {
        "forecast all": command(*plain),
        "with twelve levels": command(*plain, *levels),
        "with twelve levels, by item and state": command(*plain, *levels, "--by", M5_LEVELS[-1]),
    }


def with_orders(source: Path, folder: Path) -> dict[str, dict[str, float]]:
    """A saved model's forecast of all series, and the same with its orders in place of a table."""
    saved, out = folder / "model", ("-o", folder / "out.parquet")
    command("fit", source, "--horizon", 28, "-o", saved)
    command("predict", saved, "--total", 1, "-o", folder / "ids.parquet")
    items = pd.read_parquet(folder / "ids.parquet", columns=["unique_id"])
    items = items.assign(on_hand=5, lead_time=items.index % 14, review=7)
    items.assign(holding_cost=0.02, shortage_cost=1).to_csv(folder / "items.csv", index=False)
    return {
        "predict": command("predict", saved, *out),
        "predict and order": command("order", saved, folder / "items.csv", *out),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("--hierarchy", action="store_true", help="only the cost of M5's levels")
    parser.add_argument("--orders", action="store_true", help="only the cost of orders")
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    add_record_option(parser)
    options = parser.parse_args()
    if options.write:
        return write_inputs(options.source, options.write)
    with tempfile.TemporaryDirectory() as name:
        at = Path(name)
        if only := with_hierarchy if options.hierarchy else options.orders and with_orders:
            return print(pd.DataFrame(only(options.source, at)).T.round(2).to_string())
        # In a child, because a process inherits its parent's peak memory.
        subprocess.run(
            [sys.executable, "-m", __spec__.name, options.source, "--write", at], check=True
        )
        forecast = ("--horizon", 28, "-o", at / "out.csv")
        rows = {
            "forecast a tenth": command("forecast", at / "tenth.parquet", *forecast),
            "forecast a tenth and one long series": command(
                "forecast", at / "long.parquet", *forecast, "--season", 7
            ),
            "inspect a hundredth, CSV": command("inspect", at / "hundredth.csv"),
            "inspect a tenth, CSV": command("inspect", at / "tenth.csv"),
            "inspect a tenth": command("inspect", at / "tenth.parquet"),
            "inspect all": command("inspect", options.source),
        }
        rows |= with_cache(at / "hundredth.parquet", at)
    table = pd.DataFrame(rows).T.rename_axis("command")
    record(options.record, table)
    print(table.round(2).to_string(na_rep=""))


if __name__ == "__main__":
    main()
