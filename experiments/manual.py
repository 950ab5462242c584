"""Write the tables of docs/benchmarks.md and the README from the recorded results.

    python -m experiments.manual

A table stands between the lines ``<!-- table NAME -->`` and ``<!-- end -->``. A benchmark's
``--record`` option replaces its results.
"""

import argparse
import re
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.recording import recorded
from experiments.benchmarks.tasks import read_tasks

ROOT = Path(__file__).parents[1]
PAGES = (ROOT / "README.md", ROOT / "docs" / "benchmarks.md")
MODELS = {
    "forktcn": "The default",
    "zero-shot": "The same, zero-shot",
    "best": "GluonTS DeepAR or NHITS",
    "chronos-2": "Chronos-2, zero-shot",
    "sf-naive": "Seasonal naive",
}
PUBLISHED = {"statistical": "statistical", "tirex": "TiRex", "chronos2": "Chronos-2"}
BOARDS = {"chronos_zeroshot": "Chronos", "gift_eval": "GIFT-Eval", "fev_bench": "fev-bench"}

TABLES: dict[str, Callable[[], pd.DataFrame]] = {}


def table(function: Callable[[], pd.DataFrame]) -> Callable[[], pd.DataFrame]:
    """Offer a function's frame of text under its name. The index is the first column."""
    return TABLES.setdefault(function.__name__, function)


def number(value: float) -> str:
    """For scores: three significant digits."""
    return "" if np.isnan(value) else f"{value:#.3g}"


def rough(value: float) -> str:
    """For times and sizes: a decimal below 10, and none above."""
    return "" if np.isnan(value) else f"{value:.1f}" if value < 9.95 else f"{value:,.0f}"


def percent(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.0%}"


def geometric_mean(values: pd.Series | pd.DataFrame) -> pd.Series:
    return np.exp(np.log(values).mean())


def by_task(name: str, figure: str) -> pd.DataFrame:
    """A row for each task of an accuracy run, and a column for each model."""
    runs = recorded(name, "task", "model")[figure]
    if name == "peers":  # each task has one of the two
        runs = runs.rename(dict.fromkeys(["gluonts-deepar", "nf-nhits"], "best"), level="model")
    return runs.unstack().loc[runs.index.unique("task"), runs.index.unique("model")]


def columns_of(
    figures: pd.DataFrame, names: Mapping[str, str], text: Callable[[float], str] = rough
) -> pd.DataFrame:
    """Some columns as text, under other names."""
    return figures[list(names)].map(text).rename(columns=names)


@table
def judged() -> pd.DataFrame:
    wql, tasks, rows = by_task("judged", "wql"), read_tasks(), {}
    for column, name in PUBLISHED.items():
        ratios = wql.div(tasks[column], axis=0).dropna()
        label = f"WQL over the published {name} figure, on {len(ratios)} tasks"
        rows[label] = geometric_mean(ratios).map(number)
        rows[label] += " (ahead on " + (ratios < 1).sum().astype(str) + ")"
    covered = {name: by_task("judged", name) for name in ("coverage80", "total80", "shuffled80")}
    rows["Coverage of the 80% interval"] = covered["coverage80"].mean().map(percent)
    rows["The same, of the total over the horizon"] = covered["total80"].mean().map(percent)
    rows["The same, if the steps were independent"] = covered["shuffled80"].mean().map(percent)
    own = {name: by_task("judged", name) for name in ("rmse over median", "last zero", "spike")}
    ratios = {
        "The mean's RMSE over the median's": geometric_mean(own["rmse over median"]),
        "The same, on the worst task": own["rmse over median"].max(),
        "WQL after a last zero, over the clean WQL": geometric_mean(own["last zero"]),
        "The same, after a spike": geometric_mean(own["spike"]),
    }
    rows |= {label: ratio.map("{:.2f}".format) for label, ratio in ratios.items()}
    rows["Seconds"] = geometric_mean(by_task("judged", "seconds")).map(rough)
    return pd.DataFrame(rows).T.rename(columns=MODELS).rename_axis("over the judged tasks")


@table
def each_judged_task() -> pd.DataFrame:
    wql = by_task("judged", "wql")
    tasks = read_tasks().loc[wql.index]
    names = {"forktcn": "default", "zero-shot": "zero-shot", **PUBLISHED}
    cells = columns_of(wql.join(tasks), names, number)
    cells.insert(1, "its coverage", by_task("judged", "coverage80")["forktcn"].map(percent))
    cells.insert(2, "its tail loss", by_task("judged", "tail")["forktcn"].map(number))
    cells.insert(3, "its bias", by_task("judged", "bias")["forktcn"].map("{:+.1%}".format))
    return cells.assign(**{"published in": tasks["benchmark"].map(BOARDS).fillna("")})


def _wql_with_peers() -> pd.DataFrame:
    peers = by_task("peers", "wql").drop(columns=["forktcn", "zero-shot"])
    return by_task("judged", "wql").join(peers, how="right")


def _beside_the_default(figures: pd.DataFrame, title: str) -> pd.DataFrame:
    ratios = geometric_mean(figures.div(figures["forktcn"], axis=0)).map("{:.2f}".format)
    cells = figures.T.map(number if title == "WQL" else rough).assign(
        **{"over the default's": ratios}
    )
    return cells.rename(MODELS).rename_axis(title)


@table
def peers_wql() -> pd.DataFrame:
    return _beside_the_default(_wql_with_peers(), "WQL")[2:]


@table
def peers_seconds() -> pd.DataFrame:
    return _beside_the_default(by_task("peers", "seconds"), "seconds")


@table
def peers_memory() -> pd.DataFrame:
    return _beside_the_default(by_task("peers", "peak_mb"), "peak MB")


@table
def headline() -> pd.DataFrame:
    wql = _wql_with_peers().drop(columns="sf-naive").T
    cells = wql.map(number).mask(wql == wql.min(), "**" + wql.map(number) + "**")
    cells["typical seconds"] = geometric_mean(by_task("peers", "seconds")).map("{:.0f}".format)
    return cells.rename(MODELS).rename_axis("")


@table
def combination() -> pd.DataFrame:
    runs = recorded("combination", "task")
    members = runs.filter(regex="^wql ").rename(columns=lambda name: name.removeprefix("wql "))
    weights = runs.filter(regex="^weight ").map(percent).set_axis(members.columns, axis=1)
    cells = members.map(number) + " (" + weights + ")"
    cells["combined"] = runs["wql"].map(number)
    for name, rival in (("the default", members.iloc[:, 0]), ("the best", members.min(axis=1))):
        ratios = runs["wql"] / rival
        cells[f"over {name}"] = ratios.map("{:.3f}".format)
        cells.loc["Geometric mean", f"over {name}"] = f"{geometric_mean(ratios):.3f}"
    return cells.fillna("")


@table
def chronos2() -> pd.DataFrame:
    runs = recorded("chronos2", "case", "precision")
    cells = columns_of(runs, {"ours": "ours, seconds", "theirs": "theirs"})
    cells["speed over theirs"] = (runs["theirs"] / runs["ours"]).map("{:.2f}".format)
    cells["difference"] = runs["error"].map("{:.0e}".format)
    cells["our share of the matmul rate"] = runs["share"].map(percent)
    return cells.reset_index("precision")


def _best() -> pd.DataFrame:
    runs = recorded("best", "task")
    return runs.join(read_tasks()[["chronos2_package", "best_published", "chronos2_saw_it"]])


@table
def best() -> pd.DataFrame:
    runs = _best()
    names = {"wql": "best", "wql ForkTCN": "its default", "wql Chronos2": "its Chronos-2"}
    cells = columns_of(runs, names | {"chronos2_package": "the authors' package"}, number)
    cells["its Chronos-2"] += " (" + runs["weight Chronos2"].map(percent) + ")"
    rivals = {
        "over that": runs["chronos2_package"],
        "over the better of that and the default": runs[["chronos2_package", "wql ForkTCN"]].min(
            axis=1
        ),
        "over the best published": runs["best_published"],
    }
    last, unseen = "Geometric mean", runs["chronos2_saw_it"].isna()
    for name, rival in rivals.items():
        ratios = (runs["wql"] / rival).dropna()
        ratios[last], ratios["The same, without †"] = (
            geometric_mean(own) for own in (ratios, ratios[unseen[ratios.index]])
        )
        cells = cells.join(ratios.map("{:.3f}".format).rename(name), how="outer", sort=False)
    cells["seconds"] = pd.concat(
        [runs["seconds"], pd.Series({last: geometric_mean(runs["seconds"])})]
    ).map(rough)
    cells = cells.loc[[*runs.index, last, "The same, without †"]].fillna("")
    return cells.rename({name: f"{name} †" for name in runs.index[~unseen]}).rename_axis("task")


@table
def tuned() -> pd.DataFrame:
    runs = recorded("tuned", "task").join(_best()[["wql Chronos2", "wql ForkTCN"]])
    names = {"wql Chronos2": "zero-shot", "wql": "fine-tuned", "wql ForkTCN": "the default"}
    cells = columns_of(runs, names, number)
    cells.insert(2, "over zero-shot", (runs["wql"] / runs["wql Chronos2"]).map("{:.3f}".format))
    return cells


@table
def large() -> pd.DataFrame:
    runs = recorded("large", "run")
    cells = columns_of(runs, {"series": "series", "seconds": "seconds", "peak_mb": "peak MB"})
    cells["ms a series"] = (1000 * runs["seconds"] / runs["series"]).map("{:.2f}".format)
    return cells.assign(WQL=runs["wql"].map("{:.4f}".format).replace("nan", ""))


@table
def hierarchies() -> pd.DataFrame:
    runs = recorded("hierarchies", "task", "method")
    wql, covered, series = (
        runs[figure].unstack(sort=False) for figure in ("wql", "sums_coverage80", "series_wql")
    )
    change, last = series["hierarchy"] / series["summed"], "Over MinT's"
    wql.loc[last], covered.loc[last] = geometric_mean(wql.div(wql["mint"], axis=0)), covered.mean()
    change[last] = np.nan
    cells = wql.map(number) + " (" + covered.map(percent) + ")"
    cells["the series' WQL, over that without"] = change.map("{:.3f}".format).replace("nan", "")
    return cells.rename(columns={"hierarchy": "with `hierarchy`", "mint": "MinT"})


@table
def other_models() -> pd.DataFrame:
    wql, seconds = (by_task("models", figure).T for figure in ("wql", "seconds"))
    return wql.map(number) + " (" + seconds.map(rough) + ")"


@table
def conductor() -> pd.DataFrame:
    runs = recorded("conductor", "model")
    cells = runs[["wql", "mase"]].map("{:.4f}".format).rename(columns=str.upper)
    return cells.assign(seconds=runs["seconds"].map(rough))


@table
def speed() -> pd.DataFrame:
    runs = recorded("speed", "what")
    names = {"our ms": "ours, ms", "their ms": "eager twin", "compiled ms": "under `torch.compile`"}
    cells = columns_of(runs, names)
    cells["our share of the matmul rate"] = runs["our share"].map(percent)
    cells["speed over the eager twin"] = runs["speed ratio"].map("{:.1f}".format)
    return cells


@table
def scale() -> pd.DataFrame:
    return columns_of(recorded("scale", "command"), {"seconds": "seconds", "peak_mb": "peak MB"})


@table
def waiting() -> pd.DataFrame:
    cells = recorded("waiting", "version", "cache").unstack(sort=False).map("{:.1f}".format)
    return cells.set_axis([f"{what}, {cache}" for what, cache in cells.columns], axis=1)


@table
def compiling() -> pd.DataFrame:
    runs = recorded("compiling", "sweep", "model", "value")
    cells = runs[["train build_s", "forecast build_s", "train step_ms"]].map("{:.1f}".format)
    cells.insert(2, "operations", runs["train operations"].map("{:,.0f}".format))
    cells = cells.reset_index("value").groupby(["sweep", "model"], sort=False).agg("; ".join)
    names = ["model", "values", "train step, s", "forecast, s", "operations", "a step, ms"]
    return cells.reset_index("model").set_axis(names, axis=1)


@table
def members() -> pd.DataFrame:
    runs = recorded("members", "members", "way").rename_axis(columns="figure")
    seconds = runs.stack().unstack("way", sort=False)[["loop", "vmap", "same batches"]]
    ratios = seconds.div(seconds["loop"], axis=0).map(" ({:.2f})".format).assign(loop="")
    words = {"fit_s": "with compiling", "refit_s": "once compiled"}
    labels = [f"{size} members, {words[figure]}" for size, figure in seconds.index]
    cells = (seconds.map("{:.1f}".format) + ratios).set_axis(pd.Index(labels, name="seconds"))
    return cells.set_axis(["in a row", "`Ensemble`", "with `same_batches`"], axis=1)


def markdown(cells: pd.DataFrame) -> str:
    """The lines of a table."""
    header, *rows = [[cells.index.name or "", *cells.columns], *cells.itertuples()]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def with_tables(text: str) -> str:
    """A page with each of its tables written anew."""
    return re.sub(
        r"(<!-- table (\w+) -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}\n{markdown(TABLES[found[2]]())}\n{found[3]}",
        text,
        flags=re.DOTALL,
    )


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for page in PAGES:
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
