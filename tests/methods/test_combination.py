"""A Combination of unlike models."""

import numpy as np
import pytest
from scipy.stats import norm

import tcnjax as tj
from tcnjax.cli import main
from tcnjax.training.checkpoints import Checkpoints
from tcnjax.training.holdout import Holdout
from tcnjax.uncertainty.levels import LEVELS, SCORES
from tcnjax.uncertainty.marginals import Marginals
from tcnjax.uncertainty.mixing import mix, with_damped_tail
from tests.cases import ROLES, TRAINING, assert_same, fit, forecaster, plan, quantiles, sales, tiny
from tests.core.test_core import LastValue, Ridge

PAIR = tj.Combination([tiny("mlp"), "seasonalnaive"])
NO_ROLES = {"future": None, "static": None}


def weights(model):
    return model.member_weights().iloc[0, 1:].to_numpy(float)


def test_it_is_the_weighted_mean_of_its_members_each_as_it_would_be_alone():
    models = [tiny("pretrained"), tiny("deepar", context=21), Ridge(), "seasonalnaive"]
    model = fit(tj.Combination(models))
    each = [quantiles(member) for member in model.members()]
    np.testing.assert_allclose(quantiles(model), np.tensordot(weights(model), each, 1), rtol=1e-5)
    assert [member.model.context for member in model.members()[:2]] == [14, 21]
    for number in (0, 1):
        np.testing.assert_allclose(each[number], quantiles(fit(models[number])), rtol=1e-5)
    assert model.training_log["stage"].unique().tolist() == ["ForkTCN", "DeepAR", "Ridge"]
    assert "SeasonalNaive cannot use 'promotion', 'brand', and forecasts without." in model.notes


def mixture(knots, weights):
    return mix(knots, weights[..., None], as_mixture=True)


def test_a_mixture_has_the_weighted_mean_of_its_members_probabilities():
    means, deviations = np.array([[0, 3], [0, 0], [5, -40]]), np.array([[1, 2], [1, 4], [1, 1]])
    knots = means.T[..., None, None] + deviations.T[..., None, None] * SCORES
    found = mixture(knots, np.array([[0.3] * 3, [0.7] * 3]))[:, 0]
    chances = norm.cdf(found[..., None], means[:, None], deviations[:, None]) @ [0.3, 0.7]
    np.testing.assert_allclose(norm.ppf(chances), [SCORES] * 3, atol=0.02)
    lumpy = np.clip(np.rint(SCORES), -1, 9)[None, None, None].repeat(2, 0)
    np.testing.assert_allclose(mixture(lumpy, np.array([[0.5], [0.5]])), lumpy[0], atol=1e-6)
    sure = mixture(np.stack([0 * lumpy[0], 0 * lumpy[0] + 7]), np.array([[0.62], [0.38]]))
    np.testing.assert_array_equal(sure[0, 0], 7 * (np.array(LEVELS) > 0.62))


def test_one_wild_tail_does_not_ruin_the_mean_of_a_mixture():
    modest = 100 + 10 * SCORES
    wild = modest + 1e4 * np.maximum(SCORES - 1.7, 0)
    each, levels = np.stack([modest, wild])[:, None, None], np.array(LEVELS)
    mixed = mixture(each, np.array([[0.5], [0.5]]))
    found = with_damped_tail(mixed, each, np.array([105.0]))
    means = [Marginals(knots, np.zeros(1), False).mean().item() for knots in (mixed, found)]
    assert means[0] > 150 and 100 < means[1] < 103
    np.testing.assert_array_equal(found[..., levels <= 0.9], mixed[..., levels <= 0.9])
    assert (np.diff(found) > 0).all() and (found[..., -4:] >= modest[-4:]).all()
    np.testing.assert_array_equal(
        with_damped_tail(mixed, each, np.array([1e5])), mixed
    )  # it has been there


def test_best_mixes_the_default_with_chronos2():
    assert [type(model) for model in tj.Forecaster("best", horizon=5).model.models] == [
        tj.ForkTCN,
        tj.Chronos2,
    ]
    model = fit(tiny("best"))
    levels = np.arange(1, 200) / 200
    found, *each = (
        one.predict(future=plan(sales())).to_frame(levels).filter(like="q0").to_numpy()
        for one in (model, *model.members())
    )
    chances = [np.mean(own[:, None] <= found[:, 19::20, None], -1) for own in each]
    np.testing.assert_allclose(
        np.tensordot(weights(model), chances, 1), [levels[19::20]] * 30, atol=0.02
    )
    with pytest.raises(tj.InputError, match="average must be one of"):
        tj.Best(average="means")


def test_the_default_shows_its_members_too(fitted):
    network, prior = fitted.members()
    assert not network.model.pretrained and "params" not in prior.variables
    assert weights(fitted) == pytest.approx(np.abs([0, 1] - fitted.variables["blend"]["share"]))
    mixed = np.tensordot(weights(fitted), [quantiles(network), quantiles(prior)], 1)
    np.testing.assert_allclose(quantiles(fitted)[:, 4], mixed[:, 4], rtol=0.01)


def test_the_weights_move_as_far_as_the_evidence_goes(monkeypatch):
    """On random walks, the last value beats that of a week ago."""
    walks = 500 + np.random.default_rng(0).normal(size=(300, 70)).cumsum(1)
    table = sales(series=300).assign(y=walks.ravel())
    both = tj.Combination([LastValue(head=tj.Gaussian(), context=14), "seasonalnaive"])
    many = weights(fit(both, table, NO_ROLES, steps=None))[0]
    assert many > 0.8
    for evidence, most in ((1, 0.8), (1e-3, 0.668)):
        monkeypatch.setattr(Holdout, "evidence", lambda *_, evidence=evidence: evidence)
        assert 0.666 < weights(fit(both, table, NO_ROLES, steps=None))[0] < most
    assert weights(fit(both, table, NO_ROLES, steps=0, validation=0)) == pytest.approx(
        [2 / 3, 1 / 3]
    )


def test_a_new_series_is_left_to_the_members_that_know_the_others(table):
    model = fit(PAIR)
    new = plan(table).query("unique_id == 's0'").assign(unique_id="launch", brand="a")
    found, alone = (each.predict(future=new).to_frame() for each in (model, model.members()[0]))
    np.testing.assert_allclose(found[["q0.5", "q0.9"]], alone[["q0.5", "q0.9"]], rtol=1e-5)


def test_it_resumes_in_each_member_and_refuses_anothers_folder(tmp_path, monkeypatch):
    model, saves, save = tj.Combination([tiny("mlp"), tiny("pretrained")]), [], Checkpoints.save

    def interrupt(self, state, arrays):
        save(self, state, arrays)
        saves.append((self.place.path.name, state.step))
        if state.step == 16:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "save", interrupt)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            fit(model, checkpoint_dir=tmp_path, checkpoint_every=8)
    resumed = fit(model, checkpoint_dir=tmp_path, checkpoint_every=8)
    assert_same(resumed.variables, fit(model).variables)
    assert saves == sorted(set(saves))  # no step was taken twice
    for other in (PAIR, tiny("mlp")):
        with pytest.raises(tj.InputError, match="another fit"):
            fit(other, checkpoint_dir=tmp_path)


def test_its_paths_are_counts_and_add_up_in_a_hierarchy(table):
    table = table.assign(y=(table["y"] / 10).round())
    result = forecaster(PAIR, {"hierarchy": [["brand"]]}).backtest(table)
    assert result.metrics.index.tolist() == ["Combination", "SeasonalNaive"]
    paths = result.windows[0].paths(50)
    assert (paths == paths.round()).all() and paths.min() >= 0
    np.testing.assert_allclose(result.windows[0].by([]).paths(50)[0], paths.sum(0))


def test_the_commands_take_it_by_name_and_a_search_compares_it(table, tmp_path, capsys):
    table.to_csv(file := tmp_path / "sales.csv", index=False)
    models = "-m forktcn+seasonalnaive -m seasonalnaive --horizon 5 --steps 0"
    assert main(["backtest", str(file), *models.split()]) == 0
    names = [line.split("0.")[0].strip() for line in capsys.readouterr().out.splitlines()[1:]]
    assert names == ["Combination", "SeasonalNaive", "SeasonalNaive"]
    options = {"horizon": 5, "trials": 2, "training": tj.Training(**TRAINING), **ROLES}
    board = tj.search(table, [PAIR, tiny("mlp")], **options).leaderboard
    assert set(board["model"]) == {"Combination", "MLP"} and board["score"].notna().all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda _: tj.Combination(["mlp"]), "two or more"),
        (lambda _: tj.Combination("mlp"), "two or more"),
        (lambda _: tj.Combination(["mlp", "oracle"]), "Unknown model 'oracle'"),
        (lambda _: tj.Ensemble(PAIR), "one neural network"),
        (lambda _: tj.Ensemble(["mlp", "lstm"]), "use a Combination"),
        (lambda _: tj.profile("seasonalnaive"), "one neural network"),
        (lambda _: forecaster(PAIR, steps=0), "MLP, as set up, starts from random"),
        (lambda _: forecaster("nbeats+seasonalnaive"), "cannot use static"),
        (lambda _: fit(tj.Combination(["mlp", tj.MLP(head=tj.Poisson())])), "Poisson head needs"),
        (lambda path: fit("forktcn+seasonalnaive", steps=0).export(path), "SeasonalNaive is none"),
    ],
)
def test_what_cannot_be_done_is_refused_before_training(make, cause, tmp_path, monkeypatch):
    monkeypatch.delattr("tcnjax.training.trainer.Trainer.run")
    with pytest.raises(tj.InputError, match=cause):
        make(tmp_path / "out")
