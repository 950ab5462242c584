"""The public layers on plain arrays: what each step sees, and their forms against each other."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tcnjax import layers
from tests.cases import assert_same
from tests.layers.test_layers import normal

KEY, X = jax.random.key(0), normal(2, 24, 4)
BLOCKS = {
    "temporal": partial(layers.TemporalBlock, kernel=3, dropout=0.3),
    "forward": partial(layers.TemporalBlock, kernel=3, forward=True),
    "residual": layers.ResidualBlock,
    "cell": partial(layers.Cell, kernel=2),
}


@pytest.mark.parametrize(
    ("layer", "seen"),
    [
        (layers.CausalConv(5, 3, dilation=2), [8, 10, 12]),
        (layers.ForwardConv(8, 3, dilation=5, depthwise=True), [12, 17, 22]),
        (layers.ForwardConv(5, 9, dilation=7), [12, 19]),
        (layers.LSTM(5), range(13)),
        (layers.Stack(BLOCKS["temporal"], (1, 2)), range(6, 13)),
        (layers.Stack(BLOCKS["forward"], (1, 2), scan=True), range(12, 19)),
    ],
)
def test_a_step_sees_just_its_receptive_field(layer, seen):
    def slopes(x):
        return jax.jacfwd(lambda y: layer.apply(layer.init(KEY, x), y)[0, 12].sum())(x)

    found = jax.jit(slopes)(X)
    assert np.flatnonzero(found[0].any(1)).tolist() == list(seen) and not found[1].any()


def test_a_forward_convolution_is_a_causal_one_on_reversed_time():
    forward, causal = layers.ForwardConv(5, 3, 2, True), layers.CausalConv(5, 3, 2, True)
    weights = causal.init(KEY, X)
    assert_same(forward.apply(weights, X), causal.apply(weights, X[:, ::-1])[:, ::-1], 1e-5)


@pytest.mark.parametrize("name", BLOCKS)
def test_a_scanned_stack_and_a_pruned_one_give_what_the_plain_one_gives(name):
    plain, scanned = (layers.Stack(BLOCKS[name], (1, 2, 3), scan) for scan in (False, True))

    def each(x):
        y, weights = plain.init_with_output(KEY, x)
        stacked = {
            kind: {"blocks": jax.tree.map(lambda *parts: jnp.stack(parts), *tree.values())}
            for kind, tree in weights.items()
        }
        trained = scanned.apply(stacked, x, True, rngs={"dropout": KEY}, mutable="batch_stats")[0]
        return y, scanned.apply(stacked, x), plain.apply(weights, x, keep=3), trained

    whole, by_scan, pruned, trained = jax.jit(each)(X)
    assert whole.shape == X.shape
    assert_same(
        (by_scan, pruned), (whole, whole[:, :3] if name == "forward" else whole[:, -3:]), 1e-5
    )
    assert np.allclose(trained, whole, atol=1e-5) == (name in ("forward", "cell"))


def test_a_scanned_stacks_program_does_not_grow_with_its_depth():
    def size(depth):
        stack = layers.Stack(BLOCKS["cell"], range(1, depth), scan=True)
        return len(
            jax.jit(stack.apply).lower(jax.eval_shape(stack.init, KEY, X), X).as_text().splitlines()
        )

    assert size(3) == size(9)


@pytest.mark.parametrize(
    "layer", [layers.CausalConv(8, 3, 2, depthwise=True), layers.Stack(BLOCKS["temporal"], (1, 2))]
)
def test_a_step_at_a_time_gives_what_all_at_once_gives(layer):
    def both(x):
        whole, weights = layer.init_with_output(KEY, x)
        cache, found = layer.apply(weights, x[:, :19], 5, 1, method="prime"), []
        for t in range(5):
            cache, y = layer.apply(weights, cache, x[:, 19 + t, None], t, method="step")
            found.append(y)
        return jnp.concatenate(found, 1), whole[:, 19:]

    assert_same(*jax.jit(both)(X), 1e-5)


def test_an_lstms_single_step_goes_on_from_its_state():
    lstm = layers.LSTM(5)
    whole, weights = lstm.init_with_output(KEY, X)
    state = lstm.apply(weights, X[:, :-1], method="with_state")[1]
    assert_same(lstm.apply(weights, state, X[:, -1], method="step")[0], whole[:, -1], 1e-5)
    assert_same(*(lstm.apply(weights, X.round().astype(kind)) for kind in (int, float)))
