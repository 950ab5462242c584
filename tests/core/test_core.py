"""The pure functions, under JAX's transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from flax import linen as nn

import tcnjax as tj
from tcnjax import core
from tcnjax.core.rewriting import with_bfloat16_products
from tcnjax.layers.forms import tracing_for
from tcnjax.models.naming import from_json, to_json
from tests.cases import ROLES, assert_same, fit, prepared, quantiles, sales, tiny


class Ridge(core.Direct):
    """A user's own model, with Flax's own dropout."""

    @nn.compact
    def __call__(self, batch, scale):
        x = self.history(batch, scale).reshape(len(batch.y), -1)
        x = nn.Dropout(0.1, deterministic=not batch.training)(x)
        return nn.Dense(batch.spec.horizon * self.output.size)(x).reshape(
            len(x), batch.spec.horizon, -1
        )


def test_a_users_model_gets_ensembles_backtests_and_saving(tmp_path):
    model = fit(tj.Ensemble(Ridge(), size=2), steps=150, learning_rate=0.02)
    model.save(tmp_path / "own")
    np.testing.assert_array_equal(quantiles(tj.Forecaster.load(tmp_path / "own")), quantiles(model))
    assert model.training_log["validation"].min() < 0.8 * model.training_log["validation"].iloc[0]
    assert model.backtest(sales()).metrics.index.tolist() == ["Ensemble", "SeasonalNaive"]


class LastValue(core.Direct):
    """Nothing to train: the last value, with a spread of one scaled unit."""

    def starting_weights(self):
        return {}

    def training(self, data):
        return tj.Training(steps=0)

    def __call__(self, batch, scale):
        last = self.history(batch, scale)[:, -1:, :1]
        return jnp.tile(jnp.concatenate([last, 0 * last], -1), (1, batch.spec.horizon, 1))


class Shipped(core.Direct):
    """Brings a weight that says: two scaled units above the mean."""

    def starting_weights(self):
        return {"params": {"raw": np.float32([2, 0])}}

    @nn.compact
    def __call__(self, batch, scale):
        raw = self.param("raw", nn.initializers.zeros, (2,))
        return jnp.broadcast_to(raw, (len(batch.y), batch.spec.horizon, 2))


def test_a_model_with_nothing_to_train_is_fitted_and_saved(table, tmp_path, monkeypatch):
    monkeypatch.delattr("tcnjax.training.trainer.Trainer.run")
    fit(LastValue(head=tj.Gaussian(), context=14), steps=None).save(tmp_path / "m")
    model = tj.Forecaster.load(tmp_path / "m")
    last = table.groupby("unique_id")["y"].last().repeat(5)
    np.testing.assert_allclose(quantiles(model)[:, 4], last, rtol=1e-5)
    assert model.training_log.empty


def test_a_model_starts_from_the_weights_that_it_brings():
    model = Shipped(head=tj.Gaussian(), context=14)
    assert fit(model, steps=0).variables["params"]["raw"].tolist() == [2, 0]
    moved = fit(model, learning_rate=0.01).variables["params"]["raw"][0]
    assert 1.5 < moved < 1.99


def test_a_users_class_never_takes_the_place_of_another(fitted, tmp_path):
    class ForkTCN(Ridge):
        width: int = 3

    fitted.save(tmp_path / "ours")
    assert type(tj.Forecaster.load(tmp_path / "ours").model) is tj.ForkTCN
    assert type(tj.Forecaster("forktcn", horizon=5).model) is tj.ForkTCN
    saved = to_json(ForkTCN())
    assert type(from_json(saved)) is type(from_json(saved | {"model": "moved.ForkTCN"})) is ForkTCN
    with pytest.raises(tj.InputError, match="Import its class first"):
        from_json(saved | {"model": "theirs.DeepAR"})
    with pytest.raises(tj.InputError, match="setting named 'scale'"):

        class Scaled(Ridge):
            scale: float = 1.0


def test_windows_hold_the_right_values_and_may_start_before_the_series():
    table = pd.DataFrame(
        {
            "unique_id": ["a"] * 3 + ["b"] * 6,
            "ds": [1, 2, 3, 1, 2, 4, 5, 6, 7],
            "y": np.arange(1.0, 10),
        }
    )
    _, spec, panel = core.prepare(table, tj.MLP(context=4), horizon=2)
    batch = core.windows_at(
        panel,
        spec,
        np.array([0, 1]),
        np.array([2, 4]),
        np.zeros(2, np.uint32),
        ends=np.array([3, 5]),
    )
    assert np.where(batch.observed, batch.y, -1).tolist() == [
        [-1, -1, 1, 2, 3, -1],
        [4, 5, -1, 6, 7, -1],
    ]


def test_one_long_series_costs_only_its_own_length():
    lengths = [50_000] + [10] * 500
    table = pd.DataFrame(
        {
            "unique_id": np.repeat(np.arange(501), lengths),
            "ds": np.concatenate(list(map(np.arange, lengths))),
            "y": 1.0,
        }
    )
    panel = core.prepare(table, tj.ForkTCN(), horizon=2)[2]
    assert max(map(len, panel)) < 1.1 * len(table)


def test_series_are_drawn_in_proportion_to_their_scale():
    sizes = np.repeat([1.0, 3.0], 50)
    table = pd.DataFrame(
        {
            "unique_id": np.repeat(np.arange(100), 20),
            "ds": np.tile(np.arange(20), 100),
            "y": np.repeat(sizes, 20),
        }
    )
    _, spec, panel = core.prepare(table, tj.MLP(), horizon=2)
    draw = core.jit(
        lambda sampler: core.draw_batch(panel, sampler, spec, jax.random.key(0), 20_000), effort=0
    )
    shares = [np.mean(draw(core.make_sampler(panel, power=power)).unit == 3) for power in (1, 0)]
    np.testing.assert_allclose(shares, [0.9 * 0.75 + 0.1 * 0.5, 0.5], atol=0.012)  # a tenth is even


def test_a_step_equals_optax_on_the_gradient_and_skips_what_is_not_finite():
    model, batch, variables = prepared(tiny("mlp"))
    ours, plain = (
        core.make_optimizer(weight_decay=0.1),
        optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(0.01, b2=0.99, weight_decay=0.1)),
    )
    step = core.jit(partial(core.train_step, model, ours, rate=0.01), effort=0)
    state, info = step(core.init_state(variables, ours), batch)

    def by_hand(params):
        grads = jax.grad(lambda p: core.loss(model, {"params": p}, batch)[0])(params)
        return optax.apply_updates(params, plain.update(grads, plain.init(params), params)[0])

    assert info.finite
    assert_same(state.params, core.jit(by_hand, effort=0)(variables["params"]), 1e-5)
    after, info = step(state, batch.but(y=batch.y * jnp.nan))
    assert not info.finite
    assert_same(after[1:], state[1:])


def test_vmap_pmap_and_remat_give_the_plain_step():
    model, batch, variables = prepared(tiny("deeptcn"))
    optimizer, batch = optax.sgd(0.1), batch.but(training=True)
    state, step = core.init_state(variables, optimizer), partial(core.train_step, model, optimizer)
    plain = core.jit(step, effort=0)(state, batch)
    stacked = jax.tree.map(lambda x: np.asarray(x)[None], (state, batch.but(data_axis="devices")))
    for mapped in (
        jax.pmap(step, "devices"),
        core.jit(jax.vmap(partial(step, remat=True), axis_name="devices"), effort=0),
    ):
        assert_same(jax.tree.map(lambda x: np.asarray(x)[0], mapped(*stacked)), plain, 1e-4)


def test_a_batch_in_parts_gives_the_same_step():
    model, batch, variables = prepared(tiny("bitcn"))
    scored = batch.scored.at[0].set(False).at[2, -2:].set(False)  # so the parts' weights differ
    optimizer, batch = optax.sgd(0.1), batch.but(training=True, scored=scored)
    state, step = core.init_state(variables, optimizer), partial(core.train_step, model, optimizer)
    whole = core.jit(step, effort=0)(state, batch)
    halves = jax.tree.map(lambda x: x.reshape(2, 2, *x.shape[1:]), batch.but(data_axis="devices"))
    mapped = jax.vmap(partial(step, state, parts=2), axis_name="devices")
    assert_same(jax.tree.map(lambda x: x[1], core.jit(mapped, effort=0)(halves)), whole, 1e-5)
    with pytest.raises(tj.InputError, match="3 parts do not divide a batch of 4"):
        step(state, batch, parts=3)
    with pytest.raises(tj.InputError, match="batch statistics"):
        step(state._replace(stats={"batch_stats": {}}), batch, parts=2)


def test_a_second_predict_and_next_weeks_fit_compile_nothing(fitted):
    compiled = []

    def count(event, _, **details):
        compiled.extend([details] * ("backend_compile" in event))

    longer = sales(days=71)
    quantiles(fit(fitted.model))
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        quantiles(fitted, sales(series=9, days=30))
        quantiles(fit(fitted.model, longer, learning_rate=0.003, steps=40, seed=4), longer)
        quantiles(tj.Forecaster(horizon=11, training=tj.Training(steps=0)).fit(longer))
        assert compiled == []
        fit(tj.MLP(hidden=3), steps=2)
        assert len(compiled) == 4, compiled  # drawing, initialising, the step and the forecast
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


def test_profile_reports_both_steps():
    table = tj.profile(
        tj.MLP(hidden=4, covariates=False), horizon=3, series=4, length=40, eager=False
    )
    assert table.index.tolist() == ["train", "forecast"]
    assert (table[["trace_s", "lower_s", "compile_s", "flops", "memory_mb", "step_ms"]] > 0).all(
        axis=None
    )
    assert table.loc["train", "operations"] > table.loc["forecast", "operations"]


def test_a_model_without_a_head_says_how_to_get_one(table):
    batch = prepared(tiny("mlp"), **ROLES)[1]
    with pytest.raises(tj.InputError, match="prepare"):
        core.init(tj.MLP(), batch, jax.random.key(0))


def test_bfloat16_products_round_the_factors_and_nothing_else():
    def products(x):
        looped = jax.lax.scan(lambda _, row: (None, row @ x), None, x)[1]
        return looped, jax.checkpoint(lambda x: x @ x)(x), jax.lax.dot(x, x, precision="highest")

    x = np.random.default_rng(0).random((8, 8), np.float32)
    half = x.astype(jax.numpy.bfloat16).astype(np.float32)
    for platform in ("cpu", "cuda"):
        with tracing_for(platform):
            found = jax.jit(with_bfloat16_products(products))(x)
        assert_same(found, (half @ half, half @ half, x @ x), 1e-6)


def test_another_platforms_program_is_not_split_over_this_cpus_cores():
    base, sizes = tj.MLP(4, context=8), {"horizon": 4, "series": 4, "length": 60, "eager": False}
    one, two = (tj.profile(m, **sizes, platform="tpu") for m in (base, tj.Ensemble(base, 2)))
    assert two["flops"]["train"] == pytest.approx(2 * one["flops"]["train"], rel=0.05)
