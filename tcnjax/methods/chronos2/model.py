"""``Chronos2``: its settings, and its forecast and loss as one Flax module."""

import os
from pathlib import Path
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from flax.traverse_util import unflatten_dict
from jaxtyping import Array, Float

from tcnjax.config import Preparation, Training
from tcnjax.errors import InputError
from tcnjax.heads import Quantiles
from tcnjax.layers.batch import Batch
from tcnjax.methods.chronos2.inputs import Scaled, Shape, by_step, lane_count, tokenized
from tcnjax.methods.chronos2.network import Encoder, Tokens
from tcnjax.methods.chronos2.weights import REPOSITORY, REVISION, Checkpoint, check_extra
from tcnjax.models.base import Model, Stage, Variables, masked_total
from tcnjax.models.direct import cropped
from tcnjax.models.settings import OpenSize, Size, Summary, least

_CONTEXT = 2048
_TUNING_CONTEXT = 512
_HORIZONS_SEEN = 4
_TUNING = Training(
    steps=0, batch_size=16, learning_rate=1e-3, weight_decay=0.0, average=0.0, checks=4, patience=4
)


class Chronos2(Model):
    """Amazon's pretrained transformer (Ansari et al. 2025), with 120 million weights.

    It forecasts zero-shot, unless ``Training`` gives it steps: those train low-rank adapters. The
    first fit downloads the weights, 478 MB under the Apache-2.0 licence. It needs the ``chronos``
    extra. docs/chronos2.md has the rest.

    Args:
        groups: Let series inform each other: those that agree in these static columns, or with
            True in all of them. A forecast then depends on the other series. Default: no.
        group_size: The most series in a group; a larger one is cut into parts. Default: 32.
        rank: Of the adapters. Default: 8.
        tuning_context: How much of the context they are trained on. Default: up to 512 steps or
            four horizons.
        weights: A repository of the Hugging Face Hub, or a folder with its two files. Default:
            amazon/chronos-2.
        revision: The repository's commit. Default: the one that tcnjax is tested with.
        checksum: The SHA-256 that the weights must have. Default: that of those found by the fit.
        context: Steps of history that it sees, up to 8,192. Default: 2,048, or two horizons.

    Raises:
        InputError: The extra is not installed, or a setting is out of range.

    Example:
        >>> tj.Forecaster(tj.Chronos2(groups="brand"), horizon=7, static="brand")
        Forecaster(Chronos2, horizon=7, not fitted)
    """

    groups: Any = False
    group_size: Size = 32
    rank: Size = 8
    tuning_context: OpenSize = None
    weights: Any = REPOSITORY
    revision: str | None = None
    checksum: str | None = None

    rows: ClassVar[int] = 4
    borrows_weights = True

    def __post_init__(self) -> None:
        check_extra()
        groups = (self.groups,) if isinstance(self.groups, str) else self.groups
        named = isinstance(groups, list | tuple) and all(isinstance(n, str) for n in groups)
        if not (named or isinstance(groups, bool)):
            raise InputError(f"groups must be True, False or static columns, not {groups!r}.")
        if not isinstance(self.weights, str | os.PathLike) or not os.fspath(self.weights):
            raise InputError(f"weights must be a repository or a folder, not {self.weights!r}.")
        if self.faithful or not self.hints or self.scaling not in (None, "standard"):
            raise InputError(
                "Chronos2 is pretrained, so its scaling, hints and faithful are fixed."
            )
        if self.head is not None and not (
            isinstance(self.head, Quantiles) and self.head == Quantiles(counts=self.head.counts)
        ):
            raise InputError("Chronos2 has its own quantiles. Its head can only set their counts.")
        uses = ("past", "future") + ("static",) * bool(groups)
        vars(self).update(groups=groups, weights=os.fspath(self.weights), uses=uses)
        super().__post_init__()

    @property
    def borrowed(self) -> Checkpoint:
        """The pretrained weights, which are downloaded if need be."""
        revision = self.revision or (REVISION if self.weights == REPOSITORY else None)
        return Checkpoint.find(self.weights, revision, self.checksum)

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        """The pinball loss in the network's own units, as in its pretraining."""
        if self.is_initializing():  # the weights would become constants of the program
            covariates = lane_count(batch.spec, batch.past.shape[-1]) > 1
            for name, tree in self.adapters(0, covariates).items():
                self.put_variable("params", name, jax.tree.map(jnp.asarray, tree))
            return jnp.zeros(()), jnp.zeros(())
        batch = cropped(batch, self.context)
        found, scaled = self._scaled_forecast(batch)
        end, levels = batch.spec.context, np.array([[self.borrowed.sizes.levels]], np.float32)
        error = scaled.scaled(batch.y[:, end:])[..., None] - found
        losses = 2 * jnp.maximum(levels * error, (levels - 1) * error).mean(-1)
        return masked_total(losses, batch.scored[:, end:] & batch.observed[:, :end].any(1)[:, None])

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        found, scaled = self._scaled_forecast(cropped(batch, self.context))
        return scaled.knots(found, self.borrowed.sizes)

    @nn.nowrap
    def _scaled_forecast(self, batch: Batch) -> tuple[Float[Array, "batch horizon levels"], Scaled]:
        checkpoint, spec = self.borrowed, batch.spec
        shape = Shape.of(checkpoint.sizes, spec.context, spec.horizon)
        scaled = tokenized(jax.tree.map(jnp.asarray, batch.but(precomputed=None)), shape)
        encoder = Encoder(shape.sizes, scaled.tokens.patches.shape[1], parent=None)
        weights = batch.precomputed or checkpoint(spec.dtype)
        found = encode(encoder, weights, dict(self.variables.get("params", {})), scaled.tokens)
        return by_step(found[:, 0], shape, spec.horizon), scaled

    @nn.nowrap
    def adapters(self, seed: int, covariates: bool) -> Variables:
        """Fresh ones, which change nothing. Only covariates train the attention across lanes, and
        not its queries and keys: after ``thinned``, their basis may differ between machines."""
        sizes, rng, found = self.borrowed.sizes, np.random.default_rng(seed), {}
        inner = sizes.heads * sizes.head_size
        shapes = {("head", "output"): (sizes.hidden, len(sizes.levels) * sizes.patch)}
        for number in range(sizes.layers):
            for part, roles in (("time", "qkv"), ("group", "v"))[: 1 + covariates]:
                shapes |= {(f"layer_{number}", f"{part}_{n}"): (sizes.width, inner) for n in roles}
                shapes[f"layer_{number}", f"{part}_o"] = (inner, sizes.width)
        for path, (inputs, outputs) in shapes.items():
            found[*path, "down"] = (
                rng.standard_normal((inputs, self.rank), np.float32) / inputs**0.5
            )
            found[*path, "up"] = np.zeros((self.rank, outputs), np.float32)
        return unflatten_dict(found)

    def configure(self, data: Summary) -> Self:
        """Also finds the weights, and keeps what identifies them."""
        checkpoint, model = self.borrowed, super().configure(data)
        shape = Shape.of(checkpoint.sizes, 1, data.horizon)
        if (model.context or 0) > (most := shape.phases * shape.sizes.context):
            raise InputError(f"Chronos2 sees at most {most:,} steps, not {model.context:,}.")
        reference: dict[str, Any] = {"checksum": checkpoint.checksum}
        if Path(self.weights).expanduser().is_dir():
            reference["weights"] = str(checkpoint.folder.absolute())
        elif checkpoint.folder.parent.name == "snapshots":  # in the Hub's cache
            reference["revision"] = checkpoint.folder.name
        return model.clone(**reference)

    def defaults(self, data: Summary) -> dict[str, Any]:
        shape = Shape.of(self.borrowed.sizes, 1, data.horizon)
        context = min(max(_CONTEXT, 2 * data.horizon), shape.phases * shape.sizes.context)
        tuning = min(
            max(_TUNING_CONTEXT, _HORIZONS_SEEN * data.horizon), max(data.long, data.length)
        )
        return {"head": Quantiles(), "context": context, "tuning_context": max(tuning, 1)}

    def training(self, data: Summary) -> Training:
        return _TUNING

    def preparation(self) -> Preparation:
        return Preparation(screen=True)

    def starting_weights(self) -> Variables | None:
        return {}

    @nn.nowrap
    def training_stages(self) -> tuple[Stage, ...]:
        return (Stage("model", self.clone(context=least(self.tuning_context, self.context))),)


def encode(
    encoder: Encoder, weights: Variables, adapters: Variables, tokens: Tokens
) -> Float[Array, "rows targets wanted patch levels"]:
    """Run the network. In float32, an accelerator may not round the factors of its products."""
    exact = weights["head"]["output"]["kernel"].dtype == np.float32
    with jax.default_matmul_precision("highest" if exact else None):
        return encoder.apply({"params": weights, "adapters": adapters}, tokens)  # type: ignore[return-value]
