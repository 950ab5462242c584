"""Dataclasses as the dictionaries and lists that JSON holds, and back. Arrays stay as they are."""

import json
from typing import Any, TypeVar

import cattrs
import numpy as np

from tcnjax.config.fit import AnyModel
from tcnjax.data.history import History
from tcnjax.models.naming import from_json, to_json
from tcnjax.notes import Note

T = TypeVar("T")

_converter = cattrs.Converter(
    detailed_validation=False, structure_fallback_factory=lambda _: lambda value, _: value
)
for _kind in (bool, int, float, str):  # a setting keeps the type that its user gave it
    _converter.register_structure_hook(_kind, lambda value, _: value)
_converter.register_structure_hook(Note, lambda fields, _: Note(**fields))
_converter.register_unstructure_hook(Note, lambda note: dict(vars(note)))
_converter.register_structure_hook(AnyModel, lambda fields, _: from_json(fields))
_converter.register_unstructure_hook(AnyModel, to_json)
_converter.register_structure_hook(History, lambda history, _: history)  # it has files of its own
_converter.register_unstructure_hook(History, lambda _: None)


def unstructured(value: Any) -> Any:
    """The fields of ``value``, and theirs in turn."""
    return _converter.unstructure(value)


def structured(fields: Any, kind: type[T]) -> T:
    """The inverse of ``unstructured``. A field that is missing takes its default."""
    return _converter.structure(fields, kind)


def as_read(value: Any) -> Any:
    """``value`` as it comes back from JSON."""
    return json.loads(json.dumps(value, default=np.generic.item))
