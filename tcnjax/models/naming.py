"""Models and heads by name, and as JSON. Reading one back only looks up known classes."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from flax import linen as nn

from tcnjax.config.registry import Registry, full_name
from tcnjax.errors import InputError, listing
from tcnjax.heads import Head
from tcnjax.heads.base import HEADS
from tcnjax.models.base import Model
from tcnjax.models.settings import MODELS


def _make(registry: Registry, name: str, fields: dict[str, Any]) -> Any:
    cls = registry.find(name)
    if unknown := set(fields) - set(settings_of(cls)):
        raise InputError(
            f"{cls.__name__} has no setting {listing(unknown)}. It has "
            f"{listing(settings_of(cls), 30)}."
        )
    return cls(**{key: from_json(value, key) for key, value in fields.items()})


def _with_subclasses(registry: Registry, base: Any) -> Registry:
    """Those that have been defined so far, other than models."""
    for cls in base.__subclasses__():
        if not issubclass(cls, Model):
            _with_subclasses(registry, cls).add(cls)
    return registry


def settings_of(cls: Any) -> list[str]:
    """The names of a model's or a head's fields."""
    return [item.name for item in dataclasses.fields(cls) if item.name not in ("parent", "name")]


def make_model(model: Model | str | None, **settings: Any) -> Any:
    """A model from an instance or a name, with some ``settings`` changed. ``a+b`` combines two."""
    if isinstance(model, str) and "+" in model:
        return _make(MODELS, "combination", {"models": model.split("+"), **settings})
    if model is None or isinstance(model, str):
        return _make(MODELS, "forktcn" if model is None else model.strip(), settings)
    if not isinstance(model, Model):
        raise InputError(
            f"The model must be a name or an instance such as tj.BiTCN(), not {model!r}."
        )
    if unknown := set(settings) - set(settings_of(model)):
        raise InputError(f"{type(model).__name__} has no setting {listing(unknown)}.")
    changes = {key: from_json(value, key) for key, value in settings.items()}
    return model.clone(**changes) if changes else model


def make_network(model: Model | str | None, purpose: str, **settings: Any) -> Model:
    """The same, where the ``purpose`` needs one Flax model."""
    if not (made := make_model(model, **settings)).is_network:
        raise InputError(f"{purpose} needs one neural network, which {type(made).__name__} is not.")
    return made


def distinct_names(models: Iterable[Model]) -> list[str]:
    """The class names. Those that repeat get their position, as in ``MLP 2``."""
    names = [type(model).__name__ for model in models]
    return [name if names.count(name) == 1 else f"{name} {n + 1}" for n, name in enumerate(names)]


def to_json(value: Any) -> Any:
    """A model, a head or one of their settings, as plain dictionaries and lists."""
    if isinstance(value, nn.Module | Head):
        fields = {name: to_json(getattr(value, name)) for name in settings_of(value)}
        key = (
            "head" if isinstance(value, Head) else "model" if isinstance(value, Model) else "layer"
        )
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
    if isinstance(value, dict) and "layer" in value:
        return _make(_with_subclasses(Registry("layer"), nn.Module), value["layer"], value["with"])
    if isinstance(value, dict):
        kind, key = (MODELS, "model") if "model" in value else (HEADS, "head")
        return _make(kind, str(value.get(key)), value.get("with", {}))
    return tuple(map(from_json, value)) if isinstance(value, list) else value
