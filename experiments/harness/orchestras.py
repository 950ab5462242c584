"""Looking inside a fitted Forchestra: its predictors, its conductor, and their alternatives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.stats import rankdata

import tcnjax as tj
from experiments.datasets.protocols import Data
from experiments.harness.scoring import (
    Outcome,
    Trial,
    as_deciles,
    measured,
    predictor,
    rolling,
    trial,
)

Points = Float[np.ndarray, "members series horizon"]
Errors = Float[np.ndarray, "series members"]
DEPTHS, NEIGHBOURS = (2, 5, 10, 50), 10


def forecasts(data: Data, members: Sequence[tj.Forecaster]) -> tuple[Outcome, Points]:
    """The one test window, and each member's medians for it."""
    found = []

    def predict(past: pd.DataFrame, plan: pd.DataFrame) -> np.ndarray:
        found.extend(predictor(member)(past, plan)[..., 4].copy() for member in members)
        return as_deciles(found[0])

    return rolling(data, predict), np.stack(found)


def series_errors(outcome: Outcome, points: Points, steps: slice = slice(None)) -> Errors:
    """Each member's MASE on each series; 1 where a series has none."""
    errors = np.ma.masked_invalid(np.abs(outcome.y - points)[..., steps]).mean(-1).T
    return (errors / np.ma.masked_invalid(outcome.scales[:, 1:])).filled(1)


def combinations(errors: Errors) -> dict[str, Errors]:
    """The weights of appendix A's combiners, from the errors on all series and on each."""
    size, found = errors.shape[1], {}
    combiners = {f"top-{k}": {"weighting": "top-k", "top": k} for k in (1, *DEPTHS) if k < size}
    combiners |= {name: {"weighting": name} for name in ("mean", "w-inv", "w-sqr", "w-exp")}
    for suffix, scores in (("", 0 * errors + errors.mean(0)), (", each series", errors)):
        for name, settings in combiners.items():
            found[name + suffix] = tj.Ensemble(size=size, **settings).weigh(scores)
    del found["mean, each series"]
    return found


def mixed(weights: Errors, points: Points) -> Float[np.ndarray, "series horizon"]:
    """The weighted mean of the members' forecasts."""
    return np.einsum("sk,ksh->sh", weights, points)


def best_ensemble(data: Data, *fits: tj.Forecaster) -> Trial:
    """The best combiner of ``fits``.

    The paper picks it on the test span. Here each is fitted on the first half of the validation
    span, and the second half picks.
    """
    (test, points), (validation, earlier) = forecasts(data, fits), forecasts(data.earlier(), fits)
    first, second = slice(data.horizon // 2), slice(data.horizon // 2, None)
    tried = combinations(series_errors(validation, earlier, first))
    candidates = np.stack([mixed(weights, earlier) for weights in tried.values()])
    best = list(tried)[series_errors(validation, candidates, second).mean(0).argmin()]
    weights = combinations(series_errors(validation, earlier))[best]
    return replace(test, deciles=as_deciles(mixed(weights, points))).trial()


def rank_biased_overlap(
    one: Int[np.ndarray, "*series items"], other: Int[np.ndarray, "*series items"], depth: int
) -> Float[np.ndarray, "*series"]:
    """Webber, Moffat and Zobel's measure with p = 1, from each item's rank counted from 0.

    It is the mean overlap of the first 1 to ``depth`` items.
    """
    later = np.maximum(one, other)
    return np.mean([(later < n).sum(-1) / n for n in range(1, depth + 1)], 0)


def overlaps(truth: Errors, scores: Errors) -> Trial:
    """How far ``scores`` rank the members as ``truth`` does. Ties are broken at random."""
    rng = np.random.default_rng(0)
    ranks = [np.lexsort((rng.random(each.shape), each)).argsort() for each in (truth, scores)]
    found = {f"RBO@{k}": rank_biased_overlap(*ranks, k) for k in DEPTHS if k < truth.shape[1]}
    return trial(np.arange(len(truth)), lambda rows: {k: v[rows].mean() for k, v in found.items()})


def diversity(points: Points, weights: Errors) -> dict[str, float]:
    """How far the predictors differ, and how many of them the conductor uses.

    That is the inverse Simpson index of its weights. Over the forecasts it is a harmonic mean, so
    it reaches the index of the mean weights only if all series have the same weights.
    """
    pairs = np.triu_indices(len(points), 1)
    within = points - points.mean(2, keepdims=True)

    def correlation(values: Points) -> float:
        return float(np.nanmean(np.corrcoef(values.reshape(len(values), -1))[pairs]))

    return {
        "correlation": correlation(points),
        "correlation within a series": correlation(within),
        "predictors in a forecast": _used(weights),
        "predictors in all": _used(weights.mean(0)),
    }


def _used(shares: np.ndarray) -> float:
    return float(1 / np.mean((shares**2).sum(-1)))


def weights_of(fitted: tj.Forecaster) -> Errors:
    """The conductor's weights for each training series."""
    return fitted.member_weights().iloc[:, 1:].to_numpy()


def conducted(data: Data, fitted: tj.Forecaster) -> Trial:
    """A Forchestra's metrics, with how many predictors it uses in a forecast, and in all."""
    weights = weights_of(fitted)
    counts = {"in a forecast": _used(weights), "in all": _used(weights.mean(0))}
    return [part | counts for part in measured(data, fitted)]


def inside(data: Data, fitted: tj.Forecaster) -> dict[str, dict[str, Trial]]:
    """The combiners on Forchestra's own predictors, how each ranks them, and their diversity."""
    members, weights = fitted.members(), weights_of(fitted)
    test, points = forecasts(data, members)
    errors, truth = series_errors(*forecasts(data.earlier(), members)), series_errors(test, points)
    rankings = {
        "conductor": -weights,
        "validation": 0 * errors + errors.mean(0),
        "validation, each series": errors,
        "chance": 0 * errors,
    }
    return {
        "combiners": {
            name: replace(test, deciles=as_deciles(mixed(shares, points))).trial()
            for name, shares in combinations(errors).items()
        },
        "overlaps": {name: overlaps(truth, scores) for name, scores in rankings.items()},
        "diversity": {"Forchestra": [diversity(points, weights)]},
    }


def traits(data: Data) -> dict[str, Float[np.ndarray, " series"]]:
    """What colours Figure 2: the mean and the coefficient of variation of the last 200 days."""
    recent = next(data.splits())[0].groupby("unique_id").tail(200).groupby("unique_id")["y"]
    found = {"mean": recent.mean(), "variation": (recent.std() / recent.mean()).fillna(0)}
    return {name: values.to_numpy() for name, values in found.items()}


def vectors(fitted: tj.Forecaster) -> Float[np.ndarray, "series representation"]:
    """The representation of each training series."""
    return fitted.representations().iloc[:, 1:].to_numpy(float)


def neighbours(data: Data, fitted: tj.Forecaster) -> dict[str, Trial]:
    """How far a series' rank in each trait lies from its nearest neighbours', and from any's."""

    points = vectors(fitted)
    nearest = KDTree(points).query(points, min(NEIGHBOURS + 1, len(points)))[1][:, 1:]
    drawn = np.random.default_rng(0).integers(len(points), size=nearest.shape)
    ranks = {name: rankdata(values) / len(values) for name, values in traits(data).items()}

    def gaps(others: Int[np.ndarray, "series neighbours"]) -> Trial:
        found = {name: np.abs(r[others] - r[:, None]).mean(1) for name, r in ranks.items()}
        series = np.arange(len(points))
        return trial(series, lambda rows: {name: v[rows].mean() for name, v in found.items()})

    return {"neighbours": gaps(nearest), "any series": gaps(drawn)}


def clusters(fitted: tj.Forecaster, count: int) -> tuple[int, ...]:
    """The k-means cluster of each training series' representation."""
    from sklearn.cluster import KMeans

    return tuple(KMeans(count, random_state=0).fit_predict(vectors(fitted)).tolist())


def draw_map(data: Data, fitted: tj.Forecaster, axes: Any) -> None:
    """Each series as a point of a t-SNE map, coloured by its traits."""
    from sklearn.manifold import TSNE

    points = vectors(fitted)
    points = TSNE(perplexity=min(30, len(points) / 3), random_state=0).fit_transform(points)
    for axis, (name, values) in zip(axes, traits(data).items(), strict=True):
        drawn = axis.scatter(*points.T, c=np.log1p(values), s=6)
        axis.figure.colorbar(drawn, label=f"log(1 + {name})")
        axis.set(xticks=[], yticks=[])
