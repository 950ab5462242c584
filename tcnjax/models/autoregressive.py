"""Models that forecast a step at a time, feeding each draw back in."""

from typing import Annotated, Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import limits
from tcnjax.errors import check_choice, check_whole
from tcnjax.layers import noise
from tcnjax.layers.batch import Batch, widened
from tcnjax.layers.scaling import Scale
from tcnjax.models.base import Model, masked_total, units
from tcnjax.models.paths import draw, for_paths, knots_of_draws, rows_at_once
from tcnjax.models.settings import Size

Lagged = Float[Array, "batch steps lagged"]


class Autoregressive(Model, kw_only=True):  # type: ignore[call-arg]
    """The base of models that forecast a step at a time, feeding each draw back in.

    A subclass makes its layers in ``setup``, and defines ``encode``, ``step`` and
    ``__call__(lagged, batch, scale)``. The last is for training: it gets the true earlier values
    and returns ``[batch, steps, head.size]`` for the window's last steps, the horizon at least.
    The loss covers all of those. Beside the settings of ``Model``, there are:

    Args:
        paths: Sample paths behind a forecast. Default: 200.
        feedback: Feed back each ``"sample"``, which gives joint paths, or the ``"mean"``.
            Default: the sample; for a ``faithful`` BiTCN, the mean.
        lags: How many steps back each value lies that a step is given. Default: ``(1,)``.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> isinstance(tj.DeepAR(paths=100, lags=(1, 7)), core.Autoregressive)
        True
    """

    paths: Size = 200
    feedback: Literal["sample", "mean"] | None = None
    lags: Annotated[tuple[int, ...], check_whole] = (1,)

    uses: ClassVar[tuple[str, ...]] = ("static", "future")

    def __post_init__(self) -> None:
        object.__setattr__(self, "feedback", "sample" if self.feedback is None else self.feedback)
        check_choice("feedback", self.feedback, ("sample", "mean"))
        check_whole("paths", self.paths, 2, limits.PATHS)
        super().__post_init__()

    def encode(self, lagged: Lagged, batch: Batch, scale: Scale, paths: int) -> tuple[Any, Any]:
        """Run the network over the context, once for all paths.

        Args:
            lagged: The earlier values that each step is given, ``[batch, context, lagged]``.
            batch: The windows, without the values of the horizon.
            scale: Their scale.
            paths: How many paths will go on from the state.

        Returns:
            The state after the context, and a pytree of what else each step needs, with the
            horizon as its first axis.
        """
        raise NotImplementedError

    def step(self, state: Any, lagged: Array, given: Any, t: Array) -> tuple[Any, Array]:
        """Take one step of the horizon, for all paths.

        Args:
            state: What ``encode`` or the step before returned.
            lagged: The earlier values or draws, ``[batch, paths, lagged]``.
            given: This step's slice of the pytree from ``encode``.
            t: The step, counted from 0.

        Returns:
            The next state, and the head's inputs as ``[batch, paths, head.size]``.
        """
        raise NotImplementedError

    @property
    def draws(self) -> int:  # type: ignore[override]
        return self.paths if self.feedback == "sample" else 0

    @property
    def rows(self) -> int:  # type: ignore[override]
        return rows_at_once(self.draws)

    @nn.nowrap
    def lagged(self, batch: Batch, scale: Scale) -> Lagged:
        """For each step, the scaled values ``lags`` before it; then, with hints, their flags."""
        values = scale.expand().as_input(batch.y, batch.observed, compress=not self.faithful)
        series = [values, batch.observed][: 1 + self.hints]
        steps = batch.y.shape[1]
        shifted = [jnp.pad(v, ((0, 0), (lag, 0)))[:, :steps] for v in series for lag in self.lags]
        return batch.cast(jnp.stack(shifted, -1))

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        scale = self.scale(batch)
        raw = widened(self(self.lagged(batch, scale), batch.without_targets(), scale))
        y, scored = (values[:, -raw.shape[1] :] for values in (batch.y, batch.scored))
        theta = self.output.parameters(raw, scale.expand())
        return masked_total(self.output.loss(theta, scale.expand(), y, units(batch, 2)), scored)

    def sample(self, batch: Batch) -> Float[Array, "batch paths horizon"]:
        """Ancestral samples, each series' from its own seed."""
        return self._unroll(batch, self.paths, "sample").transpose(1, 2, 0)

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        if self.feedback == "mean":
            theta = self._unroll(batch, 1, "mean")[:, :, 0].swapaxes(0, 1)
            return self.output.knots(theta, self.scale(batch).expand())
        draws = self._unroll(batch, self.paths, "sample").swapaxes(0, 1)
        return knots_of_draws(draws, batch, self.output.whole)

    def _unroll(
        self, batch: Batch, paths: int, feedback: str
    ) -> Float[Array, "horizon batch paths ..."]:
        """Run the horizon in one scan. Gives the draws or, with mean feedback, the parameters."""
        context, horizon, head = batch.spec.context, batch.spec.horizon, self.output
        scale = self.scale(batch)
        early = (jnp.arange(context + horizon) < context)[None]
        lagged = self.lagged(batch.but(observed=batch.observed & early), scale)
        state, given = self.encode(lagged[:, :context], batch.without_targets(), scale, paths)
        model, variables = self.unbind()
        each = for_paths(scale, paths)
        depth = max((lag for lag in self.lags if lag < horizon), default=1)

        def advance(carried: tuple[Any, Array], now: tuple[Array, Array, Any]) -> tuple[Any, Array]:
            (state, drawn), (t, before, given) = carried, now
            own = [drawn[min(lag, depth) - 1] for lag in self.lags]
            own += [jnp.ones_like(drawn[0])] * (len(own) * self.hints)
            within = t >= jnp.array(self.lags * (1 + self.hints))[None, None]
            inputs = jnp.where(within, batch.cast(jnp.stack(own, -1)), before[:, None])
            rngs = noise.streams(noise.mix(batch.seeds[0] + t.astype(jnp.uint32) + 2))
            state, raw = model.apply(variables, state, inputs, given, t, method="step", rngs=rngs)
            theta = head.parameters(widened(jnp.asarray(raw)), each)
            if feedback == "mean":
                value = head.distribution(theta, each).mean()
            else:
                value = draw(head, theta, each, batch, t)
            fed = each.as_input(value, compress=not self.faithful)
            drawn = jnp.concatenate([fed[None], drawn[:-1]])
            return (state, drawn), theta if feedback == "mean" else value

        drawn = jnp.broadcast_to(0 * each.loc[None], (depth, *each.loc.shape))
        steps = (jnp.arange(horizon), lagged[:, context:].swapaxes(0, 1), given)
        return jax.lax.scan(advance, (state, drawn), steps, unroll=batch.spec.unroll)[1]
