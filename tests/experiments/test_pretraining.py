"""The command that makes the shipped weights, at a tiny size; and the benchmark's score."""

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks.tasks import COLUMNS, Task, read_tasks, score
from experiments.pretraining import examples, train
from experiments.pretraining.__main__ import main
from tcnjax.methods.default.network import shipped_weights


@pytest.mark.slow
def test_an_interrupted_run_gives_the_same_weights_in_the_shipped_shapes(tmp_path, monkeypatch):
    def run(name):
        sizes = ["--shards", "1", "--groups", "2", "--steps", "4", "--jobs", "1"]
        main(["--folder", str(tmp_path / name), "--output", str(tmp_path / f"{name}.npz"), *sizes])
        return dict(np.load(tmp_path / f"{name}.npz"))

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(train, "_SAVE_EVERY", 2)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(train, "print", interrupt, raising=False)
        run("stopped")
    whole, resumed = run("whole"), run("stopped")
    for name, shipped in shipped_weights().items():
        np.testing.assert_array_equal(whole[name], resumed[name])
        assert whole[name].shape == shipped.shape


@pytest.mark.parametrize(
    "frequency", examples.FREQUENCIES, ids=lambda f: f"{f.seasons} {f.year:.0f}"
)
@pytest.mark.slow
def test_the_shipped_weights_beat_the_views_own_mix_on_new_series(frequency, monkeypatch):
    monkeypatch.setattr(examples, "FREQUENCIES", {frequency: 1})
    rng = np.random.default_rng(12345)  # one series can outweigh the 31 others of a group
    batch = list(
        map(np.concatenate, zip(*(examples.draw_group(rng) for _ in range(3)), strict=True))
    )
    untrained = {name: 0 * array for name, array in shipped_weights().items()}
    assert train.loss(shipped_weights(), batch)[1] < train.loss(untrained, batch)[1]


def test_wql_is_pooled_or_averaged_over_the_windows():
    table = pd.DataFrame(
        {"unique_id": "a", "ds": pd.date_range("2020", periods=3, freq="QS"), "y": [5, 10, 30.0]}
    )
    forecasts = table[1:].assign(**dict.fromkeys(COLUMNS, 20.0))
    for pooled, expected in ((True, 20 / 40), (False, (10 / 10 + 10 / 30) / 2)):
        assert score(Task("", "QS", 1, 2, 4, pooled=pooled), table, forecasts)[
            "wql"
        ] == pytest.approx(expected)
    assert Task.of(read_tasks().loc["ett1_15min"]).season == 96
