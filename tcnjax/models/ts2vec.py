"""TS2Vec (Yue et al., 2022): Forchestra's representation module, and its pre-training."""

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Bool, Float

from tcnjax.batch import Batch
from tcnjax.layers import noise
from tcnjax.layers.conv import Conv, Sequence, gelu
from tcnjax.layers.scaling import fit_scale
from tcnjax.models.base import Model

_NEVER = -1e9  # a logit that takes no share


class Encoder(nn.Module):
    """A dense layer, centred dilated residual blocks, and a dense layer."""

    width: int
    blocks: int
    outputs: int

    @nn.compact
    def __call__(
        self, y: Float[Array, "batch steps"], shown: Bool[Array, "batch steps"]
    ) -> Sequence:
        x = jnp.where(shown[..., None], nn.Dense(self.width)(y[..., None]), 0)
        for depth in range(self.blocks):
            shortcut = Conv(self.width, self.width).pointwise(x) if depth == self.blocks - 1 else x
            for _ in range(2):
                x = Conv(self.width, self.width, 3, 2**depth).centred(gelu(x))
            x += shortcut
        return nn.Dense(self.outputs)(x)

    def at_origin(self, batch: Batch, context: int) -> Float[Array, "batch outputs"]:
        """The last step's representation. Steps beyond its reach are not computed."""
        reach = 2 * (2**self.blocks - 1) + 1
        return self(*(part[:, -reach:] for part in standardised(batch, context)))[:, -1]


def standardised(
    batch: Batch, context: int
) -> tuple[Float[Array, "batch context"], Bool[Array, "batch context"]]:
    """The last ``context`` values before the origin, by their own statistics, and their mask."""
    end = batch.spec.history
    y, observed = batch.y[:, end - context : end], batch.observed[:, end - context : end]
    scale = fit_scale("standard", y, observed, batch.level[:, end], batch)
    return batch.cast(scale.expand().as_input(y, observed)), observed


class _Pretraining(Model):
    """Two crops of three quarters of the window each, which share its middle half."""

    conductor: Encoder

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        y, observed = standardised(batch, self.context or batch.spec.context)
        margin, real = y.shape[1] // 4, batch.unit > 0
        length = y.shape[1] - margin
        y, observed = (jnp.concatenate([v[:, :length], v[:, margin:]]) for v in (y, observed))
        kept = jnp.concatenate([noise.uniform(batch.seeds, view, (length,)) < 0.5 for view in "ab"])
        one, other = jnp.split(self.conductor(y, observed & kept).astype(jnp.float32), 2)
        views = jnp.stack([one[:, margin:], other[:, : length - margin]])
        return jnp.sum(real * contrastive_loss(views, real, batch.data_axis)), jnp.sum(
            real, dtype=jnp.float32
        )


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
