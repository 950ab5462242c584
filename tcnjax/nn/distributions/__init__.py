"""The heads' distributions. Importing distrax takes a second, so a head does it on first use."""

from distrax import Bernoulli, Beta, Categorical, MixtureSameFamily, Normal

from tcnjax.nn.distributions.counts import NegativeBinomial, Poisson
from tcnjax.nn.distributions.quantiles import Quantiles
from tcnjax.nn.distributions.spline import Spline
from tcnjax.nn.distributions.student import StudentT

__all__ = [
    "Bernoulli",
    "Beta",
    "Categorical",
    "MixtureSameFamily",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Quantiles",
    "Spline",
    "StudentT",
]
