"""Finding the class of a model or a head by its name. No code is imported to do so."""

from typing import Any

from tcnjax.errors import InputError, listing

_ABSTRACT = (
    "Autoregressive", "Classical", "Composite", "Convolutional", "Count", "Direct", "ForkNetwork",
    "LocationScale", "Model", "MultiHorizon", "Pinball", "Plain", "WithoutNetwork",
)  # fmt: skip


def full_name(cls: type) -> str:
    """The name that is saved. A user's has its module, so it can never mean one of tcnjax's."""
    ours = cls.__module__.partition(".")[0] == "tcnjax"
    return cls.__name__ if ours else f"{cls.__module__}.{cls.__name__}"


class Registry:
    """The subclasses of one base class that have been defined so far."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self._classes: dict[str, type] = {}

    def add(self, cls: type) -> None:
        """Remember ``cls``, in place of an earlier definition in the same module."""
        if full_name(cls) not in _ABSTRACT:
            self._classes.pop(full_name(cls), None)
            self._classes[full_name(cls)] = cls

    def choices(self) -> dict[str, Any]:
        """Each class by its name in lower case. Where names clash, tcnjax's own has it."""
        users_first = sorted(self._classes.items(), key=lambda item: "." not in item[0])
        return {cls.__name__.lower(): cls for _, cls in users_first if cls.__name__[0] != "_"}

    def find(self, name: str) -> type:
        """By a full name, or by a choice. A user's class may have moved to another module."""
        if name in self._classes:
            return self._classes[name]
        if "." in name:
            ending = name[name.rindex(".") :]
            if moved := [cls for known, cls in self._classes.items() if known.endswith(ending)]:
                return moved[-1]
            raise InputError(f"The {self.kind} {name!r} is not tcnjax's. Import its class first.")
        choices = self.choices()
        for spelling in (name.lower(), name.lower().replace("-", "").replace("_", "")):
            if spelling in choices:
                return choices[spelling]
        raise InputError(
            f"Unknown {self.kind} {name!r}. Choose from {listing(sorted(choices), 30)}, or import "
            "your own class first."
        )
