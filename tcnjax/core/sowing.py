"""Values that a model records with Flax's ``sow``, which adds to a tuple at every call."""

from typing import Any

from flax.traverse_util import flatten_dict, unflatten_dict

from tcnjax.models.base import Variables, overlaid


def sown(before: Variables, after: Variables) -> dict[tuple[str, ...], tuple[Any, ...]]:
    """What one call has added to the tuples, by path."""
    old = flatten_dict(before)
    return {
        path: values[len(old[path]) :]
        for path, values in flatten_dict(after).items()
        if type(values) is tuple and len(values) > len(old.get(path, values))
    }


def with_latest(before: Variables, after: Variables) -> Variables:
    """``after``, in which the tuples hold only the last call's values, and so keep their length."""
    return overlaid(after, unflatten_dict(sown(before, after)))


def without_sown(before: Variables, after: Variables) -> Variables:
    """``before``, without the tuples that grow."""
    if not (paths := sown(before, after)):
        return before
    kept = unflatten_dict({at: x for at, x in flatten_dict(before).items() if at not in paths})
    return {"params": {}, **kept}
