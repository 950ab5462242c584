"""The heads' distributions. Importing distrax takes a second, so a head does it on first use."""

from distrax import Bernoulli, Beta, Categorical, MixtureSameFamily, Normal

from tcnjax.distributions.counts import NegativeBinomial, Poisson
from tcnjax.distributions.quantiles import Quantiles
from tcnjax.distributions.student import StudentT

__all__ = [
    "Bernoulli",
    "Beta",
    "Categorical",
    "MixtureSameFamily",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Quantiles",
    "StudentT",
]
