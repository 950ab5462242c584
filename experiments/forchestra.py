"""Forchestra on M5: Tables I to V, the growth of K, and a map of the representations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

import tcnjax as tj
from experiments.datasets.protocols import Data
from experiments.harness import orchestras
from experiments.harness.evidence import Scores
from experiments.harness.reporting import Rows
from experiments.harness.runner import Run
from experiments.networks.described import described
from experiments.networks.divided import DnC, ForchDnC, converted
from experiments.networks.mapped import MappedForchestra
from experiments.networks.ts2vec import LeastSquares, TS2Vec

MASE = "series_mase"
CLOSE = 0.005  # for what the paper calls comparable or nearly identical: gaps of 0.1% and 0.2%
COLUMNS = [MASE, "series_mae", "series_rmse"]
SINGLE = ("DeepAR", "MQCNN", "MLP", "LSTM", "Transformer")
TABLE_3: dict[str, dict[str, Any]] = {
    "Forchestra": {},
    "frozen conductor": {"freeze": "conductor"},
    "frozen conductor, fresh predictors": {"freeze": "conductor", "pretrain_predictor": False},
    "nothing pretrained": {"pretrain_predictor": False, "pretrain_conductor": False},
    "fresh conductor": {"pretrain_conductor": False},
    "fresh predictors": {"pretrain_predictor": False},
}
PLAIN: dict[str, Any] = {
    "faithful": True,
    "head": tj.Point(softplus=True),
    "scaling": "clamped",
    "context": 84,
}


@cache
def seen_and_unseen(run: Run) -> tuple[Data, Data]:
    """One item in twenty is held out of training."""
    data = run.load("m5", 3000)
    ids = np.random.default_rng(0).permutation(np.array(data.table["unique_id"].unique()))
    held = max(len(ids) // 20, 1)
    return data.only(ids[held:]), data.only(ids[:held])


def orchestra(run: Run, **changes: Any) -> tj.Forchestra:
    """On a CPU the predictors are small MLPs: a hundred of them cost less than five LSTMs."""
    if run.size != "full":
        base = tj.MLP(run.pick(8, 64, 0), 1, 0.0, availability=True, covariates=False, **PLAIN)
        changes = {"base": base, "size": run.pick(3, 100, 0), "conductor_width": 16} | changes
    return MappedForchestra.paper(faithful=True, **changes)


def schedule(run: Run) -> tj.Training:
    """The predictors never see the validation span, because the combiners are fitted on it."""
    shared = tj.Training(steps=run.steps(1200, 50_000), validation=28, metric="nmae", warmup=0.02)
    if run.size == "full":
        return replace(
            shared, batch_size=512, learning_rate=1e-4, schedule="restarts", checks=50, remat=True
        )
    return run.short(replace(shared, batch_size=128, learning_rate=5e-3, checks=2))


def rivals(run: Run) -> dict[str, Any]:
    """Appendix A's networks. Deep Ensembles averages Forchestra's own kind of predictor."""
    ours, layers = orchestra(run), run.pick(1, 1, 4)
    narrow, plain = (
        run.pick(8, 16, 512),
        {"availability": True, "covariates": False, "layers": layers, **PLAIN},
    )
    least_squares = {**PLAIN, "head": LeastSquares(), "scaling": "standard", "context": 200}
    return {
        "DeepAR": tj.DeepAR(narrow, layers, embedding=0, context=84, paths=100, faithful=True),
        "MQCNN": tj.MQCNN(**PLAIN, availability=True, covariates=False, hidden=min(narrow, 30)),
        "MLP": tj.MLP(512, **plain) if run.size == "full" else ours.base,
        "LSTM": tj.LSTM(narrow, **plain),
        "Transformer": tj.Transformer(narrow, **plain),
        "TS2Vec": TS2Vec(ours.conductor_width, **least_squares),
        "Deep Ensembles": tj.Ensemble(ours.base, run.pick(2, 10, 100)),
        "NBEATS": tj.Ensemble(tj.NBEATS(**PLAIN, hidden=ours.base.hidden), run.pick(2, 5, 100)),
    }


def scored(run: Run, data: Data, on: Data) -> dict[str, Scores]:
    """The rivals, fitted to ``data``."""
    models, training = rivals(run), schedule(run)
    if run.size == "quick":
        models = {name: models[name] for name in ("MLP", "TS2Vec")}
    rows = {name: run.neural(data, model, training, on=on) for name, model in models.items()}
    single = [model for name, model in models.items() if name in SINGLE]
    best = run.studied(data, single, training, orchestras.best_ensemble, on)
    return rows | {"Ensemble (Best)": Scores(best)}


def caption(run: Run, data: Data, model: tj.Forchestra | None = None) -> str:
    model = model or orchestra(run)
    kind = f"{type(model.base).__name__}s of width {model.base.hidden}"
    return f"{run.caption(data, schedule(run))} K is {model.size} {kind}."


def against_all(run: Run, name: str, data: Data, rows: Rows) -> None:
    """A table in which the paper has Forchestra ahead of every other row."""
    found = run.table(name, caption(run, data), rows, COLUMNS)
    for rival in rows:
        if rival != "Forchestra":
            found.claim("Forchestra", "lower", rival, MASE)


def accuracy(run: Run) -> None:
    """Table I."""
    data = seen_and_unseen(run)[0]
    rows = {name: run.classical(data, name) for name in ("Zero", "MovingAverage")}
    rows |= scored(run, data, data)
    rows["Forchestra"] = run.neural(data, orchestra(run), schedule(run))
    against_all(run, "table-1", data, rows)


def transfer(run: Run) -> None:
    """Table II: items that the models have not seen, and the rivals trained on those items."""
    data, unseen = seen_and_unseen(run)
    local = ("MovingAverage", "ARIMA", "Prophet")[: run.pick(1, 3, 3)]
    rows = {name: run.classical(unseen, name) for name in local}
    if run.size != "quick":
        rows |= {f"{k}, trained on them": v for k, v in scored(run, unseen, unseen).items()}
    rows |= scored(run, data, unseen)
    rows["Forchestra"] = run.neural(data, orchestra(run), schedule(run), on=unseen)
    against_all(run, "table-2", unseen, rows)


def growth(run: Run) -> None:
    """Figures 3 and 4. One predictor also gets Forchestra's steps in all, and then its weights."""
    data, training, ours = seen_and_unseen(run)[0], schedule(run), orchestra(run)
    sizes = run.pick([3], [2, 5, 10, 50, 100], [2, 5, 10, 50, 100])
    rows = {f"K {size}": run.neural(data, orchestra(run, size=size), training) for size in sizes}
    if run.size != "quick":
        longer = replace(training, steps=2 * training.steps)
        wide = ours.base.clone(hidden=run.pick(0, 1024, 5120))
        rows["one predictor"] = run.neural(data, ours.base, longer)
        rows["one wide predictor"] = run.neural(data, wide, longer)
    found = run.table("figures-3-4", caption(run, data), rows, [*COLUMNS, "parameters"])
    for rival in ("K 2", "K 10", "one predictor", "one wide predictor"):
        found.claim("K 100", "lower", rival, MASE)


def control(run: Run) -> None:
    """The conductor sees 200 steps through convolutions, and a predictor 84. Is the gain from the
    mixture, or from that encoder? A single predictor gets Forchestra's steps in all."""
    data, training = seen_and_unseen(run)[0], schedule(run)
    kinds, longer = [orchestra(run)], replace(training, steps=2 * training.steps)
    if run.size == "small":
        lstm = tj.LSTM(16, 1, availability=True, covariates=False, **PLAIN)
        kinds.append(orchestra(run, base=lstm, size=5))
    for ours in kinds:
        rows = {
            "Forchestra": run.neural(data, ours, training, orchestras.conducted),
            "one predictor with the encoder": run.neural(data, described(ours), longer),
        }
        if run.size != "quick":
            rows["one predictor"] = run.neural(data, ours.base, longer)
        name, about = f"control-{type(ours.base).__name__}", caption(run, data, ours)
        found = run.table(name, about, rows, [*COLUMNS, "parameters", "in a forecast", "in all"])
        for rival in list(rows)[1:]:
            found.claim("Forchestra", "lower", rival, MASE)
        found.claim("one predictor with the encoder", "no higher", "Forchestra", MASE, CLOSE)


def initialisation(run: Run) -> None:
    """Table III. Section IV-F finds a frozen conductor comparable, and pretraining beneficial."""
    data = seen_and_unseen(run)[0]
    names = list(TABLE_3)[: run.pick(1, None, None)]
    rows = {n: run.neural(data, orchestra(run, **TABLE_3[n]), schedule(run)) for n in names}
    found = run.table("table-3", caption(run, data), rows, COLUMNS)
    found.claim("frozen conductor", "no higher", "Forchestra", MASE, CLOSE)
    for rival in ("nothing pretrained", "fresh conductor", "fresh predictors"):
        found.claim("Forchestra", "lower", rival, MASE)


def over_seeds(seeds: Sequence[dict[str, Any]]) -> dict[str, Scores]:
    return {name: Scores([each[name] for each in seeds]) for name in seeds[0]}


def conductor(run: Run) -> None:
    """Tables IV and V. The first seed's TS2Vec makes the clusters for all seeds."""
    data, training, ours = seen_and_unseen(run)[0], schedule(run), orchestra(run)
    seeds = run.studied(data, [ours], training, orchestras.inside)
    frozen = ours if run.size == "quick" else orchestra(run, freeze="conductor")
    if fits := run.seeded(data, frozen, training):
        own = {"clusters": orchestras.clusters(fits[0], ours.size)}
    else:  # any will do for a plan
        own = {"clusters": (0,) * data.table["unique_id"].nunique()}
    models = {
        "Forchestra": ours,
        "Forch-DnC": converted(ours, ForchDnC, freeze="predictors", **own),
        "Forch-DnC+": converted(ours, ForchDnC, **own),
        "DnC": converted(ours, DnC, pretrain_conductor=False, **own),
    }
    names = list(models)[: run.pick(2, None, None)]
    rows = {name: run.neural(data, models[name], training, orchestras.conducted) for name in names}
    if run.planning:
        return
    inside = {part: over_seeds([each[part] for each in seeds]) for part in seeds[0]}
    found = run.table("table-4", caption(run, data), rows | inside["combiners"], COLUMNS)
    # A conductor that gives all its weight to one predictor is no rival: it is that predictor.
    stuck = rows["Forch-DnC"].values("in all")[:, 0].min() < 1.01
    for rival in ("DnC", *["Forch-DnC"] * (not stuck), *inside["combiners"]):
        found.claim("Forchestra", "lower", rival, MASE)
    found.claim("Forchestra", "no higher", "Forch-DnC+", MASE, CLOSE)
    depths = list(seeds[0]["overlaps"]["conductor"][0])
    found = run.table("table-5", caption(run, data), inside["overlaps"], depths)
    for depth in depths:
        for rival in ("validation", "validation, each series"):
            found.claim("conductor", "lower", rival, depth)
    columns = list(seeds[0]["diversity"]["Forchestra"][0])
    run.table("diversity", caption(run, data), inside["diversity"], columns)


def representations(run: Run) -> None:
    """Figure 2, from the first seed, and a measure of what it shows, from all."""
    data, training, ours = seen_and_unseen(run)[0], schedule(run), orchestra(run)
    if not (fits := run.seeded(data, ours, training)):
        return
    figure, axes = run.axes("t-SNE of the conductor's max-pooled representations", 2)
    orchestras.draw_map(data, fits[0], axes)
    run.draw("figure-2", figure)
    rows = over_seeds(run.studied(data, [ours], training, orchestras.neighbours))
    if run.size != "quick":
        fresh = orchestra(run, size=2, pretrain_predictor=False, pretrain_conductor=False)
        still = replace(training, steps=1, learning_rate=1e-30, validation=0)
        untrained = over_seeds(run.studied(data, [fresh], still, orchestras.neighbours))
        rows["neighbours, untrained"] = untrained["neighbours"]
    about = f"The gap in percentile rank to other series. {caption(run, data)}"
    found = run.table("neighbours", about, rows, ["mean", "variation"])
    for trait in ("mean", "variation"):
        for rival in ("any series", "neighbours, untrained"):
            found.claim("neighbours", "lower", rival, trait)


def main(arguments: Sequence[str] | None = None) -> None:
    parts = (accuracy, transfer, growth, control, initialisation, conductor, representations)
    every = {part.__name__: part for part in parts}
    Run("forchestra", __doc__, list(every), arguments).each(every)


if __name__ == "__main__":
    main()
