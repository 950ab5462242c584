"""Models and heads by name, and as JSON. Reading one back only looks up known classes."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from tcnjax.errors import InputError, listing
from tcnjax.models.base import Model
from tcnjax.models.recipe import AnyModel, Recipe
from tcnjax.models.settings import MODELS
from tcnjax.nn.heads import Head
from tcnjax.nn.heads.base import HEADS
from tcnjax.nn.registry import Registry, full_name

_SINCE_FORMAT_1 = ("faithful", "ordered", "same_batches", "softplus", "units")


def _make(registry: Registry, name: str, fields: dict[str, Any]) -> Any:
    cls = registry.find(name)
    if unknown := set(fields) - set(settings_of(cls)):
        raise InputError(
            f"{cls.__name__} has no setting {listing(unknown)}. It has "
            f"{listing(settings_of(cls), 30)}."
        )
    return cls(**{key: from_json(value, key) for key, value in fields.items()})


def settings_of(cls: Any) -> list[str]:
    """The names of a model's or a head's fields."""
    return [item.name for item in dataclasses.fields(cls) if item.name not in ("parent", "name")]


def make_model(model: AnyModel | str | None, **settings: Any) -> Any:
    """A model from an instance or a name, with some ``settings`` changed. ``a+b`` combines two."""
    if isinstance(model, str) and "+" in model:
        return _make(MODELS, "combination", {"models": model.split("+"), **settings})
    if model is None or isinstance(model, str):
        return _make(MODELS, "forktcn" if model is None else model.strip(), settings)
    if not isinstance(model, Model | Recipe):
        raise InputError(
            f"The model must be a name or an instance such as tj.BiTCN(), not {model!r}."
        )
    if unknown := set(settings) - set(settings_of(model)):
        raise InputError(f"{type(model).__name__} has no setting {listing(unknown)}.")
    changes = {key: from_json(value, key) for key, value in settings.items()}
    return model.clone(**changes) if changes else model


def make_network(model: AnyModel | str | None, purpose: str, **settings: Any) -> Model:
    """The same, where the ``purpose`` needs one Flax model."""
    if not isinstance(made := make_model(model, **settings), Model):
        raise InputError(f"{purpose} needs one neural network, which {type(made).__name__} is not.")
    return made


def distinct_names(models: Iterable[AnyModel]) -> list[str]:
    """The class names. Those that repeat get their position, as in ``MLP 2``."""
    names = [type(model).__name__ for model in models]
    return [name if names.count(name) == 1 else f"{name} {n + 1}" for n, name in enumerate(names)]


def to_json(value: Any) -> Any:
    """A model, a head or one of their settings, as plain dictionaries and lists."""
    if isinstance(value, Model | Recipe | Head):
        fields = {name: to_json(getattr(value, name)) for name in settings_of(value)}
        for name in getattr(value, "later_settings", ()):  # an earlier fit is still the same one
            if fields[name] is None:
                del fields[name]
        key = "head" if isinstance(value, Head) else "model"
        return {key: full_name(type(value)), "with": fields}
    if isinstance(value, tuple | list):
        return [to_json(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is not None and not isinstance(value, str | int | float):
        raise InputError(f"The setting {value!r} cannot be saved. Use numbers, text and tuples.")
    return value


def from_json(value: Any, field: str = "") -> Any:
    """The inverse of ``to_json``. In the fields that hold a head or a model, a name will do."""
    if isinstance(value, str) and field in ("head", "component", "base"):
        return make_model(value) if field == "base" else _make(HEADS, value, {})
    if isinstance(value, dict):
        kind, key = (MODELS, "model") if "model" in value else (HEADS, "head")
        return _make(kind, str(value.get(key)), value.get("with", {}))
    return tuple(map(from_json, value)) if isinstance(value, list) else value


def upgraded(value: Any, *, force: bool = False) -> Any:
    """JSON from format 1, in which each model and head gets the settings that were added since.

    They take their defaults, unless a model's ``format_1_settings`` has the values that keep it
    what it was. With ``force``, those also replace the values that are there.
    """
    if isinstance(value, list):
        return [upgraded(item, force=force) for item in value]
    if not isinstance(value, dict):
        return value
    value = {key: upgraded(item, force=force) for key, item in value.items()}
    for key, registry in (("model", MODELS), ("head", HEADS)):
        if isinstance(value.get(key), str) and "with" in value:
            cls: Any = registry.find(value[key])
            added = {n: getattr(cls, n) for n in _SINCE_FORMAT_1 if n in settings_of(cls)}
            kept = getattr(cls, "format_1_settings", {})
            value["with"] = added | (value["with"] | kept if force else kept | value["with"])
    return value


def as_in_format_1(model: AnyModel) -> AnyModel:
    """The model that the same call made in format 1, to go on with a fit or a search from then."""
    return from_json(upgraded(to_json(model), force=True))
