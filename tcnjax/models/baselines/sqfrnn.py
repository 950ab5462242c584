"""SQF-RNN (Gasthaus et al., 2019)."""

from typing import Any

from tcnjax.heads import Spline
from tcnjax.models.papers.deepar import DeepAR
from tcnjax.models.settings import Summary


class SQFRNN(DeepAR):
    """DeepAR's network, whose outputs are a spline quantile function trained on the CRPS.

    From Gasthaus et al. (2019), https://proceedings.mlr.press/v89/gasthaus19a.html. It is a
    baseline in DeepTCN's paper. Its head is ``Spline()``, and it also takes the settings of
    ``core.Autoregressive``.

    Args:
        hidden: Cells in each layer. Default: 40.
        layers: LSTM layers; the head reads all of them. Default: 3.
        dropout: Between the layers. Default: 0.1.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.SQFRNN(head=tj.Spline(pieces=5)), horizon=7)
        Forecaster(SQFRNN, horizon=7, not fitted)
    """

    def defaults(self, data: Summary) -> dict[str, Any]:
        usual = super().defaults(data)
        counted = {"scaling": "mean"} if data.counts else {}
        return {**counted, **usual, "head": Spline()}
