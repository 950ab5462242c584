"""Models with weights of the same shapes, as one model, so that they can share a ``vmap``."""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Preparation, Training
from tcnjax.errors import InputError
from tcnjax.layers import noise
from tcnjax.layers.batch import Batch
from tcnjax.models.base import VARIANT, Model, Stage, Variables
from tcnjax.models.settings import Summary, with_traced_dropout

_FIRSTS = ("uses", "rows", "plain_loops", "steps_at_once", "further_inputs", "frozen_parameters")
_REMEDY = "An Ensemble's members need weights of the same shapes. If not, use a Combination."


class _Variants(Model):
    """A variable says which of the ``models`` it is. Under ``vmap`` every member runs all of them
    and keeps its own result, but models that differ only in their dropout count as one."""

    models: tuple[Model, ...] = ()

    def __post_init__(self) -> None:
        first = self.models[0]
        if any(type(model) is not type(first) or model.member_count > 1 for model in self.models):
            raise InputError(
                f"{_REMEDY} They must be of one class, and have no members themselves."
            )
        if any(model.preparation() != first.preparation() for model in self.models):
            raise InputError(
                "An Ensemble's members must prepare their table alike, so all are pretrained or "
                "none is. Use a Combination."
            )
        names = (*_FIRSTS, "head", "scaling", "context", "faithful")
        vars(self).update({name: getattr(first, name) for name in names})
        vars(self).update(draws=max(model.draws for model in self.models))
        super().__post_init__()

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        return self._run("loss", batch)

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        return self._run("forecast", batch)

    @nn.nowrap
    def _run(self, method: str, batch: Batch) -> Any:
        models, rates = zip(*map(_with_any_dropout, self.models), strict=True)
        if self.is_initializing():
            self._start(models, batch)
        variables, distinct = dict(self.variables), list(dict.fromkeys(models))
        index = variables.pop(VARIANT, {}).get("index", 0)
        batch = batch.but(dropout=batch.dropout * jnp.float32(rates)[index])
        changing = [name for name in variables if name != "params" and batch.training]
        options = {"method": method, "rngs": noise.streams(batch.seeds[0]), "mutable": changing}
        branch = jnp.array(list(map(distinct.index, models)))[index]
        each = [partial(model.apply, **options) for model in distinct]
        result, changed = jax.lax.switch(branch, each, variables, batch)
        if not self.is_initializing():
            store(self, changed)
        return result

    @nn.nowrap
    def _start(self, models: tuple[Model, ...], batch: Batch) -> None:
        keys = dict.fromkeys(("params", "dropout"), self.make_rng("params"))
        starts = [partial(model.init, keys, batch, method="loss") for model in models]
        if any(jax.eval_shape(start) != jax.eval_shape(starts[0]) for start in starts[1:]):
            raise InputError(_REMEDY)
        store(self, {**starts[0](), VARIANT: {"index": jnp.zeros((), jnp.int32)}})

    def configure(self, data: Summary) -> Self:
        models = tuple(model.configure(data) for model in self.models)
        if len({(m.context, m.output.whole, *m.spec_fields(data).items()) for m in models}) > 1:
            raise InputError(
                f"{_REMEDY} They must also share their context and their kind of head."
            )
        return self.clone(models=models)

    def spec_fields(self, data: Summary) -> dict[str, int]:
        return self.models[0].spec_fields(data)

    def training(self, data: Summary) -> Training:
        return self.models[0].training(data)

    def preparation(self) -> Preparation:
        return self.models[0].preparation()

    def starting_weights(self) -> Variables | None:
        return self.models[0].starting_weights()

    @nn.nowrap
    def training_stages(self) -> tuple[Stage, ...]:
        if len(self.models[0].training_stages()) > 1:
            raise InputError("Members that differ must train in one stage. Use a Combination.")
        return (Stage("model", as_one([model.last_stage() for model in self.models])),)


def _with_any_dropout(model: Model) -> tuple[Model, float]:
    """``with_traced_dropout``, also for a rate of 0."""
    if model.traced_dropout and not model.dropout:
        return with_traced_dropout(model.clone(dropout=0.1))[0], 0.0
    return with_traced_dropout(model.clone())


def as_one(models: list[Model]) -> Model:
    """A model that is any of these, by its variables."""
    return models[0] if len(models) == 1 else _Variants(tuple(models), parent=None)


def store(module: nn.Module, variables: Any) -> None:
    """Make them the ``module``'s own."""
    for collection, tree in variables.items():
        for name, value in tree.items():
            module.put_variable(collection, name, value)
