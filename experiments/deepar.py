"""DeepAR's Tables 2 and 3, and its figures of uncertainty (6) and calibration (7)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

import tcnjax as tj
from experiments.baselines import registry
from experiments.datasets.protocols import Data
from experiments.harness.evidence import Scores
from experiments.harness.runner import Run
from experiments.harness.scoring import Paths, Rows, Trial, trial
from experiments.harness.sharing import of_all_hosts

SPANS = {"(0,1)": (0, 1), "(2,1)": (2, 1), "(0,8)": (0, 8)}
PERCENTILES = np.arange(1, 20) / 20
network = partial(tj.DeepAR, faithful=True)


def actual(data: Data) -> Float[np.ndarray, "rows horizon"]:
    return np.concatenate(
        [rows["y"].to_numpy().reshape(-1, data.horizon) for _, rows in data.splits()]
    )


def drawn(data: Data, fitted: tj.Forecaster) -> Paths:
    forecasts = (
        fitted.predict(past, future=rows.drop(columns="y")) for past, rows in data.splits()
    )
    return np.concatenate([of_all_hosts(forecast.paths(200)) for forecast in forecasts])


def risks(data: Data, paths: Paths, levels: Sequence[float] = (0.5, 0.9)) -> Trial:
    """Table 2's columns."""
    y = actual(data)

    def of(rows: Rows) -> dict[str, float]:
        found, risk = {}, partial(tj.metrics.rho_risk, y[rows], paths[rows])
        for level in levels:
            found |= {f"{level} {name}": risk(level, *span) for name, span in SPANS.items()}
            found[f"{level} all(8)"] = np.mean([risk(level, t) for t in range(8)])
        return found

    return trial(np.arange(len(y)), of)


def risks_of_fit(data: Data, fitted: tj.Forecaster) -> Trial:
    return risks(data, drawn(data, fitted))


def relative(scores: Scores, baseline: Scores) -> Scores:
    """Each risk over the baseline's, and their average."""

    def change(part: dict[str, float], number: int) -> dict[str, float]:
        ratios = {name: v / baseline.values(name)[:, number].mean() for name, v in part.items()}
        return ratios | {"average": float(np.mean(list(ratios.values())))}

    return scores.changed(change)


def parts(run: Run) -> None:
    """The first 42 months train, and the next 8 test."""
    data = run.load("parts")
    table = data.table[data.table.groupby("unique_id").cumcount() < 50]
    data, small = replace(data, table=table, horizon=8), partial(network, context=8, embedding=1)

    def classical(name: str, seed: int) -> Trial:
        paths = registry.paths(name, data, next(data.splits())[0], seed)
        return risks(
            data, paths, (0.5,) if name == "Croston" else (0.5, 0.9)
        )  # it has only a point

    rows: dict[str, Any] = {
        name: run.repeated(data, name, partial(classical, name), "risks", Path(__file__))
        for name in ("Snyder", "Croston", "ISSM", "ETS")
    }
    steps = run.steps(2200, 2200)  # four passes over 35,000 windows
    training = tj.Training(steps=steps, batch_size=64, learning_rate=1e-3)
    uniform = replace(training, sampling="uniform")
    variants = {
        "rnn-gaussian": (small(head=tj.Gaussian()), uniform),
        "rnn-negbin": (small(head=tj.NegativeBinomial(), scaling="none"), uniform),
        "DeepAR": (small(head=tj.NegativeBinomial()), training),
    }
    rows |= {name: run.neural(data, *variant, risks_of_fit) for name, variant in variants.items()}
    if run.planning:
        return
    caption = run.caption(data, training)
    run.table("table-2-risks", caption, rows, list(rows["Snyder"].trials[0][0]))
    rows = {k: relative(v, rows["Snyder"]) if isinstance(v, Scores) else v for k, v in rows.items()}
    found = run.table("table-2", f"Over Snyder's. {caption}", rows)
    for rival in ("Snyder", "ISSM", "ETS", "rnn-gaussian"):
        found.claim("DeepAR", "lower", rival, "average")
    found.claim("DeepAR", "lower", "Croston", "0.5 all(8)")
    found.claim("DeepAR", "alike", "rnn-negbin", "average", 0.1)  # the paper's own gap is 5%
    found.claim("DeepAR", "no higher", None, "average")
    shuffling(run, data, *variants["DeepAR"])


def calibration(data: Data, fitted: tj.Forecaster) -> dict[str, Any]:
    """For the paths, and for their steps shuffled. Ties between counts are broken at random."""
    y, paths, rng = actual(data), drawn(data, fitted), np.random.default_rng(0)
    low, high = np.quantile(paths, [0.1, 0.9], 1).sum(1)
    series = np.arange(len(y)) % data.table["unique_id"].nunique()
    found: dict[str, Any] = {"widths": ((high - low) / (high - low)[0]).tolist()}
    for name, each in (("paths", paths), ("shuffled", rng.permuted(paths, axis=1))):
        sums, truth = (v.cumsum(-1)[..., [0, -1]] for v in (each, y[:, None]))
        ranks = (sums < truth).mean(1) + rng.random((len(y), 1)) * (sums == truth).mean(1)

        def of(rows: Rows, each: Paths = each, ranks: np.ndarray = ranks) -> dict[str, float]:
            missed = np.mean(np.abs(ranks[rows, 1] - 0.5) > 0.4)
            risk = tj.metrics.rho_risk(y[rows], each[rows], 0.9, 0, data.horizon)
            return {"0.9-risk": risk, "outside 80%": missed}

        curves = (ranks[..., None] < PERCENTILES).mean(0).tolist()
        found[name] = {"trial": trial(series, of), "curves": curves}
    return found


def shuffling(run: Run, data: Data, model: tj.DeepAR, training: tj.Training) -> None:
    """Figures 6 and 7, as means over the seeds, and the scores of the horizon's total."""
    seeds, rows = run.studied(data, [model], training, calibration), {}
    if run.planning:
        return
    figure, (growth, *panels) = run.axes(f"DeepAR on {data.name}: uncertainty and calibration", 3)
    growth.plot(1 + np.arange(data.horizon), np.mean([each["widths"] for each in seeds], 0))
    growth.set(xlabel="steps ahead", ylabel="relative width of 80% intervals")
    for name in ("paths", "shuffled"):
        rows[name] = Scores([each[name]["trial"] for each in seeds])
        curves = np.mean([each[name]["curves"] for each in seeds], 0)
        for axis, length, curve in zip(panels, (1, data.horizon), curves, strict=True):
            axis.plot(PERCENTILES, curve, label=name)
            axis.plot([0, 1], [0, 1], ":k", lw=0.5)
            axis.set(xlabel="percentile", ylabel="coverage", title=f"span (0, {length})")
    panels[1].legend()
    run.draw(f"figures-6-7-{data.name}", figure)
    caption = f"The total of the horizon. {run.caption(data, training)}"
    found = run.table(f"shuffling-{data.name}", caption, rows, ["0.9-risk", "outside 80%"])
    for metric in ("0.9-risk", "outside 80%"):
        found.claim("paths", "lower", "shuffled", metric)


def hourly(run: Run) -> None:
    """Table 3: seven rolling days. ql50 is its ND."""
    training = tj.Training(
        steps=run.steps(1000, 100_000),
        batch_size=64,
        learning_rate=run.pick(5e-3, 5e-3, 1e-3),
        checks=run.pick(1, 2, 20),
    )
    training = run.short(training)
    for name in ("electricity", "traffic")[: run.pick(1, 2, 2)]:
        data = run.load(name, 60)
        scaling = "mean" if name == "traffic" and run.size != "full" else "mean+1"
        model = network(head=tj.Gaussian(), context=168, embedding=20, scaling=scaling)
        rows = {label: run.classical(data, label) for label in ("SeasonalNaive", "MatFact")}
        rows["DeepAR"] = run.neural(data, model, training)
        found = run.table(f"table-3-{name}", run.caption(data, training), rows)
        for metric in ("ql50", "nrmse"):
            found.claim("DeepAR", "lower", "MatFact", metric)
        if data.comparable:
            found.claim("DeepAR", "no higher", None, "ql50")
        shuffling(run, data, model, training)


def scaling(run: Run) -> None:
    """Section 3.3's scaling and its sampling by scale, together and apart, on sales of very
    different sizes. The paper's own such tables are private."""
    training = tj.Training(steps=run.steps(1500, 100_000), batch_size=64, validation=28)
    training = run.short(replace(training, learning_rate=run.pick(5e-3, 5e-3, 1e-3)))
    model = network(head=tj.NegativeBinomial(), context=56, embedding=0, layers=run.pick(1, 2, 3))
    unscaled, uniform = model.clone(scaling="none"), replace(training, sampling="uniform")
    variants = {
        "DeepAR": (model, training),
        "rnn-negbin": (unscaled, uniform),
        "scaling alone": (model, uniform),
        "sampling alone": (unscaled, training),
    }
    for name in ("m5", "favorita")[: run.pick(1, 2, 2)]:
        data = run.load(name, 1000)
        counts = data.table.assign(y=data.table["y"].clip(lower=0).round())
        data, names = replace(data, table=counts), list(variants)[: run.pick(2, None, None)]
        rows = {label: run.neural(data, *variants[label]) for label in names}
        sizes = counts.groupby("unique_id")["y"].mean().quantile([0.5, 0.99, 1])
        caption = "The series' means: median {:.2g}, 99% below {:.3g}, largest {:.3g}.".format(
            *sizes
        )
        found = run.table(
            f"scaling-{name}",
            f"{run.caption(data, training)} {caption}",
            rows,
            ["ql50", "ql90", "wql"],
        )
        for rival in names[1:]:
            found.claim("DeepAR", "lower", rival, "wql")


def main(arguments: Sequence[str] | None = None) -> None:
    every = {"parts": parts, "hourly": hourly, "scaling": scaling}
    Run("deepar", __doc__, list(every), arguments).each(every)


if __name__ == "__main__":
    main()
