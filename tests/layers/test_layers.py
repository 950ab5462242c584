"""The tuned forms against plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen as nn

from tcnjax.layers import noise
from tcnjax.layers.conv import convolve
from tcnjax.layers.forms import in_reverse_mode, tracing_for
from tcnjax.layers.inputs import embedding_width
from tcnjax.layers.lstm import LSTM
from tcnjax.layers.ts2vec import Encoder, contrastive_loss
from tests.cases import assert_same


def normal(*shape):
    return jnp.float32(np.random.default_rng(sum(shape)).normal(size=shape))


@pytest.mark.parametrize(
    ("inputs", "dilation", "stride"), [(4, 1, 1), (4, 3, 1), (4, 1, 2), (1, 2, 1)]
)
def test_the_cpu_convolution_equals_the_accelerators(inputs, dilation, stride):
    x, kernel = normal(2, 15, 4), normal(3, inputs, 8)
    with tracing_for("tpu"):
        plain = convolve(x, kernel, dilation, stride)
    np.testing.assert_allclose(convolve(x, kernel, dilation, stride), plain, atol=1e-5)


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
@pytest.mark.parametrize("constant", [False, True])
def test_the_scanned_lstm_and_its_gradient_equal_a_python_loop(platform, constant):
    layer, x = LSTM(3), normal(5, 2, 4)
    params = jax.jit(layer.init)(jax.random.key(0), x)["params"]
    np.testing.assert_array_equal(params["bias"], np.repeat([0, 1, 0, 0], 3))

    def looped(p, x):
        h, c, outputs = jnp.zeros((2, 3)), jnp.zeros((2, 3)), []
        for now in x.at[:, :, 1:].set(x[:1, :, 1:]) if constant else x:
            i, f, g, o = jnp.split(now @ p["kernel"] + h @ p["recurrent"] + p["bias"][None], 4, -1)
            c = nn.sigmoid(f) * c + nn.sigmoid(i) * jnp.tanh(g)
            h = nn.sigmoid(o) * jnp.tanh(c)
            outputs.append(h)
        return jnp.stack(outputs), (h, c)

    def results(function):
        def total(p, x):
            outputs, (h, c) = function(p, x)
            return jnp.sum(outputs * normal(5, 2, 3)) + jnp.sum(h * c)

        return jax.jit(jax.value_and_grad(total, (0, 1)))(params, x)

    def scanned(p, x):
        return layer.apply(
            {"params": p}, *((x[..., :1], x[0, :, 1:]) if constant else (x,)), method="time_first"
        )

    with tracing_for(platform), in_reverse_mode():
        assert_same(results(scanned), results(looped), 1e-5)


def test_a_seed_gets_the_same_words_on_any_axis():
    seeds = jnp.arange(4, dtype=jnp.uint32)
    first, second = (noise.bits(seeds, "a", (5, 3), axis) for axis in (0, 1))
    np.testing.assert_array_equal(second, first.swapaxes(0, 1))


def test_hashed_noise_is_uniform_and_its_streams_are_independent():
    seeds = jnp.arange(300, dtype=jnp.uint32)
    one, other = (np.asarray(noise.uniform(seeds, name, (300,))) for name in "ab")
    np.testing.assert_allclose(np.histogram(one, 10, (0, 1))[0], 9000, rtol=0.04)
    for a, b in ((one, other), (one[1:], one[:-1]), (one[:, 1:], one[:, :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.015


def test_embedding_widths_are_the_fourth_root_within_3_and_100():
    assert [embedding_width(n) for n in (1, 81, 82, 10_000, 10**9)] == [3, 3, 4, 10, 100]


@pytest.mark.parametrize("steps", [1, 6, 15, 22])
def test_the_conductors_last_step_alone_equals_that_of_all_steps(steps):
    def both(y):
        encoder, shown = Encoder(4, 3, 2), y[..., 0] < 1
        whole, variables = encoder.init_with_output(jax.random.key(0), y, shown)
        return whole[:, -1:], encoder.apply(variables, y, shown, last=True)

    assert_same(*jax.jit(both)(normal(2, steps, 1)), 1e-5)


def test_the_contrastive_loss_equals_the_equations_term_by_term():
    views = np.asarray(normal(2, 3, 4, 5), float)

    def term(anchor, twin, rivals):
        return -anchor @ twin + np.log(sum(np.exp(anchor @ r) for r in [twin, *rivals]))

    levels, z = [], views
    for steps in (4, 2, 1):
        terms = [
            term(
                z[v, i, t], z[1 - v, i, t], [z[w, j, t] for w in (0, 1) for j in range(3) if j != i]
            )
            + term(
                z[v, i, t],
                z[1 - v, i, t],
                [z[w, i, s] for w in (0, 1) for s in range(steps) if s != t],
            )
            for v, i, t in np.ndindex(2, 3, steps)
        ]
        levels.append(np.mean(terms) / 2)
        z = z.reshape(2, 3, -1, min(steps, 2), 5).max(3)
    found = jax.jit(contrastive_loss)(jnp.float32(views), jnp.ones(3, bool))
    assert found.mean() == pytest.approx(np.mean(levels), rel=1e-5)
