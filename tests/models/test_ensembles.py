"""Ensembles and Forchestra."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.spatial import KDTree
from scipy.special import ndtr

import tcnjax as tj
from tcnjax import core
from tcnjax.uncertainty.levels import scores_of
from tests.cases import assert_same, fit, prepared, quantiles, run, sales, tiny


def member(model, variables, number):
    return model.split_members(variables)[number][1]


def test_a_vmapped_ensemble_equals_its_members_trained_one_by_one():
    rates = (0.003, 0.01)
    ensemble = fit(tj.Ensemble(tiny("mlp"), 2, learning_rates=rates), seed=5)
    alone = [fit(tiny("mlp"), seed=5 + n, learning_rate=rate) for n, rate in enumerate(rates)]
    for number, model in enumerate(alone):
        assert_same(ensemble.members()[number].variables, model.variables, 1e-4)
    np.testing.assert_allclose(
        quantiles(ensemble), np.mean([quantiles(m) for m in alone], 0), rtol=1e-4
    )


def test_a_mixture_averages_the_members_distributions():
    model, batch, variables = prepared(tiny("ensemble", combine="mixture", head=tj.Gaussian()))
    mixed = run(core.forecast, model, variables, batch)
    each = [
        ndtr(scores_of(run(core.forecast, model.base, member(model, variables, n), batch), mixed))
        for n in (0, 1)
    ]
    np.testing.assert_allclose(np.mean(each, 0) - np.array(core.LEVELS), 0, atol=2e-3)


@pytest.mark.parametrize(
    ("weighting", "shares"),
    [
        ("mean", [1, 1, 1]),
        ("top-k", [1, 0, 1]),
        ("w-inv", [2, 1, 4]),
        ("w-sqr", [4, 1, 16]),
        ("w-exp", np.exp([2, 1, 4])),
    ],
)
def test_the_papers_combiners(weighting, shares):
    model = tj.Ensemble("mlp", 3, weighting=weighting)
    np.testing.assert_allclose(
        model.weigh(np.array([0.5, 1, 0.25])), np.divide(shares, np.sum(shares))
    )
    assert model.weigh(np.array([0.0, 1, 2])).sum() == pytest.approx(1)


def test_weights_come_from_each_series_errors_and_unseen_series_get_the_global_ones():
    model = fit(
        tiny("ensemble", learning_rates=(1e-9, 0.02), weighting="w-sqr", per_series=True), steps=100
    )
    weights = model.member_weights(sales(series=8)).set_index("unique_id")["MLP 2"]
    assert weights["s6"] == weights["s7"] > 0.6
    assert weights[:6].nunique() == 6


def test_forchestra_sums_its_predictors_by_the_conductors_weights():
    model = fit(tiny("forchestra"))
    assert model.training_log["stage"].unique().tolist() == ["predictor", "conductor", "model"]
    assert model.representations().shape == (6, 1 + 3)
    np.testing.assert_allclose(model.member_weights().iloc[:, 1:].sum(axis=1), 1, rtol=1e-5)
    network, batch, variables = prepared(tiny("forchestra"))
    weights = run(lambda m, v, b: m.apply(v, b, method="member_weights"), network, variables, batch)
    each = np.array(
        [run(core.forecast, network.base, member(network, variables, n), batch) for n in (0, 1)]
    )
    np.testing.assert_allclose(
        run(core.forecast, network, variables, batch),
        np.einsum("bk,kbhq->bhq", weights, each),
        rtol=1e-3,
        atol=1e-2,
    )


def test_unlike_predictors_share_a_head_and_a_scale_and_are_summed_by_the_weights():
    bases = [tj.MLP(8), tj.LSTM(6), tj.ForkTCN(8, 8)]
    network, batch, variables = prepared(tiny("forchestra", base=bases, size=4, context=35))
    weights = run(lambda m, v, b: m.apply(v, b, method="member_weights"), network, variables, batch)
    members = network.split_members(variables)
    assert [type(base) for base, _ in members] == [tj.MLP, tj.MLP, tj.LSTM, tj.ForkTCN]
    assert variables["params"]["members"]["Dense_0"]["bias"].shape == (2, 8)  # stacked for vmap
    each = np.array([run(core.forecast, base, own, batch) for base, own in members])
    mixed = np.einsum("bk,kbhq->bhq", weights, each)
    np.testing.assert_allclose(run(core.forecast, network, variables, batch), mixed, 1e-3, 1e-2)


@pytest.mark.slow
def test_each_kind_of_predictor_is_pretrained_alone():
    bases, steady = [tiny("mlp"), tiny("lstm")], {"final_pass": 0.0, "learning_rate": 0.01}
    model = tiny("forchestra", base=bases, size=4, freeze="predictors", pretrain_conductor=False)
    members = fit(model, **steady).members()
    for member, base in zip(members[1::2], bases, strict=True):
        assert_same(member.variables, fit(base, **steady).variables, 1e-6)


@pytest.mark.parametrize(
    ("bases", "size", "cause"),
    [
        ([tj.MLP(head=tj.Gaussian()), tj.LSTM(head=tj.Point())], 2, "share one head"),
        (["mlp", "lstm"], 1, "size must be a whole number from 2"),
        (["mlp", "deepar"], 2, "whole horizon at once"),
        (["mlp", "seasonalnaive"], 2, "one neural network"),
        ([], 2, "empty"),
    ],
)
def test_predictors_that_cannot_be_mixed_are_refused(bases, size, cause):
    with pytest.raises(tj.InputError, match=cause):
        fit(tj.Forchestra(bases, size))


class Echo(core.Direct):
    """Repeats the last value or, with a sign of -1, flips it at each step."""

    @nn.compact
    def __call__(self, batch, scale):
        signs = jnp.full(batch.spec.horizon, self.param("sign", nn.initializers.ones, ())).cumprod()
        return self.history(batch, scale)[:, -1:, :1] * signs[None, :, None]


class TwoEchoes(tj.Forchestra):
    """For one device, which holds both members."""

    @nn.nowrap
    def adopt_stages(self, variables, finished):
        return {"params": {**variables["params"], "members": {"sign": jnp.float32([1, -1])}}}


def table_of(y):
    names, dates = [f"s{n:03}" for n in range(len(y))], pd.date_range("2024", periods=y.shape[1])
    return (
        pd.DataFrame(y, names, dates).stack().rename_axis(["unique_id", "ds"]).reset_index(name="y")
    )


def waves(periods, seed, noise, days=120):
    rng = np.random.default_rng(seed)
    phases = np.arange(days) / np.array(periods)[:, None] + rng.random((len(periods), 1))
    return table_of(np.sin(2 * np.pi * phases) + rng.normal(0, noise, phases.shape))


def test_the_conductor_learns_which_predictor_suits_a_series_that_it_has_not_seen():
    periods = [60, 1 / (1 / 2 + 1 / 60)] * 20  # a slow wave, and one that flips at each step
    model = TwoEchoes(
        Echo(head=tj.Point(), scaling="none", context=14), 2, 14, 8, 2, 4,
        pretrain_predictor=False, pretrain_conductor=False, freeze="predictors",
    )  # fmt: skip
    training = tj.Training(steps=300, batch_size=32, learning_rate=0.02, checks=1, devices=1)
    fitted = tj.Forecaster(model, horizon=3, training=training).fit(waves(periods, 0, 0.02))
    weights = fitted.member_weights(waves(periods, 1, 0.02)).iloc[:, 1:].to_numpy()
    assert weights[::2, 0].mean() > 0.9
    assert weights[1::2, 1].mean() > 0.9


@pytest.mark.slow
def test_ts2vec_separates_classes_that_a_random_encoder_confuses():
    periods, optimizer = np.tile([3, 5, 9, 20], 50), core.make_optimizer()
    model, spec, panel = core.prepare(
        waves(periods, 0, 0.5), tj.Forchestra("mlp", 2, 48, 16, 3, 8, False), horizon=1
    )
    model, sampler = model.training_stages()[0].model, core.make_sampler(panel)
    draw = core.jit(
        lambda n: core.draw_batch(panel, sampler, spec, jax.random.key(n), 16), effort=0
    )
    step = core.jit(partial(core.train_step, model, optimizer, rate=3e-3), effort=0)
    unseen = jnp.float32(waves(periods, 1, 0.5, days=48)["y"].to_numpy().reshape(-1, 48))
    encode = core.jit(lambda p: model.conductor.apply({"params": p}, unseen[..., None]), effort=0)

    def accuracy(state):
        """Of taking the class of the nearest other series."""
        vectors = np.asarray(encode(state.params["conductor"]))[:, -1]
        return (periods[KDTree(vectors).query(vectors, 2)[1][:, 1]] == periods).mean()

    start = core.jit(lambda batch: core.init(model, batch, jax.random.key(0)), effort=0)
    state = core.init_state(start(draw(0)), optimizer)
    before = accuracy(state)
    for n in range(500):
        state = step(state, draw(n))[0]
    assert before < 0.5
    assert accuracy(state) > 0.65


def test_frozen_predictors_stay_the_pretrained_one_and_stages_can_be_skipped():
    model = fit(
        tiny("forchestra", freeze="predictors", pretrain_conductor=False),
        final_pass=0.0,
        learning_rate=0.01,
    )
    assert model.training_log["stage"].unique().tolist() == ["predictor", "model"]
    alone = fit(tiny("mlp"), final_pass=0.0, learning_rate=0.01)
    for number in (0, 1):
        assert_same(model.members()[number].variables, alone.variables, 1e-6)


def test_other_models_have_no_conductor(fitted):
    with pytest.raises(tj.InputError, match="Forchestra"):
        fitted.representations()


def test_the_papers_forchestra_has_its_number_of_weights():
    model, spec, panel = core.prepare(
        tj.simulated_retail(4, 300), tj.Forchestra.paper(), horizon=28
    )
    one = np.zeros(1, np.int32)
    batch = core.windows_at(panel, spec, one, one + 250, one.astype(np.uint32))
    shapes = jax.eval_shape(partial(core.init, model), batch, jax.random.key(0))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes["params"])) == 841_403_252


def test_members_that_differ_each_train_as_their_model_would_with_their_settings():
    """Equal seeds and a shared start leave only the setting to tell them apart."""
    low, high = (tiny("mlp", head=tj.Point((level,)), dropout=0.0) for level in (0.1, 0.9))
    bases = [low, high, low.clone(dropout=0.5), low, low]
    sweep = tj.Ensemble(bases, seeds=[0], weight_decays=[0, 0, 0, 0, 30])
    model = fit(sweep, steps=60, learning_rate=0.01, validation=0)
    members = model.members()
    assert [each.model.dropout for each in members] == [0, 0, 0.5, 0, 0]
    first, upper, dropped, same, _ = (quantiles(each)[:, 4] for each in members)
    assert (upper > first).mean() > 0.95 and (dropped != first).all() and (same == first).all()
    sizes = [optax.tree.norm(each.variables["params"]) for each in members]
    assert sizes[4] < 0.5 * sizes[0]
    mean = np.mean([quantiles(each)[:, 4] for each in members], 0)
    np.testing.assert_allclose(quantiles(model)[:, 4], mean, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pretrained", "deepar", "deeptcn"])
def test_a_sweep_over_dropout_is_saved_and_goes_on_training(name, tmp_path):
    model = fit(tj.Ensemble([tiny(name, dropout=rate) for rate in (0.0, 0.3)]))
    assert model.member_scores()["score"].nunique() == 2
    model.save(tmp_path / "model")
    loaded = tj.Forecaster.load(tmp_path / "model")
    np.testing.assert_array_equal(quantiles(loaded), quantiles(model))
    tuned = loaded.finetune(training=tj.Training(steps=4, batch_size=16))
    assert tuned.variables["variant"]["members"]["index"].tolist() == [0, 1]


@pytest.mark.parametrize(
    "other", [tj.MLP(4, context=14), tj.MLP(8, context=9), tj.LSTM(context=14)]
)
def test_members_of_other_shapes_are_refused(other):
    with pytest.raises(tj.InputError, match="same shapes"):
        fit(tj.Ensemble([tiny("mlp"), other]))


def test_members_are_all_pretrained_or_none_and_as_many_as_was_asked_for():
    with pytest.raises(tj.InputError, match="all are pretrained"):
        tj.Ensemble([tj.ForkTCN(), tj.ForkTCN(pretrained=False)])
    with pytest.raises(tj.InputError, match="each of the 4 members"):
        tj.Ensemble("mlp", 4, learning_rates=[0.1, 0.2])
    assert (tj.Ensemble().size, tj.Ensemble(learning_rates=[0.1, 0.2]).size) == (4, 2)


class Attentive(nn.Module):
    size: int

    @nn.compact
    def __call__(self, x):
        return nn.softmax(nn.Dense(self.size)(x[:, -3:].reshape(len(x), -1)))


def test_forchestra_trains_and_saves_a_conductor_of_ones_own(tmp_path):
    model = fit(tiny("forchestra", conductor=Attentive(2)))
    assert set(model.variables["params"]) == {"members", "conductor"}
    weights = model.member_weights().iloc[:, 1:].to_numpy()
    assert np.allclose(weights.sum(1), 1) and weights[:, 0].std() > 0
    model.save(tmp_path / "model")
    loaded = tj.Forecaster.load(tmp_path / "model")
    np.testing.assert_array_equal(quantiles(loaded), quantiles(model))
