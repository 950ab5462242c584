"""The search: its order, its ways to stop, and what it survives."""

import pytest

import tcnjax as tj
from tcnjax.models import Summary
from tcnjax.searching import trials
from tests.cases import HORIZON, ROLES, TRAINING, quantiles, tiny


def search(table, model=None, **options):
    return tj.search(
        table,
        model or tiny("mlp"),
        horizon=HORIZON,
        training=tj.Training(**TRAINING),
        **ROLES,
        **options,
    )


def test_failures_are_recorded_and_the_best_model_is_ready(table):
    result = search(
        table, space={"learning_rate": [1e-8, 0.02, 1e30], "dropout": [0.1, 7]}, trials=50
    )
    board = result.leaderboard
    assert board["state"].tolist() == ["complete"] * 2 + ["failed"] * 4
    assert board["learning_rate"][:2].tolist() == [0.02, 1e-8]
    assert board["error"].str.contains("not finite|never finite").sum() == 1
    assert result.best.training_log["validation"].min() == board["score"][0]
    assert quantiles(result.best).shape == (6 * HORIZON, 9)


def test_an_interrupted_search_keeps_its_finished_trials(table, tmp_path, monkeypatch):
    options, fits, fit = (
        {"space": {"learning_rate": (1e-3, 1e-1)}, "study": tmp_path / "50%25 off?", "trials": 4},
        [],
        trials.fit_model,
    )

    def counted(*arguments, **more):
        fits.append(1)
        if len(fits) == 3:
            raise KeyboardInterrupt  # leaves the trial as a kill does: running
        return fit(*arguments, **more)

    monkeypatch.setattr(trials, "fit_model", counted)
    with pytest.raises(KeyboardInterrupt):
        search(table, **options)
    board = search(table, **options).leaderboard
    assert sorted(board["trial"]) == [0, 1, 3, 4]
    assert board["learning_rate"].nunique() == 4
    assert search(table, **options).best.training_log["validation"].min() == board["score"][0]
    assert len(fits) == 5 and list(tmp_path.iterdir()) == [options["study"]]
    with pytest.raises(tj.InputError, match="another search"):
        search(table[5:], **options)


def test_families_are_compared_until_nothing_improves(table):
    board = search(table, [tiny("mlp"), tiny("forktcn")], search_patience=2, trials=30).leaderboard
    assert set(board["model"]) == {"MLP", "ForkTCN"}
    assert board["trial"].max() == board["trial"][0] + 2


def test_tcnforecaster_has_twelve_landmarks_within_its_space():
    space, landmarks = tj.TCNForecaster().search_space(Summary(14, 100, 100_000, 1000, (7,), False))
    assert len({tuple(mark.values()) for mark in landmarks}) == 12
    assert all(
        min(space[name]) <= value <= max(space[name])
        for mark in landmarks
        for name, value in mark.items()
    )


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        ({}, "empty"),
        ({"hidden": []}, "empty"),
        ({"depth": [1]}, "'depth'"),
        ({"hidden": (1, 2, 3)}, "range"),
    ],
)
def test_a_bad_space_is_refused_before_the_data_is_read(space, cause):
    with pytest.raises(tj.InputError, match=cause):
        search("no such file", space=space)
