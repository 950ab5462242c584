"""What a search may try: model families, and values for their settings and for training."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Self

import optuna

from tcnjax.config import FitConfig, Training, filled
from tcnjax.errors import InputError, listing
from tcnjax.models import Summary
from tcnjax.models.base import Model
from tcnjax.models.naming import make_model, settings_of, to_json

Space = Mapping[str, Sequence[Any]]
# The others would change what the score means, or are not a model's business.
TRAINING = (
    "steps", "epochs", "batch_size", "learning_rate", "schedule", "warmup", "optimizer",
    "weight_decay", "clip_norm", "average", "sampling", "recency", "id_dropout", "patience",
)  # fmt: skip


@dataclass(frozen=True)
class Family:
    """A model, the values to try, and the ``landmarks`` to try first, as Optuna's parameters."""

    name: str
    model: Model
    space: Space
    landmarks: tuple[dict[str, Any], ...] = ()

    @classmethod
    def of(cls, name: str, model: Model, space: Space | None, data: Summary) -> Self:
        """With no ``space``, the model's own."""
        if space is None:
            space, landmarks = model.search_space(data)
            return cls(name, model, space, landmarks)
        return cls(name, model, {key: space[key] for key in space if _takes(model, key)})

    @property
    def size(self) -> float:
        """How many different trials there are."""
        return math.prod(
            len(v) if not isinstance(v, tuple) else v[1] - v[0] + 1 if _whole(v) else math.inf
            for v in self.space.values()
        )

    def fixed(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters under which ``suggest`` gives ``settings``."""
        values: dict[str, Any] = {"model": self.name}
        for key, value in settings.items():
            ranged = isinstance(options := self.space[key], tuple)
            values[f"{self.name}.{key}"] = value if ranged else list(options).index(value)
        return values

    def suggest(self, trial: optuna.Trial) -> dict[str, Any]:
        """A value for each setting. A range of decimals over a decade or more is logarithmic."""
        settings = {}
        for key, values in self.space.items():
            name = f"{self.name}.{key}"
            if not isinstance(values, tuple):
                settings[key] = values[trial.suggest_categorical(name, range(len(values)))]
            elif _whole(values):
                settings[key] = trial.suggest_int(name, *values)
            else:
                log = 0 < 10 * values[0] <= values[1]
                settings[key] = trial.suggest_float(name, *values, log=log)
        return settings

    def config(self, shared: FitConfig, settings: Mapping[str, Any]) -> FitConfig:
        """``shared`` with this model and these settings."""
        training = Training(**{key: value for key, value in settings.items() if key in TRAINING})
        kept = {key: getattr(shared.training, key) for key in ("seed", "precision", "remat")}
        model = make_model(self.model, **{k: v for k, v in settings.items() if k not in TRAINING})
        training = replace(filled(training, shared.training), **kept)
        return replace(shared, model=model, training=training)

    def to_json(self) -> dict[str, Any]:
        """The model and its space, by which a study recognises the same search."""
        space = {key: to_json(list(values)) for key, values in self.space.items()}
        return {"model": to_json(self.model), "space": space}


def check_space(space: Space | None, models: Sequence[Model]) -> None:
    """Refuse a space that is empty, or names what none of the models has."""
    if not models:
        raise InputError("The list of models is empty. Name at least one.")
    if space is None:
        return
    if not isinstance(space, Mapping) or not space:
        raise InputError(
            "The search space is empty. Give values to try, such as {'dropout': [0, 0.1]}."
        )
    for key, values in space.items():
        if not any(_takes(model, key) for model in models):
            known = dict.fromkeys([*(name for m in models for name in settings_of(m)), *TRAINING])
            raise InputError(
                f"The search space names {key!r}. The settings are {listing(known, 40)}."
            )
        if isinstance(values, tuple):
            numbers = all(isinstance(value, Real) for value in values)
            if len(values) != 2 or not numbers or values[0] > values[1]:
                raise InputError(
                    f"{key!r} has the tuple {values}. A tuple is a range (low, high); list "
                    "choices in a list."
                )
        elif not isinstance(values, list | range) or not values:
            raise InputError(
                f"The search space of {key!r} is empty. Give a list of choices, or a range (low, "
                "high)."
            )


def _takes(model: Model, key: str) -> bool:
    return key in TRAINING or key in settings_of(model)


def _whole(values: Sequence[Any]) -> bool:
    return all(isinstance(value, Integral) for value in values)
