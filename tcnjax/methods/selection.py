"""Which method fits which model."""

from tcnjax.core.setup import ConfiguredModel
from tcnjax.methods.base import Method
from tcnjax.methods.chronos2.method import Packed
from tcnjax.methods.chronos2.model import Chronos2
from tcnjax.methods.classical import Classical, EachSeries
from tcnjax.methods.combination import Combination, Weighted
from tcnjax.methods.default.adaptation import Prior
from tcnjax.methods.default.blended import Blended, Networks
from tcnjax.methods.default.forktcn import uses_prior
from tcnjax.methods.trained import Trained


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
