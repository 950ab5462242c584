"""What holds for every kind of method. Those of StatsForecast run in make test-experiments."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.models.naming import make_model
from tcnjax.pipeline import fit as pipeline
from tcnjax.training.holdout import Holdout
from tcnjax.uncertainty.levels import DECILES
from tests.cases import HORIZON, assert_same, fit, plan, quantiles, sales, tiny

KINDS = {
    "default": partial(tiny, "pretrained"),
    "direct": partial(tiny, "mlp"),
    "autoregressive": partial(tiny, "deepar"),
    "ensemble": partial(tiny, "ensemble", weighting="w-inv"),
    "ensemble of defaults": lambda: tj.Ensemble(tiny("pretrained"), 2),
    "unlike predictors": partial(tiny, "unlike"),
    "combination": partial(tiny, "combination"),
    "chronos2": partial(tiny, "chronos2"),
    "best": partial(tiny, "best"),
    "seasonalnaive": None,
}
CLASSICAL = ("ets", "theta", "croston", "arima")


@pytest.fixture(
    scope="module",
    params=[
        *KINDS,
        *(pytest.param(name, marks=pytest.mark.classical) for name in CLASSICAL),
    ],
)
def fitting(request):
    """Fits the kind to a table. Training has one check, so the holdout chooses no step."""
    make = KINDS.get(request.param)
    model = make() if make else make_model(request.param)
    roles = {kind: None for kind in ("future", "static") if kind not in model.uses}
    return partial(fit, model, options=roles, checks=1)


@pytest.fixture(scope="module")
def model(fitting):
    return fitting()


@pytest.mark.slow
def test_the_held_out_variables_owe_nothing_to_the_holdout_but_choices(fitting, monkeypatch):
    """The span's values change, while the choices are scored against the old ones."""
    finish, found = pipeline.with_residuals, []

    def twice(config, method, job, fit, *rest):
        holdout, history = job.holdout, job.holdout.history
        late = np.arange(len(history.y)) % 70 >= np.repeat(holdout.ends, 70)
        assert late.sum() == 6 * HORIZON
        other = replace(history, y=np.where(late, 3 * history.y[::-1], history.y))
        for each in (holdout, replace(holdout, history=other, _panels={})):
            fit = fit if each is holdout else method.fit(replace(job, holdout=each), None)
            found.append((fit.held_out, method.quantiles(fit.held_out, each), fit.final))
        return finish(config, method, job, fit, *rest)

    monkeypatch.setattr(pipeline, "with_residuals", twice)
    monkeypatch.setattr(Holdout, "from_steps", lambda self, *_: self)  # it has all the windows
    fitting()
    assert_same(found[0][:2], found[1][:2])
    if found[0][2]:  # the final variables do learn from it, so the change was one to notice
        with pytest.raises(AssertionError):
            assert_same(found[0][2], found[1][2])


def test_a_series_does_not_depend_on_the_others_in_the_call(model, table):
    together = model.predict(table.sample(frac=1, random_state=0), future=plan(table))
    alone = model.predict(table.query("unique_id == 's3'"), future=plan(table))
    np.testing.assert_allclose(alone.paths(70)[0], together.paths(70)[3], rtol=1e-4)
    np.testing.assert_allclose(
        alone.to_frame().iloc[:, 2:], together.to_frame().iloc[15:20, 2:], rtol=1e-5
    )


def test_a_save_changes_nothing(model, table, tmp_path):
    model.save(tmp_path / "m")
    loaded = tj.Forecaster.load(tmp_path / "m")
    one, other = (each.predict(future=plan(table)) for each in (model, loaded))
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), check_exact=True)
    np.testing.assert_array_equal(one.paths(9), other.paths(9))
    assert (loaded.model, loaded.notes) == (model.model, model.notes)
    assert_same(loaded.variables, model.variables)


@pytest.mark.slow
def test_fine_tuning_at_a_rate_that_moves_no_weight_changes_nothing(model):
    other = sales(seed=1).assign(y=lambda t: t["y"] * (1 + t["promotion"]))
    still = model.finetune(other, training=tj.Training(steps=4, batch_size=16, learning_rate=1e-9))
    np.testing.assert_array_equal(quantiles(still, other), quantiles(model, other))
    assert "Kept the model as it was" in still.notes[-1]


@pytest.mark.slow
def test_fine_tuning_is_taken_only_where_it_clearly_wins(model, monkeypatch):
    other, training = sales(seed=1), tj.Training(steps=8, batch_size=16, learning_rate=0.3)
    for share, kept in ((1e-9, True), (1e9, False)):
        monkeypatch.setattr(Holdout, "clear_gain", lambda _, share=share: share)
        tuned = model.finetune(other, training=training)
        assert any("Kept" in note for note in tuned.notes) == kept
        same = np.array_equal(quantiles(tuned, other), quantiles(model, other))
        assert same == (kept or not tuned.variables)


@pytest.mark.slow
def test_rough_fine_tuning_does_no_harm(model):
    rough = tj.Training(steps=8, batch_size=16, learning_rate=0.5)
    tuned = model.finetune(sales(seed=2), training=rough)

    def error(one, seed):
        fresh = sales(days=70 + HORIZON, seed=seed)
        later = fresh["ds"] > sales()["ds"].max()
        frame = one.predict(fresh.assign(y=fresh["y"].mask(later))).to_frame(DECILES)
        return tj.metrics.wql(fresh["y"][later], frame.filter(like="q0"), DECILES)

    before, after = (sum(error(one, seed) for seed in range(3, 9)) for one in (model, tuned))
    assert after <= before


def test_awkward_series_get_finite_ordered_forecasts(model):
    one = sales().query("unique_id == 's0'")
    odd = {"zero": 0.0, "negative": -one["y"], "huge": one["y"] * 1e14, "tiny": one["y"] * 1e-10}
    parts = [one.assign(unique_id=name, y=y) for name, y in odd.items()]
    parts += [one[-1:].assign(unique_id="point"), one[::3].assign(unique_id="holes")]
    parts += [one[:40].assign(unique_id="ended"), plan(one).assign(unique_id="new", brand="a")]
    ahead = pd.concat(plan(one).assign(unique_id=p["unique_id"].iloc[0]) for p in parts)
    frame = model.predict(pd.concat(parts), future=ahead).to_frame([0.01, 0.5, 0.99])
    assert len(frame) == len(parts) * HORIZON and np.isfinite(frame.iloc[:, 2:]).all(axis=None)
    assert (np.diff(frame.iloc[:, 3:]) >= 0).all()
    found = frame.groupby("unique_id")["q0.5"].mean()[
        ["negative", "huge", "tiny", "holes", "ended"]
    ]
    usual = one["y"].to_numpy().reshape(-1, 7)[:, :HORIZON].mean()  # on the weekdays ahead
    np.testing.assert_allclose(found / [-1, 1e14, 1e-10, 1, 1], usual, rtol=0.4)


@pytest.mark.slow
def test_a_hierarchy_is_reconciled_by_models_that_were_not_trained_on_its_windows(monkeypatch):
    """A promotion lifts sales only within the validation span, so only the final effects know."""
    table, given = sales(series=8, days=100), []
    late = table["ds"] >= table["ds"].max() - pd.Timedelta(days=39)
    table["promotion"] = 1 * (table["ds"].dt.day % 4 == 0)
    noise = np.random.default_rng(0).normal(1, 0.05, len(table))
    table = table.assign(y=50 * noise * (1 + table["promotion"] * late), brand=table.index // 200)
    real = pipeline.learn_reconciliation
    monkeypatch.setattr(pipeline, "learn_reconciliation", lambda *a: given.append(a) or real(*a))
    options = {"hierarchy": [["brand"]], "static": None}
    final = fit(tiny("pretrained"), table, options, validation=40)._fitted
    earlier, span = given[0]

    def lift(model):
        return abs(model.variables["prior"]["shared.slopes"][0, 0])

    assert span == 40
    for before, after in ((earlier, final), (earlier.sums, final.sums)):
        assert lift(before) < 0.002 and lift(after) > 0.02
