"""Chronos-2. Only the slow tests need its real weights. test_contract.py tests it too."""

import shutil
from functools import partial
from pathlib import Path

import huggingface_hub
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tcnjax as tj
from experiments import chronos2 as benchmark
from tcnjax import core
from tcnjax.methods.chronos2 import budget, weights
from tcnjax.methods.chronos2.inputs import Shape
from tcnjax.methods.chronos2.packing import RowShape, calls
from tcnjax.pipeline.fit import hold_out
from tcnjax.runtime.building import Program
from tcnjax.training.trainer import Trainer
from tests.cases import HORIZON, assert_same, fit, plan, quantiles, sales, tiny
from tests.methods import small_chronos2 as small

NO_STATIC = {"static": None}


@pytest.fixture(scope="module")
def ragged():
    """Unlike lengths, a gap of several patches, and every kind of covariate."""
    rng, table = np.random.default_rng(0), sales(series=5, days=60)
    table = table.assign(heat=rng.normal(size=300), kind=rng.choice(list("abc"), 300))
    table.loc[20:33, "y"] = np.nan
    return table[table.index % 60 >= table.index // 60 * 9]


def zero_shot(table, horizon=HORIZON, model=None, **options):
    """The last ``horizon`` rows of each series are forecast."""
    late = table.groupby("unique_id").cumcount(ascending=False) < horizon
    settings = {"preparation": tj.Preparation(screen=False), "allow_negative": True, **options}
    model = tj.Forecaster(model or tiny("chronos2"), horizon=horizon, **settings)
    return model.fit(table.assign(y=table["y"].mask(late)))


def found(model, *table):
    frame = model.predict(*table).to_frame(small.LEVELS).filter(like="q0")
    return frame.to_numpy().reshape(-1, model.horizon, len(small.LEVELS))


def lanes(rows, covariates):
    past, future = rows[:-HORIZON], rows[-HORIZON:]
    if not covariates:
        return [(past["y"], None)]
    sums = past.groupby("kind")["y"].agg(["sum", "count"])
    means = (sums["sum"] + past["y"].mean()) / (sums["count"] + 1)
    known = [(part["promotion"], part["kind"].map(means)) for part in (past, future)]
    return [(past["y"], None), (past["heat"], None), *zip(*known, strict=True)]


@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize("groups", [False, "brand"])
def test_the_forecast_is_that_of_plain_loops(ragged, covariates, groups):
    roles = {"past": "heat", "future": ["promotion", "kind"]} if covariates else {}
    model = zero_shot(ragged, model=tiny("chronos2", groups=groups), static=groups or None, **roles)
    ours = found(model)
    for _, group in ragged.groupby(groups or "unique_id"):
        each = {name: lanes(rows, covariates) for name, rows in group.groupby("unique_id")}
        expected = small.by_loops([lane for own in each.values() for lane in own], HORIZON)
        rows = [int(name[1]) for name in each]
        np.testing.assert_allclose(ours[rows], expected[:: len(expected) // len(rows)], rtol=1e-4)


@pytest.mark.parametrize(("name", "rows"), [("feed_in", [32, 40]), ("group_k", [8, 12])])
def test_dead_parts_are_dropped(name, rows):
    params = tiny("chronos2").borrowed("float32")
    assert [len(params[f"layer_{n}"][name]["kernel"]) for n in (0, 1)] == rows


def test_a_horizon_beyond_the_networks_reach_is_forecast_in_phases(ragged):
    one, horizon = ragged.query("unique_id == 's0'"), small.REACH + 3
    ours, y = found(zero_shot(one, horizon))[0], one["y"].to_numpy()[:-horizon]
    centre, spread = np.nanmean(y), np.nanstd(y)
    assert ours.shape == (horizon, 7) and abs(ours[:, 3].mean() - centre) < spread / 2
    # Swapping two values of one phase leaves the moments, and so the other phase's forecast.
    y = one["y"].to_numpy().copy()
    y[[-horizon - 2, -horizon - 4]] = y[[-horizon - 4, -horizon - 2]]
    change = np.abs(found(zero_shot(one.assign(y=y), horizon))[0] - ours).max(1)
    assert (change[::2] > 1e-3).all() and (change[1::2] < 1e-4).all()


def test_the_flax_module_gives_the_forecasters_quantiles_and_lowers_for_accelerators(ragged):
    one, roles = ragged.query("unique_id == 's1'"), {"past": "heat", "future": "kind"}
    model = zero_shot(one, **roles)
    module, spec, panel = core.prepare(one, tiny("chronos2"), horizon=HORIZON, **roles)
    batch = core.windows_at(panel, spec, np.int32([0]), panel.lengths - HORIZON, np.uint32([0]))
    variables = core.init(module, batch, jax.random.key(0))
    function = jax.jit(partial(core.forecast, module))
    at = [core.LEVELS.index(level) for level in small.LEVELS]
    np.testing.assert_allclose(function(variables, batch)[..., at], found(model), rtol=1e-4)
    step = jax.jit(jax.grad(lambda own, batch: core.loss(module, own, batch)[0]))
    for each in (function, step):
        lowered = each.trace(variables, batch).lower(lowering_platforms=("cuda", "tpu"))
        assert "dot_general" in lowered.as_text()


def test_bfloat16_changes_little(ragged):
    exact = found(zero_shot(ragged))
    rounded = found(zero_shot(ragged, training=tj.Training(precision="bfloat16")))
    assert 0 < np.abs(rounded / exact - 1).max() < 0.02


def test_other_lengths_and_numbers_of_series_compile_nothing(ragged, monkeypatch):
    model = zero_shot(ragged)
    model.predict()
    monkeypatch.setattr("jax.stages.Lowered.compile", None)
    assert len(found(model, sales(series=40, days=150))) == 40


@given(st.lists(st.tuples(st.integers(2, 30), st.integers(0, 5)), max_size=60), st.integers(1, 4))
def test_each_window_is_packed_once_with_room_for_it(windows, members):
    lengths, groups = np.array(windows, int).reshape(-1, 2).T
    seen = []
    for call in calls(lengths, groups, RowShape(2, members, 40, 5)):
        for row, member, slot in np.argwhere(call.owner >= 0):
            seen.append(call.windows[call.owner[row, member, slot]])
            assert (call.slot[row] == slot).sum() >= lengths[seen[-1]]
    assert sorted(seen) == list(range(len(windows)))


@pytest.mark.parametrize(("low", "high"), [(20, 130), (100, 3000), (1500, 1500), (5000, 5000)])
def test_little_work_goes_to_padding(low, high):
    sizes = weights.Architecture(768, 3072, 12, 12, 64, 16, (0.5,), 8192, 1024, 8192, 1e4, 1e-6)
    steps, shape = np.random.default_rng(0).integers(low, high + 1, 3000), Shape.of(sizes, 2048, 28)
    data = core.Summary(28, len(steps), int(steps.sum()), int(np.median(steps)), (), False)
    tokens = shape.tokens(steps)
    rows = RowShape.of(shape, data, tokens.max(), 1, 2, 800)
    made = len(list(calls(tokens, np.arange(len(steps)), rows)))
    assert tokens.sum() > 0.9 * made * rows.at_once * rows.tokens


def test_a_validation_window_is_not_informed_by_later_ones_of_its_group():
    model = fit(tiny("chronos2", groups=True), steps=0)._fitted
    holdout = hold_out(
        model.method, tj.Training(validation=20), model.history, model.history.lengths, None
    )
    groups = model.method._groups(holdout)
    brands = model.history.labels["brand"].to_numpy()[holdout.series]
    assert len(set(groups)) == len({*zip(groups, holdout.origins, brands, strict=True)}) == 8


def tune(**training):
    """The series grow, where the tiny network expects them to stay."""
    table = sales().assign(y=lambda t: t["y"] * (1 + t.index % 70 / 5))
    return fit(tiny("chronos2"), table, NO_STATIC, steps=60, learning_rate=0.05, **training)


@pytest.fixture(scope="module")
def tuned():
    return tune()


def test_fine_tuning_is_validated_against_step_0_and_learns(tuned):
    log = tuned.training_log
    assert log["step"][0] == 0 and log["validation"].min() < 0.9 * log["validation"][0]
    assert list(tuned.variables) == ["params"]
    assert {path[-1].key for path, _ in jax.tree.leaves_with_path(tuned.variables)} == {
        "down",
        "up",
    }
    untrained = tj.Forecaster(tiny("chronos2"), horizon=HORIZON, future="promotion").fit(sales())
    assert untrained.variables == {} and untrained.training_log.empty
    wrecked = fit(tiny("chronos2"), options=NO_STATIC, steps=8, learning_rate=100.0)
    np.testing.assert_array_equal(quantiles(wrecked), quantiles(untrained))
    assert "did not clearly beat" in wrecked.notes[-1]
    assert untrained.finetune().training_log["step"].max() >= 150


def test_fine_tuning_resumes_from_a_checkpoint_without_the_pretrained_weights(
    tuned, tmp_path, monkeypatch
):
    settings = {"checkpoint_dir": tmp_path, "checkpoint_every": 20}
    real = Trainer._take_steps

    def until_25(self, *arguments):
        if self.state.step >= 25:
            raise KeyboardInterrupt
        return real(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "_take_steps", until_25)
        tune(**settings)
    resumed = tune(**settings)
    assert_same(resumed.variables, tuned.variables)
    assert not any(b"feed_in" in f.read_bytes() for f in tmp_path.rglob("*") if f.is_file())


def test_a_saved_model_refers_to_its_weights_and_refuses_others(tmp_path, monkeypatch):
    folder = small.write(tmp_path / "weights")
    model = fit(tiny("chronos2", weights=folder), options=NO_STATIC, steps=0)
    model.save(tmp_path / "m")
    expected, loaded = quantiles(model), partial(tj.Forecaster.load, tmp_path / "m")
    shutil.move(folder, tmp_path / "moved")
    with pytest.raises(tj.InputError, match=r"no folder .*weights.*TCNJAX_CHRONOS2"):
        quantiles(loaded())
    monkeypatch.setenv("TCNJAX_CHRONOS2", str(tmp_path / "moved"))
    np.testing.assert_array_equal(quantiles(loaded()), expected)
    small.write(folder, seed=1)
    with pytest.raises(tj.InputError, match="not those that this model needs"):
        quantiles(loaded())


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("model.safetensors", lambda data: data[:-9], "is damaged"),
        ("model.safetensors", None, "lacks model.safetensors"),
        ("config.json", lambda data: data.replace(b'"d_ff": 40', b'"d_ff": 9'), "has the shape"),
        ("config.json", lambda data: data.replace(b"relu", b"gelu"), "dense_act_fn must be relu"),
        ("config.json", lambda data: b"{}", "lacks 'chronos_config'"),
    ],
)
def test_a_wrong_folder_is_refused_with_the_cause(tmp_path, name, change, message):
    file = small.write(tmp_path) / name
    file.write_bytes(change(file.read_bytes())) if change else file.unlink()
    with pytest.raises(tj.InputError, match=message):
        fit(tiny("chronos2", weights=tmp_path), options=NO_STATIC, steps=0)


def test_without_a_network_or_a_copy_a_fit_fails_before_any_training(monkeypatch, tmp_path):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(Trainer, "run", None)
    with pytest.raises(
        tj.InputError, match=r"Could not download amazon/chronos-2.*TCNJAX_CHRONOS2"
    ):
        fit("mlp+chronos2")
    monkeypatch.setattr(weights, "find_spec", lambda _: None)
    with pytest.raises(tj.InputError, match=r"pip install 'tcnjax\[chronos\]'"):
        tj.Chronos2()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tiny("chronos2", groups=3), "groups must be"),
        (lambda: tiny("chronos2", head=tj.Gaussian()), "its own quantiles"),
        (lambda: tiny("chronos2", scaling="mean"), "are fixed"),
        (lambda: tj.Ensemble(tiny("chronos2")), "Use tj.Combination"),
        (lambda: fit(tiny("chronos2", groups="store")), "Add 'store'"),
        (lambda: fit(tiny("chronos2", groups=True, context=97)), "at most 96 steps"),
    ],
)
def test_wrong_settings_are_refused(make, message):
    with pytest.raises(tj.InputError, match=message):
        make()


def test_a_time_limit_costs_windows_then_context_then_the_member(monkeypatch):
    """At this rate a token takes a second, and a series of 96 steps has 27."""
    sizes = tiny("chronos2").borrowed.sizes
    monkeypatch.setattr(budget, "product_rate", lambda *_: sizes.token_flops(True))
    for name, value in (("_SHARE_OF_RATE", 1), ("_START", 0), ("_SHORTEST_CONTEXT", 8)):
        monkeypatch.setattr(budget, name, value)
    table, both = sales(series=40, days=100), tj.Combination(["seasonalnaive", tiny("chronos2")])

    def within(seconds):
        options = {"future": None, "static": None}
        model = fit(both, table, options, steps=None, time_limit=seconds, validation=5)
        return model, " ".join(model.notes)

    assert "To keep" not in within(27 * 80)[1]
    assert within(27 * 70)[1].endswith("Chronos2 is validated on 30 windows, not 40.")
    short, notes = within(15 * 80)
    assert notes.endswith("Chronos2 sees the last 48 steps, not 96.")
    alone = tj.Forecaster(tiny("chronos2", context=48), horizon=HORIZON).fit(table)
    np.testing.assert_allclose(found(short.members()[1]), found(alone), rtol=1e-5)
    without, notes = within(100)
    assert notes.endswith("Left out Chronos2, to keep to the time limit.")
    monkeypatch.setattr(Program, "__call__", None)
    np.testing.assert_array_equal(found(without), found(without.members()[0]))


@pytest.mark.slow
@pytest.mark.parametrize("case", benchmark.CHECKED)
def test_the_real_weights_give_the_quantiles_of_the_authors_package(case):
    expected = np.load(Path(__file__).with_name("chronos2_answers.npz"))[case]
    assert benchmark.error(case, benchmark.ours(case, "float32")(), expected) < 1e-3


@pytest.mark.slow
def test_the_real_weights_get_screening_counts_and_orders():
    table = sales(series=3).assign(y=lambda t: t["y"].round())
    model = tj.Forecaster("chronos2", horizon=HORIZON, future="promotion").fit(table)
    assert (model.model.revision, model.model.checksum) == (weights.REVISION, weights.CHECKSUM)
    clean = quantiles(model, table)
    spiked = quantiles(model, table.assign(y=table["y"].mask(table.index == 66, 1e4)))
    assert (clean == clean.round()).all() and np.abs(spiked - clean).max() <= 1
    forecast = model.predict(future=plan(table, promotion=1))
    lift = forecast.to_frame()["mean"].sum() / clean[:, 4].sum()
    assert 1.25 < lift < 1.6
    items = pd.DataFrame({"unique_id": ["s0", "s1", "s2"], "on_hand": 0, "lead_time": 1})
    assert (np.diff(forecast.orders(items.assign(service_level=0.9))["order"]) > 0).all()
