"""The ways to forecast, behind the one contract in ``base.py``."""

# Importing a model's class makes its name known.
from tcnjax.methods.chronos2.model import Chronos2
from tcnjax.methods.classical import ARIMA, ETS, Croston, SeasonalNaive, Theta
from tcnjax.methods.combination.weighted import Combination
from tcnjax.methods.default import Best
from tcnjax.methods.prior.forktcn import ForkTCN
