"""What a loop of one's own needs of the core."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn

import tcnjax as tj
from tcnjax import core
from tcnjax.layers.forms import tracing_for
from tcnjax.runtime.runner import Runner
from tests.cases import assert_same, plan, quantiles, sales, tiny

KEY, BRIEF = jax.random.key(0), tj.Training(steps=4, batch_size=8, checks=1)
ROLES = {"horizon": 5, "future": "promotion", "static": "brand"}


class Sows(core.Direct):
    uses = ()

    @nn.compact
    def __call__(self, batch, scale):
        x = self.history(batch, scale).reshape(len(batch.y), -1)
        for _ in range(2):
            x = nn.Dense(4)(x)
            self.sow("metrics", "sum", x.sum())
        return nn.DenseGeneral((batch.spec.horizon, self.output.size))(x)


def trained(model, optimizer, steps, **roles):
    model, spec, panel = core.prepare(sales(), model, **{"horizon": 5, **roles})
    batch = core.draw_batch(panel, core.make_sampler(panel), spec, KEY, 8)
    state = core.init_state(jax.jit(partial(core.init, model))(batch, KEY), optimizer)
    step, found = jax.jit(partial(core.train_step, model, optimizer)), []
    for _ in range(steps):
        state, info = step(state, batch)
        found.append((state, info))
    return model, spec, panel, batch, found


def test_a_subclass_reads_its_own_dropout_rate():
    rates = set()

    class Reads(tj.MLP):
        @nn.compact
        def __call__(self, batch, scale):
            rates.add(self.dropout)
            x = self.history(batch, scale).reshape(len(batch.y), -1)
            return nn.DenseGeneral((batch.spec.horizon, self.output.size))(x)

    tj.Forecaster(Reads(dropout=0.05), horizon=5, training=BRIEF).fit(sales())
    assert rates == {0.05}


@pytest.mark.slow
def test_an_optimiser_is_given_the_loss():
    plateau = optax.chain(optax.sgd(0.0), optax.contrib.reduce_on_plateau(0.5, patience=1))
    state, info = trained(tiny("mlp"), plateau, 2)[-1][-1]
    assert (state.opt_state[1].best_value, state.opt_state[1].scale) == (info.loss, 0.5)
    losses = [info.loss for _, info in trained(Sows(), optax.lbfgs(), 3)[-1]]
    assert losses[0] > losses[1] > losses[2]


def test_the_state_has_what_the_last_step_has_sown(tmp_path):
    model, _, _, batch, [(first, _), (second, _)] = trained(Sows(), optax.sgd(0.01), 2)
    expected = model.apply({"params": first.params}, batch, method="loss", mutable="metrics")[1]
    np.testing.assert_allclose(second.stats["metrics"]["sum"], expected["metrics"]["sum"], 1e-4)
    fitted = tj.Forecaster(tj.Ensemble(Sows(), 2), horizon=5, training=BRIEF).fit(sales())
    fitted.save(tmp_path)
    assert list(fitted.variables) == ["params"]
    own = tj.Forecaster(model, horizon=5).with_variables(sales(), second.variables)
    assert list(own.variables) == ["params"]


def test_a_second_table_is_encoded_like_the_first():
    table, model = sales(), tiny("deepar")
    some = table[table.unique_id.isin(["s2", "s5"])]
    some = some.assign(unique_id=some.unique_id.replace("s5", "z"))
    first = core.prepare(table, model, **ROLES)
    second = core.prepare(some, model, **ROLES, like=table)
    assert second[:2] == first[:2]
    assert second[2].static_codes[:, 0].tolist() == [3, 0]
    np.testing.assert_array_equal(second[2].static_codes[:, 1], first[2].static_codes[[2, 5], 1])
    rows = slice(*first[2].offsets[2:4])
    np.testing.assert_array_equal(second[2].future[: rows.stop - rows.start], first[2].future[rows])


@pytest.mark.parametrize("name", ["mlp", "pretrained"])
@pytest.mark.slow
def test_weights_from_a_loop_become_a_forecaster(name, tmp_path):
    model, spec, _, _, [(state, _)] = trained(tiny(name), optax.adam(0.01), 1, **ROLES)
    table = sales()
    tj.Forecaster(model, **ROLES).with_variables(table, state.variables).save(tmp_path)
    fitted = tj.Forecaster.load(tmp_path)
    panel = fitted._fitted.configured.encode(fitted.predict(future=plan(table))._history)
    series = np.arange(6)
    ends = core.windows_at(panel, spec, series, panel.lengths, series.astype(np.uint32))
    raw = jax.jit(partial(core.forecast, model))(state.variables, ends)
    found = fitted.predict(future=plan(table)).to_frame([0.5])["q0.5"]
    np.testing.assert_allclose(found, jnp.maximum(raw[..., 13], 0).ravel(), rtol=2e-3)
    assert np.isfinite(quantiles(fitted)).all()
    with pytest.raises(tj.InputError, match="Give the same model, table and options"):
        tj.Forecaster(tiny(name), horizon=5).with_variables(table, state.variables)


def test_an_accelerator_forecasts_in_few_calls():
    model, spec, _ = core.prepare(sales(), tj.Ensemble(tj.DeepAR(), 8), horizon=28)
    runner = Runner.of(model, spec, devices=1)
    with tracing_for("cuda"):
        assert [runner.rows(count) for count in (3, 100, 30_490)] == [8, 128, 256]
    assert runner.rows(30_490) == 8


@pytest.mark.slow
def test_a_profile_lowers_for_another_platform_and_counts_every_turn_of_a_loop():
    def of(platform="tpu", context=8, **training):
        model, training = tj.LSTM(hidden=8, layers=1), tj.Training(batch_size=4, **training)
        sizes = {"horizon": 2, "context": context, "series": 4, "length": 60}
        return tj.profile(
            model, **sizes, training=training, platform=platform, text=True, eager=False
        )

    short, long, unrolled, here = of(), of(context=16), of(unroll=8), of("cpu")
    assert short["compile_s"].isna().all() and (here["compile_s"] > 0).all()
    assert (
        "stablehlo.while" in short["stablehlo"]["forecast"] and "scan[" in short["jaxpr"]["train"]
    )
    assert "stablehlo.while" not in unrolled["stablehlo"]["forecast"]
    assert here["stablehlo"]["train"] != short["stablehlo"]["train"]
    assert here["flops"]["train"] == short["flops"]["train"] == unrolled["flops"]["train"]
    gates = 2 * 16 * 32  # of a window's step; its inputs are projected first
    added = (long["flops"] - short["flops"])["forecast"] / (128 * 8)
    assert gates < added < 1.5 * gates


def test_arrays_and_a_plan_give_the_panel_of_the_same_table(caplog):
    table = sales(3, 40)
    y, promotion = (table[name].to_numpy().reshape(3, 40) for name in ("y", "promotion"))
    options = {"horizon": 5, "future": "promotion", "static": "size"}
    arrays = {"y": jax.numpy.array(y[:, :35]), "promotion": promotion, "size": np.arange(3.0)}
    table = table.assign(unique_id=np.repeat(range(3), 40), ds=np.tile(range(40), 3))
    table["size"] = 1.0 * table["unique_id"]
    past, ahead = table[table["ds"] < 35], table[table["ds"] >= 35].drop(columns=["y", "size"])
    one = core.prepare(arrays, tj.MLP(), like=past, **options)[2]
    other = core.prepare(past, tj.MLP(), plan=ahead, **options)[2]
    assert_same(one, other, 1e-5)
    assert "no plan" not in caplog.text
    assert (core.prepare(past, tj.MLP(), **options)[2].future != other.future).any()
    assert "3 series have no plan" in caplog.text
    assert core.prepare(y[0], tj.MLP(), horizon=5)[2].lengths.tolist() == [40]
    with pytest.raises(tj.InputError, match=r"\[series, time\]"):
        core.prepare({"y": y, "promotion": promotion[:2]}, tj.MLP(), **options)
