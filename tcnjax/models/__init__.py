"""One Flax module a file."""

from tcnjax.models.autoregressive import Autoregressive
from tcnjax.models.base import Model, Summary
from tcnjax.models.bitcn import BiTCN
from tcnjax.models.deepar import DeepAR
from tcnjax.models.deeptcn import DeepTCN
from tcnjax.models.direct import Direct
from tcnjax.models.ensemble import Ensemble
from tcnjax.models.forchestra import Forchestra
from tcnjax.models.forktcn import ForkTCN
from tcnjax.models.lstm import LSTM
from tcnjax.models.mlp import MLP
from tcnjax.models.mqcnn import MQCNN
from tcnjax.models.mqrnn import MQRNN
from tcnjax.models.nbeats import NBEATS
from tcnjax.models.tcn import TCN
from tcnjax.models.tcnforecaster import TCNForecaster
from tcnjax.models.transformer import Transformer
from tcnjax.models.transformerconv import TransformerConv
from tcnjax.models.wavenet import WaveNet

__all__ = [
    "LSTM",
    "MLP",
    "MQCNN",
    "MQRNN",
    "NBEATS",
    "TCN",
    "Autoregressive",
    "BiTCN",
    "DeepAR",
    "DeepTCN",
    "Direct",
    "Ensemble",
    "Forchestra",
    "ForkTCN",
    "Model",
    "Summary",
    "TCNForecaster",
    "Transformer",
    "TransformerConv",
    "WaveNet",
]
