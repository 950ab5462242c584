"""On several hosts, each forecasts a share of the series, and all need every score."""

import numpy as np

from tcnjax.runtime import hosts


def of_all_hosts(own: np.ndarray) -> np.ndarray:
    """A row for each series, in their order, from the rows of this host's share."""
    return np.concatenate(hosts.gather(own))
