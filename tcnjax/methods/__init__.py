"""The ways to forecast, behind the one contract in ``base.py``."""

# Importing a model's class makes its name known.
from tcnjax.methods.chronos2.model import Chronos2
from tcnjax.methods.classical import ARIMA, ETS, Croston, SeasonalNaive, Theta
from tcnjax.methods.combination import Best, Combination
from tcnjax.methods.default.forktcn import ForkTCN
from tcnjax.methods.default.network import prior_version, shipped_weights
