"""What must hold of each network, whatever its weights."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tcnjax as tj
from experiments.speed import random_batch
from tcnjax import core
from tcnjax.core.rewriting import with_bfloat16_products
from tcnjax.layers.forms import in_reverse_mode, tracing_for
from tests.cases import HORIZON, TINY, assert_same, prepared, run, tiny

AUTOREGRESSIVE = [name for name in TINY if isinstance(tiny(name), core.Autoregressive)]
PAPER = {"embedding": 20, "hints": False, "head": tj.StudentT(df=3), "scaling": "mean+1"}


def parameters(model, batch):
    shapes = jax.eval_shape(partial(core.init, model), batch, jax.random.key(0))
    return sum(leaf.size for leaf in jax.tree.leaves(shapes["params"]))


@pytest.mark.parametrize(
    ("model", "count"),
    [
        (tj.BiTCN(layers=5, **PAPER), 49_174),
        (tj.BiTCN(layers=5, forward_layers=0, **PAPER), 40_174),
        (tj.BiTCN(layers=5, hidden=24, **PAPER), 165_826),
        (tj.DeepAR(**PAPER), 45_082 - 3 * 160),  # one bias for each LSTM layer, not two
        (tj.MQRNN(lookahead=308, **PAPER), 2_916_598 - 120),
        (tj.TCN(**PAPER), 45_862),
        (tj.WaveNet(**PAPER), 48_422),
        (tj.TransformerConv(positions=500, **PAPER), 415_450),
    ],
    ids=lambda value: type(value).__name__,
)
def test_parameter_counts_for_electricity(model, count):
    assert parameters(model, random_batch(2, lookahead=308)) == count


@pytest.mark.parametrize("name", TINY)
def test_a_forecast_sees_the_past_and_the_plan_but_not_the_future(name):
    model, batch, variables = prepared(tiny(name))
    origin, forecast = batch.spec.history, core.jit(partial(core.forecast, model), effort=0)
    knots = forecast(variables, batch)
    assert knots.shape == (4, HORIZON, len(core.LEVELS))
    assert (np.diff(knots) >= -1e-4).all()
    y, known = np.array(batch.y), np.array(batch.known)
    y[:, origin:] *= 9
    np.testing.assert_array_equal(forecast(variables, batch.but(y=jnp.asarray(y))), knots)
    y[0, origin - 1] *= 2
    changed = forecast(variables, batch.but(y=jnp.asarray(y))) != knots
    assert np.any(changed, (1, 2)).tolist() == [True, False, False, False]
    known[:, origin + 2, -1] += 3
    moved = np.any(forecast(variables, batch.but(known=jnp.asarray(known))) != knots, (0, 2))
    assert moved[2] == ("future" in model.uses)
    if name in ("deepar", "deeptcn", "tcnforecaster", "lstm", "tcn", "wavenet", "transformerconv"):
        assert not moved[:2].any()


@pytest.mark.parametrize("name", AUTOREGRESSIVE)
def test_cached_steps_equal_the_whole_network_on_the_values_fed_back(name):
    model, batch, variables = prepared(tiny(name, feedback="mean", head=tj.Gaussian(), lags=(1, 3)))
    stepped = run(core.forecast, model, variables, batch)[..., core.LEVELS.index(0.5)]

    def whole(model, batch):
        scale = model.scale(batch)
        raw = model(model.lagged(batch, scale), batch, scale)
        return scale.loc[:, None] + scale.spread[:, None] * raw[:, -HORIZON:, 0]

    fed = batch.but(y=np.concatenate([batch.y[:, :-HORIZON], stepped], 1))
    np.testing.assert_allclose(
        run(lambda m, b: m.apply(variables, b, method=whole), model, fed),
        stepped,
        rtol=2e-4,
        atol=1e-3,
    )


@pytest.mark.parametrize(
    ("model", "field"),
    [
        (tj.TCNForecaster(blocks=1, cells=3), 4 * 1 * (2**3 - 1) + 1),
        (tj.TCNForecaster(blocks=2, cells=2), 4 * 2 * (2**2 - 1) + 1),
        (tj.DeepTCN(dilations=(1, 2, 4)), 1 + 2 * 7),
    ],
    ids=["1x3", "2x2", "deeptcn"],
)
def test_every_lag_of_the_receptive_field_matters_and_no_other(model, field):
    context = field + 4 * isinstance(model, tj.TCNForecaster)
    model, batch, variables = prepared(model.clone(context=context, scaling="none", hints=False))
    batch, forecast = batch.but(y=batch.y / 50), core.jit(partial(core.forecast, model), effort=0)
    knots, lags = forecast(variables, batch), np.arange(1, context + 1)
    nudged = (
        batch.but(
            y=batch.y + jnp.asarray(np.eye(context + HORIZON, dtype="f")[None, context - lag])
        )
        for lag in lags
    )
    assert [bool(np.any(forecast(variables, one) != knots)) for one in nudged] == (
        lags <= field
    ).tolist()


def test_deeptcns_fused_training_equals_the_plain_one_with_a_padding_row():
    model, batch, variables = prepared(tiny("deeptcn"))
    batch = batch.but(
        training=True, unit=batch.unit.at[3].set(0), scored=batch.scored.at[3].set(False)
    )
    results = []
    for platform in ("cpu", "cuda"):
        with tracing_for(platform), in_reverse_mode():
            results.append(
                run(jax.value_and_grad(core.loss, 1, has_aux=True), model, variables, batch)
            )
    assert_same(*results, 1e-4)


def test_paths_are_joint_because_each_draw_is_fed_back():
    model, batch, variables = prepared(tiny("deepar", head=tj.Gaussian(), paths=4000))
    paths = run(core.sample_paths, model, variables, batch)[0]
    assert max(abs(np.corrcoef(paths[:, t], paths[:, t + 1])[0, 1]) for t in range(4)) > 0.06


@pytest.mark.parametrize("name", TINY)
def test_steps_lower_for_accelerators_without_callbacks_or_float64(name):
    model, batch, variables = prepared(tiny(name))
    optimizer = core.make_optimizer()
    state = jax.eval_shape(partial(core.init_state, optimizer=optimizer), variables)

    def both(state, batch):
        return core.train_step(model, optimizer, state, batch.but(training=True)), core.forecast(
            model, state.variables, batch
        )

    with tracing_for("tpu"):  # a GPU has its LSTM, and the CPU's convolution
        text = jax.export.export(jax.jit(both), platforms=["cuda", "tpu"])(
            state, batch
        ).mlir_module()
    text = "".join(line for line in text.splitlines() if not line.startswith("#loc"))
    assert "dot_general" in text
    assert not re.search(r"[<x]f64>|callback", text)


@pytest.mark.parametrize(
    ("name", "operation"), [("bitcn", "convolution"), ("deepar", "dot_general")]
)
def test_bfloat16_products_reach_an_accelerator_in_both_passes(name, operation):
    model, batch, variables = prepared(tiny(name))
    gradient = jax.jit(
        with_bfloat16_products(jax.grad(lambda own: core.loss(model, own, batch)[0]))
    )
    with tracing_for("tpu"):
        text = jax.export.export(gradient, platforms=["cuda", "tpu"])(variables).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert any(operation in line for line in products)
    assert [line for line in products if "bf16" not in line] == []


@pytest.mark.parametrize(
    "head",
    [tj.Gaussian(), tj.Poisson(), tj.Mixture(tj.NegativeBinomial()), tj.Quantiles(), tj.Point()],
    ids=repr,
)
@pytest.mark.parametrize("name", ["forktcn", "deepar"])
@pytest.mark.slow
def test_with_any_head_the_loss_is_least_within_the_forecast(name, head, table):
    model = tiny(name, head=head, **({"origins": 1} if name == "forktcn" else {}))
    model, batch, variables = prepared(model, table.assign(y=table["y"].round()))
    first, values = np.arange(batch.y.shape[1]) == batch.spec.history, np.arange(0.0, 400)
    batch = batch.but(scored=first[None] & (np.arange(4) == 3)[:, None])

    def both(model, variables, batch):
        def loss(y):
            return core.loss(model, variables, batch.but(y=jnp.where(batch.scored, y, batch.y)))[0]

        return jax.vmap(loss)(values), core.forecast(model, variables, batch)[3, 0]

    losses, knots = run(both, model, variables, batch)
    low, high = (knots[core.LEVELS.index(level)] for level in (0.1, 0.7))
    assert low - 1 <= values[losses.argmin()] <= high + 1 < 200


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tj.Forecaster("deepar", horizon=3, past=["visits"]), "DeepAR.*past covariates"),
        (lambda: tj.Forecaster("nbeats", horizon=3, future=["price"]), "NBEATS.*future covariates"),
        (lambda: tj.Forecaster("prophet", horizon=3), "Unknown model 'prophet'.*'bitcn'"),
        (lambda: tj.Forecaster(horizon=0), "horizon"),
        (lambda: tj.Forecaster(horizon=10**6), "10,000"),
        (lambda: tj.Forecaster(horizon=3, frequency="D"), "'freq'"),
        (
            lambda: tj.Forecaster(horizon=3, preparation=tj.Preparation(country="Atlantis")),
            "Unknown country",
        ),
        (lambda: tj.BiTCN(dropout=1.5), "dropout"),
        (lambda: tj.Forchestra("deepar"), "whole horizon"),
        (lambda: tj.Ensemble("mlp", 3, learning_rates=[0.1]), "each of the 3"),
        (lambda: tj.Ensemble(["mlp", "mlp"], weight_decays=[0.1]), "as many bases"),
        (lambda: tj.Training(steps=-1), "steps"),
        (lambda: tj.Forecaster("mlp", horizon=3, training=tj.Training(steps=0)), "random weights"),
    ],
)
def test_bad_settings_are_refused_at_once(make, cause):
    with pytest.raises(tj.InputError, match=cause):
        make()
