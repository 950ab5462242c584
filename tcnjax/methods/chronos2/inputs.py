"""From a batch of windows to Chronos-2's tokens, and from its output back. NumPy or JAX."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tcnjax.layers.batch import Batch, Spec
from tcnjax.methods.chronos2.network import Architecture, Tokens
from tcnjax.uncertainty.levels import SCORES, normal_scores, values_at

_FLAT = 1e-5  # the deviation that a constant target is taken to have, of its size or of 1
_LARGEST = 40  # of a scaled quantile, whose sinh must stay finite


class Shape(NamedTuple):
    """How a window becomes tokens.

    A horizon beyond the network's reach is forecast in ``phases``: of every so many steps, each is
    a series of its own. So the uncertainty is the network's own at every step, which it would not
    be if the network were fed its forecasts.
    """

    sizes: Architecture
    phases: int
    before: int  # tokens in the context of a phase
    after: int  # in its horizon

    @classmethod
    def of(cls, sizes: Architecture, context: int, horizon: int) -> "Shape":
        phases = -(-horizon // sizes.reach)
        return cls(sizes, phases, *(sizes.patches(-(-n // phases)) for n in (context, horizon)))

    def tokens(self, steps: Any) -> Any:
        """The tokens of a phase, in a lane that has so many steps before the origin."""
        return (
            np.minimum(self.sizes.patches(-(-steps // self.phases)), self.before) + 1 + self.after
        )


class Scaled(NamedTuple):
    """Windows as the network reads them. Each phase of a window is a row."""

    tokens: Tokens
    centre: Float[Any, "windows 1"]  # of the target
    spread: Float[Any, "windows 1"]

    def scaled(self, y: Float[Any, "windows steps"]) -> Float[Any, "windows steps"]:
        """Targets in the network's units."""
        return y.__array_namespace__().arcsinh((y - self.centre) / self.spread)

    def knots(
        self, found: Float[Any, "windows horizon levels"], sizes: Architecture
    ) -> Float[Any, "windows horizon knots"]:
        """The network's quantiles in order, at ``LEVELS`` and in the batch's units."""
        xp = found.__array_namespace__()
        found = xp.sinh(xp.clip(xp.sort(found, axis=-1), -_LARGEST, _LARGEST))
        found = values_at(found, SCORES, normal_scores(sizes.levels))
        return self.centre[..., None] + self.spread[..., None] * found


def tokenized(batch: Batch, shape: Shape) -> Scaled:
    """Each lane is standardised on its context, squeezed by arcsinh, and cut into patches."""
    xp, sizes, end = batch.y.__array_namespace__(), shape.sizes, batch.spec.context
    values, seen = _lanes(batch)
    centre, spread = _moments(values[..., :end], seen[..., :end])
    # A covariate that was constant says nothing, whatever value it takes next.
    values = xp.arcsinh((values - centre) / xp.where(spread > 0, spread, np.inf))
    centre, spread = centre[:, 0], spread[:, 0]
    spread = xp.where(spread > 0, spread, _FLAT * xp.minimum(xp.abs(centre) + (centre == 0), 1))
    known, usual = seen[:, 0].any(1, keepdims=True), batch.level[:, end, None]
    centre, spread = xp.where(known, centre, usual), xp.where(known, spread, usual)

    def patches(x: Any) -> Any:
        step = shape.phases * sizes.patch
        gaps = (shape.before * step - end, shape.after * step - batch.spec.horizon)
        x = xp.pad(x, ((0, 0), (0, 0), gaps)).reshape(*x.shape[:2], -1, sizes.patch, shape.phases)
        x = xp.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1])
        divider = xp.zeros_like(x[:, :, :1])
        return xp.concatenate([x[:, :, : shape.before], divider, x[:, :, shape.before :]], axis=2)

    values, seen = patches(xp.where(seen, values, 0)), patches(seen)
    position = np.arange(-shape.before, shape.after + 1, dtype=np.int32)
    steps = (position - (position > 0))[:, None] * sizes.patch + np.arange(sizes.patch)
    time = xp.broadcast_to((steps / sizes.time_scale).astype(np.float32), values.shape)
    present = seen.any(-1) | (position >= 0)[None, None]
    rows = (position, position * 0, np.arange(shape.before + 1, len(position), dtype=np.int32))
    position, slot, ahead = (xp.broadcast_to(row, (len(values), len(row))) for row in rows)
    features = xp.concatenate([time, values, seen.astype(np.float32)], axis=-1)
    group = xp.zeros(present.shape, np.int32)
    return Scaled(Tokens(features, present, group, slot, position, ahead), centre, spread)


def by_step(
    found: Float[Any, "phases_of_windows after patch levels"], shape: Shape, horizon: int
) -> Float[Any, "windows horizon levels"]:
    """The network's output with the phases woven together again."""
    found = found.reshape(-1, shape.phases, shape.after * shape.sizes.patch, found.shape[-1])
    return found.swapaxes(1, 2).reshape(len(found), -1, found.shape[-1])[:, :horizon]


def lane_count(spec: Spec, numeric_past: int) -> int:
    """The lanes of a series: its target and each of its covariates."""
    return 1 + numeric_past + len(spec.past_sizes) + spec.drivers + len(spec.future_sizes)


def _lanes(
    batch: Batch,
) -> tuple[Float[Any, "windows lanes steps"], Bool[Any, "windows lanes steps"]]:
    """The target, the past covariates and the future ones; and where each has a value."""
    xp, spec = batch.y.__array_namespace__(), batch.spec
    end, steps = spec.context, spec.context + spec.horizon
    y, observed, begun = batch.y[:, :end], batch.observed[:, :end], batch.known[:, :steps, 0] > 0

    def columns(values: Any, codes: Any, sizes: tuple[int, ...]) -> list[Any]:
        labelled = [
            _mean_by_label(codes[..., n], size, y, observed) for n, size in enumerate(sizes)
        ]
        return [*xp.moveaxis(values, -1, 0), *labelled]

    drivers = batch.known[:, :steps, batch.known.shape[-1] - spec.drivers :]
    past = columns(batch.past, batch.past_codes, spec.past_sizes)
    future = columns(drivers, batch.known_codes[:, :steps], spec.future_sizes)
    lanes = ([y, *past, *future], [observed, *[begun[:, :end]] * len(past), *[begun] * len(future)])
    values, seen = (
        xp.stack([xp.pad(x, ((0, 0), (0, steps - x.shape[1]))) for x in each], axis=1)
        for each in lanes
    )
    return values, seen


def _mean_by_label(
    codes: Int[Any, "windows steps"],
    labels: int,
    y: Float[Any, "windows context"],
    observed: Bool[Any, "windows context"],
) -> Float[Any, "windows steps"]:
    """A label stands for the target's mean under it, with one more value at the overall mean."""
    xp = y.__array_namespace__()
    centre, _ = _moments(y, observed)
    index = codes + (labels + 1) * xp.arange(len(codes))[:, None]
    total, count = (
        xp.bincount(index[:, : y.shape[1]].ravel(), each.ravel(), len(codes) * (labels + 1))
        if xp is np
        else xp.zeros(len(codes) * (labels + 1)).at[index[:, : y.shape[1]]].add(each)
        for each in ((y - centre) * observed, observed.astype(np.float32))
    )
    return (total / (count + 1)).astype(np.float32)[index]


def _moments(
    values: Float[Any, "*lanes steps"], seen: Bool[Any, "*lanes steps"]
) -> tuple[Float[Any, "*lanes 1"], Float[Any, "*lanes 1"]]:
    """The mean and the deviation, which is exactly 0 for a constant. No square overflows."""
    xp, count = values.__array_namespace__(), seen.sum(-1, keepdims=True).astype(np.float32)
    share = seen / xp.maximum(count, 1)
    top = xp.where(count > 0, xp.where(seen, values, -np.inf).max(-1, keepdims=True), 0)
    below = (values - top) * seen
    size = -below.min(-1, keepdims=True)
    size = xp.where(varies := size > 0, size, 1)
    mean = (below / size * share).sum(-1, keepdims=True)
    variance = ((below / size - mean) ** 2 * share).sum(-1, keepdims=True)
    return top + size * mean, size * xp.sqrt(xp.where(varies, variance, 1)) * varies
