"""One Flax module a file."""

from tcnjax.models.autoregressive import Autoregressive
from tcnjax.models.base import Model, Summary
from tcnjax.models.bitcn import BiTCN
from tcnjax.models.deepar import DeepAR
from tcnjax.models.deeptcn import DeepTCN
from tcnjax.models.direct import Direct
from tcnjax.models.forktcn import ForkTCN
