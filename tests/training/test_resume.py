"""A fit that is stopped, however rudely, ends with the weights of one that was not."""

import signal
import time

import numpy as np
import optax
import pytest

import tcnjax as tj
from tcnjax.storage.identity import of_optax
from tcnjax.training.checkpoints import Checkpoints
from tests.cases import assert_same, fit, python, sales, tiny

SETTINGS = {"steps": 120, "checkpoint_every": 10}
SCRIPT = f"""
import sys, jax
jax.config.update("jax_compilation_cache_dir", sys.argv[2])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
from tests.cases import fit, tiny
fit(tiny("mlp"), checkpoint_dir=sys.argv[1], **{SETTINGS})
"""


def whole(folder):
    return sorted(folder.glob("*/course.json"))


@pytest.mark.slow
def test_kills_at_random_moments_change_no_bit(tmp_path):
    folder, rng = tmp_path / "fit", np.random.default_rng(0)
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL):
        before, process = whole(folder), python("-c", SCRIPT, folder, tmp_path / "cache")
        while whole(folder) == before:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.08))  # most of that time is spent in saves
        process.send_signal(number)
        process.communicate(timeout=120)
        assert process.returncode == -number
    resumed = fit(tiny("mlp"), checkpoint_dir=folder, **SETTINGS)
    assert_same(resumed.variables, fit(tiny("mlp"), steps=120).variables)


def test_ctrl_c_saves_first_in_each_stage_of_a_staged_model(tmp_path, monkeypatch):
    model, saves, save = tiny("forchestra"), [], Checkpoints.save
    plain = fit(model)

    def interrupt(self, state, arrays):
        save(self, state, arrays)
        saves.append((state.stage, state.step))
        if saves[-1] in ((0, 8), (1, 4), (2, 24)):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Checkpoints, "save", interrupt)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            fit(model, checkpoint_dir=tmp_path, checkpoint_every=4)
    assert_same(fit(model, checkpoint_dir=tmp_path, checkpoint_every=4).variables, plain.variables)
    assert saves == sorted(set(saves))  # no step was taken twice


def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path):
    first = fit(tiny("mlp"), checkpoint_dir=tmp_path, checkpoint_every=10)
    whole(tmp_path)[-1].write_text("{")
    assert_same(
        fit(tiny("mlp"), checkpoint_dir=tmp_path, checkpoint_every=10).variables, first.variables
    )


def test_a_folder_of_other_data_settings_or_files_is_refused(tmp_path):
    fit(tiny("mlp"), checkpoint_dir=tmp_path / "a")
    for changes, cause in (({"table": sales(seed=1)}, "'data'"), ({"seed": 1}, "'seed'")):
        with pytest.raises(tj.InputError, match=f"differs in {cause}"):
            fit(tiny("mlp"), checkpoint_dir=tmp_path / "a", **changes)
    with pytest.raises(tj.InputError, match="other files"):
        fit(tiny("mlp"), checkpoint_dir=tmp_path)


PEAK = 0.01


def decaying(step):
    return PEAK / (1 + step)


@pytest.mark.parametrize("setting", ["schedule", "optimizer"])
def test_a_schedule_is_known_by_its_values(setting, tmp_path, monkeypatch):
    def again():
        schedule = lambda step: decaying(step)  # noqa: E731  (a new function each time)
        own = schedule if setting == "schedule" else optax.sgd(schedule)
        return fit(tiny("mlp"), checkpoint_dir=tmp_path, **{setting: own})

    assert_same(again().variables, again().variables)
    monkeypatch.setitem(globals(), "PEAK", 0.02)
    with pytest.raises(tj.InputError, match=r"differs in .*schedule"):
        again()


def test_an_optimiser_is_the_same_after_its_schedule_has_been_called():
    used, fresh = (
        tj.Training(steps=9, optimizer=optax.adam(optax.cosine_decay_schedule(1, 9)))
        for _ in range(2)
    )
    assert of_optax(used) == of_optax(used) == of_optax(fresh)
