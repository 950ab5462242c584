"""Training steps beside PyTorch, and DeepAR's sampling beside GluonTS, in one run.
Where JAX has a GPU, both sides run on it.

python -m experiments.speed --peers .venv-peers/bin/python
"""

import argparse
import subprocess
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import tcnjax as tj
from experiments.benchmarks import sizes
from experiments.benchmarks.arithmetic import matmul_rate, operations
from experiments.benchmarks.recording import add_record_option, record
from tcnjax import core
from tcnjax.data.panel import Panel
from tcnjax.profiling.profile import step_timings
from tcnjax.runtime.devices import DeviceState
from tcnjax.runtime.mesh import to_host
from tcnjax.runtime.programs import batch_at
from tcnjax.runtime.runner import Located, Runner
from tcnjax.training.settings import USUAL

PAPER = {
    "context": sizes.CONTEXT, "embedding": sizes.EMBEDDING, "scaling": "mean+1", "hints": False,
}  # fmt: skip
LOOKAHEAD = sizes.REACH - sizes.CONTEXT - sizes.HORIZON


class Work(NamedTuple):
    seconds: Callable[[], float]  # takes a timing
    variables: dict[str, Any]
    operations: int


def paper_models() -> dict[str, core.Model]:
    """The three networks as the papers size them for electricity."""
    return {
        "deepar": tj.DeepAR(head=tj.Gaussian(), **PAPER),
        "bitcn": tj.BiTCN(head=tj.StudentT(df=3), layers=5, lookahead=LOOKAHEAD, **PAPER),
        "deeptcn": tj.DeepTCN(head=tj.Quantiles((0.5, 0.9)), dilations=sizes.DILATIONS, **PAPER),
    }


def random_batch(size: int, lookahead: int = 0) -> core.Batch:
    """Windows of the electricity shapes."""
    rng, steps = np.random.default_rng(0), sizes.CONTEXT + sizes.HORIZON
    spec = core.Spec(sizes.HORIZON, sizes.CONTEXT, lookahead=lookahead, static_sizes=(sizes.IDS,))
    every, reach = np.ones((size, steps), bool), steps + lookahead

    def floats(*shape: int) -> np.ndarray:
        return rng.random((size, *shape), np.float32)

    def codes(*shape: int) -> np.ndarray:
        return rng.integers(1, sizes.IDS, (size, *shape), np.int32)

    batch = core.Batch(
        floats(steps), every, every, floats(steps), floats(sizes.CONTEXT, 0),
        codes(sizes.CONTEXT, 0), floats(reach, sizes.COVARIATES), codes(reach, 0), floats(0),
        codes(1), floats(2), floats() + 1, np.arange(size, dtype=np.uint32),
        np.ones(size, np.float32), spec, training=True,
    )  # fmt: skip
    return jax.device_put(batch)


def hourly(model: core.Model) -> tuple[core.Model, core.Spec, Panel]:
    """The configured model, and an hourly table with the twins' inputs."""
    times = pd.date_range("2024-01-01", periods=sizes.LENGTH, freq="h")
    index = pd.MultiIndex.from_product([range(sizes.IDS), times], names=["unique_id", "ds"])
    table = pd.DataFrame({"y": np.random.default_rng(0).random(len(index))}, index).reset_index()
    model, spec, panel = core.prepare(table, model, horizon=sizes.HORIZON)
    panel = panel._replace(calendar=panel.calendar[:, : sizes.COVARIATES - 1])  # and the age
    return model, replace(spec, static_sizes=(sizes.IDS,)), panel


def training_step(name: str) -> Work:
    """Steps as ``fit`` takes them. The backward pass counts as twice the forward one."""
    training = replace(USUAL, batch_size=sizes.BATCH[name])
    devices = DeviceState(*hourly(paper_models()[name]), training, ())
    devices.draw_before(devices.panel.lengths)
    devices.start({}, None)
    variables, batch = to_host(devices.state.variables), batch_at(to_host(devices.block(0)), 0)
    forward = operations(partial(core.loss, devices.model), variables, batch)
    timings = step_timings(devices)
    return Work(partial(next, timings), variables, 3 * forward)


def paths() -> Work:
    """Student-t with learned degrees of freedom, as in GluonTS; the context is encoded too."""
    model, spec, panel = hourly(tj.DeepAR(head=tj.StudentT(), paths=sizes.PATHS, **PAPER))
    series = np.arange(sizes.SAMPLED)
    windows = (series, panel.lengths[series], series.astype(np.uint32))
    batch = core.windows_at(panel, spec, *windows)
    variables = jax.device_get(core.jit(partial(core.init, model))(batch, jax.random.key(0)))
    draw = partial(Runner.of(model, spec), core.sample_paths, variables, Located(panel, *windows))
    draw()
    count = operations(partial(core.sample_paths, model), variables, batch)
    return Work(partial(sizes.median_seconds, draw), variables, count)


class Peer:
    """A twin in a process of its own, which sleeps until it is asked for a timing."""

    def __init__(self, stack: ExitStack, python: str, name: str, *words: str) -> None:
        device = "cuda" if jax.default_backend() == "gpu" else "cpu"
        command = [python, "-m", "experiments.baselines.torch_reference", name, device, *words]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process: Any = stack.enter_context(subprocess.Popen(command, **pipes))
        self.weights = float(self.process.stdout.readline() or "nan")

    def seconds(self) -> float:
        """NaN if the twin did not start, as when torch.compile finds no C++ compiler."""
        if np.isnan(self.weights):
            return np.nan
        print(file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())


def measure(name: str, python: str, rounds: int) -> dict[str, Any]:
    """The rivals take turns, so that a slow spell of the machine hits them alike."""
    ours = paths() if name == "paths" else training_step(name)
    with ExitStack() as stack:
        eager = Peer(stack, python, name)
        timers = [ours.seconds, eager.seconds, matmul_rate]
        timers.append(
            Peer(stack, python, name, "compiled").seconds if name != "paths" else lambda: np.nan
        )
        own, theirs, rate, compiled = np.median([[t() for t in timers] for _ in range(rounds)], 0)
    return {
        "what": name,
        "our weights": sum(leaf.size for leaf in jax.tree.leaves(ours.variables["params"])),
        "their weights": round(eager.weights),
        "our ms": 1e3 * own,
        "their ms": 1e3 * theirs,
        "compiled ms": 1e3 * compiled,
        "matmul GFLOP/s": rate / 1e9,
        "our share": ours.operations / own / rate,
        "speed ratio": theirs / own,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="a Python that has torch and gluonts")
    parser.add_argument("--only", nargs="+", default=[*sizes.BATCH, "paths"])
    parser.add_argument("--rounds", type=int, default=5, help="timings to take the median of")
    add_record_option(parser)
    options = parser.parse_args()
    rows = [measure(name, options.peers, options.rounds) for name in options.only]
    record(options.record, pd.DataFrame(rows).set_index("what"))
    print(pd.DataFrame(rows).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
