"""DeepState (Rangapuram et al., 2018)."""

from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Training, limits
from tcnjax.errors import InputError, check_choice, check_whole
from tcnjax.heads import Gaussian, NegativeBinomial
from tcnjax.heads.base import positive
from tcnjax.layers import kalman
from tcnjax.layers.batch import Batch, widened
from tcnjax.layers.inputs import Covariates, over_time
from tcnjax.layers.lstm import LSTM
from tcnjax.layers.scaling import Scale
from tcnjax.models.base import Model, masked_total, units
from tcnjax.models.paths import draw, for_paths, knots_of_draws, rows_at_once
from tcnjax.models.settings import Size, Summary, Width, steps_for

_MOST_PHASES = 60  # of a season; neighbouring steps of a longer one share a state
_SHARPNESS = 20  # of the softplus that keeps a count's scaled mean positive


class _Coefficients(NamedTuple):
    prior: kalman.Belief
    system: kalman.System
    shape: Float[Array, "steps batch 1"]  # of the negative binomial, were the state known


class DeepState(Model):
    """A linear state-space model for each series, whose coefficients an LSTM sets at each step.

    From Rangapuram et al. (2018), "Deep State Space Models for Time Series Forecasting". It is a
    baseline in DeepTCN's paper. The LSTM sees the covariates alone. The values reach the forecast
    through a Kalman filter over a level and seasonal states, which also gives the likelihood.

    The head is ``Gaussian()``, as in the paper, or ``NegativeBinomial()``, the default for small
    counts. That one takes its mean from the filter, and widens with the filter's doubt about the
    state. It also takes the settings of ``core.Model``.

    Args:
        hidden: Cells in each layer. Default: 40.
        layers: LSTM layers. Default: 2.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.
        seasons: The lengths of the seasons that get states, shortest first. Default: the data's
            that fit in the context.
        trend: Add a state for the level's slope. Default: no.
        paths: Sample paths that are drawn at once, and that are behind a forecast of counts.
            Default: 200.

    Raises:
        InputError: A setting is out of range, or the head is another one.

    Example:
        >>> tj.Forecaster(tj.DeepState(trend=True), horizon=7)
        Forecaster(DeepState, horizon=7, not fitted)
    """

    hidden: Size = 40
    layers: Size = 2
    embedding: Width = None
    seasons: Annotated[tuple[int, ...] | None, check_whole] = None
    trend: bool = False
    paths: Size = 200

    uses: ClassVar[tuple[str, ...]] = ("static", "future")

    def __post_init__(self) -> None:
        check_whole("paths", self.paths, 2, limits.PATHS)
        check_choice("trend", self.trend, (True, False))
        if isinstance(self.seasons, int):
            object.__setattr__(self, "seasons", (self.seasons,))
        super().__post_init__()
        if self.head is not None and not isinstance(self.head, Gaussian | NegativeBinomial):
            raise InputError(
                "DeepState's filter gives a mean and a variance, so its head must be Gaussian() "
                f"or NegativeBinomial(), not {type(self.head).__name__}()."
            )

    @property
    def draws(self) -> int:  # type: ignore[override]
        return self.paths

    @property
    def rows(self) -> int:  # type: ignore[override]
        return rows_at_once(self.paths)

    def defaults(self, data: Summary) -> dict[str, Any]:
        context = self.context or super().defaults(data)["context"]
        return {
            "head": NegativeBinomial() if data.counts and not self.faithful else Gaussian(),
            "context": context,
            "seasons": tuple(season for season in data.seasons if 1 < season <= context),
            **({"scaling": "mean"} if self.faithful else {}),
        }

    def training(self, data: Summary) -> Training:
        return Training(steps=steps_for(data, 64, 1500, 30), batch_size=64, learning_rate=5e-3)

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        """The likelihood of the horizon given the context; if ``faithful``, of both."""
        scale, first = self.scale(batch), 0 if self.faithful else batch.spec.context
        given = self(batch.without_targets(), scale)
        expected = self._filter(given, batch, scale, batch.y.shape[1])[1]
        theta = self._theta(expected, given.system.noise, given.shape, scale)[first:, :, 0]
        y, scale = batch.y[:, first:], scale.expand()
        losses = self.output.loss(theta.swapaxes(0, 1), scale, y, units(batch, 2))
        return masked_total(losses, batch.scored[:, first:])

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        if self.output.whole:
            return knots_of_draws(self.sample(batch).swapaxes(1, 2), batch, whole=True)
        scale, context = self.scale(batch), batch.spec.context
        given = self(batch.without_targets(), scale)
        expected = self._filter(given, batch, scale, context)[1]
        theta = self._theta(expected, given.system.noise, given.shape, scale)[context:, :, 0]
        return self.output.knots(theta.swapaxes(0, 1), scale.expand())

    def sample(self, batch: Batch) -> Float[Array, "batch paths horizon"]:
        """Joint paths: each draw is filtered as if it had been observed."""
        scale, context = self.scale(batch), batch.spec.context
        given, each = self(batch.without_targets(), scale), for_paths(scale, self.paths)
        past = jax.tree.map(lambda x: x[:context], given.system)
        belief = self._filter(given._replace(system=past), batch, scale, context)[0]
        always = jnp.ones(len(batch.y), bool)

        def step(belief: kalman.Belief, now: Any) -> tuple[kalman.Belief, Array]:
            t, system, shape = now
            theta = self._theta(kalman.predict(belief, system), system.noise, shape, scale)
            value = draw(self.output, theta, each, batch, t)
            belief = kalman.advance(belief, system, each.apply(value), always, self._transition())
            return belief, value

        ahead = jax.tree.map(lambda x: x[context:], (given.system, given.shape))
        belief = belief._replace(mean=jnp.repeat(belief.mean, self.paths, 1))
        steps = (jnp.arange(batch.spec.horizon), *ahead)
        paths = jax.lax.scan(step, belief, steps, unroll=batch.spec.unroll)[1]
        return paths.transpose(1, 2, 0)

    @nn.compact
    def __call__(self, batch: Batch, scale: Scale) -> _Coefficients:
        """The prior of the first state, and the model at each step of context and horizon."""
        reading = self._readings(np.arange(batch.spec.context + batch.spec.horizon))
        steps, size = reading.shape
        features = Covariates(self.embedding)(batch)
        constants = over_time(self.constants(batch, scale, features), steps)
        x = jnp.concatenate([features.known[:, :steps], constants], -1).swapaxes(0, 1)
        for depth in range(self.layers):
            layer = LSTM(self.hidden, name=f"LSTMLayer_{depth}")
            x = layer.time_first(x, unroll=batch.spec.unroll)[0]

        def read(x: Array, outputs: int) -> Array:
            small = nn.initializers.normal(0.02)
            return widened(nn.Dense(outputs, kernel_init=small)(x))

        mean, deviation = read(x[0], size), positive(read(x[0], size))
        covariance = deviation[..., None] ** 2 * np.eye(size, dtype="f")[None]
        offset, noise, shape = jnp.moveaxis(read(x, 3), -1, 0)
        # Each part of the state has one strength, and only the states that are read move.
        parts = self._parts()
        moving = np.maximum(reading, (parts == 1)[None] * np.float32(self.trend))
        strength = positive(read(x, parts[-1] + 1) - 3)[..., parts]
        system = kalman.System(
            jnp.asarray(reading), offset, positive(noise, 1e-2) ** 2, strength * moving[:, None]
        )
        return _Coefficients(kalman.Belief(mean[:, None], covariance), system, shape[..., None])

    @nn.nowrap
    def _filter(
        self, given: _Coefficients, batch: Batch, scale: Scale, seen: int
    ) -> tuple[kalman.Belief, kalman.Prediction]:
        """Run the filter over the steps of ``given``, on the first ``seen`` values."""
        steps = len(given.system.offset)
        observed = batch.observed[:, :steps] & (np.arange(steps) < seen)[None]
        y = jnp.where(observed, scale.expand().apply(batch.y[:, :steps]), 0).T[..., None]
        return kalman.run_filter(
            given.prior, given.system, y, observed.T, self._transition(), batch.spec.unroll
        )

    @nn.nowrap
    def _theta(
        self, expected: kalman.Prediction, noise: Array, shape: Array, scale: Scale
    ) -> Float[Array, "*steps batch paths 2"]:
        """The head's parameters, from the filter's prediction."""
        first, second = expected.mean, jnp.sqrt(expected.variance)
        if self.output.whole:
            loc, spread, size = (part[:, None][(None,) * (first.ndim - 2)] for part in scale)
            first = positive(_SHARPNESS * (loc + spread * first) / size) / _SHARPNESS
            doubt = (expected.variance - noise[..., None]) * (spread / size) ** 2
            second = positive(shape) + jnp.sqrt(size) * doubt / (first * first + doubt)
        return jnp.stack(jnp.broadcast_arrays(first, second), -1)

    @nn.nowrap
    def _phases(self) -> list[tuple[int, int]]:
        """Each season's length and states. A longer one has a state for each shorter season."""
        seasons = sorted(self.seasons or ())
        shorter = zip(seasons, (1, *seasons), strict=False)
        return [(season, min(season // step, _MOST_PHASES)) for season, step in shorter]

    @nn.nowrap
    def _parts(self) -> np.ndarray:
        """The part that each state belongs to: the level, any trend, then each season."""
        sizes = [1] * (1 + self.trend) + [count for _, count in self._phases()]
        return np.repeat(np.arange(len(sizes)), sizes)

    @nn.nowrap
    def _readings(self, steps: np.ndarray) -> Float[np.ndarray, "steps state"]:
        """A value is the level plus the state of each season's phase."""
        level = np.tile([1, 0][: 1 + self.trend], (len(steps), 1))
        phases = [np.eye(n)[steps % season * n // season] for season, n in self._phases()]
        return np.concatenate([level, *phases], -1).astype(np.float32)

    @nn.nowrap
    def _transition(self) -> kalman.Transition:
        """The slope is in units of the context, so that its prior has the level's size."""
        if not self.trend:
            return None
        transition = np.eye(len(self._parts()), dtype=np.float32)
        transition[0, 1] = 1 / (self.context or 1)
        return transition
