"""BiTCN's Tables 2 to 6: accuracy, cost, the Student-t head, the forward branch, sensitivity."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import rankdata

import tcnjax as tj
from experiments.datasets.protocols import Data
from experiments.harness.evidence import Scores
from experiments.harness.runner import Run
from experiments.harness.scoring import Trial
from experiments.harness.sizes import parameters, step_megabytes
from experiments.networks.bitcn_code import PositiveGaussian

SETS = ("electricity", "traffic", "favorita", "wiki")
WITH_COVARIATES = ("pasta", "rossmann")
CLASSICAL = ("SeasonalNaive", "ETS", "Theta", "LightGBM", "LightGBM, direct")
RANKED = ("smape", "nrmse", "ql50", "wql")
TABLE_6: dict[str, dict[str, Any]] = {
    "base": {},
    "dropout 0.3": {"dropout": 0.3},
    "dropout 0.2": {"dropout": 0.2},
    "dropout 0": {"dropout": 0.0},
    "half the batch": {"batch": 0.5},
    "a quarter of the batch": {"batch": 0.25},
    "d 24": {"hidden": 24},
    "d 6": {"hidden": 6},
    "k 3, N 7": {"kernel": 3, "layers": 7},
    "k 5, N 6": {"kernel": 5, "layers": 6},
    "k 7, N 6": {"kernel": 7, "layers": 6},
    "k 11": {"kernel": 11},
}


def load(run: Run, name: str) -> Data:
    """Favorita is forecast and scored in logs. A full run tests on the last tenth."""
    data = run.load(name, None if name in WITH_COVARIATES else 60)
    if name == "favorita":
        data = replace(data, table=data.table.assign(y=np.log1p(data.table["y"].clip(lower=0))))
    tenth = max(data.table.groupby("unique_id").size().max() // (10 * data.horizon), 1)
    roles = {kind: names for kind, names in data.roles.items() if kind != "past"}
    return replace(data, windows=run.pick(1, data.windows, tenth), roles=roles)


def networks(run: Run, data: Data) -> dict[str, Any]:
    """Table 1. As in the authors' code, the mean is fed back."""
    context, reach = (168, 500) if data.season == 24 else (90, 150)
    scaling = {"favorita": "none", "traffic": run.pick("mean", "mean", "mean+1")}
    shared = {
        "faithful": True,
        "head": tj.StudentT(df=3, softplus=True),
        "embedding": 20,
        "context": context,
        "scaling": scaling.get(data.name, "mean+1"),
    }
    stepping = {**shared, "feedback": "mean"}
    lookahead = run.pick(24, 24, reach - context - data.horizon)
    return {
        "DeepAR": tj.DeepAR(**stepping),
        "MQRNN": tj.MQRNN(lookahead=lookahead, **shared),
        "TCN": tj.TCN(**stepping),
        "WaveNet": tj.WaveNet(**stepping),
        "TransformerConv": tj.TransformerConv(positions=reach, **stepping),
        "BiTCN": tj.BiTCN(layers=5, lookahead=lookahead, **stepping),
    }


def grid(run: Run, name: str) -> list[tj.Training]:
    """In full, the paper's nine settings, for 100 epochs of 500,000 windows with a patience of 5.
    All networks draw their windows alike, though DeepAR's own paper draws them by scale."""
    if run.size == "full":
        sizes = (64, 128, 256) if name in ("DeepAR", "MQRNN") else (128, 256, 512)
        shared = tj.Training(sampling="uniform", checks=100, patience=5)
        return [
            replace(
                shared, steps=run.steps(0, 50_000_000 // size), batch_size=size, learning_rate=rate
            )
            for size in sizes
            for rate in (1e-4, 5e-4, 1e-3)
        ]
    slow = name == "TransformerConv"
    shared = tj.Training(steps=run.steps(600, 600), sampling="uniform", validation=0)
    rate = 2e-3 if slow or name == "MQRNN" else 1e-2
    return [run.short(replace(shared, batch_size=8 if slow else 32, learning_rate=rate))]


def schedule(run: Run, data: Data, name: str = "BiTCN") -> tj.Training:
    return run.tuned(data, networks(run, data)[name], grid(run, name))


def mean_ranks(tables: Sequence[Mapping[str, Scores]]) -> dict[str, Scores]:
    """As in Table 2, a data set ranks the rows by their mean rank over four metrics. Each seed is
    ranked apart. The ranks of the data sets are averaged."""
    ranks = []
    for rows in tables:
        values = np.broadcast_arrays(*(row.values(m) for m in RANKED for row in rows.values()))
        by_metric = rankdata(np.reshape(values, (len(RANKED), len(rows), *values[0].shape)), axis=1)
        ranks.append(rankdata(by_metric.mean(0), axis=0))
    groups = min(each.shape[-1] for each in ranks)
    mean = np.mean([each[..., :groups] for each in ranks], 0).tolist()
    return {
        name: Scores([[{"mean rank": rank} for rank in seed] for seed in own])
        for name, own in zip(tables[0], mean, strict=True)
    }


def accuracy(run: Run) -> None:
    """Table 2. wql is the paper's mQ."""
    tables = []
    for name in SETS[: run.pick(1, 4, 4)]:
        data = load(run, name)
        rows = {label: run.classical(data, label) for label in CLASSICAL[: run.pick(1, 5, 5)]}
        for label, model in networks(run, data).items():
            if run.size != "quick" or label == "BiTCN":
                rows[label] = run.neural(data, model, schedule(run, data, label))
        slow = schedule(run, data, "TransformerConv").batch_size
        caption = f"{run.caption(data, schedule(run, data))} TransformerConv: of {slow}."
        columns = ["wql", "smape", "nrmse", "ql50", "parameters"]
        found = run.table(f"table-2-{name}", caption, rows, columns)
        for rival in CLASSICAL:
            found.claim("BiTCN", "lower", rival, "wql")
        for rival in ("TransformerConv", "WaveNet"):
            found.claim("BiTCN", "no higher", rival, "wql")
        in_paper = [label for label in rows if label != "LightGBM, direct"]
        tables.append({k: own for k in in_paper if isinstance(own := rows[k], Scores)})
    if not run.planning:
        ranks, about = mean_ranks(tables), f"Among the paper's rows, over {len(tables)} data sets."
        found = run.table("mean-rank", about, ranks, ["mean rank"])
        for rival in [name for name in ranks if name != "BiTCN"]:
            found.claim("BiTCN", "lower", rival, "mean rank")


def likelihood(run: Run) -> None:
    """Table 4, and the same with each sample fed back in place of the mean."""
    for name in SETS[: run.pick(1, 2, 2)]:
        training = schedule(run, data := load(run, name))
        ours = networks(run, data)["BiTCN"]
        models = {"Student-t": ours, "Gaussian": ours.clone(head=PositiveGaussian())}
        if run.size != "quick":
            models |= {f"{k}, samples": v.clone(feedback="sample") for k, v in models.items()}
        rows = {label: run.neural(data, model, training) for label, model in models.items()}
        found = run.table(f"table-4-{name}", run.caption(data, training), rows)
        for fed in ("", ", samples"):
            found.claim(f"Student-t{fed}", "lower", f"Gaussian{fed}", "wql")


def forward(run: Run) -> None:
    """Table 5, and the same on two tables whose promotions and closures are known ahead."""
    for name in run.pick(["pasta"], SETS + WITH_COVARIATES, SETS + WITH_COVARIATES):
        training = schedule(run, data := load(run, name))
        if name in WITH_COVARIATES and run.size != "full":
            training = replace(training, steps=run.steps(1500, 1500))
        ours = networks(run, data)["BiTCN"]
        models = {"BiTCN": ours, "no forward branch": ours.clone(forward_layers=0)}
        rows = {label: run.neural(data, model, training) for label, model in models.items()}
        columns = ["wql", "smape", "nrmse", "ql50"]
        found = run.table(f"table-5-{name}", run.caption(data, training), rows, columns)
        found.claim("BiTCN", "lower", "no forward branch", "wql")


def memory(run: Run) -> None:
    """Table 3: TransformerConv's memory over BiTCN's, as the compiler plans it."""
    rows = {}
    for name in () if run.planning else SETS[: run.pick(1, 4, 4)]:
        data = load(run, name)
        pair = [networks(run, data)[label] for label in ("BiTCN", "TransformerConv")]
        for size in (128, 256, 512)[: run.pick(1, 3, 3)]:
            ours, theirs = (step_megabytes(data, model, size) for model in pair)
            found = {"ratio": theirs / ours, "BiTCN MB": ours, "TransformerConv MB": theirs}
            rows[f"{name}, {size}"] = Scores([[found]], random=False)
    columns = ["ratio", "BiTCN MB", "TransformerConv MB"]
    run.table("table-3", "A training step, by the size of its batch.", rows, columns)


def joules(work: Callable[[], object]) -> float:
    """What the first GPU used during ``work``; NaN, without running it, where NVML is absent."""
    try:
        import pynvml

        pynvml.nvmlInit()
        meter = partial(
            pynvml.nvmlDeviceGetTotalEnergyConsumption, pynvml.nvmlDeviceGetHandleByIndex(0)
        )
        before = meter()
    except Exception:  # no package, no driver, or a card without the meter
        return np.nan
    work()
    return (meter() - before) / 1000


def cost(run: Run) -> None:
    """Figure 4: a training step's time, and a fit's energy. Run it on an idle machine."""
    data, size, rows = load(run, "electricity"), run.pick(4, 32, 128), {}
    training = tj.Training(batch_size=size, steps=run.steps(200, 1000), validation=0)

    def measure(model: Any) -> list[Trial]:
        fresh = tj.Forecaster(model, horizon=24, training=training, **data.roles)
        timed = partial(tj.profile, model, horizon=24, training=training, eager=False)
        count = {"parameters": parameters(data, model)}
        return [
            [count | {"step_ms": timed().loc["train", "step_ms"], "joules": joules(fit)}]
            for fit in [partial(fresh.fit, data.table)] * run.seeds
        ]

    for name in ("BiTCN", "TransformerConv")[: run.pick(1, 2, 2)]:
        model = networks(run, data)[name]
        if run.planning:
            run.planner.note(data, model, training, run.seeds, vmap=False)
            continue
        key = ("cost", model, training, run.seeds)
        rows[name] = Scores(run.cache.result(data, key, partial(measure, model), Path(__file__)))
    caption = f"{run.seeds} timings on batches of {size} windows of 192 steps."
    found = run.table("figure-4", caption, rows, ["step_ms", "parameters", "joules"])
    for metric in ("step_ms", "parameters", "joules"):
        if rows and np.isfinite(rows["BiTCN"].mean(metric)):
            found.claim("BiTCN", "lower", "TransformerConv", metric)


def sensitivity(run: Run) -> None:
    """Table 6. The paper's own changes reach 10%, but for no dropout on traffic."""
    for name in SETS[: run.pick(1, 2, 2)]:
        base, rows = schedule(run, data := load(run, name)), {}
        for label in list(TABLE_6)[: run.pick(2, None, None)]:
            changes = dict(TABLE_6[label])
            training = replace(base, batch_size=int(base.batch_size * changes.pop("batch", 1)))
            rows[label] = run.neural(data, networks(run, data)["BiTCN"].clone(**changes), training)
        columns = ["wql", "smape", "parameters"]
        found = run.table(f"table-6-{name}", run.caption(data, base), rows, columns)
        for label in list(rows)[1:]:
            if (name, label) == ("traffic", "dropout 0"):
                found.claim("base", "lower", label, "wql")
            else:
                found.claim(label, "alike", "base", "wql", 0.1)


def main(arguments: Sequence[str] | None = None) -> None:
    parts = (accuracy, likelihood, forward, memory, cost, sensitivity)
    every = {part.__name__: part for part in parts}
    Run("bitcn", __doc__, list(every), arguments).each(every)


if __name__ == "__main__":
    main()
