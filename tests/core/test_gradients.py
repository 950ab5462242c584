"""Every model's loss, forecast and paths under JAX's transformations, beside finite differences."""

from dataclasses import replace
from functools import partial

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen as nn

import tcnjax as tj
from tcnjax import core
from tests.cases import TINY, output_of, prepared, python, run, sales, tiny

QUICK = ("deepar", "deeptcn")
MODELS = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in TINY]


def outputs(model, variables, batch):
    """A number each for the loss, the forecast and any paths, from the weights and the inputs."""

    def function(given):
        own, inputs = variables | {"params": given["params"]}, batch.but(**given["inputs"])
        found = [core.loss(model, own, inputs.but(training=True))[0]]
        found.append(core.forecast(model, own, inputs)[..., 3:-3].mean())
        return jnp.stack(
            found + ([core.sample_paths(model, own, inputs).mean()] if model.draws else [])
        )

    return function, {"params": variables["params"], "inputs": {"y": batch.y, "known": batch.known}}


def in_64_bits(tree):
    return jax.tree.map(lambda x: jnp.asarray(x, "f8" if x.dtype.kind == "f" else x.dtype), tree)


def like(tree, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: rng.normal(size=x.shape).astype(x.dtype), tree)


def slopes(function, given, step):
    """Along a random direction: in forward mode, in reverse mode, and by central differences."""

    def each(given, direction):
        def along(t):
            return function(jax.tree.map(lambda x, d: x + t * d, given, direction))

        zero = jnp.zeros((), jax.tree.leaves(given)[0].dtype)
        below, above = jax.vmap(along)(zero + jnp.array([-step, step], zero.dtype))
        return jax.jacfwd(along)(zero), jax.jacrev(along)(zero), (above - below) / (2 * step)

    return jax.device_get(jax.jit(each)(given, like(given)))


@pytest.mark.parametrize("name", MODELS)
def test_both_modes_give_the_finite_differences(name):
    model, batch, variables = prepared(tiny(name))
    with jax.enable_x64():
        batch = in_64_bits(batch).but(spec=replace(batch.spec, dtype="float64"))
        forward, reverse, differences = slopes(*outputs(model, in_64_bits(variables), batch), 1e-7)
    assert forward.dtype == np.float64 and np.all(np.asarray(differences) != 0)
    np.testing.assert_allclose(forward, differences, rtol=1e-3)
    np.testing.assert_allclose(reverse, forward, rtol=1e-8)


@pytest.mark.parametrize("name", [*MODELS, pytest.param("chronos2", marks=pytest.mark.slow)])
def test_gradients_are_finite_on_a_window_of_zeros_a_constant_one_and_an_empty_one(name):
    model, batch, variables = prepared(tiny(name, scaling="clamped" if name == "mlp" else None))
    y, observed = batch.y.at[0].set(0).at[1].set(7).at[2].set(0), batch.observed.at[2].set(False)
    batch = batch.but(y=y, observed=observed, scored=observed)
    function, given = outputs(model, variables, batch)
    found = jax.jit(jax.grad(lambda given: function(given).sum()))(given)
    assert (
        all(np.isfinite(x).all() for x in jax.tree.leaves(found)) and found["inputs"]["y"][3].any()
    )


class Ordinal(tj.Poisson):
    """Its distribution has no mean."""

    def distribution(self, theta, scale):
        counts = np.arange(60, dtype="f")[None]
        logits = super().distribution(theta[..., None, :], scale.expand()).log_prob(counts)
        return distrax.Categorical(logits)

    def knots(self, theta, scale):
        return tj.Poisson().knots(theta, scale)


def test_a_count_from_a_distribution_without_a_mean_moves_as_its_quantiles():
    scale, key = core.Scale(*jnp.float32([[0], [5], [5]])), jax.random.key(0)
    slope = jax.grad(lambda theta: Ordinal().draw(theta, scale, key)[0])(jnp.full((1, 1), 4.0))
    assert slope.item() == pytest.approx(5, rel=0.05)


HEADS = [
    *(tj.Gaussian(), tj.StudentT(), tj.Beta(), tj.Quantiles(), tj.Spline(), tj.Mixture()),
    *(tj.Poisson(), tj.NegativeBinomial(), tj.Bernoulli(), tj.Quantiles(counts=True)),
    tj.Mixture(tj.Poisson()),
]


@pytest.mark.parametrize("head", HEADS, ids=repr)
def test_a_heads_quantiles_move_as_differences_say_and_its_draws_as_its_mean(head):
    scale = core.Scale(*jnp.float32([[20], [3], [5]]))

    def function(raw):
        theta = head.parameters(raw, scale)
        keys = jax.random.split(jax.random.key(0), 20_000)
        draws = jax.vmap(partial(head.draw, theta, scale))(keys).mean()
        mean = head.distribution(theta, scale).mean()[0]
        return jnp.stack([head.knots(theta, scale)[0, 5:-5].mean(), draws, mean])

    forward, reverse, differences = slopes(
        function, 0.3 * like(np.zeros((1, head.size), "f")), 0.01
    )
    np.testing.assert_allclose(reverse, forward, rtol=1e-3)
    assert forward[0] == pytest.approx(differences[0], rel=0.03)
    assert forward[1] == pytest.approx(differences[2], rel=0.1) != 0


def test_a_model_may_draw_random_numbers_when_it_forecasts():
    class Noisy(core.Direct):
        uses = ()

        @nn.compact
        def __call__(self, batch, scale):
            x = nn.Dropout(0.5, deterministic=False)(self.history(batch, scale)[..., 0])
            x += jax.random.normal(self.make_rng("latent"), x.shape)
            return nn.DenseGeneral((batch.spec.horizon, self.output.size))(x)

    model, batch, variables = prepared(Noisy(context=8))
    one, again, other = (
        run(core.forecast, model, variables, batch.but(seeds=batch.seeds + n)) for n in (0, 0, 1)
    )
    assert (one == again).all() and (one != other).any()


FIT = """
import jax, tcnjax as tj
from tests.cases import fit, quantiles, sales, tiny
for name in ("pretrained", "deepar", "deeptcn", "forchestra", "combination"):
    print(quantiles(fit(tiny(name), sales().round({"y": 0}), steps=6)).mean())
"""


@pytest.mark.slow
def test_a_fit_gives_the_same_with_64_bits_enabled():
    runs = [
        python("-c", f"import jax; jax.config.update('jax_enable_x64', {on})" + FIT)
        for on in (False, True)
    ]
    np.testing.assert_allclose(*(np.float64(output_of(run).split()) for run in runs), rtol=1e-3)


def test_metrics_give_on_jax_arrays_what_they_give_on_numpys_and_have_gradients():
    y = sales(2, 6)["y"].to_numpy(copy=True).reshape(2, 6)
    y[0, 0], m = np.nan, tj.metrics
    each = [
        *(partial(metric, y) for metric in (m.nd, m.mae, m.rmse, m.nrmse, m.smape)),
        partial(m.quantile_loss, y, level=0.9),
        partial(m.mase, y, scales=np.array([2.0, 0.0])),
        lambda x: m.wql(y, x[..., None] * np.array([[[0.9, 1.1]]]), [0.2, 0.8]),
        lambda x: m.rho_risk(y, x[:, None] * np.array([[[0.9], [1.1]]]), 0.7, 1, 3),
        lambda x: m.naive_error(x[1]),
    ]
    forecast = np.float32(15 + like(y))
    forward, reverse, differences = slopes(
        lambda x: jnp.stack([f(x) for f in each]), forecast, 0.01
    )
    np.testing.assert_allclose([forward, reverse], [differences] * 2, rtol=0.02, atol=1e-4)
    for metric in [*each, lambda x: m.coverage(y, x - 4, x + 4)]:
        assert jax.jit(metric)(forecast) == pytest.approx(metric(forecast), rel=1e-5)
    assert not jax.grad(partial(m.rmse, forecast))(forecast).any()
