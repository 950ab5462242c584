"""A fitted model as a function gives what ``predict`` gives, on its own inputs and on others."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.core import LEVELS
from tests.cases import HORIZON, fit, plan, sales, tiny

ROLES = {"future": ["price", "open", "weather"], "past": ["visits"], "static": ["brand", "area"]}
DAYS = 90


def shop(seed=0):
    """With a closure, gaps, a young series, a wrong last value, a running total and a balance."""
    rng, table = np.random.default_rng(seed), sales(7, DAYS + HORIZON, seed)
    number, day = np.divmod(np.arange(len(table)), DAYS + HORIZON)
    table = table.assign(
        price=rng.uniform(3, 5, len(table)),
        open=1.0 * (day % 9 != 2),
        weather=rng.choice(["sun", "rain"], len(table)),
        visits=np.where(day < DAYS, rng.lognormal(3, 1, len(table)), np.nan),
        area=number * 10.0,
    )
    table["y"] = np.rint(table["y"] * 16 / table["price"] ** 2) * table["open"]
    table.loc[number == 0, "y"] = table["y"][number == 0].cumsum() + 1
    table.loc[number == 1, "y"] -= 30
    table.loc[(number == 2) & (day == DAYS - 1), "y"] = 0
    table.loc[(day >= DAYS) | ((number == 3) & (rng.random(len(table)) < 0.2)), "y"] = np.nan
    return table[(number != 4) | (day > DAYS - 9)].drop(columns="promotion")


def fitted_on(model, table, **options):
    roles = {kind: names if kind in model.uses else None for kind, names in ROLES.items()}
    return fit(model, table, roles | options, steps=10)


def assert_predicts(found, forecast, tolerance=1e-3):
    """The mean, and then the quantiles. A count may lie near a half."""
    expected = forecast.to_frame(LEVELS).filter(regex="^(mean|q0)").to_numpy()
    found = np.dstack(found).reshape(expected.shape)
    assert np.mean(~np.isclose(found, expected, tolerance, tolerance)) < 0.01
    np.testing.assert_allclose(found, expected, 10 * tolerance, 1)


def both(f):
    return jax.jit(lambda inputs: (f.mean(inputs), f.quantiles(inputs)))


CASES = {
    "mlp": lambda: (tiny("mlp"), {"calibrate": True}),
    "filled": lambda: (tiny("tcnforecaster"), {"preparation": tj.Preparation(screen=True)}),
    "mixed": lambda: (tj.Combination([tiny("mlp"), tiny("lstm", context=9)], "probabilities"), {}),
    **{
        name: lambda name=name: (tiny(name), {})
        for name in ("deepar", "ensemble", "forchestra", "best")
    },
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (n > 2)) for n, name in enumerate(CASES)]
)
def test_it_gives_what_predict_gives_also_for_another_plan_and_history(name):
    (network, options), table = CASES[name](), shop()
    model = fitted_on(network, table, **options)
    f = model.as_function()
    function, inputs = both(f), dict(f.inputs)
    assert f.ids == list(model.predict().ids)
    assert_predicts(function(inputs), model.predict())
    last, ahead = table["ds"] == table["ds"].max(), table["ds"] > table["ds"].unique()[DAYS - 1]
    table.loc[ahead, "price"], table.loc[last, "open"] = 7.0, 0  # beyond all that was seen
    table.loc[
        table["ds"].eq(table["ds"].unique()[DAYS - 3]) & table["unique_id"].eq("s5"), "y"
    ] += 20
    inputs["price"] = inputs["price"].at[:, -HORIZON:].set(7)
    inputs["open"], inputs["y"] = inputs["open"].at[:, -1].set(0), inputs["y"].at[5, -3].add(20)
    assert_predicts(function(inputs), model.predict(table))


def test_it_treats_a_return_and_a_price_of_zero_in_its_inputs_as_predict_does():
    rng, table = np.random.default_rng(0), sales(4, DAYS + HORIZON)[["unique_id", "ds"]]
    day, y = np.arange(len(table)) % (DAYS + HORIZON), 1.0 * rng.poisson(1.5, len(table))
    price = rng.uniform(3, 5, len(table)) * ((y > 0) | (day >= DAYS))
    table = table.assign(y=np.where(day < DAYS, y, np.nan), price=price)
    model = fit(tiny("mlp"), table, {"future": "price", "static": None}, steps=10)
    f = model.as_function()
    table.loc[day == DAYS - 1, ["y", "price"]] = [-4, 0]
    inputs = {"y": f.inputs["y"].at[:, -1].set(-4)}
    inputs["price"] = f.inputs["price"].at[:, -HORIZON - 1].set(0)
    forecast = model.predict(table)
    assert {"returns", "missing_prices"} <= {note.kind for note in forecast.notes}
    assert_predicts(both(f)(inputs), forecast)


def test_it_follows_predict_in_logarithms_within_bounds_and_with_fractions_gaps_and_closed_hours():
    def check(table, preparation=None, data=None, **options):
        model = fit(
            tiny("mlp"), table, {"future": None, "static": None, "preparation": preparation}
        )
        f = model.as_function(data, **options)
        assert_predicts(both(f)(f.inputs), model.predict(data, **options))

    table = sales()[["unique_id", "ds", "y"]]
    check(table, tj.Preparation(log="always", bounds=(15, 40)), start="2024-05-01")
    check(table.round({"y": 0}), data=table.eval("y = y / 50").replace("s0", "new"))
    hours = pd.date_range("2024-03-01", periods=24 * 40 - 6, freq="h", tz="Europe/Rome")
    hourly = pd.DataFrame({"ds": hours, "y": np.random.default_rng(0).poisson(9, len(hours))})
    check(hourly[hourly["ds"].dt.hour.between(8, 19)])


@pytest.mark.parametrize("name", ["mlp", pytest.param("deepar", marks=pytest.mark.slow)])
def test_paths_have_the_forecasts_distribution_and_counts_have_a_gradient(name):
    model = fit(tiny(name, **{"paths": 2000} if name == "deepar" else {}), sales().round({"y": 0}))
    f, forecast = model.as_function(future=plan(sales())), model.predict(future=plan(sales()))

    def summary(size):
        inputs = f.inputs | {"y": size * f.inputs["y"]}
        paths = f.paths(inputs, jax.random.key(0), 2000)
        return jnp.stack([paths.mean(), f.mean(inputs).mean()]), paths

    means, slopes, paths = jax.jit(lambda: jax.jvp(summary, (1.0,), (1.0,), has_aux=True))()
    assert paths.shape == (6, 2000, HORIZON) and not (paths % 1).any()
    np.testing.assert_allclose(paths.sum(2).std(1), forecast.paths(2000).sum(2).std(1), rtol=0.1)
    np.testing.assert_allclose(means, forecast.to_frame()["mean"].mean(), rtol=0.02)
    np.testing.assert_allclose(slopes, means, rtol=0.25)  # twice the history, about twice the sales


@pytest.mark.slow
def test_the_defaults_gradients_are_finite_on_any_series_and_give_the_finite_differences():
    table = shop().eval("y = y * 1.01")
    table.loc[table["unique_id"].eq("s5") & table["y"].notna(), "y"] = 0
    table.loc[table["unique_id"].eq("s6") & table["y"].gt(0), "y"] = 7
    model = fitted_on(tiny("pretrained", context=None), table)
    f = model.as_function()
    change = {name: 0 * x for name, x in f.inputs.items()} | {"y": f.inputs["y"]}
    change["price"] = jnp.ones_like(f.inputs["price"]).at[:, :-HORIZON].set(0)
    change = jax.tree.map(jnp.nan_to_num, change)

    @jax.jit
    def along(step):
        inputs = jax.tree.map(lambda x, d: x + step * d, f.inputs, change)
        mean, slope = jax.linearize(f.mean, inputs)
        (gradient,) = jax.linear_transpose(slope, inputs)(jnp.ones_like(mean))
        return mean, slope(change), gradient

    (mean, forward, gradient), below, above = along(0.0), along(-0.01)[0], along(0.01)[0]
    np.testing.assert_allclose(mean.ravel(), model.predict().to_frame()["mean"], 5e-3, 1e-3)
    assert all(np.isfinite(x).all() for x in [forward, *gradient.values()])
    reverse = sum((gradient[name] * change[name]).reshape(7, -1).sum(1) for name in change)
    np.testing.assert_allclose(reverse, forward.sum(1), 1e-2, 1e-2)
    np.testing.assert_allclose(forward.sum(1), (above - below).sum(1) / 0.02, 0.1, 0.5)


@pytest.fixture(scope="module")
def small():
    return fitted_on(tiny("mlp"), shop())


def test_its_weights_can_be_replaced_and_differentiated(small):
    f = small.as_function()

    def total(params, inputs):
        return f.replace(variables=f.variables | {"params": params}).mean(inputs).sum()

    found = jax.jit(jax.grad(total, (0, 1)))(f.variables["params"], f.inputs)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
    assert all(found[1][name].any() for name in ("y", "price", "visits", "area"))
    assert not found[1]["y"][np.isnan(f.inputs["y"])].any()
    assert any(x.any() for x in jax.tree.leaves(found[0]))


def test_wrong_inputs_are_refused(small):
    f = small.as_function()
    for change, cause in (
        ({"prize": 1}, "'prize' is missing or"),
        ({"y": f.inputs["y"][:, 1:]}, "shape"),
    ):
        with pytest.raises(tj.InputError, match=cause):
            f.mean(f.inputs | change)


def test_an_export_forecasts_a_later_week_from_plain_values(tmp_path):
    table = shop().query("unique_id > 's4'")
    model = fitted_on(tiny("mlp"), table[table["ds"] < table["ds"].unique()[DAYS - 10]])
    model.export(tmp_path / "e")
    exported = jax.export.deserialize(bytearray((tmp_path / "e" / "forecast.jax").read_bytes()))
    described = json.loads((tmp_path / "e" / "description.json").read_text())
    context = described["inputs"]["y"]["shape"][1]
    table["weather"] = 1 + pd.Index(described["vocabularies"]["weather"]).get_indexer(
        table["weather"]
    )
    wide = {
        name: table.pivot(index="unique_id", columns="ds", values=name).to_numpy("f4")[::-1]
        for name in ("y", "visits", "area", *ROLES["future"])
    }
    inputs = {
        name: x[:, DAYS - context : None if name in ROLES["future"] else DAYS]
        for name, x in wide.items()
    }
    inputs |= {"area": wide["area"][:, 0], "series": np.int32([1, 0]), "shift": np.int32([10, 10])}
    expected = model.predict(shop().query("unique_id > 's4'")).to_frame(LEVELS).filter(like="q0")
    np.testing.assert_allclose(
        exported.call(inputs)[::-1].reshape(expected.shape), expected, 0.02, 1
    )
    beyond = inputs | {"shift": np.int32([10, described["largest_shift"] + 1])}
    assert np.isnan(exported.call(beyond)).all((1, 2)).tolist() == [False, True]
