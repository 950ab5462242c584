"""TS2Vec (Yue et al., 2022): Forchestra's representation module, and its pre-training."""

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Bool, Float

from tcnjax.layers.batch import Batch, widened
from tcnjax.layers.conv import Conv, Sequence, gelu
from tcnjax.layers.scaling import fit_scale

_NEVER = -1e9  # a logit that takes no share


class Encoder(nn.Module):
    """A dense layer, centred dilated residual blocks, and a dense layer."""

    width: int
    blocks: int
    outputs: int

    @nn.compact
    def __call__(
        self, x: Sequence, shown: Bool[Array, "batch _steps"] | None = None, last: bool = False
    ) -> Sequence:
        """Each step's representation or, at a third of the cost, the ``last`` one's alone.

        A block with the dilation 2**n reaches the last step from every 2**n-th step only. So each
        block passes on every other step, and the next one needs no dilation.
        """
        reached = slice(-(2 * (2**self.blocks - 1) + 1) * last, None)
        x = nn.Dense(self.width)(x[:, reached])
        x = x if shown is None else jnp.where(shown[:, reached, None], x, 0)
        for depth in range(self.blocks):
            own = slice((x.shape[1] - 1) % 2, None, 2) if last else slice(None)
            shortcut = x[:, own]
            shortcut = (
                Conv(self.width).pointwise(shortcut) if depth == self.blocks - 1 else shortcut
            )
            first, second = (Conv(self.width, 3, 1 if last else 2**depth) for _ in range(2))
            x = gelu(first.centred(gelu(x)))
            x = second.centred(x, own) + shortcut
        return nn.Dense(self.outputs)(x[:, -1:] if last else x)


class Conductor(nn.Module):
    """Forchestra's conductor: it describes a window, and weighs the members of a mixture.

    The description is TS2Vec's of the last step (equation 3), and the weights are a softmax of a
    dense layer on it (equation 4).

    Args:
        size: The number of members.
        width: Channels of the convolutions. Default: 32.
        blocks: Their residual blocks. Default: 5.
        representation: The size of the description. Default: 32.

    Example:
        >>> conductor, x = layers.Conductor(4, blocks=2), jnp.ones((8, 16, 3))
        >>> conductor.apply(conductor.init(key, x), x).shape
        (8, 4)
    """

    size: int
    width: int = 32
    blocks: int = 5
    representation: int = 32

    def setup(self) -> None:
        self.conductor = Encoder(self.width, self.blocks, self.representation)
        self.meta = nn.Dense(self.size)

    def __call__(
        self, x: Sequence, observed: Bool[Array, "batch _steps"] | None = None
    ) -> Float[Array, "batch members"]:
        """Give weights that sum to 1, from ``[batch, time, channels]`` and any mask."""
        return jax.nn.softmax(self.meta(self.describe(x, observed)))

    def describe(
        self, x: Sequence, observed: Bool[Array, "batch _steps"] | None = None
    ) -> Float[Array, "batch representation"]:
        """Give the description of each window."""
        return widened(self.conductor(x, observed, last=True)[:, 0])


def standardised(
    batch: Batch, context: int, compress: bool, availability: bool = False
) -> tuple[Float[Array, "batch context channels"], Bool[Array, "batch context"]]:
    """The last ``context`` values before the origin, by their own statistics, and their mask.
    With ``availability``, a second channel flags the steps that do not count."""
    end = batch.spec.history
    y, observed = batch.y[:, end - context : end], batch.observed[:, end - context : end]
    scale = fit_scale("standard", y, observed, batch.level[:, end], batch)
    channels = [scale.expand().as_input(y, observed, compress=compress)]
    channels += [~batch.scored[:, end - context : end]] * availability
    return batch.cast(jnp.stack(channels, -1)), observed


def contrastive_loss(
    views: Float[Array, "2 batch steps features"],
    real: Bool[Array, " batch"],
    axis: str | None = None,
) -> Float[Array, " batch"]:
    """Equation 9: half instance loss and half temporal, averaged over levels of max-pooling.

    The other instances are those of the whole batch, across the devices of ``axis``.
    """
    size, levels = views.shape[1], list[Array]()
    first = jax.lax.axis_index(axis) * size if axis else 0
    while True:
        steps = views.shape[2]
        every, usable = (
            jax.lax.all_gather(x, axis, axis=n, tiled=True) if axis else x
            for n, x in ((1, views), (0, real))
        )
        across = jnp.einsum("vbtf,wctf->tvbwc", views, every)
        same = (first + jnp.arange(size))[:, None] == jnp.arange(len(usable))[None]
        loss = _pick_twin(across, same, usable[None] | same).mean((0, 1))
        if steps == 1:
            return jnp.mean(jnp.stack([*levels, loss / 2]), 0)
        along, now = jnp.einsum("vbtf,wbsf->bvtws", views, views), jnp.eye(steps, dtype=bool)
        levels.append((loss + _pick_twin(along, now, jnp.ones_like(now)).mean((1, 2))) / 2)
        views = jnp.maximum(views[:, :, : steps - 1 : 2], views[:, :, 1::2])


def _pick_twin(
    products: Float[Array, "groups 2 own 2 all"],
    same: Bool[Array, "own all"],
    usable: Bool[Array, "own all"],
) -> Float[Array, "groups 2 own"]:
    """The cross-entropy of picking an item's other view from among all but the item itself."""
    same, usable = (mask[None, None, :, None] for mask in (same, usable))
    view = jnp.eye(2, dtype=bool)[None, :, None, :, None]
    rivals = jnp.where(usable & ~(same & view), products, _NEVER)
    return jax.nn.logsumexp(rivals, (-2, -1)) - jnp.where(same & ~view, products, 0).sum((-2, -1))
