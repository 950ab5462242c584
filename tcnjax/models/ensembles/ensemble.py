"""Any model, trained several times over in one compiled program."""

from dataclasses import field
from typing import Annotated, Any, Literal, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from flax import linen as nn
from jaxtyping import Array, Float, Int

from tcnjax.config import Training
from tcnjax.errors import InputError, check_choice, check_positive, check_whole
from tcnjax.layers.batch import Batch
from tcnjax.models.base import MEMBERS, Copy, Stage, Variables
from tcnjax.models.ensembles.composite import Composite
from tcnjax.models.ensembles.members import Members
from tcnjax.models.settings import Size, Summary
from tcnjax.uncertainty.mixing import mix

Weighting = Literal["mean", "top-k", "w-inv", "w-sqr", "w-exp"]
_EPSILON = 1e-10


class Ensemble(Composite):
    """Several copies of any model, trained apart in one compiled program.

    Member ``i`` gets the weights that ``base`` would reach alone with the seed ``seed + i``. One
    that diverges is dropped from the forecast, with a note. The weightings are those of
    Forchestra's paper, appendix A. It also takes the settings of ``core.Model``.

    Args:
        base: A model, or its name. Default: ``"forktcn"``.
        size: The number of members. Default: 4.
        learning_rates: One for each member, unless there are ``seeds``. Default: the shared one.
        combine: Average the members' ``"quantiles"``, or take the ``"mixture"`` of their
            distributions. Default: the quantiles.
        weighting: How validation errors become weights: ``"mean"``, ``"top-k"``, ``"w-inv"``,
            ``"w-sqr"`` or ``"w-exp"``. Default: the mean.
        top: The K of top-k. Default: 2.
        per_series: Weigh by each series' own errors; unseen series get the global weights.
            Default: no.
        same_batches: Train all members on the first one's batches, so that the work on the inputs
            is done once. They then differ only in their initial weights and dropout. Default: no.
        seeds: Train a member for each of these at each of the learning rates, which sets the size.
            They are added to ``Training.seed``. Default: 0, 1 and so on, one for each member.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.Ensemble("deepar", size=8), horizon=7)
        Forecaster(Ensemble, horizon=7, not fitted)
    """

    base: Any = "forktcn"
    size: int = 4
    learning_rates: Annotated[tuple[float, ...] | None, check_positive] = None
    combine: Literal["quantiles", "mixture"] = "quantiles"
    weighting: Weighting = "mean"
    top: Size = 2
    per_series: bool = False
    same_batches: bool = field(default=False, kw_only=True)
    seeds: tuple[int, ...] | None = field(default=None, kw_only=True)

    describes = ("member_weights",)

    def __post_init__(self) -> None:
        check_choice("combine", self.combine, ("quantiles", "mixture"))
        check_choice("weighting", self.weighting, get_args(Weighting))
        check_choice("same_batches", self.same_batches, (True, False))
        if self.seeds is not None:
            self._cross()
        elif self.learning_rates is not None and np.shape(self.learning_rates) != (self.size,):
            raise InputError(
                f"Give one learning rate for each of the {self.size} members, or give seeds."
            )
        if isinstance(self.base, list | tuple):
            raise InputError("An Ensemble has one base. For unlike models, use a Combination.")
        super().__post_init__()
        rates = self.learning_rates or (None,) * (1 if self.seeds else self.size)
        pairs = [(seed, rate) for rate in rates for seed in self.seeds or ()] or enumerate(rates)
        vars(self).update(
            shares_batches=self.same_batches,
            member_copies=tuple(Copy(*pair) for pair in pairs),
            weighs_members=self.weighting != "mean",
            further_inputs=self.base.further_inputs,
        )

    @nn.nowrap
    def _cross(self) -> None:
        """A member for each seed at each rate."""
        rates: Any = (None,) if self.learning_rates is None else self.learning_rates
        for name, given in {"seeds": self.seeds, "learning_rates": rates}.items():
            if np.ndim(given) != 1 or not np.size(given):
                raise InputError(f"{name} must be a list of one or more, not {given!r}.")
        seeds = tuple(np.array(self.seeds).tolist())
        for seed in seeds:
            check_whole("a seed", seed, 0, 2**31 - 1)
        if self.size not in (size := len(seeds) * len(rates), Ensemble.size):
            raise InputError(f"These seeds and rates make {size} members, not {self.size}.")
        vars(self).update(seeds=seeds, size=size)

    def setup(self) -> None:
        self.members = Members(self.size)

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        """For your own loop: the members' mean loss on one batch."""
        sums = tuple(part.sum() for part in self.members(self.base, "loss", batch))
        return jax.lax.psum(sums, batch.member_axis) if batch.member_axis else sums

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        knots = self.members(self.base, "forecast", batch)
        if batch.member_axis:
            knots = jax.lax.all_gather(knots, batch.member_axis, tiled=True)
        return self._mix(self.without_dropped(knots, self.variables), self.member_weights(batch))

    def member_weights(self, batch: Batch) -> Float[Array, "batch members"]:
        """Each member's share in each window's forecast."""
        table = jnp.asarray(self._weights(self.variables))
        return table[batch.static_codes[:, 0] * (len(table) > 1)]

    @nn.nowrap
    def without_dropped(self, knots: Float[Any, "members *cells"], variables: Any) -> Any:
        """With another's forecast for a member that has no weight, whose own may not be finite."""
        if "combiner" not in variables:
            return knots
        xp = knots.__array_namespace__()
        shares = xp.asarray(self._weights(variables)).sum(0)
        return knots[xp.where(shares > 0, xp.arange(self.size), shares.argmax())]

    @nn.nowrap
    def mixed_on_host(
        self,
        knots: Float[np.ndarray, "members windows horizon knots"],
        variables: Variables,
        ids: Int[np.ndarray, " windows"],
    ) -> Float[np.ndarray, "windows horizon knots"]:
        """What ``forecast`` makes of the members' forecasts, on the host."""
        table = self._weights(variables)
        return self._mix(knots, table[ids * (len(table) > 1)])

    @nn.nowrap
    def _weights(self, variables: Any) -> Any:
        """A row for each id's code, or one for all."""
        even = np.full((1, self.size), 1 / self.size, np.float32)
        return variables.get("combiner", {}).get("weights", even)

    @nn.nowrap
    def _mix(self, knots: Any, weights: Float[Any, "windows members"]) -> Any:
        return mix(knots, weights.T[..., None], as_mixture=self.combine == "mixture")

    @nn.nowrap
    def weigh(
        self, errors: Float[np.ndarray, "*series members"]
    ) -> Float[np.ndarray, "*series members"]:
        """Turn the members' validation errors into weights, by this ensemble's ``weighting``.

        Args:
            errors: An array whose last axis is the members.

        Returns:
            Weights of the same shape, which sum to 1 over the members. An infinite error gets 0.

        Example:
            >>> tj.Ensemble(size=2, weighting="w-inv").weigh(np.array([1.0, 3.0]))
            array([0.75, 0.25])
        """
        inverse, counted = 1 / (errors + _EPSILON), errors < np.inf
        if self.weighting == "w-exp":
            return scipy.special.softmax(np.where(counted, inverse, -np.inf), -1)
        best = errors.argsort(-1, kind="stable").argsort(-1) < self.top
        each = {"mean": inverse**0, "top-k": best, "w-inv": inverse, "w-sqr": inverse**2}
        weights = each[self.weighting] * counted
        return weights / weights.sum(-1, keepdims=True)

    def configure(self, data: Summary) -> Self:
        return self.clone(**self.with_base(data))

    def spec_fields(self, data: Summary) -> dict[str, int]:
        return self.base.spec_fields(data)

    def training(self, data: Summary) -> Training:
        return self.base.training(data)

    def starting_weights(self) -> Variables | None:
        if (weights := self.base.starting_weights()) is None:
            return None
        stacked = jax.tree.map(lambda x: np.broadcast_to(x, (self.size, *np.shape(x))), weights)
        return self.from_last_stage(stacked, None)

    @nn.nowrap
    def training_stages(self) -> tuple[Stage, ...]:
        return self.base.training_stages()

    @nn.nowrap
    def from_last_stage(
        self, trained: Variables, errors: Float[Any, "ids members"] | None
    ) -> Variables:
        variables = {collection: {MEMBERS: tree} for collection, tree in trained.items()}
        if errors is not None:
            weights = self.weigh(errors if self.per_series else errors[:1])
            variables["combiner"] = {"weights": weights.astype(np.float32)}  # type: ignore[dict-item]
        return variables

    @nn.nowrap
    def of_last_stage(self, variables: Variables) -> Variables:
        return {name: tree[MEMBERS] for name, tree in variables.items() if name != "combiner"}
