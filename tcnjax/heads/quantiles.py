"""Heads that give quantiles directly and are trained on the pinball loss."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from tcnjax.errors import InputError, check_choice
from tcnjax.heads.base import Cells, Distribution, Head, Knots, Raw, row
from tcnjax.layers.scaling import Scale
from tcnjax.uncertainty.levels import DECILES, SCORES, normal_scores, values_at

_HEAVIEST = 5.0  # the most that a window weighs, against one of its series' usual scale


@dataclass(frozen=True)
class Pinball(Head):
    """Heads whose loss has the units of the values. Each has a setting ``counts``."""

    units: Literal["series", "data", "scaled"] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("units", self.units, (None, "series", "data", "scaled"))

    @property
    def whole(self) -> bool:
        return bool(vars(self)["counts"])

    def configure(self, counts: bool) -> Self:
        return self._settled(counts=counts)

    def as_published(self) -> Self:
        return self._settled(counts=False, units="data")

    def weight(self, scale: Scale, unit: Cells) -> Cells:
        """The factor that takes a loss from the window's scaled units to ``units``."""
        if self.units in (None, "series"):
            return jnp.minimum(scale.spread / unit, _HEAVIEST)
        return scale.spread if self.units == "data" else jnp.ones_like(scale.spread)

    def _settled(self, **values: Any) -> Self:
        return replace(self, **{name: v for name, v in values.items() if vars(self)[name] is None})


@dataclass(frozen=True)
class Quantiles(Pinball):
    """Quantiles that cannot cross, trained on the pinball loss.

    The network gives a middle quantile, and positive steps outward from it.

    Args:
        levels: The levels to train. Default: 0.02, the nine deciles and 0.98.
        counts: Average the loss over uniform noise on (-0.5, 0.5) and round the forecasts, after
            Machado and Santos Silva (2005). Default: where the data are small counts.
        units: What an error is measured in. ``"series"`` divides it by the series' mean absolute
            value, but by no less than a fifth of the window's scale. ``"data"`` leaves it as it
            is, and ``"scaled"`` divides it by the window's scale. Default: series; for a
            ``faithful`` model, its paper's.
        ordered: If not, the network gives each quantile freely, and forecasts are sorted.
            Default: yes, unless the model is ``faithful``.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.DeepAR(head=tj.Quantiles([0.5, 0.9])).output.size  # network outputs for a step
        2
    """

    levels: Sequence[float] = (0.02, *DECILES, 0.98)
    counts: bool | None = None
    ordered: bool | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "levels", tuple(sorted(set(map(float, self.levels)))))
        if not self.levels or not all(0 < level < 1 for level in self.levels):
            raise InputError(f"Quantile levels must lie between 0 and 1, not {self.levels}.")

    @property
    def size(self) -> int:
        return len(self.levels)

    @property
    def location(self) -> int:
        return int(np.argmin(np.abs(normal_scores(self.levels))))

    def as_published(self) -> Self:
        return super().as_published()._settled(ordered=False)

    def restrict(self, knots: Any) -> Any:
        """With one level, every quantile is that one."""
        if self.size > 1:
            return knots
        return values_at(knots, normal_scores(self.levels).repeat(len(SCORES)))

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        if self.ordered is False:
            return raw
        scores = normal_scores(self.levels)
        index, middle = np.arange(self.size), self.location
        gap = np.abs(scores - scores[index - np.sign(index - middle)])
        source, target = index[:, None], index[None]
        up, down = (middle < source) & (source <= target), (target <= source) & (source < middle)
        outward = (up * 1.0 - down) * gap[:, None] + (source == middle)
        smooth_positive = (raw + jnp.sqrt(raw * raw + 1)) / 2
        steps = jnp.where(row(index == middle, raw) > 0, raw, smooth_positive)
        return jnp.matmul(steps, outward.astype(np.float32), precision="highest")

    def loss(self, theta: Raw, scale: Scale, y: Cells, unit: Cells) -> Cells:
        error = scale.apply(y)[..., None] - theta
        size = jnp.abs(error)
        if self.counts:
            half = 0.5 / scale.spread[..., None]
            size = size + jnp.maximum(half - size, 0) ** 2 / (2 * half)
        pinball = size + (2 * row(self.levels, theta) - 1) * error
        return pinball.mean(-1) * self.weight(scale, unit)

    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        from tcnjax.heads import distributions

        return distributions.Quantiles(self._values(theta, scale), tuple(self.levels), self.whole)

    def knots(self, theta: Raw, scale: Scale) -> Knots:
        return values_at(self._values(theta, scale), SCORES, normal_scores(self.levels))

    def _values(self, theta: Raw, scale: Scale) -> Raw:
        theta = jnp.sort(theta) if self.ordered is False else theta
        return scale.loc[..., None] + scale.spread[..., None] * theta


@dataclass(frozen=True)
class Point(Quantiles):
    """The median alone, trained on the absolute error. Every quantile is that one value.

    Args:
        levels: The one level. Default: 0.5.
        counts: As for ``Quantiles``. Default: no.
        softplus: Keep the forecast positive by a softplus in the data's units. Default: no.
        units: As for ``Quantiles``.
        ordered: Has no effect on one level.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.DeepAR(head=tj.Point()).output.size  # network outputs for a step
        1
    """

    levels: Sequence[float] = (0.5,)
    counts: bool | None = False
    softplus: bool = False

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        if not self.softplus:
            return raw
        scale = scale.expand()
        return scale.apply(jax.nn.softplus(scale.loc + scale.spread * raw))
