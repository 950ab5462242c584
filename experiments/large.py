"""Seconds and peak memory of whole commands, on all of M5 and on many copies of it.

    python -m experiments.large data/m5_all_447d.parquet --peers .venv-peers/bin/python

``--beside`` also runs the commands on one M5 in another checkout, such as an earlier release's.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from experiments.benchmarks.recording import add_record_option, record
from experiments.benchmarks.tasks import QUANTILES, Task, score
from experiments.scale import command

HORIZON, _PEER_SHARE = 28, 30  # the peer gets one series in so many
_TASK = "task,file,freq,horizon,windows\npart,part,D,28,1\n"


def write_inputs(source: Path, folder: Path, copies: int) -> None:
    """The table without its last horizon, a part of it, and whole copies under other ids."""
    table = pd.read_parquet(source)
    table[table["ds"] <= table["ds"].max() - pd.Timedelta(days=HORIZON)].to_parquet(
        folder / "past.parquet"
    )
    table[pd.factorize(table["unique_id"])[0] % _PEER_SHARE == 0].to_parquet(
        folder / "part.parquet"
    )
    (folder / "tasks.csv").write_text(_TASK)
    rows = pq.read_table(source).unify_dictionaries().combine_chunks()
    ids = rows["unique_id"].chunk(0)
    for copy in range(copies):
        names = pa.array([f"{name}_{copy}" for name in ids.dictionary.to_pylist()])
        renamed = pa.DictionaryArray.from_arrays(ids.indices, names)
        pq.write_table(rows.set_column(0, "unique_id", renamed), folder / f"copy-{copy}.parquet")


def copies_of(folder: Path, count: int) -> Path:
    """A folder with so many copies."""
    (own := folder / f"copies-{count}").mkdir()
    for copy in range(count):
        (own / f"{copy}.parquet").hardlink_to(folder / f"copy-{copy}.parquet")
    return own


def _child(python: object, module: str, *words: object) -> str:
    """This process stays small, since its children inherit its peak memory."""
    given = list(map(str, (python, "-m", module, *words)))
    return subprocess.check_output(given, text=True, stderr=subprocess.DEVNULL).rstrip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("--peers", help="a Python that has the peers group")
    parser.add_argument("--beside", type=Path, help="another checkout")
    parser.add_argument("--copies", type=int, nargs="*", default=[33])
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--score", type=Path, help=argparse.SUPPRESS)
    add_record_option(parser)
    options, rows = parser.parse_args(), {}
    source = options.source.absolute()
    if options.write:
        return write_inputs(source, options.write, max(options.copies, default=0))
    if options.score:
        task = Task(source.stem, "D", HORIZON, 1, 0)
        return print(score(task, task.load(source.parent), pd.read_parquet(options.score))["wql"])
    with tempfile.TemporaryDirectory() as name:
        at, own = Path(name), (sys.executable, __spec__.name, source)
        _child(*own, "--write", at, "--copies", *options.copies)
        out = at / "out.parquet"

        def forecast(label: str, table: Path, *flags: object, checkout: Path = Path()) -> None:
            with contextlib.chdir(checkout):
                flags = ("--horizon", HORIZON, "-o", out, *flags, "--quantiles", *QUANTILES)
                rows[label] = command("forecast", table, *flags)
            rows[label]["series"] = pq.read_metadata(out).num_rows // HORIZON
            if table.name == "past.parquet":
                rows[label]["wql"] = float(_child(*own, "--score", out))
            print(label, rows[label], file=sys.stderr, flush=True)

        for label, flags in (("Zero-shot", ("--steps", 0)), ("The default", ())):
            forecast(label, at / "past.parquet", *flags)
            if options.beside:
                forecast(f"{label}, beside", at / "past.parquet", *flags, checkout=options.beside)
        budget, within = ("--memory", options.memory), f"within {options.memory}"
        forecast(f"The default, {within}", at / "past.parquet", *budget)
        for count in options.copies:
            forecast(f"{count} copies, {within}", copies_of(at, count), *budget)
        rivals = {"The default": "forktcn", "Zero-shot": "zero-shot", "AutoETS": "sf-ets"}
        for label, model in rivals.items() if options.peers else ():
            python = options.peers if model == "sf-ets" else sys.executable
            words = (at, at / "tasks.csv", "part", model, 0)
            found = json.loads(
                _child(python, "experiments.benchmarks.worker", *words).splitlines()[-1]
            )
            rows[f"{label}, on a part"] = found | {"series": found["scored"] // HORIZON}
    table = pd.DataFrame(rows).T[["series", "seconds", "peak_mb", "wql"]].rename_axis("run")
    record(options.record, table[~table.index.str.endswith("beside")])
    print(table.round(4).to_string(na_rep=""))


if __name__ == "__main__":
    main()
