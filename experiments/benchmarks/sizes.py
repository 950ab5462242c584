"""The papers' electricity sizes and the stopwatch, shared by both sides of the speed benchmark."""

import statistics
import time
from collections.abc import Callable

IDS, LENGTH, EMBEDDING, COVARIATES = 370, 2000, 20, 7
CONTEXT, HORIZON, REACH = 168, 24, 500  # BiTCN's forward branch sees REACH steps of covariates
DILATIONS = (1, 2, 4, 8, 16, 20, 32)
BATCH = {"deepar": 64, "bitcn": 128, "deeptcn": 512}
SAMPLED, PATHS = 128, 200  # series and paths in the sampling benchmark


def median_seconds(call: Callable[[], object], budget: float = 1.0) -> float:
    """The median time of ``call``, which must have been warmed up."""
    times: list[float] = []
    while len(times) < 5 or sum(times) < budget:
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return statistics.median(times)
