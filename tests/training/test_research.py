"""Optimisers and callbacks of one's own, and sweeps."""

import signal
import threading

import jax
import numpy as np
import optax
import pytest

import tcnjax as tj
from tcnjax.runtime import devices, mesh, trees
from tcnjax.storage.identity import fingerprint
from tcnjax.training import checkpoints
from tcnjax.training.state import LoopState
from tests.cases import assert_same, fit, forecaster, plan, quantiles, sales, tiny

MODEL = tiny("mlp")
PLAIN = {"average": 0.0, "validation": 0}


def told_by(model=MODEL, **training):
    told = []
    return forecaster(model, **training).fit(sales(), callbacks=[told.append]), told


def test_an_optax_optimiser_or_schedule_is_used_as_it_is_given():
    def rate(count):
        return 0.01 / (1 + count)

    adam = {"optimizer": "adam", "weight_decay": 0.0, "clip_norm": 1e30}
    own = fit(MODEL, optimizer=optax.adam(rate), learning_rate=None, **PLAIN)
    named = fit(MODEL, schedule=rate, learning_rate=None, **adam, **PLAIN)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), own.variables, named.variables
    )


def test_a_callback_gets_each_step_with_its_gradients_norm_and_the_checks_scores(fitted):
    steps = {"optimizer": optax.sgd(1.0), "learning_rate": 1e-3, **PLAIN}
    (one, _), (two, told) = (told_by(steps=count, **steps) for count in (1, 2))
    moved = float(optax.tree.norm(optax.tree.sub(two.variables, one.variables)))
    assert told[1]["gradient_norm"] == pytest.approx(moved / 1e-3, rel=1e-2)
    model, told = told_by()
    log = model.training_log.dropna()
    assert [one["step"] for one in told] == list(range(1, 31)) and told[-1]["progress"] == 1
    scores = {one["step"]: one["score"] for one in told if "score" in one}
    assert scores == pytest.approx(dict(zip(log["step"], log["validation"], strict=True))) != {}
    assert np.mean([one["loss"] for one in told[: log["step"][0]]]) == pytest.approx(log["loss"][0])
    assert_same(told_by(tiny("pretrained"))[0].variables, fitted.variables)
    with pytest.raises(tj.InputError, match="list of functions"):
        forecaster(MODEL).fit(sales(), callbacks=print)


def test_a_fit_with_an_optax_optimiser_resumes_and_is_saved(tmp_path):
    def run(rate=0.01, callbacks=(), **more):
        optimizer = optax.lion(optax.linear_schedule(rate, 0, 30))
        model = forecaster(MODEL, optimizer=optimizer, learning_rate=None, **more)
        return model.fit(sales(), callbacks=callbacks)

    kept = {"checkpoint_dir": tmp_path / "fit"}
    with pytest.raises(KeyboardInterrupt):
        run(
            callbacks=[lambda told: told["step"] == 1 and signal.raise_signal(signal.SIGINT)],
            **kept,
        )
    with pytest.raises(tj.InputError, match="differs in 'optimizer'"):
        run(0.02, **kept)
    assert_same((model := run(**kept)).variables, run().variables)
    model.save(tmp_path / "model")
    loaded = tj.Forecaster.load(tmp_path / "model")
    np.testing.assert_array_equal(quantiles(loaded), quantiles(model))
    assert "was not saved" in loaded.notes[-1] and loaded._config.training.learning_rate is None


def test_unlike_optimisers_have_unlike_fingerprints():
    def made():
        every = [optax.adam(0.1), optax.adam(0.1, b1=0.5), optax.lion(0.1), optax.sgd(0.1)]
        return [
            *every,
            *(optax.MultiSteps(every[0], n) for n in (2, 3)),
            lambda _: 0.1,
            lambda _: 0.2,
        ]

    found = list(map(fingerprint, made()))
    assert found == list(map(fingerprint, made())) and len(set(found)) == len(found)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimizer": optax.adam}, "optimizer must be one of"),
        ({"optimizer": optax.adam(0.1), "weight_decay": 0.1}, "to your optax optimiser"),
        ({"schedule": optax.constant_schedule(0.1), "warmup": 0.1}, "into your optax schedule"),
    ],
)
def test_what_an_optax_object_would_ignore_is_refused(settings, message):
    with pytest.raises(tj.InputError, match=message):
        tj.Training(**settings)


def test_a_sweep_crosses_seeds_with_rates_and_each_member_has_its_own_log():
    model, told = told_by(tj.Ensemble(MODEL, seeds=(0, 7), learning_rates=(0.003, 0.01)), seed=1)
    table = model.member_scores()
    assert table[["seed", "learning_rate"]].to_numpy().tolist() == [
        [seed, rate] for rate in (0.003, 0.01) for seed in (1, 8)
    ]
    alone, member = fit(MODEL, seed=8, learning_rate=0.003), model.members()[1]
    figures = ["step", "loss", "validation"]
    np.testing.assert_allclose(member.training_log[figures], alone.training_log[figures], rtol=1e-3)
    assert table["score"][1] == pytest.approx(alone.training_log["validation"].min(), rel=1e-3)
    assert np.mean(told[0]["each_loss"]) == pytest.approx(told[0]["loss"])
    assert [len(axis.lines) for axis in model.plot_training().axes] == [4, 4]
    with pytest.raises(tj.InputError, match="make 2 members, not 3"):
        tj.Ensemble(MODEL, 3, seeds=(0, 1))


@pytest.mark.parametrize(
    ("base", "rate", "options"),
    [
        ("mlp", 1e30, {"combine": "mixture"}),
        ("mlp", 30, {"weighting": "w-exp", "per_series": True}),
        ("pretrained", 1e30, {}),
    ],
)
def test_a_member_that_diverges_is_dropped_with_a_note(base, rate, options, tmp_path):
    fit(tj.Ensemble(tiny(base), 2, (rate, 0.01), **options)).save(tmp_path)
    model = tj.Forecaster.load(tmp_path)
    assert model.member_scores()["dropped"].astype(bool).tolist() == [True, False]
    assert any(note.startswith("Dropped member 0 (seed 0") for note in model.notes)
    assert (model.member_weights().iloc[:, 1] == 0).all()
    np.testing.assert_allclose(quantiles(model), quantiles(model.members()[1]), rtol=2e-3)
    model.plot_training().savefig(tmp_path / "sweep.png")


def test_after_an_explosion_only_a_member_that_has_recovered_stays():
    state = LoopState.start(4)
    for losses in ([1, 1, 1, 1], [1, 1, 1e9, 1e9]):
        state.count(np.array(losses, float), np.ones(4, bool))
    state.stopping.best = [0.54, 1.23, 0.58, 1.23]  # the second is only slow
    state.check_scores()
    assert state.alive.tolist() == [True, True, True, False]


def test_a_sweep_of_which_no_member_is_left_fails():
    with pytest.raises(tj.TrainingError, match="Lower the learning rate"):
        fit(tj.Ensemble(MODEL, 2, (1e30, 1e30)))


def test_each_member_of_a_combination_has_its_own_rows_of_the_log():
    model, told = told_by(tj.Combination([tj.Ensemble(MODEL, 2), MODEL]))
    sweep, alone = model.members()
    assert {one["stage"] for one in told} == {"Ensemble", "MLP"}
    assert set(alone.training_log["stage"]) == {"MLP"} and len(sweep.member_scores()) == 2
    with pytest.raises(tj.InputError, match="Only an Ensemble"):
        model.member_scores()


def test_training_goes_on_while_a_checkpoint_is_written(tmp_path, monkeypatch):
    later, waited, write = threading.Event(), [], checkpoints.write_arrays

    def slowly(*arguments, **options):
        waited.append(later.wait(60))
        return write(*arguments, **options)

    monkeypatch.setattr(checkpoints, "write_arrays", slowly)
    model = forecaster(MODEL, checkpoint_dir=tmp_path, checkpoint_every=16)
    model.fit(sales(), callbacks=[lambda told: told["step"] > 16 and later.set()])
    assert waited == [True, True] and len(list(tmp_path.glob("*/course.json"))) == 2


def test_a_checkpoint_that_cannot_be_written_fails_the_fit(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left")

    monkeypatch.setattr(checkpoints, "write_arrays", full)
    with pytest.raises(OSError, match="No space left"):
        fit(MODEL, checkpoint_dir=tmp_path)


def test_a_check_brings_no_weights_to_the_host(monkeypatch):
    def fetches(checks):
        found, to_host = [], mesh.to_host

        def noted(tree):
            found.extend(
                isinstance(x, jax.Array) and x.ndim > 1 for x in trees.by_path(tree).values()
            )
            return to_host(tree)

        with monkeypatch.context() as patch:
            for home in ("tcnjax.training.trainer", mesh.__name__, devices.__name__):
                patch.setattr(f"{home}.to_host", noted)
            fit(MODEL, checks=checks, patience=9, devices=1).predict(future=plan(sales()))
        return sum(found)

    assert fetches(6) == fetches(1) > 0
