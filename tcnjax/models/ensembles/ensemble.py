"""Any model, trained several times over in one compiled program."""

from dataclasses import field
from typing import Annotated, Any, Literal, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from flax import linen as nn
from jaxtyping import Array, Float, Int

from tcnjax.config import Training, limits
from tcnjax.errors import InputError, check_choice, check_positive, check_whole
from tcnjax.heads import Head
from tcnjax.layers.batch import Batch
from tcnjax.models.base import MEMBERS, VARIANT, Copy, Model, Stage, Variables
from tcnjax.models.ensembles.composite import Composite, Kind
from tcnjax.models.ensembles.members import Members
from tcnjax.models.ensembles.variants import as_one
from tcnjax.models.settings import Size, Summary
from tcnjax.uncertainty.mixing import mix

Weighting = Literal["mean", "top-k", "w-inv", "w-sqr", "w-exp"]
_EPSILON = 1e-10
_SHARED = ("head", "scaling", "context")  # that go to the bases


class Ensemble(Composite):
    """Several copies of any model, trained apart in one compiled program.

    Member ``i`` gets the weights that ``base`` would reach alone with the seed ``seed + i``. One
    that diverges is dropped from the forecast, with a note. The weightings are those of
    Forchestra's paper, appendix A. It also takes the settings of ``core.Model``.

    Args:
        base: A model, or its name. Or a list of models of one class, which may differ in any
            setting that keeps the shapes of their weights. Default: ``"forktcn"``.
        size: The number of members. Default: as many as the lists make, or else 4.
        learning_rates: One for each member, unless there are ``seeds``. Default: the shared one.
        weight_decays: The same for the weight decay.
        combine: Average the members' ``"quantiles"``, or take the ``"mixture"`` of their
            distributions. Default: the quantiles.
        weighting: How validation errors become weights: ``"mean"``, ``"top-k"``, ``"w-inv"``,
            ``"w-sqr"`` or ``"w-exp"``. Default: the mean.
        top: The K of top-k. Default: 2.
        per_series: Weigh by each series' own errors; unseen series get the global weights.
            Default: no.
        same_batches: Train all members on the first one's batches, so that the work on the inputs
            is done once. They then differ only in their initial weights and dropout. Default: no.
        seeds: Train a member for each of these with each entry of the other lists.
            They are added to ``Training.seed``. Default: 0, 1 and so on, one for each member.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.Ensemble("deepar", size=8), horizon=7)
        Forecaster(Ensemble, horizon=7, not fitted)
    """

    base: Any = "forktcn"
    size: int = None  # type: ignore[assignment]  # it is set from the lists
    learning_rates: Annotated[tuple[float, ...] | None, check_positive] = None
    combine: Literal["quantiles", "mixture"] = "quantiles"
    weighting: Weighting = "mean"
    top: Size = 2
    per_series: bool = False
    same_batches: bool = field(default=False, kw_only=True)
    seeds: tuple[int, ...] | None = field(default=None, kw_only=True)
    weight_decays: tuple[float, ...] | None = field(default=None, kw_only=True)

    describes = ("member_weights",)

    def __post_init__(self) -> None:
        check_choice("combine", self.combine, ("quantiles", "mixture"))
        check_choice("weighting", self.weighting, get_args(Weighting))
        check_choice("same_batches", self.same_batches, (True, False))
        bases = len(self.base) if isinstance(self.base, list | tuple) else 1
        vars(self).update(member_copies=self._copies(bases))
        vars(self).update(size=len(self.member_copies))
        super().__post_init__()
        vars(self).update(
            shares_batches=self.same_batches,
            weighs_members=self.weighting != "mean",
            further_inputs=self._network.further_inputs,
        )

    @nn.nowrap
    def _copies(self, bases: int) -> tuple[Copy, ...]:
        """A member for each of the settings, which are listed side by side, with each seed."""
        lists = {name: vars(self)[name] for name in ("seeds", "learning_rates", "weight_decays")}
        for name, given in lists.items():
            if given is not None and (np.ndim(given) != 1 or not np.size(given)):
                raise InputError(f"{name} must be a list of one or more, not {given!r}.")
        seeds, rates, decays = (_plain(given) for given in lists.values())
        lengths = {len(given) for given in (rates, decays) if given} | ({bases} - {0, 1})
        if len(lengths) > 1:
            raise InputError("Give as many bases, learning rates and weight decays as each other.")
        if not seeds and rates and self.size not in (None, len(rates)):
            raise InputError(
                f"Give one learning rate for each of the {self.size} members, or give seeds."
            )
        if lengths or seeds or rates or decays:
            size = max(lengths, default=1) * len(seeds or [0])
            if self.size not in (size, None):
                raise InputError(f"These lists make {size} members, not {self.size}.")
            vars(self).update(seeds=seeds, size=size)
        vars(self).update(size=4 if self.size is None else self.size)
        check_whole("size", self.size, 1, limits.MEMBERS)
        for seed in seeds or ():
            check_whole("a seed", seed, 0, 2**31 - 1)
        if not all(isinstance(x, int | float) and 0 <= x < np.inf for x in decays or ()):
            raise InputError(f"weight_decays must be numbers of at least 0, not {decays!r}.")
        settings = range(self.size // len(seeds or [0]))
        return tuple(
            Copy(seed, rates and rates[n], decays and decays[n], n % max(bases, 1))
            for n in settings
            for seed in seeds or [n]
        )

    @property
    def bases(self) -> list[Model]:
        return list(self.base) if isinstance(self.base, tuple) else [self.base]

    @property
    def _network(self) -> Model:
        return as_one([base.clone() for base in self.bases])

    @nn.nowrap
    def kinds(self) -> list[Kind]:
        return [Kind(MEMBERS, self._network, self.size)]

    @nn.nowrap
    def split_members(self, variables: Variables) -> list[tuple[Model, Variables]]:
        each = super().split_members({k: v for k, v in variables.items() if k != VARIANT})
        pairs = zip(self.member_copies, each, strict=True)
        return [(self.bases[copy.variant], own) for copy, (_, own) in pairs]

    def setup(self) -> None:
        self.members = Members(self.size, tuple(copy.variant for copy in self.member_copies))

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        """For your own loop: the members' mean loss on one batch."""
        sums = tuple(part.sum() for part in self.members(self._network, "loss", batch))
        return jax.lax.psum(sums, batch.member_axis) if batch.member_axis else sums

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        knots = self.members(self._network, "forecast", batch)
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
        given = {name: value for name in _SHARED if (value := getattr(self, name))}
        one = as_one([base.clone(**given) for base in self.bases]).configure(data)
        if len(self.bases) == 1:
            return self.clone(base=one, **{name: getattr(one, name) for name in _SHARED})
        return self.clone(base=one.models, context=one.context)

    @property
    def output(self) -> Head:
        """That of the first member."""
        return self.head or self.bases[0].output

    def spec_fields(self, data: Summary) -> dict[str, int]:
        return self._network.spec_fields(data)

    def training(self, data: Summary) -> Training:
        return self._network.training(data)

    def starting_weights(self) -> Variables | None:
        if (weights := self._network.starting_weights()) is None:
            return None
        stacked = jax.tree.map(lambda x: np.broadcast_to(x, (self.size, *np.shape(x))), weights)
        return self.from_last_stage(stacked, None)

    @nn.nowrap
    def training_stages(self) -> tuple[Stage, ...]:
        return self._network.training_stages()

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


def _plain(given: Any) -> Any:
    """A list or an array as a tuple of Python's numbers."""
    return None if given is None else tuple(np.array(given).tolist())
