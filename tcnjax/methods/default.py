"""Which method fits which model, and the recipes of the default and of the best."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tcnjax.core.setup import ConfiguredModel
from tcnjax.methods.base import Method
from tcnjax.methods.chronos2.method import Packed
from tcnjax.methods.chronos2.model import Chronos2
from tcnjax.methods.classical import Classical, EachSeries
from tcnjax.methods.combination.weighted import Combination, Weighted
from tcnjax.methods.prior.adaptation import Prior
from tcnjax.methods.prior.blended import Blended, Networks
from tcnjax.methods.prior.forktcn import uses_prior
from tcnjax.methods.trained import Trained


@dataclass(frozen=True)
class Best(Combination):
    """The most accurate model here: a mixture of the default and ``Chronos2``.

    It needs the ``chronos`` extra, and an accelerator or some minutes. With a ``time_limit``, it
    gives up what it has no time for, and its notes say what. docs/chronos2.md has the rest.

    Args:
        models: As for ``Combination``. Default: those two, with their own defaults.
        average: As for ``Combination``. Default: the probabilities.
        context: As for ``Combination``, and with the same default.

    Raises:
        InputError: The extra is not installed.

    Example:
        >>> tj.Forecaster("best", horizon=7, training=tj.Training(time_limit=300))
        Forecaster(Best, horizon=7, not fitted)
    """

    models: Sequence[Any] = ("forktcn", "chronos2")
    average: str = "probabilities"


def default(configured: ConfiguredModel, devices: int | None) -> Method:
    """A network that is trained on the table, blended with the pretrained prior."""
    return Blended(configured, devices, (Networks(configured, devices), Prior(configured, devices)))


def prior_alone(configured: ConfiguredModel, devices: int | None) -> Method:
    """The default without its network. ``default`` forecasts the same from its variables."""
    return Blended(configured, devices, (Prior(configured, devices),))


def method_for(configured: ConfiguredModel, devices: int | None) -> Method:
    """The method that fits and runs a model."""
    if isinstance(configured.model, Combination):
        members = tuple(method_for(member, devices) for member in configured.members)
        return Weighted(configured, devices, members)
    if isinstance(configured.model, Classical):
        return EachSeries(configured, devices)
    if isinstance(configured.model, Chronos2):
        return Packed(configured, devices)
    return (default if uses_prior(configured.model) else Trained)(configured, devices)
