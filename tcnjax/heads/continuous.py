"""Location-scale heads for real values."""

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from tcnjax.errors import check_positive
from tcnjax.heads.base import Cells, Distribution, Head, Knots, Raw, positive, row
from tcnjax.layers.scaling import Scale
from tcnjax.uncertainty.levels import LEVELS, SCORES, values_at


class LocationScale(Head):
    """The first two parameters are a location and a width, in scaled units."""

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        return jnp.concatenate([raw[..., :1], positive(raw[..., 1:], 1e-3)], -1)

    def loss(self, theta: Raw, scale: Scale, y: Cells, unit: Cells) -> Cells:
        one = jnp.ones_like(scale.spread)
        return super().loss(theta, Scale(0 * one, one, one), scale.apply(y), unit)

    @staticmethod
    def _placed(theta: Raw, scale: Scale) -> tuple[Cells, Cells]:
        return scale.loc + scale.spread * theta[..., 0], scale.spread * theta[..., 1]


@dataclass(frozen=True)
class Gaussian(LocationScale):
    """A normal distribution, by its mean and standard deviation.

    Example:
        >>> tj.DeepAR(head=tj.Gaussian()).output.size  # network outputs for a step
        2
    """

    size = 2

    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        from tcnjax.heads import distributions

        return distributions.Normal(*self._placed(theta, scale))

    def knots(self, theta: Raw, scale: Scale) -> Knots:
        loc, width = self._placed(theta, scale)
        return loc[..., None] + width[..., None] * row(SCORES, theta)


@dataclass(frozen=True)
class StudentT(LocationScale):
    """Student's t distribution, which has heavier tails than the normal.

    Args:
        df: The degrees of freedom. Default: learned for each step, above 2.
        softplus: Keep the location positive in scaled units, as BiTCN's paper does. Default: no.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.DeepAR(head=tj.StudentT(df=3)).output.size  # network outputs for a step
        2
    """

    df: float | None = None
    softplus: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.df is not None:
            check_positive("df", self.df)

    @property
    def size(self) -> int:
        return 3 if self.df is None else 2

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        theta = super().parameters(raw, scale)
        return theta.at[..., 0].set(positive(raw[..., 0], 0)) if self.softplus else theta

    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        from tcnjax.heads import distributions

        return distributions.StudentT(self._df(theta), *self._placed(theta, scale))

    def knots(self, theta: Raw, scale: Scale) -> Knots:
        loc, width = self._placed(theta, scale)
        if self.df is None:  # interpolate a table that is even in 1 / df
            inverse = np.linspace(1e-4, 0.5, 128)
            table = jnp.asarray(
                scipy.special.stdtrit(1 / inverse, np.array(LEVELS)[:, None]), jnp.float32
            )
            standard = values_at(table, 1 / self._df(theta).ravel(), inverse).T.reshape(
                *loc.shape, -1
            )
        else:
            standard = row(scipy.special.stdtrit(self.df, LEVELS), theta)
        return loc[..., None] + width[..., None] * standard

    def _df(self, theta: Raw) -> Array:
        return jnp.float32(self.df) if self.df else 2 + jnp.minimum(2 * theta[..., 2], 200)
