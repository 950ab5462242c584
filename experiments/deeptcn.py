"""DeepTCN's Tables 4 and 5, its Gaussian form, its depth, and a festival on simulated data."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

import tcnjax as tj
from experiments.datasets.protocols import Data
from experiments.harness.evidence import Scores
from experiments.harness.reporting import Rows, Table
from experiments.harness.runner import Run
from experiments.harness.scoring import Trial, predictor, rolling
from experiments.harness.sizes import parameters
from experiments.networks.deeptcn_code import CodedDeepTCN, RectifiedGaussian

DILATIONS = (1, 2, 4, 8, 16, 20, 32)
HEADS = {"DeepTCN-Quantile": tj.Quantiles((0.5, 0.9)), "DeepTCN-Gaussian": tj.Gaussian()}
RIVALS = ("ETS", "ARIMA", "DeepAR-t", "SQF-RNN", "DeepState")
ON_PARTS: dict[str, Any] = {"faithful": True, "context": 12, "dilations": (1, 2)}


def losses(run: Run, name: str, caption: str, rows: Rows) -> Table:
    """A table of QL50 and QL90 in the paper's convention, which has no factor 2."""

    def halved(part: dict[str, float], _: int) -> dict[str, float]:
        return part | {"QL50": part["ql50"] / 2, "QL90": part["ql90"] / 2}

    rows = {k: v.changed(halved) if isinstance(v, Scores) else v for k, v in rows.items()}
    return run.table(name, caption, rows, ["QL50", "QL90", "wql"])


def table_4(run: Run, data: Data, caption: str, rows: Rows) -> None:
    """The paper has DeepState ahead on electricity, and DeepTCN ahead of all others."""
    found = losses(run, f"table-4-{data.name}", caption, rows)
    for metric in ("QL50", "QL90"):
        for rival in (*RIVALS, "DeepTCN-Gaussian"):
            pair = ["DeepTCN-Quantile", rival]
            ahead, behind = (
                pair[::-1] if (data.name, rival) == ("electricity", "DeepState") else pair
            )
            if rival in found.published.index:
                found.claim(ahead, "lower", behind, metric)
        for row in HEADS if data.comparable else ():
            found.claim(row, "no higher", None, metric)


def rivals(context: int, **settings: Any) -> dict[str, Any]:
    shared = {"faithful": True, "context": context, **settings}
    return {
        "DeepAR-t": tj.DeepAR(head=tj.StudentT(), **shared),
        "SQF-RNN": tj.SQFRNN(**shared),
        "DeepState": tj.DeepState(**shared),
    }


def on_parts(run: Run) -> tj.Training:
    """As in the authors' code, the epoch is picked by the median's error."""
    return tj.Training(
        steps=run.steps(300, 300), batch_size=128, learning_rate=1e-2, validation=12,
        metric="nmae", checks=run.pick(4, 30, 30), patience=30,
    )  # fmt: skip


def parts(run: Run) -> None:
    """The first 39 months train and the last 12 test."""
    data, training = run.load("parts"), on_parts(run)
    rows = {name: run.classical(data, name) for name in ["Zero", *RIVALS[: run.pick(0, 2, 2)]]}
    if run.size != "quick":
        longer = run.short(tj.Training(steps=run.steps(1000, 1000), batch_size=64, checks=4))
        rows |= {name: run.neural(data, model, longer) for name, model in rivals(12).items()}
    for name, head in HEADS.items():
        rows[name] = run.neural(data, tj.DeepTCN(head=head, **ON_PARTS), training)
    if run.size != "quick":
        usual = {"DeepState": tj.DeepState(), "SQF-RNN": tj.SQFRNN(), "DeepTCN": tj.DeepTCN()}
        for name, model in usual.items():
            rows[f"{name}, our defaults"] = run.neural(
                data, model, tj.Training(steps=run.options.steps)
            )
    table_4(run, data, run.caption(data, training), rows)


def rounded(data: Data, fitted: tj.Forecaster) -> Trial:
    return rolling(data, lambda past, plan: predictor(fitted)(past, plan).round()).trial()


def gaussian(run: Run) -> None:
    """What the authors' code does differently for the Gaussian on parts, on months 28 to 39.

    The test months then show the same variants. No choice rests on them. These fits vary much,
    so they get ten seeds.
    """
    run = copy(run)
    run.seeds = run.options.seeds or run.pick(1, 10, 10)
    test, training = run.load("parts"), on_parts(run)
    ours = tj.DeepTCN(head=tj.Gaussian(), **ON_PARTS)
    coded = partial(CodedDeepTCN, head=tj.Gaussian(), **ON_PARTS)
    variants = {
        "ReLU on the mean": ours.clone(head=RectifiedGaussian()),
        "Swish": coded(swish=True),
        "joined decoder": coded(joined=True),
        "all three": coded(swish=True, joined=True, head=RectifiedGaussian()),
    }
    variants = {"all three": variants["all three"]} if run.size == "quick" else variants
    spans = {
        "validation": (test.earlier(), replace(training, validation=8)),
        "test": (test, training),
    }
    for span, (data, own) in list(spans.items())[: run.pick(1, 2, 2)]:
        rows = {
            "the paper's": run.neural(data, ours, own),
            "rounded": run.neural(data, ours, own, rounded),
        }
        rows |= {name: run.neural(data, model, own) for name, model in variants.items()}
        if (
            span == "validation"
        ):  # the fit for the test trains on months 1 to 27, and stops by these
            rows["epoch picked on the scored months"] = run.neural(test, ours, training, on=data)
        found = losses(run, f"gaussian-{span}", run.caption(data, own), rows)
        for name in list(rows)[1:]:
            found.claim(name, "lower", "the paper's", "QL50")


def schedule(run: Run) -> tj.Training:
    training = tj.Training(
        steps=run.steps(1000, 50_000),
        batch_size=run.pick(32, 32, 512),
        learning_rate=1e-2,
        checks=run.pick(2, 2, 50),
    )
    return run.short(training)


def network(run: Run, **changes: Any) -> tj.DeepTCN:
    """A short fit cannot learn each series' size, so only a full run leaves the values unscaled."""
    scaling = run.pick("mean", "mean", "none")
    return tj.DeepTCN(faithful=True, scaling=scaling, context=168, dilations=DILATIONS).clone(
        **changes
    )


def hourly(run: Run) -> None:
    """Seven rolling days."""
    training = schedule(run)
    for name in ("electricity", "traffic")[: run.pick(1, 2, 2)]:
        data = run.load(name, 60)
        models = {label: network(run, head=head) for label, head in HEADS.items()}
        models = rivals(168, scaling="mean") | models
        wanted = run.pick(["DeepState", "DeepTCN-Quantile"], list(models), list(models))
        rows = {n: run.classical(data, n) for n in ["SeasonalNaive", *RIVALS[: run.pick(0, 2, 2)]]}
        rows |= {label: run.neural(data, models[label], training) for label in wanted}
        table_4(run, data, run.caption(data, training), rows)
        found = run.table(f"table-5-{name}", run.caption(data, training), rows)
        for rival in ("ETS", "DeepAR-t", "SQF-RNN"):
            found.claim("DeepTCN-Quantile", "lower", rival, "mase")


def local(run: Run) -> None:
    """The paper's ETS knows one season, and on hours it is behind the seasonal naive forecast. So
    here are stronger rivals."""
    training = schedule(run)
    for name in ("electricity", "traffic")[: run.pick(1, 2, 2)]:
        data, others = run.load(name, 60), ("SeasonalNaive", "MSTL")[: run.pick(1, 2, 2)]
        rows = {label: run.classical(data, label) for label in others}
        model = network(run, head=HEADS["DeepTCN-Quantile"])
        rows["DeepTCN-Quantile"] = run.neural(data, model, training)
        found = losses(run, f"local-{name}", run.caption(data, training), rows)
        for rival, metric in product(others, ("QL50", "QL90")):
            found.claim("DeepTCN-Quantile", "lower", rival, metric)


def levelled(data: Data, deepest: tj.DeepTCN, dilations: tuple[int, ...]) -> tj.DeepTCN:
    """A shallower network with as many weights.

    Its context is cut to its receptive field, since the decoder would grow with every step that
    the encoder leaves over. A wider decoder makes up for the missing blocks.
    """
    model = deepest.clone(dilations=dilations, context=2 + 2 * sum(dilations))
    wanted, widths = parameters(data, deepest), deepest.hidden * np.array([1, 2])
    counts = [parameters(data, model.clone(hidden=int(width))) for width in widths]
    return model.clone(hidden=round(np.polyval(np.polyfit(counts, widths, 1), wanted)))


def loss_curve(data: Data, fitted: tj.Forecaster) -> dict[str, list[float]]:
    return fitted.training_log[["step", "loss"]].to_dict("list")


def depth(run: Run) -> None:
    """Figure 4: encoders of five, six and seven blocks on traffic, trained on the L1 loss."""
    data, training, rows = (
        run.load("traffic", 60),
        replace(schedule(run), checks=10, patience=10),
        {},
    )
    figure, axis = run.axes("Training loss by the depth of the encoder")
    for dilations in (DILATIONS[:5], (*DILATIONS[:5], 32), DILATIONS)[: run.pick(1, 3, 3)]:
        name, model = (
            f"{len(dilations)} blocks",
            levelled(data, network(run, head=tj.Point()), dilations),
        )
        if curves := run.studied(data, [model], training, loss_curve):
            mean = pd.concat(map(pd.DataFrame, curves)).groupby("step")["loss"].mean()
            mean.plot(label=name, ax=axis, legend=True)
        rows[name] = run.neural(data, model, training)
    run.draw("figure-4", figure)
    columns = ["training_loss", "ql50", "parameters"]
    found = run.table("depth", run.caption(data, training), rows, columns)
    for metric in columns[:2]:
        found.claim("6 blocks", "lower", "5 blocks", metric)
        found.claim("7 blocks", "lower", "5 blocks", metric)
        found.claim("7 blocks", "alike", "6 blocks", metric)


def festival(run: Run) -> None:
    """Table 3's study. JD.com's data is private, so this is the simulated panel."""
    count = run.pick(30, 300, 1500)
    table = tj.simulated_retail(count, new_items=count // 5, end="2025-11-30")
    ids = table["unique_id"].unique()
    long, new, cold = ids[: -count // 5], ids[-count // 5 : -count // 10], ids[-count // 10 :]
    table = table[~table["unique_id"].isin(cold) | (table["ds"] >= "2025-10-29")]
    roles = {"future": ["promotion", "festival"], "static": ["category"], "available": "available"}
    data = Data("simulated retail", table.drop(columns="true_mean"), 7, 30, roles=roles)
    training = replace(schedule(run), steps=run.steps(2000, 20_000), batch_size=64)
    model, rows = tj.DeepTCN(faithful=True, context=31), {}
    groups = {"long": long, "no festival seen": new, "three days": cold}
    others = run.pick([], ["ARIMA", "LightGBM, direct"], ["ARIMA", "LightGBM, direct"])
    for group, own in groups.items():
        rows[f"DeepTCN, {group}"] = run.neural(data, model, training, on=data.only(own))
        rows |= {f"{name}, {group}": run.classical(data, name, data.only(own)) for name in others}
    for fitted in run.seeded(data, model, training)[:1]:
        forecast = fitted.predict(future=table)
        shown = [[name for name in own if name in forecast.ids][1:3] for own in groups.values()]
        run.draw("festival-forecasts", forecast.plot([*chain(*shown)], actuals=table))
    caption = f"Simulated data. {run.caption(data, training)}"
    found = run.table("festival", caption, rows, ["nrmse", "smape", "mase"])
    for group in groups:
        for name in others:
            found.claim(f"DeepTCN, {group}", "lower", f"{name}, {group}", "nrmse")


def main(arguments: Sequence[str] | None = None) -> None:
    every = {
        "parts": parts,
        "gaussian": gaussian,
        "hourly": hourly,
        "local": local,
        "depth": depth,
        "festival": festival,
    }
    Run("deeptcn", __doc__, list(every), arguments).each(every)


if __name__ == "__main__":
    main()
