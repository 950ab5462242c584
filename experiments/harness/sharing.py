"""On several hosts, each forecasts every n-th series, and all need every score."""

import jax
import numpy as np

from tcnjax.runtime import hosts


def of_all_hosts(own: np.ndarray) -> np.ndarray:
    """A row for each series, in their order, from the rows of this host's share."""
    if (count := jax.process_count()) == 1:
        return own
    rows = hosts.pool_rows(own)
    numbers = np.concatenate([np.arange(host, len(rows), count) for host in range(count)])
    return rows[np.argsort(numbers)]
