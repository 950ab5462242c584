"""Output distributions and their losses."""

from tcnjax.nn.heads.base import Head
from tcnjax.nn.heads.bounded import Bernoulli, Beta
from tcnjax.nn.heads.continuous import Gaussian, StudentT
from tcnjax.nn.heads.counts import NegativeBinomial, Poisson
from tcnjax.nn.heads.mixture import Mixture
from tcnjax.nn.heads.quantiles import Point, Quantiles
from tcnjax.nn.heads.spline import Spline
