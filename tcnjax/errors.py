"""The errors that tcnjax raises on purpose, and the checks that most options share."""

import dataclasses
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any, Literal, get_args, get_origin


class InputError(ValueError):
    """Data, a file or an option cannot be used. The message names the cause and the remedy.

    Example:
        >>> tj.Training(learning_rate=-1)
        Traceback (most recent call last):
        tcnjax.errors.InputError: learning_rate must be a number above 0, not -1.
    """


class TrainingError(RuntimeError):
    """Training diverged, or the model gave a forecast that is not finite.

    Example:
        >>> model.finetune(sales, training=tj.Training(learning_rate=1e30, batch_size=16))
        Traceback (most recent call last):
        tcnjax.errors.TrainingError: The loss or its gradient was not finite ...
    """


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few of ``items`` for a message."""
    names = [repr(str(item)[:60]) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def check_whole(name: str, value: object, low: int = 1, high: float = math.inf) -> None:
    """Refuse anything but a whole number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def check_positive(name: str, value: object) -> None:
    """Refuse anything but a finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a number above 0, not {value!r}.")


def check_share(name: str, value: object) -> None:
    """Refuse anything outside [0, 1)."""
    if not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise InputError(f"{name} must be at least 0 and below 1, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse anything that is not among ``choices``."""
    if value not in list(choices):
        raise InputError(f"{name} must be one of {listing(choices, 30)}, not {value!r}.")


def check_literals(settings: Any, but: Iterable[str] = ()) -> None:
    """Refuse a value that the ``Literal`` of its field, in the dataclass ``settings``, lacks."""
    for item in dataclasses.fields(settings):
        for kind in (item.type, *get_args(item.type)):
            if get_origin(kind) is Literal and item.name not in but:
                open_ = (None,) * (kind is not item.type)
                check_choice(item.name, getattr(settings, item.name), open_ + get_args(kind))


def check_levels(levels: object) -> list[float]:
    """One quantile level or several, as a list. Refuse any that is not between 0 and 1."""
    many = isinstance(levels, Iterable) and not isinstance(levels, str)
    values: list[Any] = list(levels) if many else [levels]  # type: ignore[call-overload]
    for level in values:
        if not isinstance(level, Real) or not 0 < float(level) < 1:
            raise InputError(f"A quantile must lie between 0 and 1, such as 0.9, not {level!r}.")
    return list(dict.fromkeys(map(float, values)))


def check_span(start: int, length: int | None, horizon: int) -> slice:
    """``length`` steps from step ``start``, by default to the end. Refuse a span past it."""
    check_whole("start", start, 0)
    length = max(horizon - start, 1) if length is None else length
    check_whole("length", length)
    if start + length > horizon:
        raise InputError(
            f"A span of {length} steps from step {start} ends beyond the horizon of {horizon}. "
            "Shorten it, or fit with a longer horizon."
        )
    return slice(start, start + length)
