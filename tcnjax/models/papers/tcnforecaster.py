"""TCNForecaster, as the documentation of Azure's AutoML describes it."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Preparation, Training, limits
from tcnjax.errors import InputError
from tcnjax.heads import Quantiles
from tcnjax.layers.batch import Batch
from tcnjax.layers.blocks import Cell
from tcnjax.layers.horizon import HorizonOutput
from tcnjax.layers.inputs import Covariates, Project
from tcnjax.layers.scaling import Scale
from tcnjax.models.base import SearchSpace
from tcnjax.models.direct import Direct
from tcnjax.models.settings import OpenSize, Rate, Size, Summary, Width

_EPOCHS = 100
_PATIENCE = 20
_LARGEST_BATCH = 1024
_EPOCH_STEPS = (15, 40)
_LONG = 500


class TCNForecaster(Direct):
    """A pre-mix layer, blocks of residual cells with dilations 1, 2, 4, ..., and quantile heads.

    From the documentation of Azure's AutoML, https://learn.microsoft.com/azure/machine-
    learning/concept-automl-forecasting-deep-learning. Its receptive field is ``4 * blocks *
    (2**cells - 1) + 1`` steps. It also takes the settings of ``core.Model``.

    Args:
        blocks: The depth, n_b. Default: 1.
        cells: Cells in a block, n_c. Default: enough to cover the context.
        channels: The width, n_ch. Default: 32.
        dropout: After each convolution. Default: 0.1.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.
        future: Let the covariates of the horizon reach the forecast. Default: yes, unless the
            model is ``faithful``.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.TCNForecaster(blocks=2, cells=3), horizon=7)
        Forecaster(TCNForecaster, horizon=7, not fitted)
    """

    blocks: Size = 1
    cells: OpenSize = None
    channels: Size = 32
    dropout: Rate = 0.1
    embedding: Width = None
    future: bool | None = None

    traced_dropout = True

    def __post_init__(self) -> None:
        if self.future is None:
            object.__setattr__(self, "future", not self.faithful)
        super().__post_init__()

    @property
    def receptive_field(self) -> int:
        """The steps that reach the forecast."""
        return 4 * self.blocks * (2 ** (self.cells or 1) - 1) + 1

    def defaults(self, data: Summary) -> dict[str, Any]:
        wanted = self.context or super().defaults(data)["context"]
        cells = self.cells or next(
            n for n in range(1, 20) if self.clone(cells=n).receptive_field >= wanted
        )
        if (field := self.clone(cells=cells).receptive_field) > limits.CONTEXT:
            raise InputError(
                f"{self.blocks} blocks of {cells} cells see {field:,} steps; the limit is "
                f"{limits.CONTEXT:,}."
            )
        return {
            "head": Quantiles(
                (0.1, 0.25, 0.5, 0.75, 0.9), units="scaled" if self.faithful else None
            ),
            # A short series' own z-score gives away much of each training window's future.
            "scaling": "series" if self.faithful or data.length >= _LONG else "standard",
            "cells": cells,
            "context": field,
        }

    def preparation(self) -> Preparation:
        return Preparation(fill="forward", log="auto", zscore="series")

    def training(self, data: Summary) -> Training:
        """An epoch forecasts each value once; unless ``faithful``, in 15 to 40 steps."""
        examples = max(data.steps / data.horizon, 1)
        batch = int(np.clip(2 ** np.round(np.log2(examples) / 2), 32, _LARGEST_BATCH))
        published = Training(
            epochs=_EPOCHS, checks=_EPOCHS, patience=_PATIENCE, batch_size=batch,
            learning_rate=3e-3, schedule="plateau", metric="nrmse",
        )  # fmt: skip
        if self.faithful:
            return published
        steps = _EPOCHS * int(np.clip(examples / batch, *_EPOCH_STEPS))
        return replace(
            published, epochs=None, steps=steps, warmup=0.01, average=0.03, final_pass=0.1
        )

    def search_space(self, data: Summary) -> SearchSpace:
        """Twelve landmarks: six shapes around the default one, each at two rates and dropouts."""
        usual = self.configure(data).cells or 1
        fewer, more = max(usual - 1, 1), usual + 1
        shapes = [(1, usual, 32), (1, more, 32), (1, fewer, 64)]
        shapes += [(2, fewer, 16), (1, usual, 64), (2, usual, 32)]
        space = {
            "blocks": (1, 3), "cells": (max(usual - 2, 1), more), "channels": [16, 32, 64, 128],
            "dropout": (0.0, 0.5), "learning_rate": (5e-4, 2e-2),
        }  # fmt: skip
        points = [(*shape, *rest) for shape in shapes for rest in ((0.1, 3e-3), (0.25, 1e-2))]
        return space, tuple(dict(zip(space, point, strict=True)) for point in points)

    @nn.compact
    def __call__(self, batch: Batch, scale: Scale) -> Float[Array, "batch horizon size"]:
        context, field = batch.spec.context, self.receptive_field
        features = Covariates(self.embedding)(batch)
        x = jnp.concatenate(
            [self.history(batch, scale), features.past, features.known[:, :context]], -1
        )
        x = jnp.pad(x[:, -field:], ((0, 0), (max(field - context, 0), 0), (0, 0)))
        x = Project(self.channels, name="premix")(x, self.constants(batch, scale, features))
        cells = range(self.cells or 1)
        whole = [Cell(2**n, self.dropout) for _ in range(self.blocks - 1) for n in cells]
        # Only the last step is read, so in the last block a stride stands for the dilation.
        for cell in [*whole, *(Cell(1, self.dropout, stride=2) for _ in cells)]:
            x = cell(x, batch, keep=x.shape[1] - cell.reach)
        return HorizonOutput(self.output.size)(
            x[:, -1], features.known if self.future else None, batch
        )
