"""Output distributions and their losses."""

from tcnjax.heads.base import Head
from tcnjax.heads.bounded import Bernoulli, Beta
from tcnjax.heads.continuous import Gaussian, StudentT
from tcnjax.heads.counts import NegativeBinomial, Poisson
from tcnjax.heads.mixture import Mixture
from tcnjax.heads.quantiles import Point, Quantiles
from tcnjax.heads.spline import Spline
