"""The heads' distributions. Importing distrax takes a second, so a head does it on first use."""

from distrax import Bernoulli, Beta, Categorical, MixtureSameFamily, Normal

from tcnjax.heads.distributions.counts import NegativeBinomial, Poisson
from tcnjax.heads.distributions.quantiles import Quantiles
from tcnjax.heads.distributions.spline import Spline
from tcnjax.heads.distributions.student import StudentT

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
